"""Annealed importance sampling (Neal 2001) along the geometric path.

Distribution k is proportional to q^(1 - t_k) p*^(t_k). A draw starts from the base q, and gains the
log-weight (t_{k+1} - t_k) log(p* / q) before each move. Its exponential has mean Z.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdice.core.pytrees import PyTree, Scalar, full_precision, pytree
from jaxdice.core.random_bits import subkey
from jaxdice.unbiased.annealing.path import Tempering
from jaxdice.unbiased.annealing.schedule import Schedule
from jaxdice.unbiased.roulette.source import SharingSource, over_lanes


class Annealed(SharingSource):
    """Each weight comes from one run, which also ends in a state."""

    @abc.abstractmethod
    def forward(self, key: jax.Array, params: PyTree) -> tuple[jax.Array, PyTree]:
        """One run's log-weight, and its state."""

    def draw(self, keys: jax.Array, prepared: PyTree, strata: jax.Array) -> jax.Array:
        return self.draw_states(keys, prepared, strata)[0]

    def draw_states(
        self, keys: jax.Array, prepared: PyTree, strata: jax.Array
    ) -> tuple[jax.Array, PyTree]:
        log_weights, states = over_lanes(self.forward, keys, prepared)
        return log_weights[:, None], states


@pytree
class Ais(Annealed):
    path: Tempering
    schedule: Schedule

    def exercise(self, params: PyTree) -> PyTree:
        return self.path.exercise(params)

    @full_precision
    def draw_weighted(
        self, keys: jax.Array, even: jax.Array, prepared: PyTree
    ) -> tuple[jax.Array, PyTree]:
        sample = jax.vmap(lambda key: self.path.start(key, prepared))
        try:
            starts = sample(even)
        except NotImplementedError:  # jax.random.poisson takes only Threefry's own keys
            starts = sample(subkey(keys, 0))
        anneal = jax.vmap(lambda key, state: self._anneal(key, prepared, state, lambda step: step))
        return anneal(subkey(keys, 1), starts)

    def backward(self, key: jax.Array, params: PyTree, state: PyTree) -> jax.Array:
        """The log-weight of a path run from the target to the base."""
        return self._anneal(key, params, state, lambda step: self.schedule.sweeps + 1 - step)[0]

    @full_precision
    def forward(self, key: jax.Array, params: PyTree) -> tuple[jax.Array, PyTree]:
        base_key = subkey(key, 0)
        key = subkey(key, 1)
        return self._anneal(key, params, self.path.start(base_key, params), lambda step: step)

    @full_precision
    def _anneal(
        self, key: jax.Array, params: PyTree, state: PyTree, rung: Callable[[Scalar], Scalar]
    ) -> tuple[jax.Array, PyTree]:
        def gain(step: Scalar, log_ratio: jax.Array) -> jax.Array:
            here, there = (self.schedule.at_step(rung(step + ahead)) for ahead in (0, 1))
            return jnp.where(here == there, 0, jnp.abs(there - here) * log_ratio)

        def advance(step: jax.Array, carry: tuple) -> tuple:
            log_weight, state, log_ratio = carry
            t = self.schedule.at_step(rung(step))
            state, log_ratio = self.path.move_with_ratio(
                subkey(key, step), params, state, log_ratio, t
            )
            return log_weight + gain(step, log_ratio), state, log_ratio

        log_ratio = self.path.log_ratio(params, state)
        start = (gain(0, log_ratio), state, log_ratio)
        return jax.lax.fori_loop(1, self.schedule.sweeps + 1, advance, start)[:2]
