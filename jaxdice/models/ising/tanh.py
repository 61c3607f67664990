"""Comparison with tanh, without the division that is the slowest step of a spin update."""

import jax
import jax.numpy as jnp

# tanh(x) = x P(x²) / Q(x²) to within 2.1e-8, by a minimax fit on [0, 9]. Rounding to float32 then
# leaves it as accurate as `jnp.tanh`.
_NUMERATOR = (1.0, 0.133803145, 0.00349475462, 2.05960191e-05, 1.33379618e-08)
_DENOMINATOR = (1.0, 0.467136319, 0.0258737779, 0.00032842983, 7.76942031e-07)
_SATURATION = 9.0  # 1 - tanh is 3e-8 here, finer than the spacing of float32


def is_below_tanh(value: jax.Array, x: jax.Array) -> jax.Array:
    x = jnp.clip(x, -_SATURATION, _SATURATION)
    return value * _quartic(_DENOMINATOR, x * x) < x * _quartic(_NUMERATOR, x * x)


def _quartic(c: tuple[float, ...], y: jax.Array) -> jax.Array:
    # Estrin's scheme: its steps wait on each other less than Horner's.
    return (c[0] + c[1] * y) + y * y * ((c[2] + c[3] * y) + c[4] * (y * y))
