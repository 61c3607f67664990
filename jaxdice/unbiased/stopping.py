"""Laws of the stopping time N.

A law is its survival function Pr(N >= k), which must be positive for every k: term k of an
estimator is divided by it. N is drawn by inversion, as the largest k with Pr(N >= k) > U.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import Scalar, pytree, require
from jaxdice.core.user_code import Code

LONGEST = 2**30  # a draw that reaches this is reported as a failure, never used as a cap


class Stopping(abc.ABC):
    """A law on 0, 1, 2, ..."""

    @abc.abstractmethod
    def log_tail(self, k: jax.Array) -> jax.Array:
        """log Pr(N >= k) for a float k >= 1."""

    def log_survival(self, k: Scalar) -> jax.Array:
        """log Pr(N >= k)."""
        k = jnp.asarray(k, float)
        return jnp.where(k >= 1, self.log_tail(jnp.maximum(k, 1)), 0.0)

    def sample(self, key: Key[Array, ""]) -> Int[Array, ""]:
        """Draw N, as an int32."""
        # 96 bits, because the 23 of a float32 uniform would cut off the tail.
        high, middle, low = jax.random.bits(key, (3,), jnp.uint32).astype(float)
        uniform = (high + (middle + (low + 0.5) * 2.0**-32) * 2.0**-32) * 2.0**-32
        log_uniform = jnp.minimum(jnp.log(uniform), -1e-30)
        return jnp.clip(self.invert(log_uniform), 0, LONGEST).astype(jnp.int32)

    def invert(self, log_uniform: jax.Array) -> jax.Array:
        def try_bit(step: jax.Array, n: jax.Array) -> jax.Array:
            candidate = n + (jnp.int32(LONGEST) >> jnp.int32(step))
            return jnp.where(self.log_survival(candidate) > log_uniform, candidate, n)

        return jax.lax.fori_loop(0, 31, try_bit, jnp.int32(0))


@pytree
class PowerLaw(Stopping):
    exponent: Scalar
    first: Scalar

    def log_tail(self, k: jax.Array) -> jax.Array:
        return jnp.log(self.first) - self.exponent * jnp.log(k)

    def invert(self, log_uniform: jax.Array) -> jax.Array:
        excess = jnp.log(self.first) - log_uniform
        return jnp.where(excess > 0, jnp.floor(jnp.exp(excess / self.exponent)), 0)


@pytree
class Geometric(Stopping):
    ratio: Scalar
    first: Scalar

    def log_tail(self, k: jax.Array) -> jax.Array:
        return jnp.log(self.first) + (k - 1) * jnp.log(self.ratio)

    def invert(self, log_uniform: jax.Array) -> jax.Array:
        excess = jnp.log(self.first) - log_uniform
        return jnp.where(excess > 0, 1 + jnp.floor(-excess / jnp.log(self.ratio)), 0)


@pytree
class CustomStopping(Stopping):
    function: Code
    args: tuple = ()

    def log_tail(self, k: jax.Array) -> jax.Array:
        return self.function(k, *self.args)


@pytree
class CutStopping(Stopping):
    """The law of min(N, largest)."""

    law: Stopping
    largest: Scalar

    def log_tail(self, k: jax.Array) -> jax.Array:
        return jnp.where(k > self.largest, -jnp.inf, self.law.log_tail(k))


def power_law(exponent: Scalar, *, first: Scalar = 1.0) -> Stopping:
    """Pr(N >= k) = first * k**-exponent for k >= 1. The paper uses `power_law(1.1)`.

    Examples:
        >>> round(float(jnp.exp(jaxdice.power_law(2.0, first=0.5).log_survival(2))), 3)
        0.125
    """
    require(
        "exponent", exponent, lambda a: (a > 1) & np.isfinite(a), "above 1, or E[N] is infinite"
    )
    _require_first(first)
    return PowerLaw(exponent * 1.0, first * 1.0)


def geometric(ratio: Scalar, *, first: Scalar | None = None) -> Stopping:
    """Pr(N >= k) = first * ratio**(k - 1) for k >= 1. By default `first` is `ratio`.

    Examples:
        >>> round(float(jnp.exp(jaxdice.geometric(0.5).log_survival(3))), 3)
        0.125
    """
    require("ratio", ratio, lambda a: (a > 0) & (a < 1), "strictly between 0 and 1")
    first = ratio if first is None else first
    _require_first(first)
    return Geometric(ratio, first * 1.0)


def custom_stopping(log_survival: Callable[..., jax.Array], *args: Scalar) -> Stopping:
    """Your own law: `log_survival(k, *args)` is log Pr(N >= k) for a float k >= 1.

    Examples:
        >>> law = jaxdice.custom_stopping(lambda k, rate: -rate * jnp.sqrt(k), 0.5)
        >>> float(law.log_survival(4))
        -1.0
    """
    law = CustomStopping(Code(log_survival), args)
    probes = np.concatenate([np.arange(1.0, 64), 2.0 ** np.arange(6, 31)])
    values = jax.vmap(law.log_survival)(probes)
    if not isinstance(values, jax.core.Tracer):
        tail = np.asarray(values)
        if not np.all(np.isfinite(tail)):
            raise InputError(
                f"log_survival is not finite at k = {probes[~np.isfinite(tail)][0]:.0f}. A law "
                "that stops for certain biases the estimate: keep Pr(N >= k) positive, and "
                "compute its logarithm directly."
            )
        if tail[0] > 0 or np.any(np.diff(tail) > 0) or tail[-1] == tail[0]:
            raise InputError("log_survival must start at or below 0 and fall as k grows.")
    return law


def _require_first(first: Scalar) -> None:
    require("first", first, lambda a: (a > 0) & (a <= 1), "a probability above 0")
