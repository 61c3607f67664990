"""Run a group of trials to the end, a buffer of weights at a time.

Each refill grants space to the trials that fit, draws their weights, and lets their folds read as
far as the buffer goes. A trial longer than the buffer takes it whole, as many times as it needs. If
its estimator goes back, those weights are drawn again from the same counters.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.pytrees import repeat, select
from jaxdice.core.runtime import compiles_loops_whole
from jaxdice.core.signed import Signed
from jaxdice.core.status import Status
from jaxdice.core.stopping import LONGEST
from jaxdice.estimators import base
from jaxdice.estimators.base import Estimator, Fold, Reading, Trial
from jaxdice.roulette.buffer import Request, TrialWeights, fill_buffer, weight_dtype

# 2**30 independent weights set 21 records on average, and 64 with probability below 1e-14.
_MAX_RECORDS = 64
# Folds that advance in step. Trials come sorted by length, so few wait on a long neighbour.
FOLDS_IN_STEP = 64
# A long trial is faster alone. Only a large group repays compiling both forms.
_LONG_TRIAL = 100
_LARGE_GROUP = 2048


class Outcome(NamedTuple):
    estimate: Signed
    status: jax.Array
    num_weights: jax.Array
    num_computed: jax.Array


def run_group(
    estimator: Estimator,
    trials: Trial,
    wanted: jax.Array,
    weights: TrialWeights,
    *,
    lanes: int,
    buffer_size: int,
) -> Outcome:
    """`trials.key`, `trials.n` and `wanted` have one entry for each trial."""
    dtype = weight_dtype(weights, lanes)
    fresh = base.start_fold(estimator, dtype, _MAX_RECORDS)
    lengths = estimator.num_weights(trials.n)
    status = jnp.where(lengths >= LONGEST, Status.TOO_LONG.value, Status.OK.value)
    status = jnp.where(wanted, status, Status.SKIPPED.value).astype(jnp.int32)
    folds = repeat(fresh, len(wanted))
    folds = folds._replace(done=status != 0, reading=folds.reading._replace(status=status))

    def refill(state: tuple) -> tuple:
        folds, buffer, computed = state
        request = _grant(estimator, trials, folds, buffer_size)
        buffer, draws = fill_buffer(weights, request, buffer, lanes)

        def read(row: tuple) -> Fold:
            key, n, fold, own = row
            return _read_buffer(estimator, Trial(key, n, trials.stopping), fold, own, buffer, fresh)

        folds = _read_all(read, (trials.key, trials.n, folds, request), request.length)
        share = request.length.astype(float) / request.length.sum()
        return folds, buffer, computed + share * draws * lanes

    buffer = jnp.zeros(buffer_size + lanes, dtype)
    folds, _, computed = jax.lax.while_loop(
        lambda state: ~state[0].done.all(), refill, (folds, buffer, jnp.zeros(len(wanted)))
    )
    estimate, status = base.conclude(folds)
    return Outcome(estimate, status, folds.reading.num_read, computed)


def _read_all(read: Callable, rows: tuple, lengths: jax.Array) -> Fold:
    """Folds advance one at a time where a scalar loop is fast, and otherwise many in step."""
    if compiles_loops_whole():
        return jax.lax.map(read, rows)
    if len(lengths) <= FOLDS_IN_STEP or jax.default_backend() != "cpu":
        return jax.vmap(read)(rows)

    def read_batch(batch: tuple) -> Fold:
        if len(lengths) <= _LARGE_GROUP:
            return jax.vmap(read)(batch[0])
        in_turn = functools.partial(jax.lax.map, read)
        return jax.lax.cond(batch[1].max() > _LONG_TRIAL, in_turn, jax.vmap(read), batch[0])

    batches = jax.tree.map(lambda x: x.reshape(-1, FOLDS_IN_STEP, *x.shape[1:]), (rows, lengths))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.lax.map(read_batch, batches))


def _grant(estimator: Estimator, trials: Trial, folds: Fold, buffer_size: int) -> Request:
    first = base.next_position(estimator, trials, folds)
    asked = estimator.lookahead(first, estimator.num_weights(trials.n) - first)
    asked = jnp.where(folds.done, 0, jnp.minimum(asked, buffer_size))
    # All or nothing: part of a trial would be drawn again on its next pass.
    count = jnp.where(jnp.cumsum(asked, dtype=jnp.int32) <= buffer_size, asked, 0)
    return Request(first, count, jnp.cumsum(count, dtype=jnp.int32) - count)


def _read_buffer(
    estimator: Estimator, trial: Trial, fold: Fold, own: Request, buffer: jax.Array, fresh: Fold
) -> Fold:
    def place(fold: Fold) -> jax.Array:
        return base.next_position(estimator, trial, fold) - own.first

    def can_read(fold: Fold) -> jax.Array:
        on_buffer = (place(fold) >= 0) & (place(fold) < own.length)
        return ~fold.done & fold.reading.wants_more & on_buffer

    def run_pass(fold: Fold) -> Fold:
        def read_one(reading: Reading) -> Reading:
            now = fold._replace(reading=reading)
            return base.read_weight(estimator, trial, now, buffer[own.offset + place(now)])

        reading = jax.lax.while_loop(
            lambda reading: can_read(fold._replace(reading=reading)), read_one, fold.reading
        )
        paused = fold._replace(reading=reading)
        return select(reading.wants_more, paused, base.close_pass(estimator, trial, paused, fresh))

    return jax.lax.while_loop(can_read, run_pass, fold)
