"""Fill a page with the weights that a group of trials has asked for.

Sample m of weight i of a trial comes from the counter (i, m) under the trial's key. The requests of
all trials are laid end to end and drawn in full chunks, so only the last chunk has idle lanes.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.pytrees import PyTree, take
from jaxdice.core.random_bits import Words, as_keys, threefry, unit_uniform
from jaxdice.roulette.source import WeightSource


class Source(NamedTuple):
    """Everything that determines the weights of a group of trials."""

    sampler: WeightSource
    prepared: PyTree  # leading axis: one row for each job, or one for all
    batch_size: jax.Array
    job: jax.Array  # per trial
    words: Words  # per trial


class Request(NamedTuple):
    """Per trial: weights `first` to `first + length` go to the page at `offset`."""

    first: jax.Array
    length: jax.Array
    offset: jax.Array


def draw_chunk(source: Source, trial: jax.Array, index: jax.Array, member: jax.Array) -> jax.Array:
    words = take(source.words, trial)
    # Counters from the top give each factor of a weight its own shift of the strata.
    counters = ~np.arange(source.sampler.num_factors(), dtype=np.uint32)[:, None]
    shift = unit_uniform(threefry(words, index, counters)[0])
    strata = ((member.astype(jnp.float32) + shift) / source.batch_size.astype(jnp.float32)).T
    job = source.job[trial]
    prepared = jax.tree.map(lambda leaf: leaf[jnp.minimum(job, len(leaf) - 1)], source.prepared)
    log_weights = source.sampler.draw(as_keys(threefry(words, index, member)), prepared, strata)
    chex.assert_equal_shape([log_weights, strata])
    return log_weights


def chunk_shape(source: Source, lanes: int) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(draw_chunk, source, *[jnp.zeros(lanes, jnp.int32)] * 3)


def fill_page(
    source: Source, request: Request, page: jax.Array, lanes: int, factors: int
) -> tuple[jax.Array, jax.Array]:
    """The filled page, and how many chunks it took. The page has `lanes` spare slots at its end."""
    ends = request.offset + request.length
    batch_size = source.batch_size
    log_batch_size = jnp.log(batch_size.astype(page.dtype))
    nothing = jnp.full(factors, -jnp.inf, page.dtype)

    def add_chunk(state: tuple) -> tuple:
        page, first_slot, first_member, unfinished, chunks = state
        local_slot, member = jnp.divmod(
            first_member + jnp.arange(lanes, dtype=jnp.int32), batch_size
        )
        slot = jnp.minimum(first_slot + local_slot, ends[-1] - 1)  # idle lanes repeat valid work
        trial = jnp.searchsorted(ends, slot, side="right")
        index = request.first[trial] + slot - request.offset[trial]
        log_sums = _segment_logsumexp(draw_chunk(source, trial, index, member), local_slot)
        log_sums = log_sums.at[0].set(_logaddexp(log_sums[0], unfinished))
        log_weights = (log_sums - log_batch_size).sum(axis=1)
        page = jax.lax.dynamic_update_slice(page, log_weights, (first_slot,))
        finished, next_member = jnp.divmod(first_member + lanes, batch_size)
        unfinished = jnp.where(next_member > 0, log_sums[local_slot[-1]], nothing)
        return page, first_slot + finished, next_member, unfinished, chunks + 1

    none = jnp.int32(0)
    page, *_, chunks = jax.lax.while_loop(
        lambda state: state[1] < ends[-1], add_chunk, (page, none, none, nothing, none)
    )
    return page, chunks


def _segment_logsumexp(values: jax.Array, segment: jax.Array) -> jax.Array:
    options: dict = {"num_segments": len(values), "indices_are_sorted": True}
    peak = jax.ops.segment_max(values, segment, **options)
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + jnp.log(jax.ops.segment_sum(jnp.exp(values - peak[segment]), segment, **options))


def _logaddexp(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(b == -jnp.inf, a, jnp.logaddexp(a, b))
