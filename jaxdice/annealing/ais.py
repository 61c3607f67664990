"""Annealed importance sampling (Neal 2001) along the geometric path.

Distribution k is proportional to q^(1 - t_k) p*^(t_k). A draw starts from the base q, and gains the
log-weight (t_{k+1} - t_k) log(p* / q) before each move. Its exponential has mean Z.
"""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.annealing.kernels import Kernel, accept
from jaxdice.annealing.schedule import Schedule, as_schedule
from jaxdice.core.distributions import declares_support, total_log_prob
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, Scalar, as_float, full_precision, pytree, static
from jaxdice.core.random_bits import subkey
from jaxdice.roulette.source import WeightSource


@pytree
class Path:
    """A target, a base and a kernel: everything but the schedule."""

    log_density: Callable[[PyTree, PyTree], jax.Array] = static()
    base: Callable[[PyTree], Any] = static()
    kernel: Kernel | None = static()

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
        """One step that leaves the distribution at inverse temperature t invariant."""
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


@pytree
class Ais(WeightSource):
    path: Path
    schedule: Schedule

    def draw(self, keys: jax.Array, prepared: PyTree, strata: jax.Array) -> jax.Array:
        return jax.vmap(self.forward)(keys, prepared)[0][:, None]

    def draw_states(
        self, keys: jax.Array, prepared: PyTree, strata: jax.Array
    ) -> tuple[jax.Array, PyTree]:
        log_weights, states = jax.vmap(self.forward)(keys, prepared)
        return log_weights[:, None], states

    @full_precision
    def draw_weighted(
        self, keys: jax.Array, even: jax.Array, prepared: PyTree
    ) -> tuple[jax.Array, PyTree]:
        sample = jax.vmap(self.path.base(prepared).sample)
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
        return self._anneal(key, params, self.path.base(params).sample(base_key), lambda step: step)

    @full_precision
    def _anneal(
        self, key: jax.Array, params: PyTree, state: PyTree, rung: Callable[[Scalar], Scalar]
    ) -> tuple[jax.Array, PyTree]:
        def gain(step: Scalar, state: PyTree) -> jax.Array:
            here, there = (self.schedule.at_step(rung(step + ahead)) for ahead in (0, 1))
            log_ratio = self.path.log_ratio(params, state)
            return jnp.where(here == there, 0, jnp.abs(there - here) * log_ratio)

        def advance(step: jax.Array, carry: tuple) -> tuple:
            t = self.schedule.at_step(rung(step))
            state = self.path.move(subkey(key, step), params, carry[1], t)
            return carry[0] + gain(step, state), state

        return jax.lax.fori_loop(1, self.schedule.sweeps + 1, advance, (gain(0, state), state))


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


def ais(
    log_density: Callable[[PyTree, PyTree], jax.Array],
    *,
    base: Any,
    kernel: Kernel | None = None,
    schedule: Any = 10,
) -> WeightSource:
    """A source of weights for the normalising constant of `log_density(params, state)`.

    Args:
        base: a normalised distribution, or a function of `params` that returns one.
        kernel: by default, independence Metropolis-Hastings from the base.
        schedule: a number of sweeps, a `jaxdice.schedule`, or the inverse temperatures.

    Examples:
        >>> source = jaxdice.ais(lambda t, x: -t * x**2 / 2, base=jaxdice.normal(), schedule=5)
        >>> keys = jax.random.split(jax.random.key(0), 9999)
        >>> log_weights = jax.vmap(source, (0, None))(keys, 2.0)
        >>> round(float(jnp.exp(log_weights).mean()), 1)  # Z is the square root of pi
        1.8
    """
    return Ais(as_path(log_density, base, kernel), as_schedule(schedule))
