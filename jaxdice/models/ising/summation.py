"""log Z of a few binary variables with any couplings, summed exactly.

Split the variables into parts a, b and c. The log density is F(a, b) + G(b, c) + H(a, c), so Z is
the sum of (exp F @ exp G) * exp H. That takes one matrix product, and 4**(size / 3) exponentials
in place of 2**size.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.pytrees import full_precision

_TERMS_IN_ONE_EXPONENTIAL = 32  # of a matrix product, by their time


def summing_terms(size: int) -> int:
    """The work of `summed_log_z`, in terms of a plain sum."""
    return max(2**size // _TERMS_IN_ONE_EXPONENTIAL, 3 * 4 ** (size // 3))


@full_precision
def summed_log_z(fields: jax.Array, upper: jax.Array, values: tuple[int, int]) -> jax.Array:
    """For exp(fields @ x + x @ upper @ x), with `upper` strictly upper triangular. It is NaN if
    the couplings are so strong that underflow could matter."""
    cuts = [len(fields) * third // 3 for third in range(4)]
    parts = [slice(*ends) for ends in itertools.pairwise(cuts)]
    a, b, c = range(3)
    states = [
        np.array(list(itertools.product(values, repeat=size)), fields.dtype)
        for size in np.diff(cuts).tolist()
    ]

    def across(rows: int, columns: int) -> jax.Array:
        return states[rows] @ upper[parts[rows], parts[columns]] @ states[columns].T

    def within(part: int) -> jax.Array:
        x = states[part]
        own = parts[part]
        return (x * (fields[own] + x @ upper[own, own])).sum(axis=1)

    first = across(a, b) + within(b) / 2
    second = across(b, c) + within(b)[:, None] / 2
    row_peaks = jax.lax.stop_gradient(first.max(axis=1, keepdims=True))
    column_peaks = jax.lax.stop_gradient(second.max(axis=0))
    product = jnp.exp(first - row_peaks) @ jnp.exp(second - column_peaks)
    rest = across(a, c) + within(a)[:, None] + within(c) + row_peaks + column_peaks
    peak = jax.lax.stop_gradient(rest.max())
    total = (product * jnp.exp(rest - peak)).sum()
    is_sound = total > jnp.finfo(total.dtype).tiny * 2.0 ** (len(fields) + 20)
    return jnp.where(is_sound, jnp.log(total) + peak, jnp.nan)
