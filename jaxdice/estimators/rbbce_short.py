"""RBBCE on a short array, with the recurrences of all its records in one scan.

This is the arithmetic of `rbbce.py` on ordinary numbers, where that takes one pass for each record
in logarithms. It serves arrays with few records and a moderate range, and says when one is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.signed import Signed
from jaxdice.estimators.base import Trial, log_excess

LONGEST_ARRAY = 4096
_RECORDS = 16
_LOG_RANGE = 25.0


class _State(NamedTuple):
    # A list of scalars, one for each record, vectorises over trials under vmap; an array does not.
    g: list[jax.Array]
    e: list[jax.Array]
    # The last weight and its effect on Y. They enter g and e a step late, so that XLA computes them
    # once, and not in the kernel of each record.
    v: jax.Array
    y: jax.Array
    drop: jax.Array
    is_plain: jax.Array
    records_passed: jax.Array
    highest: jax.Array
    correction: jax.Array


def rbbce_in_one_scan(trial: Trial, log_weights: jax.Array) -> tuple[Signed, jax.Array]:
    """The estimate, and whether it can be used."""
    positions, dtype = jnp.arange(log_weights.size), log_weights.dtype
    weights = jnp.where(positions <= trial.n, jnp.exp(log_weights - log_weights[0]), 0)
    slots = min(_RECORDS, log_weights.size)
    inverses = list(1 / _records(weights, slots))

    def advance(old: _State, inputs: tuple) -> tuple[_State, None]:
        g, e, (v, excess) = [], [], inputs
        for own_g, own_e, inverse in zip(old.g, old.e, inverses, strict=True):
            rejection = 1 - old.v * inverse
            g.append(old.v * old.y + rejection * own_g)
            e.append(rejection * jnp.where(old.is_plain, own_g * inverse - old.y, own_e - old.drop))
        is_record, slot = v > old.highest, jnp.minimum(old.records_passed, slots - 1)
        y = jnp.where(is_record, jax.lax.select_n(slot, *g) / v, old.y)
        drop = jnp.where(is_record, jax.lax.select_n(slot, *e), 0)
        is_plain = (old.records_passed == 0) | (-drop > y)
        passed, highest = old.records_passed + is_record, jnp.maximum(v, old.highest)
        return _State(
            g, e, v, y, drop, is_plain, passed, highest, old.correction + drop * excess
        ), None

    zero, no, none = jnp.zeros((), dtype), jnp.bool_(False), jnp.int32(0)
    start = _State([zero + 1] * slots, [zero] * slots, zero, zero, zero, no, none, zero, zero)
    excesses = jnp.where(positions <= trial.n, jnp.exp(log_excess(trial, positions)), 0)
    end, _ = jax.lax.scan(advance, start, (weights, excesses.astype(dtype)))
    total = end.y + end.correction
    fits = (end.records_passed <= slots) & (jnp.log(end.highest) < _LOG_RANGE) & jnp.isfinite(total)
    return Signed(jnp.sign(total), jnp.log(jnp.abs(total)) - log_weights[0]), fits


def _records(weights: jax.Array, slots: int) -> jax.Array:
    """The first weights that exceed all before them. Spare slots are infinite."""

    def find(carry: tuple, v: jax.Array) -> tuple:
        records, count, highest = carry
        records = records.at[count].set(v, mode="drop")  # until a record claims the slot
        return (records, count + (v > highest), jnp.maximum(v, highest)), None

    start = (jnp.zeros(slots, weights.dtype), jnp.int32(0), jnp.zeros((), weights.dtype))
    (records, count, _), _ = jax.lax.scan(find, start, weights)
    return jnp.where(jnp.arange(slots) < count, records, jnp.inf)
