"""RBBCE on a short array, with the recurrences of all its records in one scan.

This is the arithmetic of `rbbce.py` on ordinary numbers, where that takes one pass for each record
in logarithms. It serves arrays with few records and a moderate range, and says when one is not.
"""

import jax
import jax.numpy as jnp

from jaxdice.estimators.base import Trial, log_excess
from jaxdice.signed import Signed

LONGEST_ARRAY = 4096
_RECORDS = 16
_LOG_RANGE = 25.0


def rbbce_in_one_scan(trial: Trial, log_weights: jax.Array) -> tuple[Signed, jax.Array]:
    """The estimate, and whether it can be used."""
    positions, dtype = jnp.arange(log_weights.size), log_weights.dtype
    weights = jnp.where(positions <= trial.n, jnp.exp(log_weights - log_weights[0]), 0)
    slots = jnp.arange(min(_RECORDS, log_weights.size), dtype=jnp.int32)
    nothing, blank = jnp.zeros((), dtype), jnp.zeros(slots.size, dtype)

    def find(carry: tuple, v: jax.Array) -> tuple:
        records, count, highest = carry
        records = records.at[count].set(v, mode="drop")  # until a record claims the slot
        return (records, count + (v > highest), jnp.maximum(v, highest)), None

    (records, count, highest), _ = jax.lax.scan(find, (blank, jnp.int32(0), nothing), weights)
    inverse = jnp.where(slots < count, 1 / records, 0)

    def advance(carry: tuple, inputs: tuple) -> tuple:
        (g, e, y, passed, highest, correction), (v, excess) = carry, inputs
        is_record = v > highest
        own_g, drop = (values.at[passed].get(mode="clip") for values in (g, e))
        y, drop = jnp.where(is_record, own_g / v, y), jnp.where(is_record, drop, 0)
        is_plain = (passed == 0) | (-drop > y)
        e = is_plain * g * inverse + ~is_plain * e - jnp.where(is_plain, y, drop)
        rejection = 1 - v * inverse
        moved = (v * y + rejection * g, rejection * e, y, passed + is_record)
        return (*moved, jnp.maximum(v, highest), correction + drop * excess), None

    start = (blank + 1, blank, nothing, jnp.int32(0), nothing, nothing)
    excesses = jnp.where(positions <= trial.n, jnp.exp(log_excess(trial, positions)), 0)
    (_, _, y, _, _, correction), _ = jax.lax.scan(advance, start, (weights, excesses.astype(dtype)))
    total = y + correction
    fits = (count <= slots.size) & (jnp.log(highest) < _LOG_RANGE) & jnp.isfinite(total)
    return Signed(jnp.sign(total), jnp.log(jnp.abs(total)) - log_weights[0]), fits
