"""The log posterior with an exact or a stand-in log Z, and its derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.priors import Prior
from jaxdice.core.pytrees import PyTree, full_precision, pytree, static
from jaxdice.core.sharding import map_rows
from jaxdice.fitting.problem import Problem
from jaxdice.models.pools import StandIn
from jaxdice.samplers.likelihood import LogDensity

_AT_ONCE = 32


class NotSmoothError(Exception):
    """The model needs a route that takes no gradients, or that anneals at each theta."""


@pytree
class Surface:
    prior: Prior | None
    log_data: LogDensity
    log_z: LogDensity
    unravel: Callable[[Any], PyTree] = static()

    @classmethod
    def of(cls, problem: Problem, log_z: LogDensity, has_prior: bool = True) -> "Surface":
        return cls(problem.prior if has_prior else None, problem.log_data, log_z, problem.unravel)

    @full_precision
    def __call__(self, flat: jax.Array) -> jax.Array:
        theta = self.unravel(flat)
        log_prior = 0.0 if self.prior is None else self.prior(theta)
        height = log_prior + self.log_data(theta) - self.log_z(theta)
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, height).astype(flat.dtype)

    def raw_heights(self, thetas: np.ndarray) -> np.ndarray:
        return self._in_batches(_heights, None, thetas)[0]

    def heights(self, thetas: np.ndarray) -> np.ndarray:
        """With what is not finite counted as zero density."""
        heights = self.raw_heights(thetas)
        return np.where(np.isfinite(heights), heights, -np.inf)

    def log_losses(self, thetas: np.ndarray) -> np.ndarray:
        """(thetas, groups): how thinly the pools cover each theta. See `StandIn.log_losses`."""
        return self._in_batches(_heights, None, thetas)[1]

    def slope(self, theta: np.ndarray) -> np.ndarray:
        return self._in_batches(_derivatives, theta, np.zeros((1, len(theta))))[0][0]

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and minus the Hessian."""
        try:
            slopes, hessian = self._in_batches(_derivatives, theta, np.eye(len(theta)))
        except (TypeError, ValueError) as error:  # as from a while loop, or a callback
            raise NotSmoothError("its density cannot be differentiated twice") from error
        if not (np.isfinite(slopes).all() and np.isfinite(hessian).all()):
            raise NotSmoothError("its density has no finite gradient near the posterior")
        return slopes[0], -(hessian + hessian.T) / 2

    def _in_batches(self, function: Callable, setting: Any, rows: np.ndarray) -> Any:
        size = _AT_ONCE if setting is None else min(_AT_ONCE, len(setting))
        batches = np.resize(rows, (-(-len(rows) // size), size, rows.shape[1]))
        parts = [map_rows(function, (self, setting), batch) for batch in batches]
        return jax.tree.map(lambda *x: np.concatenate(x, dtype=float)[: len(rows)], *parts)


@full_precision
def _heights(shared: tuple[Surface, None], thetas: jax.Array) -> tuple:
    surface = shared[0]

    def at(flat: jax.Array) -> tuple:
        if isinstance(surface.log_z, StandIn):
            return surface(flat), surface.log_z.log_losses(surface.unravel(flat))
        return surface(flat), jnp.zeros(1)

    return jax.vmap(at)(thetas)


def _derivatives(shared: tuple[Surface, jax.Array], directions: jax.Array) -> tuple:
    surface, theta = shared
    return jax.vmap(lambda along: jax.jvp(jax.grad(surface), (theta,), (along,)))(directions)
