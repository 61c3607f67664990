"""How a model's weights are tuned, and watched for a missed mode."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxdice.core.pytrees import PyTree
from jaxdice.models.parts.core import Core
from jaxdice.unbiased.annealing.ais import Ais
from jaxdice.unbiased.roulette.source import WeightSource

# A backward weight is an upper bound on average, unlike a forward one, so it is given this margin.
_BACKWARD_MARGIN = 3.0


class Annealing(Core):
    def adapt(self, thetas: PyTree, states: PyTree) -> Self:
        """The same model, with bases fitted to states that were simulated at these thetas."""
        return self

    def alternatives(self) -> list[Self]:
        """The same model with other bases, for a pilot to choose among."""
        return []

    def plain_sampler(self, schedule: Any) -> WeightSource:
        """Weights from AIS as Wei & Murray (2017) have it, without this model's refinements."""
        return self.sampler(schedule)

    def log_density_in_support(self, theta: PyTree, state: PyTree) -> jax.Array:
        """`log_density` of a state that the model's own weights drew, which needs no checking."""
        return self.log_density(theta, state)

    def extreme_states(self, state: PyTree) -> list[PyTree]:
        """Starts, besides the data, for the chains that look for missed modes."""
        return []

    def traps(self, state: PyTree) -> Callable[[np.ndarray, float], np.ndarray] | None:
        """If a few entries at a time can have a far phase: from flat thetas and a number of sweeps,
        to the share of Z at each that chains of that length from this state miss."""
        return None

    def log_z_witness(
        self, keys: jax.Array, thetas: PyTree, states: PyTree, schedule: Any
    ) -> jax.Array | None:
        """From each state, a value (lanes, factors) that exceeds log Z by c with probability
        below exp(-c). One that lies far above the estimate of log Z exposes a missed mode.

        By default, if the weights come from `jaxdice.ais`, it is found by annealing backward."""
        source = self.sampler(schedule)
        if not isinstance(source, Ais):
            return None
        # A typical state whose path would carry a huge weight is one that the base hardly reaches.
        return jax.vmap(source.backward)(keys, thetas, states)[:, None] - _BACKWARD_MARGIN
