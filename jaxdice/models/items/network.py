"""An item network: p(x) ~ exp(sum_i t_{i,x_i} + sum_{i<j} b_ij x_i x_j), with t_{i,0} = 0.

With scores of 0 or 1 it is an Ising network, and with longer scales an ordinal Markov random field
(Marsman, van den Bergh & Haslbeck 2025).
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.pytrees import PyTree, Scalar, full_precision, pytree, static
from jaxdice.models.ising import summation
from jaxdice.models.items.base import ItemBase, ItemWeights
from jaxdice.models.items.gibbs import gibbs
from jaxdice.models.items.layout import Layout
from jaxdice.models.model import Model
from jaxdice.models.parts.normaliser import LogZ
from jaxdice.unbiased.annealing.schedule import as_schedule


@pytree
class Respondent(Model):
    """What a whole row of answers shares with the missing part of one."""

    layout: Layout = static()

    def statistics(self, state: jax.Array) -> jax.Array:
        return self.layout.statistics(state)

    def simulate(
        self, keys: jax.Array, thetas: PyTree, states: jax.Array, sweeps: Scalar
    ) -> jax.Array:
        return self._gibbs(keys, thetas, states, sweeps)[0]

    def log_z_witness(
        self, keys: jax.Array, thetas: PyTree, states: jax.Array, schedule: Any
    ) -> jax.Array:
        # A Gibbs sweep is an importance sampler whose probability is known.
        moved, log_probability = self._gibbs(keys, thetas, states, 1)
        return (jax.vmap(self.log_density)(thetas, moved) - log_probability)[:, None]

    def extreme_states(self, state: jax.Array) -> list[jax.Array]:
        return [jnp.zeros_like(state), jnp.array(self.layout.tops, state.dtype)]

    def is_linear(self) -> bool:
        return True

    def sweep_cost(self) -> float:
        return 20.0 * self.layout.num_thresholds

    def _gibbs(self, keys: jax.Array, thetas: PyTree, states: jax.Array, sweeps: Scalar) -> tuple:
        return gibbs(self.layout, keys, thetas, states, sweeps)


@pytree
class ItemNetwork(Respondent):
    base: ItemBase = dataclasses.field(compare=False)

    @full_precision
    def log_density(self, theta: jax.Array, state: jax.Array) -> jax.Array:
        return theta @ self.statistics(state).astype(theta.dtype)

    def sampler(self, schedule: Any = 10) -> ItemWeights:
        return _FromFittedBase(as_schedule(schedule), self.base)

    def summed_log_z(self, theta: PyTree, most_terms: int) -> LogZ | None:
        is_quick = summation.summing_terms(self.layout.sizes) <= most_terms
        return SummedLogZ(self.layout) if is_quick else None

    def adapt(self, thetas: jax.Array, states: jax.Array) -> Self:
        return dataclasses.replace(self, base=ItemBase.fitted_to(self.layout, np.asarray(states)))


@pytree
class SummedLogZ:
    layout: Layout = static()

    def __call__(self, theta: jax.Array) -> jax.Array:
        thresholds, couplings = self.layout.split(theta)
        values = list(map(range, self.layout.sizes))
        return summation.summed_log_z(thresholds, jnp.triu(couplings), values)


@pytree
class _FromFittedBase(ItemWeights):
    base: ItemBase

    def prepare(self, params: jax.Array) -> PyTree:
        return (*self.base.layout.split(jnp.asarray(params, jnp.float32)), 0.0, self.base)
