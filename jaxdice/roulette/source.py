"""What the roulette draws from: many importance weights at once, one for each lane."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, as_float, forbid_gradient, pytree, repeat, static
from jaxdice.estimators.base import GRADIENT_MESSAGE


class WeightSource(abc.ABC):
    """A black-box sampler that works on many lanes at once. Subclasses are pytrees.

    A plain function `sampler(key, params)` serves wherever one of these does.
    """

    def __call__(self, key: jax.Array, params: PyTree) -> jax.Array:
        """One log-weight, whose exponential has mean Z(params)."""
        params = forbid_gradient(params, GRADIENT_MESSAGE)
        key, stratum_key = jax.random.split(key)
        stratum = jax.random.uniform(stratum_key, (1, self.num_factors()), jnp.float32)
        return self.draw(key[None], repeat(self.prepare(params), 1), stratum).sum()

    def prepare(self, params: PyTree) -> PyTree:
        """Work that all draws at these parameters share, such as fitting a base."""
        return params

    @abc.abstractmethod
    def draw(self, keys: jax.Array, prepared: PyTree, strata: jax.Array) -> jax.Array:
        """Log-weights of shape (lanes, factors). Every argument has a leading lane axis.

        Z is a product of factors, usually one, whose weights are independent. `strata`, of
        the same shape, are uniform on [0, 1) and evenly spaced within a batch, to choose a base.
        """

    def draw_states(
        self, keys: jax.Array, prepared: PyTree, strata: jax.Array
    ) -> tuple[jax.Array, PyTree]:
        """Log-weights of shape (draws, factors), and the states that they weight."""
        raise InputError("This sampler returns no states, which gradients need. Use jaxdice.ais.")

    def num_factors(self) -> int:
        return 1

    def cpu_lanes(self) -> int:
        """The number of lanes that runs fastest on one core."""
        return 256

    def lanes(self) -> int:
        # An accelerator needs far more lanes to fill it, and has no small cache to overflow.
        return self.cpu_lanes() * (1 if jax.default_backend() == "cpu" else 64)


@pytree
class FunctionSource(WeightSource):
    function: Callable[[jax.Array, Any], jax.Array] = static()

    def draw(self, keys: jax.Array, prepared: PyTree, strata: jax.Array) -> jax.Array:
        return as_float(jax.vmap(self.function)(keys, prepared))[:, None]


def as_source(sampler: Any, params: PyTree) -> tuple[WeightSource, PyTree]:
    """Wrap a plain function. Traced values that it closes over join the parameters."""
    if isinstance(sampler, WeightSource):
        return sampler, params
    if not callable(sampler):
        raise InputError(f"sampler must be a function of (key, params), but it is {sampler!r}.")
    example_key = jax.ShapeDtypeStruct((), jax.eval_shape(_threefry_key).dtype)
    traced = jax.make_jaxpr(sampler)(example_key, params)
    shapes = [tuple(getattr(output, "shape", ())) for output in traced.out_avals]
    if shapes != [()]:
        raise InputError(
            f"sampler(key, params) must return one scalar log-weight, but it returns {shapes}. "
            "Use batch_size to average several samples."
        )
    closed_over = {i: c for i, c in enumerate(traced.consts) if isinstance(c, jax.core.Tracer)}
    if not closed_over:
        return FunctionSource(sampler), params
    fixed = [None if i in closed_over else c for i, c in enumerate(traced.consts)]
    jaxpr = traced.jaxpr

    def reopened(key: jax.Array, arguments: tuple[PyTree, dict]) -> jax.Array:
        consts = [arguments[1].get(i, c) for i, c in enumerate(fixed)]
        return jax.core.eval_jaxpr(jaxpr, consts, key, *jax.tree.leaves(arguments[0]))[0]

    return FunctionSource(reopened), (params, closed_over)


def log_mean_exp(log_weights: jax.Array, axis: int = 0) -> jax.Array:
    count = jnp.asarray(log_weights.shape[axis], log_weights.dtype)
    return logsumexp(log_weights, axis=axis) - jnp.log(count)


def _threefry_key() -> jax.Array:
    return jax.random.key(0, impl="threefry2x32")
