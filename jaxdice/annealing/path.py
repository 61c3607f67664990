"""The geometric path from a base q to a target p*: at inverse temperature t, q^(1 - t) p*^t."""

import abc
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.annealing.kernels import Kernel, accept
from jaxdice.core.distributions import declares_support, total_log_prob
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, Scalar, as_float, pytree, static
from jaxdice.core.random_bits import subkey


class Tempering(abc.ABC):
    """All that annealing needs but the schedule. Each method is of one state."""

    @abc.abstractmethod
    def start(self, key: jax.Array, params: PyTree) -> PyTree:
        """A draw from the base."""

    @abc.abstractmethod
    def log_ratio(self, params: PyTree, state: PyTree) -> jax.Array:
        """log(p* / q)."""

    @abc.abstractmethod
    def move(self, key: jax.Array, params: PyTree, state: PyTree, t: Scalar) -> PyTree:
        """One step that leaves the distribution at inverse temperature t invariant."""


@pytree
class Path(Tempering):
    """Of a user's target, base and kernel."""

    log_density: Callable[[PyTree, PyTree], jax.Array] = static()
    base: Callable[[PyTree], Any] = static()
    kernel: Kernel | None = static()

    def start(self, key: jax.Array, params: PyTree) -> PyTree:
        return self.base(params).sample(key)

    def log_ratio(self, params: PyTree, state: PyTree) -> jax.Array:
        base = self.base(params)
        log_target = self.log_density(params, state)
        log_base = total_log_prob(base, state)
        is_zero = log_target == -jnp.inf
        if declares_support(base):
            # Rounding puts one of NumPyro's draws in millions on the edge of an open support.
            is_zero |= log_base == -jnp.inf
        return jnp.where(is_zero, -jnp.inf, as_float(log_target - log_base))

    def move(self, key: jax.Array, params: PyTree, state: PyTree, t: Scalar) -> PyTree:
        base = self.base(params)
        if self.kernel is None:
            propose_key = subkey(key, 0)
            accept_key = subkey(key, 1)
            proposal = base.sample(propose_key)
            gain = self.log_ratio(params, proposal) - self.log_ratio(params, state)
            return accept(accept_key, t * gain, proposal, state)

        def log_tempered(state: PyTree) -> jax.Array:
            log_base = total_log_prob(base, state)
            log_target = self.log_density(params, state)
            return jnp.where(log_base == -jnp.inf, -jnp.inf, (1 - t) * log_base + t * log_target)

        moved = self.kernel(key, state, log_tempered)
        chex.assert_trees_all_equal_shapes(
            moved, state, custom_message="A kernel must return a state like the one it is given."
        )
        return moved

    def state_like(self, params: PyTree) -> PyTree:
        """The shapes and types that the base draws."""
        return jax.eval_shape(lambda: self.base(params).sample(jax.random.key(0)))

    def as_state(self, params: PyTree, value: PyTree) -> PyTree:
        """Data, in the types that the base draws."""
        template = self.state_like(params)
        drawn, given = (jax.tree.map(np.shape, tree) for tree in (template, value))
        if drawn != given:
            raise InputError(
                f"The base draws states of shape {drawn}, but the data has shape {given}. Give the "
                "base the shape of one observation, and for several observations wrap the model "
                "in jaxdice.iid or jaxdice.regression."
            )
        return jax.tree.map(lambda like, leaf: jnp.asarray(leaf, like.dtype), template, value)


def as_path(log_density: Callable, base: Any, kernel: Kernel | None) -> Path:
    if not callable(log_density):
        raise InputError("log_density must be a function of (params, state).")
    if kernel is not None and not callable(kernel):
        raise InputError("kernel must be a function of (key, state, log_density), or None.")
    if hasattr(base, "log_prob") and hasattr(base, "sample"):
        return Path(log_density, lambda params: base, kernel)
    if not callable(base):
        raise InputError(
            "base must have sample(key) and log_prob(state), or be a function of the parameters "
            "that returns such a distribution. Try jaxdice.normal or a NumPyro distribution."
        )
    return Path(log_density, base, kernel)
