"""Fill a buffer with the weights that a group of trials has asked for.

Sample m of weight i of a trial comes from the counter (i, m) under the trial's key. The requests of
all trials are laid end to end and drawn a chunk of lanes at a time. While weights are plenty, each
has one lane, which draws its samples in turn. When they run short, lanes share a weight.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.execution.devices import is_cpu
from jaxdice.core.pytrees import PyTree, full_precision, take
from jaxdice.core.random_bits import Words, as_keys, threefry, unit_uniform
from jaxdice.unbiased.roulette.source import WeightSource


class TrialWeights(NamedTuple):
    """Everything that determines the weights of a group of trials."""

    source: WeightSource
    prepared: PyTree  # leading axis: one row for each job, or one for all
    batch_size: jax.Array
    job: jax.Array  # per trial
    words: Words  # per trial


class Request(NamedTuple):
    """Per trial: weights `first` to `first + length` go to the buffer at `offset`."""

    first: jax.Array
    length: jax.Array
    offset: jax.Array


@jax.jit  # so that it is traced once, for its type and for its use
@full_precision
def _draw(source: WeightSource, words: Words, prepared: PyTree, strata: jax.Array) -> jax.Array:
    log_weights = source.draw(as_keys(words), prepared, strata)
    chex.assert_equal_shape([log_weights, strata])
    return log_weights


def _prepared_for(weights: TrialWeights, trial: jax.Array) -> PyTree:
    def rows(leaf: jax.Array) -> jax.Array:
        return leaf if len(leaf) == 1 else leaf[weights.job[trial]]

    return weights.source.for_lanes(jax.tree.map(rows, weights.prepared), len(trial))


def weight_dtype(weights: TrialWeights, lanes: int) -> jnp.dtype:
    def draw(trial: jax.Array) -> jax.Array:
        strata = jnp.zeros((lanes, weights.source.num_factors()), jnp.float32)
        prepared = _prepared_for(weights, trial)
        return _draw(weights.source, take(weights.words, trial), prepared, strata)

    return jax.eval_shape(draw, jax.ShapeDtypeStruct((lanes,), jnp.int32)).dtype


def fill_buffer(
    weights: TrialWeights, request: Request, buffer: jax.Array, lanes: int
) -> tuple[jax.Array, jax.Array]:
    """The filled buffer, which has `lanes` spare slots at its end, and the number of draws that
    each lane made."""
    ends = request.offset + request.length
    batch_size = weights.batch_size
    lane = jnp.arange(lanes, dtype=jnp.int32)
    search = "scan" if is_cpu() else "scan_unrolled"  # which a GPU fuses into one kernel

    def add_chunk(state: tuple) -> tuple:
        buffer, first_slot, draws = state
        sharing = _lanes_per_weight(ends[-1] - first_slot, batch_size, lanes)
        local_slot = jax.lax.div(lane, sharing)
        part = jax.lax.rem(lane, sharing)
        slot = jnp.minimum(first_slot + local_slot, ends[-1] - 1)  # idle lanes repeat valid work
        trial = jnp.searchsorted(ends, slot, side="right", method=search)
        index = request.first[trial] + slot - request.offset[trial]
        turns = _ceil_div(batch_size, sharing)
        log_sums = _sum_samples(weights, trial, index, part, sharing, turns, buffer.dtype)
        log_means = _segment_logsumexp(log_sums, local_slot) - jnp.log(
            batch_size.astype(buffer.dtype)
        )
        buffer = jax.lax.dynamic_update_slice(buffer, log_means.sum(axis=1), (first_slot,))
        return buffer, first_slot + jax.lax.div(jnp.int32(lanes), sharing), draws + turns

    start = (buffer, jnp.int32(0), jnp.zeros(()))
    buffer, _, draws = jax.lax.while_loop(lambda state: state[1] < ends[-1], add_chunk, start)
    return buffer, draws


def rows_of_weights(
    source: WeightSource,
    prepared: PyTree,
    batch_size: jax.Array,
    seeds: jax.Array,
    lengths: jax.Array,
    width: int,
    lanes: int,
) -> jax.Array:
    """(rows, width), where row r begins with `lengths[r]` log-weights at `prepared[r]`."""
    rows = jnp.arange(len(lengths), dtype=jnp.int32)
    weights = TrialWeights(source, prepared, batch_size, rows, (seeds[:, 0], seeds[:, 1]))
    offsets = jnp.cumsum(lengths, dtype=jnp.int32) - lengths
    buffer = jnp.zeros(len(lengths) * width + lanes, weight_dtype(weights, lanes))
    buffer, _ = fill_buffer(weights, Request(0 * lengths, lengths, offsets), buffer, lanes)
    return buffer[offsets[:, None] + np.arange(width)]


def _lanes_per_weight(remaining: jax.Array, batch_size: jax.Array, lanes: int) -> jax.Array:
    """So many that no lane is idle for long. Weights that do not fit wait for the next chunk."""
    turns = jnp.minimum(remaining, lanes) / lanes * batch_size
    turns = jnp.clip(turns.astype(jnp.int32), 1, batch_size)
    return jnp.minimum(_ceil_div(batch_size, turns), lanes)


def _sum_samples(
    weights: TrialWeights,
    trial: jax.Array,
    index: jax.Array,
    part: jax.Array,
    sharing: jax.Array,
    turns: jax.Array,
    dtype: jnp.dtype,
) -> jax.Array:
    """For each lane and factor, the log sum of samples part, part + sharing, ... of its weight."""
    source = weights.source
    words = take(weights.words, trial)
    prepared = _prepared_for(weights, trial)
    # Counters from the top give each factor of a weight its own shift of the strata.
    counters = ~np.arange(source.num_factors(), dtype=np.uint32)[:, None]
    shift = unit_uniform(threefry(words, index, counters)[0]).T

    def add_sample(turn: jax.Array, carry: tuple) -> tuple:
        peak, total = carry
        member = part + turn * sharing
        strata = (member.astype(jnp.float32)[:, None] + shift) / weights.batch_size.astype(
            jnp.float32
        )
        drawn = _draw(source, threefry(words, index, member), prepared, jnp.minimum(strata, 1))
        drawn = jnp.where((member < weights.batch_size)[:, None], drawn, -jnp.inf)
        ratio = jnp.where(drawn == peak, 1, jnp.exp(-jnp.abs(drawn - peak)))
        return jnp.maximum(peak, drawn), jnp.where(drawn > peak, total * ratio + 1, total + ratio)

    start = (jnp.full(shift.shape, -jnp.inf, dtype), jnp.zeros(shift.shape, dtype))
    peak, total = jax.lax.fori_loop(jnp.int32(0), turns, add_sample, start)
    return peak + jnp.log(total)


def _segment_logsumexp(values: jax.Array, segment: jax.Array) -> jax.Array:
    options: dict = {"num_segments": len(values), "indices_are_sorted": True}
    peak = jax.ops.segment_max(values, segment, **options)
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + jnp.log(jax.ops.segment_sum(jnp.exp(values - peak[segment]), segment, **options))


def _ceil_div(a: jax.Array, b: jax.Array) -> jax.Array:
    return jax.lax.div(a + b - 1, b)
