"""Run a group of trials to the end, a page of weights at a time.

Each wave grants page space to the trials that fit, draws their weights, and lets their folds read
as far as the page goes. A trial longer than the page takes it whole for as many waves as it needs.
If its estimator goes back, those weights are drawn again from the same counters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.pytrees import repeat, select
from jaxdice.core.signed import Signed
from jaxdice.core.status import Status
from jaxdice.core.stopping import LONGEST
from jaxdice.estimators import base
from jaxdice.estimators.base import Estimator, Fold, Reading, Trial
from jaxdice.roulette.page import Request, Source, chunk_shape, fill_page

# 2**30 independent weights set 21 records on average, and 64 with probability below 1e-14.
_MAX_RECORDS = 64
# Folds that advance in step. Trials come sorted by length, so few wait on a long neighbour.
FOLDS_IN_STEP = 64


class Outcome(NamedTuple):
    estimate: Signed
    status: jax.Array
    num_weights: jax.Array
    num_computed: jax.Array


def run_group(
    estimator: Estimator,
    trials: Trial,
    wanted: jax.Array,
    source: Source,
    *,
    lanes: int,
    page_size: int,
) -> Outcome:
    """`trials.key`, `trials.n` and `wanted` have one entry for each trial."""
    chunk = chunk_shape(source, lanes)
    fresh = base.start_fold(estimator, chunk.dtype, _MAX_RECORDS)
    lengths = estimator.num_weights(trials.n)
    status = jnp.where(lengths >= LONGEST, Status.TOO_LONG.value, Status.OK.value)
    status = jnp.where(wanted, status, Status.SKIPPED.value).astype(jnp.int32)
    folds = repeat(fresh, len(wanted))
    folds = folds._replace(done=status != 0, reading=folds.reading._replace(status=status))

    def wave(state: tuple) -> tuple:
        folds, page, computed = state
        request = _grant(estimator, trials, folds, page_size)
        page, chunks = fill_page(source, request, page, lanes, chunk.shape[1])

        def read(row: tuple) -> Fold:
            key, n, fold, own = row
            return _read_page(estimator, Trial(key, n, trials.stopping), fold, own, page, fresh)

        rows = (trials.key, trials.n, folds, request)
        in_step = FOLDS_IN_STEP if jax.default_backend() == "cpu" else len(wanted)
        if len(wanted) <= in_step:
            folds = jax.vmap(read)(rows)
        else:
            folds = jax.lax.map(read, rows, batch_size=in_step)
        share = request.length.astype(float) / request.length.sum()
        return folds, page, computed + share * chunks * lanes

    page = jnp.zeros(page_size + lanes, chunk.dtype)
    folds, _, computed = jax.lax.while_loop(
        lambda state: ~state[0].done.all(), wave, (folds, page, jnp.zeros(len(wanted)))
    )
    estimate, status = base.conclude(folds)
    return Outcome(estimate, status, folds.reading.num_read, computed)


def _grant(estimator: Estimator, trials: Trial, folds: Fold, page_size: int) -> Request:
    first = base.next_position(estimator, trials, folds)
    asked = estimator.lookahead(first, estimator.num_weights(trials.n) - first)
    asked = jnp.where(folds.done, 0, jnp.minimum(asked, page_size))
    # All or nothing: part of a trial would be drawn again on its next pass.
    count = jnp.where(jnp.cumsum(asked, dtype=jnp.int32) <= page_size, asked, 0)
    return Request(first, count, jnp.cumsum(count, dtype=jnp.int32) - count)


def _read_page(
    estimator: Estimator, trial: Trial, fold: Fold, own: Request, page: jax.Array, fresh: Fold
) -> Fold:
    def place(fold: Fold) -> jax.Array:
        return base.next_position(estimator, trial, fold) - own.first

    def can_read(fold: Fold) -> jax.Array:
        on_page = (place(fold) >= 0) & (place(fold) < own.length)
        return ~fold.done & fold.reading.wants_more & on_page

    def run_pass(fold: Fold) -> Fold:
        def read_one(reading: Reading) -> Reading:
            now = fold._replace(reading=reading)
            return base.read_weight(estimator, trial, now, page[own.offset + place(now)])

        reading = jax.lax.while_loop(
            lambda reading: can_read(fold._replace(reading=reading)), read_one, fold.reading
        )
        paused = fold._replace(reading=reading)
        return select(reading.wants_more, paused, base.close_pass(estimator, trial, paused, fresh))

    return jax.lax.while_loop(can_read, run_pass, fold)
