"""AIS for ERGMs, from dyad-independent bases along the geometric path.

With G = log p* - log q*, the log-weight is the sum of G times the rise in t at each step. Summed by
parts, it needs only change statistics: a toggle at inverse temperature t adds (1 - t) times its
change in G. So t can rise after every block at no cost. Chains start with no free tie, and a sweep
at t = 0 draws them from the base.

With several bases, each answers for the networks whose number of ties lies in its own range, and
its chains are held there. Sharing out the final states instead would give a weight near zero to
every chain that crossed over, which is common where two bases cover one phase.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.pytrees import full_precision, pytree, static
from jaxdice.core.random_bits import key_words
from jaxdice.networks.dense import gibbs
from jaxdice.networks.dense.bases import Bases, Choices
from jaxdice.networks.dense.dyad import Dyad
from jaxdice.networks.dense.structure import Structure
from jaxdice.networks.terms.view import Reach
from jaxdice.unbiased.annealing.phases import choose_base, log_chance, of_chosen
from jaxdice.unbiased.annealing.schedule import Schedule
from jaxdice.unbiased.roulette.source import WeightSource

# At 2, toggles are Metropolis moves, which cycle without mixing where the odds are even.
_BOLDNESS = 1.5


class Prepared(NamedTuple):
    coefficients: gibbs.Coefficients
    choices: Choices
    log_density_of_empty: jax.Array


@pytree
class ErgmAis(WeightSource):
    structure: Structure
    bases: Bases
    schedule: Schedule
    stepwise: bool = static()

    def prepare(self, params: jax.Array) -> Prepared:
        structure = self.structure
        theta = structure.vector(params)
        empty = structure.statistics(structure.sparsest())
        coefficients = gibbs.split_theta(structure, params)
        return Prepared(coefficients, self.bases.at(structure, params), (theta * empty).sum())

    def draw(self, keys: jax.Array, prepared: Prepared, strata: jax.Array) -> jax.Array:
        return self._anneal(keys, prepared, strata)[0]

    def draw_states(
        self, keys: jax.Array, prepared: Prepared, strata: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        log_weights, ties = self._anneal(keys, prepared, strata)
        return log_weights, self.structure.to_adjacency(ties)

    def cpu_lanes(self) -> int:
        if self.structure.reach == Reach.ALL:
            # A large network is fitted a few thetas at a time, which would leave lanes idle.
            return 256 if self.structure.num_nodes <= 64 else 128
        return min(max(4096 // self.structure.num_nodes // 16 * 16, 16), 256)

    @full_precision
    def _anneal(
        self, keys: jax.Array, prepared: Prepared, strata: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        structure = self.structure
        schedule = self.schedule
        target, choices, log_weights = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), prepared)
        choice = choose_base(choices.allocation, strata[:, 0])
        base = of_chosen(choices.columns, choice)
        gap = target._replace(columns=target.columns - base)
        blocks = len(structure.tails)
        where_free = gibbs.where_free(structure)

        def temperature(step: jax.Array) -> jax.Array:
            if self.stepwise:
                return schedule.at_step((step // blocks).astype(jnp.int32))
            beyond_base = step.astype(jnp.float32) + 0.5 - blocks
            return schedule.at_progress(beyond_base / (jnp.maximum(schedule.sweeps, 1) * blocks))

        low, high = of_chosen(choices.ranges, choice)

        def is_inside(count: jax.Array) -> jax.Array:
            return (count >= low) & (count < high)

        def rule(
            step: jax.Array, dyad: Dyad, old: jax.Array, uniforms: jax.Array, tally: tuple
        ) -> tuple[jax.Array, tuple]:
            t = temperature(step)
            change = gibbs.log_odds(structure, step, dyad, gap)
            log_odds = gibbs.feature_sum(structure, step, base) + t * change
            if self.stepwise:
                new = gibbs.flip(uniforms, log_odds)
            else:
                new = gibbs.toggle(uniforms, log_odds, old, jnp.where(step < blocks, 1, _BOLDNESS))
            new = where_free(step, new, old)
            gains, count = tally
            # A block's update is reversible, so it may be refused whole.
            moved = count + (new.astype(jnp.float32) - old).sum(axis=0)
            is_allowed = (step < blocks) | (is_inside(count) & is_inside(moved))
            new = jnp.where(is_allowed, new, old)
            gains += jnp.where(new == old, 0, jnp.where(new, 1 - t, t - 1) * change)
            return new, (gains, jnp.where(is_allowed, moved, count))

        start = gibbs.sparsest_graphs(structure, len(keys))
        tally = (jnp.zeros(start.ties.shape[1:]), jnp.zeros(len(keys), jnp.float32))
        ties, (gains, count) = gibbs.run_sweeps(
            structure, key_words(keys), schedule.sweeps + 1, rule, start, tally
        )
        log_weights += gains.sum(axis=0) + of_chosen(choices.log_normalisers, choice)
        log_weights -= log_chance(choices.allocation, choice)
        return jnp.where(is_inside(count), log_weights, -jnp.inf)[:, None], ties
