"""An Ising network: p(x) ~ exp(sum_i t_i x_i + sum_{i<j} b_ij x_i x_j), for items that are 0 or 1.

Theta holds the thresholds t, and then b for the pairs (1, 2), (1, 3), ..., (2, 3), ...
"""

import dataclasses
import itertools
import json
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.annealing.ais import Ais, Path
from jaxdice.annealing.schedule import Schedule, as_schedule
from jaxdice.core.logistic import logistic_fit
from jaxdice.core.pytrees import PyTree, Scalar, full_precision, pytree, static
from jaxdice.core.random_bits import key_words, threefry, unit_uniform
from jaxdice.models.ising import summation
from jaxdice.models.ising.item_base import ItemBase
from jaxdice.models.model import Model
from jaxdice.models.parts.normaliser import LogZ
from jaxdice.roulette.source import WeightSource


@pytree
class ItemNetwork(Model):
    """Of one respondent."""

    base: ItemBase
    items: tuple[str, ...] = static()

    @full_precision
    def log_density(self, theta: jax.Array, state: jax.Array) -> jax.Array:
        return theta @ self.statistics(state).astype(theta.dtype)

    def log_density_of(self, state: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return jax.tree_util.Partial(_linear, self.statistics(state).astype(np.float32))

    def statistics(self, state: jax.Array) -> jax.Array:
        # An item is its own square.
        items = np.arange(len(self.items))
        first, second = (np.append(items, ends) for ends in np.triu_indices(len(items), 1))
        return state[..., first] * state[..., second]

    def sampler(self, schedule: Any = 10) -> "ItemWeights":
        return ItemWeights(self.base, as_schedule(schedule))

    def simulate(
        self, keys: jax.Array, thetas: jax.Array, states: jax.Array, sweeps: Scalar
    ) -> jax.Array:
        return self._gibbs(keys, thetas, states, sweeps)[0]

    def log_z_witness(
        self, keys: jax.Array, thetas: jax.Array, states: jax.Array, schedule: Any
    ) -> jax.Array:
        # A Gibbs sweep is an importance sampler whose probability is known.
        moved, log_probability = self._gibbs(keys, thetas, states, 1)
        return (jax.vmap(self.log_density)(thetas, moved) - log_probability)[:, None]

    def summed_log_z(self, theta: PyTree, most_terms: int) -> LogZ | None:
        is_quick = summation.summing_terms(len(self.items)) <= most_terms
        return jax.tree_util.Partial(summed_log_z) if is_quick else None

    def adapt(self, thetas: jax.Array, states: jax.Array) -> Self:
        return dataclasses.replace(self, base=ItemBase.fitted_to(np.asarray(states)))

    def extreme_states(self, state: jax.Array) -> list[jax.Array]:
        return [jnp.zeros_like(state), jnp.ones_like(state)]

    def is_linear(self) -> bool:
        return True

    def parameter_names(self) -> tuple[str, ...]:
        names = _with_pair_names(self.items)
        if len(set(names)) == len(names):
            return names
        # An item is named like a pair. Quotes tell them apart.
        quoted = [json.dumps(x, ensure_ascii=False) if {*x} & {*'-"'} else x for x in self.items]
        return _with_pair_names(quoted)

    def pairs(self) -> list[tuple[int, str, str]]:
        ends = itertools.combinations(self.items, 2)
        return [(place, *pair) for place, pair in enumerate(ends, len(self.items))]

    def sweep_cost(self) -> float:
        return 20.0 * len(self.items)

    @full_precision
    def _gibbs(
        self, keys: jax.Array, thetas: jax.Array, states: jax.Array, sweeps: Scalar
    ) -> tuple[jax.Array, jax.Array]:
        """The final states, and the log probability of the moves that led there."""
        size = len(self.items)
        words = key_words(keys)
        # Lanes go last. The diagonal points at a row of zeros.
        rows = jnp.pad(thetas.astype(jnp.float32).T, [(0, 1), (0, 0)])
        places = jnp.asarray(np.where(np.eye(size), thetas.shape[1], _places(size)))

        def update(step: jax.Array, carry: tuple) -> tuple:
            x = carry[0]
            item = step % size
            logits = rows[item] + (rows[places[item]] * x).sum(axis=0)
            is_on = unit_uniform(threefry(words, step, 0)[0]) < jax.nn.sigmoid(logits)
            log_chance = jax.nn.log_sigmoid(jnp.where(is_on, logits, -logits))
            return x.at[item].set(is_on), carry[1] + log_chance

        start = (states.astype(jnp.float32).T, jnp.zeros(len(states), jnp.float32))
        x, log_probability = jax.lax.fori_loop(0, sweeps * size, update, start)
        return x.T.astype(jnp.int8), log_probability


@pytree
class ItemWeights(WeightSource):
    """AIS from the fitted base, with independence proposals."""

    base: ItemBase
    schedule: Schedule

    def prepare(self, params: jax.Array) -> PyTree:
        return (*_split(jnp.asarray(params, jnp.float32)), self.base)

    def draw(self, keys: jax.Array, prepared: PyTree, strata: jax.Array) -> jax.Array:
        return self.draw_states(keys, prepared, strata)[0]

    def draw_states(self, keys: jax.Array, prepared: PyTree, strata: jax.Array) -> tuple:
        return Ais(_PATH, self.schedule).draw_states(keys, prepared, strata)

    def draw_weighted(self, keys: jax.Array, even: jax.Array, prepared: PyTree) -> tuple:
        return Ais(_PATH, self.schedule).draw_weighted(keys, even, prepared)


def summed_log_z(theta: jax.Array) -> jax.Array:
    return summation.summed_log_z(*_split(theta), (0, 1))


def pseudo_likelihood_estimate(answers: np.ndarray) -> np.ndarray:
    """Each item regressed on the others, with the two estimates of a pair averaged."""
    size = answers.shape[1]
    found = np.zeros((size, size))
    for item in range(size):
        rows = np.where(np.arange(size) == item, 1.0, answers)
        found[item] = logistic_fit(rows, answers[:, item], precision=0.5)[0]
    pairs = (found + found.T - 2 * np.diag(np.diag(found))) / 2
    # Each threshold moves so as to keep its item's mean log-odds.
    thresholds = np.diag(found) + (found - np.diag(np.diag(found)) - pairs) @ answers.mean(axis=0)
    return np.append(thresholds, pairs[np.triu_indices(size, 1)])


def _with_pair_names(items: Sequence[str]) -> tuple[str, ...]:
    return (*items, *map("--".join, itertools.combinations(items, 2)))


def _places(size: int) -> np.ndarray:
    """Of each pair in theta, as a symmetric matrix."""
    upper = np.zeros((size, size), np.int32)
    upper[np.triu_indices(size, 1)] = size + np.arange(size * (size - 1) // 2)
    return upper + upper.T


def _split(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The thresholds, and the pairs as an upper triangle."""
    size = int(np.sqrt(2 * len(theta)))
    return theta[:size], jnp.triu(theta[_places(size)], 1)


@full_precision
def _linear(statistics: jax.Array, theta: jax.Array) -> jax.Array:
    return theta @ statistics.astype(theta.dtype)


def _log_density(prepared: tuple, state: jax.Array) -> jax.Array:
    x = state.astype(jnp.float32)
    return (x * (prepared[0] + x @ prepared[1])).sum()


_PATH = Path(_log_density, lambda prepared: prepared[2], None)
