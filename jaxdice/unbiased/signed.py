"""Real numbers held as a sign and the logarithm of their size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float

from jaxdice.core.pytrees import Scalar, as_float


class Signed(NamedTuple):
    """The number `sign * exp(log_abs)`. Both fields are NaN where an estimate failed.

    Examples:
        >>> numbers = jaxdice.Signed.from_value(jnp.array([3.0, -1.0]))
        >>> round(float(numbers.mean().value()), 3)
        1.0
    """

    sign: Float[Array, "*shape"]
    log_abs: Float[Array, "*shape"]

    @classmethod
    def from_value(cls, value: Float[ArrayLike, "*shape"]) -> "Signed":
        """From an ordinary number."""
        value = as_float(value)
        return cls(jnp.sign(value), jnp.log(jnp.abs(value)))

    def value(self, *, log_scale: Scalar = 0.0) -> jax.Array:
        """The ordinary number, multiplied by `exp(log_scale)` to keep it in range."""
        return self.sign * jnp.exp(self.log_abs + log_scale)

    def mean(self, axis: int | None = None) -> "Signed":
        """The average, with signs: the way to combine trials."""
        log_abs, sign = logsumexp(self.log_abs, axis=axis, b=self.sign, return_sign=True)
        count = self.sign.size if axis is None else self.sign.shape[axis]
        return Signed(sign, log_abs - jnp.log(count).astype(log_abs.dtype))


def positive(log_abs: jax.Array) -> Signed:
    return Signed(jnp.ones_like(log_abs), log_abs)


def zero(dtype: jnp.dtype) -> Signed:
    return Signed(jnp.zeros((), dtype), jnp.full((), -jnp.inf, dtype))


def scale(number: Signed, log_factor: Scalar) -> Signed:
    return Signed(number.sign, (number.log_abs + log_factor).astype(number.log_abs.dtype))


def add(a: Signed, b: Signed) -> Signed:
    larger = jnp.maximum(a.log_abs, b.log_abs)
    smaller = jnp.minimum(a.log_abs, b.log_abs)
    gap = jnp.where(smaller == -jnp.inf, -jnp.inf, smaller - larger)
    log_abs = larger + jnp.where(a.sign == b.sign, jnp.log1p(jnp.exp(gap)), log1mexp(gap))
    sign = jnp.where(a.log_abs >= b.log_abs, a.sign, b.sign)
    return Signed(jnp.where(log_abs == -jnp.inf, 0, sign), log_abs)


def expm1(x: jax.Array) -> Signed:
    """exp(x) - 1, with neither cancellation nor overflow."""
    return Signed(jnp.sign(x), jnp.maximum(x, 0) + log1mexp(-jnp.abs(x)))


def log1mexp(x: jax.Array) -> jax.Array:
    """log(1 - exp(x)) for x <= 0."""
    return jnp.log(-jnp.expm1(x))


def host_log_mean_exp(values: np.ndarray, axis: int) -> np.ndarray:
    # SciPy's logsumexp takes several times as long, which shows on small arrays.
    peak = np.nan_to_num(values.max(axis=axis, keepdims=True))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.log(np.exp(values - peak).mean(axis=axis)) + peak.squeeze(axis)


def fail_where(failed: jax.Array, number: Signed) -> Signed:
    return Signed(*(jnp.where(failed, jnp.nan, field) for field in number))
