"""Schedules tuned from a pilot, and then frozen (Syed, Bouchard-Côté, Chern & Doucet 2024).

With normalised weights W and incremental weights g, a step costs D = log Σ W g² - 2 log Σ W g. The
sum of D is least when the temperatures are evenly spaced in the running sum of √D. The pilot has
a separate key, so the schedule is a fixed function of the parameters, and biases nothing.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxdice.core.pytrees import PyTree, Scalar, as_traceable, full_precision, pytree, repeat, take
from jaxdice.core.random_bits import subkey
from jaxdice.core.user_code import current
from jaxdice.unbiased.annealing import smc
from jaxdice.unbiased.annealing.ais import Ais, Annealed
from jaxdice.unbiased.annealing.path import Tempering
from jaxdice.unbiased.annealing.schedule import Schedule

_RUNGS = 32  # of the pilot. A schedule of any length is interpolated between them
_PARTICLES = 128  # enough for D, which only has to be roughly right
_ROUNDS = 4  # each can narrow a step some fifteen times
_EVEN_SHARE = 0.1  # of the rungs stay as they were, in case the pilot overlooked a stretch
_PILOT_SEED = 0x7D0C_5EED  # fixed, so that the schedule depends on the parameters alone


def tuned_knots(path: Tempering, params: PyTree, sweeps: Scalar) -> jax.Array:
    """One set for all of `params`, which have a leading axis."""
    with current(path, lambda path, params: path.exercise(take(params, 0)), params) as path:
        return _tuned_knots(path, params, sweeps)


@jax.jit
@full_precision
def _tuned_knots(path: Tempering, params: PyTree, sweeps: Scalar) -> jax.Array:
    key = jax.random.key(_PILOT_SEED, impl="threefry2x32")
    numbers = jnp.arange(len(jax.tree.leaves(params)[0]) if jax.tree.leaves(params) else 1)

    def respace(turn: jax.Array, knots: jax.Array) -> jax.Array:
        def at(key: jax.Array, params: PyTree) -> jax.Array:
            return _step_costs(path, key, params, knots, _moves_per_rung(sweeps))

        lengths = jnp.sqrt(jax.vmap(at)(subkey(subkey(key, turn), numbers), params).mean(axis=0))
        lengths += _EVEN_SHARE * lengths.mean() + 1e-6
        along = jnp.cumsum(jnp.pad(lengths, (1, 0)))
        inner = jnp.interp(even[1:-1] * along[-1], along, knots)
        return knots.at[1:-1].set(inner.astype(knots.dtype))

    even = jnp.linspace(0, 1, _RUNGS + 1, dtype=jnp.float32)
    return jax.lax.fori_loop(0, _ROUNDS, respace, even)


def _moves_per_rung(sweeps: Scalar) -> Scalar:
    return sweeps // _RUNGS + 1


def _step_costs(
    path: Tempering, key: jax.Array, params: PyTree, knots: jax.Array, moves: Scalar
) -> jax.Array:
    """D of each rung, from one run of SMC."""

    def advance(before: smc.Particles, rung: jax.Array) -> tuple[smc.Particles, jax.Array]:
        def sweep(move: jax.Array, particles: smc.Particles) -> smc.Particles:
            move_key = subkey(subkey(key, rung + 1), move)
            return smc.moved(path, move_key, params, particles, knots[rung + 1])

        after = smc.reweighted(path, params, before, knots[rung + 1] - knots[rung])
        cost = _step_cost(before.log_weights, after.log_weights)
        return jax.lax.fori_loop(0, moves, sweep, after), cost

    start = smc.from_base(path, subkey(key, 0), params, _PARTICLES)
    return jax.lax.scan(advance, start, jnp.arange(_RUNGS))[1]


def _step_cost(before: jax.Array, after: jax.Array) -> jax.Array:
    # A state outside the support is lost at the first step, however short that is.
    is_alive = jnp.isfinite(after)
    log_shares = jax.nn.log_softmax(before, where=is_alive)
    log_gains = jnp.where(is_alive, after - before, 0)
    log_gains -= logsumexp(log_shares + log_gains, where=is_alive)
    cost = logsumexp(log_shares + 2 * log_gains, where=is_alive)
    return jnp.where(jnp.isfinite(cost), jnp.maximum(cost, 0), 0)


@pytree
class Tuned(Annealed):
    source: Ais | smc.Smc

    def schedule_at(self, params: PyTree) -> Schedule:
        """The frozen schedule, which any source takes."""
        sweeps = self.source.schedule.sweeps
        knots = tuned_knots(self.source.path, repeat(as_traceable(params), 1), sweeps)
        return Schedule(sweeps, knots=knots)

    def prepare(self, params: PyTree) -> tuple[Schedule, PyTree]:
        return self.schedule_at(params), params

    def forward(self, key: jax.Array, params: PyTree) -> tuple[jax.Array, PyTree]:
        tuned, params = params
        schedule = dataclasses.replace(self.source.schedule, knots=tuned.knots)
        return dataclasses.replace(self.source, schedule=schedule).forward(key, params)

    def exercise(self, params: PyTree) -> PyTree:
        return self.source.exercise(params)

    def samples_per_draw(self) -> int:
        return self.source.samples_per_draw()

    def samples_in_pilot(self) -> float:
        sweeps = int(self.source.schedule.sweeps)
        return _ROUNDS * _PARTICLES * _RUNGS * int(_moves_per_rung(sweeps)) / (sweeps + 1)

    def cpu_lanes(self) -> int:
        return self.source.cpu_lanes()
