"""A model from the user's own log density, base and kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdice.annealing.ais import Ais, Path, as_path
from jaxdice.annealing.kernels import Kernel
from jaxdice.annealing.schedule import as_schedule
from jaxdice.core.distributions import total_log_prob
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, Scalar, as_float, full_precision, pytree, static
from jaxdice.core.random_bits import as_threefry
from jaxdice.models.model import Model

# A backward weight is an upper bound on average, unlike a forward one, so it is given this margin.
_BACKWARD_MARGIN = 3.0


@pytree
class CustomModel(Model):
    path: Path
    log_z: Callable[[PyTree], jax.Array] | None = static(default=None)

    @full_precision
    def log_density(self, theta: PyTree, state: PyTree) -> jax.Array:
        # Z covers only the base's support, so a state outside it has no valid likelihood.
        log_base = total_log_prob(self.path.base(theta), self.path.as_state(theta, state))
        return jnp.where(log_base == -jnp.inf, jnp.nan, self.path.log_density(theta, state))

    @full_precision
    def known_log_z(self, theta: PyTree) -> jax.Array | None:
        return None if self.log_z is None else as_float(self.log_z(theta))

    def sampler(self, schedule: Any = 10) -> Ais:
        return Ais(self.path, as_schedule(schedule))

    @full_precision
    def simulate(self, keys: jax.Array, thetas: PyTree, states: PyTree, sweeps: Scalar) -> PyTree:
        def chain(key: jax.Array, theta: PyTree, state: PyTree) -> PyTree:
            def move(step: jax.Array, state: PyTree) -> PyTree:
                return self.path.move(jax.random.fold_in(key, step), theta, state, 1.0)

            return jax.lax.fori_loop(0, sweeps, move, self.path.as_state(theta, state))

        return jax.vmap(chain)(as_threefry(keys), thetas, states)

    def log_z_witness(
        self, keys: jax.Array, thetas: PyTree, states: PyTree, schedule: Any
    ) -> jax.Array:
        # A typical state whose path would carry a huge weight is one that the base hardly reaches.
        backward = jax.vmap(self.sampler(schedule).backward)(keys, thetas, states)
        return backward[:, None] - _BACKWARD_MARGIN


def custom_model(
    log_density: Callable[[PyTree, PyTree], jax.Array],
    *,
    base: Any,
    kernel: Kernel | None = None,
    log_z: Callable[[PyTree], jax.Array] | None = None,
) -> Model:
    """A model of one observation. Use `iid` or `regression` for many.

    Args:
        log_density: `log_density(theta, state)`, unnormalised. Both are any pytrees.
        base: a normalised distribution with the same support, or a function of theta that
            returns one. The closer it is to the model, the faster the fit.
        kernel: by default, independence Metropolis-Hastings from the base.
        log_z: `log_z(theta)`, if it is known. A fit then uses it, and no Monte Carlo.

    Examples:
        >>> model = jaxdice.custom_model(lambda t, x: -t * x**4, base=jaxdice.normal())
        >>> float(model.log_density(2.0, 1.0))
        -2.0
    """
    if log_z is not None and not callable(log_z):
        raise InputError("log_z must be a function of theta, or None.")
    return CustomModel(as_path(log_density, base, kernel), log_z)
