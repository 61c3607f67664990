"""What a model knows exactly."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree
from jaxdice.models.parts.core import Core

MOST_TERMS = 2**18  # in a sum that gives Z
LogZ = Callable[[PyTree], jax.Array]  # of theta; also a pytree


class Normaliser(Core):
    def known_log_z(self, theta: PyTree) -> jax.Array | None:
        """log Z as a JAX function, if it is cheap. A fit then needs no Monte Carlo for it."""
        return None

    def summed_log_z(self, theta: PyTree, most_terms: int) -> LogZ | None:
        """log Z as a sum over all states, if that takes at most this many terms. The function is
        a pytree, and `theta` shows its argument's structure."""
        return None

    def exact_log_z(self, thetas: Any) -> np.ndarray:
        """log Z in float64, at any cost, for one theta or a matrix of them. It checks fits."""
        raise InputError("This model has no exact log Z. Estimate it with reciprocal_z instead.")

    def exact_samples(self, keys: jax.Array, thetas: PyTree) -> PyTree:
        """One exact draw from p(. | theta) in each lane."""
        raise InputError(
            "This model has no exact_samples. Use a pseudo-marginal sampler, or "
            "approximate_exchange."
        )

    def direct_draws(self, rng: np.random.Generator, thetas: np.ndarray) -> list | None:
        """An exact state for each flat theta, on the host, if that is cheaper than a chain."""
        return None
