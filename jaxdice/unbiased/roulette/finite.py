"""Estimates of 1/Z from a finite set of weights that were drawn elsewhere.

No finite set can serve an unbounded N. Dropping a trial that does not fit would favour small N,
which is a bias. So the number of trials is fixed before any N is drawn, and the trials read the
weights in a circle: each still sees distinct, independent weights. Only a trial that wants more
than all M weights is cut short. What remains is the bias of Y_{M-1}, which is reported.

If only a share p of the weights is positive, 1/Z is 1/p over the mean of those. Trials run on the
positive weights, and the number of weights read to find each one is an independent, unbiased
estimate of 1/p.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key
from scipy.special import logsumexp

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import require_count, require_shape
from jaxdice.core.random_bits import single_key
from jaxdice.unbiased.estimators.averages import Iae
from jaxdice.unbiased.estimators.base import Estimator, as_estimator, check_stopping
from jaxdice.unbiased.estimators.fce import Fce
from jaxdice.unbiased.estimators.rbbce import Rbbce, averaged_rbbce
from jaxdice.unbiased.signed import Signed
from jaxdice.unbiased.status import Status
from jaxdice.unbiased.stopping import Stopping

_MIN_WEIGHTS = 10  # for a standard error
_USED_SHARE = 0.95  # of the weights, on average, so that trials seldom come round to the first
_WIDTH_RATIO = 8  # between the padded lengths that trials are grouped by


class Debiased(NamedTuple):
    estimates: Signed  # one for each trial
    mean: Signed
    relative_se: float
    negative_share: float
    batch_size: int
    num_weights: int  # after batch averaging, and not zero
    reused_weights: int
    truncated_trials: int
    truncation_probability: float  # for each trial
    relative_bias: float  # what truncation leaves, judged from the weights that were seen


def debias(
    key: Key[Array, ""],
    log_weights: Float[ArrayLike, " samples"],
    *,
    estimator: Estimator | Callable[..., Signed] | None = None,
    stopping: Stopping | None = None,
    batch_size: int | None = None,
) -> Debiased:
    """From independent log-weights, in the order drawn, whose exponentials have mean Z.

    By default batches are as large as 200 weights allow, up to 100 samples. Zero weights, whose
    logarithm is -inf, are allowed and add no bias.

    Examples:
        >>> log_weights = np.random.default_rng(0).normal(-0.125, 0.5, 4000)  # Z = 1
        >>> round(float(jaxdice.debias(jax.random.key(0), log_weights).mean.value()), 1)
        1.0
    """
    estimator = as_estimator(averaged_rbbce if estimator is None else estimator)
    if not isinstance(estimator, Rbbce | Iae | Fce) or getattr(estimator, "burn_in", False):
        raise InputError("debias works with rbbce, averaged_rbbce, iae, and fce without burn-in.")
    stopping = estimator.default_stopping() if stopping is None else stopping
    check_stopping(stopping)
    weights, batch_size = _batched(np.asarray(log_weights, float), batch_size)
    waits = np.diff(np.flatnonzero(weights > -np.inf), prepend=-1)
    weights = weights[weights > -np.inf]
    count = len(weights)
    offset = np.median(weights)

    mean_length = 1 + np.exp(np.asarray(stopping.log_survival(np.arange(1, count)), float)).sum()
    num_trials = max(int(_USED_SHARE * count / mean_length), 2)
    stopping_keys, keys = jax.random.split(single_key(key), (2, num_trials))
    wanted = np.asarray(jax.vmap(stopping.sample)(stopping_keys), np.int64)
    n = np.minimum(wanted, count - 1)
    starts = np.cumsum(n + 1) - (n + 1)

    run = jax.jit(jax.vmap(lambda key, row, n: estimator(key, row, stopping, n=n)))
    sign: Any = np.empty(num_trials)
    log_abs: Any = np.empty(num_trials)
    sizes = np.maximum(np.ceil(np.log(n + 1.0) / np.log(_WIDTH_RATIO)), 1)
    for size in np.unique(sizes):
        group = np.flatnonzero(sizes == size)
        rows = weights[(starts[group, None] + np.arange(n[group].max() + 1)) % count] - offset
        sign[group], log_abs[group] = run(keys[group], rows, n[group])
    waited = np.cumsum(np.pad(np.resize(waits, (n + 1).sum()), (1, 0)))
    log_abs += np.log((waited[starts + n + 1] - waited[starts]) / (n + 1)) - offset

    values = sign * np.exp(log_abs - log_abs.max())
    overlap = max((n + 1).sum() / count, 1)  # trials that share weights are not independent
    relative = np.exp(weights - logsumexp(weights)) * count
    # An independence sampler forgets its start at the rate 1 - Z / max w.
    with np.errstate(divide="ignore", over="ignore"):
        forgetting = np.log1p(-min(1 / relative.max(), 1)) * (count - 1)
        chain_bias = np.exp(
            forgetting + logsumexp(weights) + logsumexp(-weights) - 2 * np.log(count)
        )
    return Debiased(
        Signed(sign, log_abs),
        Signed(np.sign(values.mean()), np.log(abs(values.mean())) + log_abs.max()),
        float(values.std(ddof=1) / abs(values.mean()) * np.sqrt(overlap / num_trials)),
        float(np.mean(sign < 0)),
        batch_size,
        count,
        max(int((n + 1).sum()) - count, 0),
        int(np.sum(wanted > n)),
        float(np.exp(stopping.log_survival(count))),
        float(relative.var() / count if isinstance(estimator, Iae) else chain_bias),
    )


def _batched(samples: np.ndarray, batch_size: int | None) -> tuple[np.ndarray, int]:
    require_shape("log_weights", samples, (None,), "one column")
    batch_size = int(np.clip(len(samples) // 200, 1, 100)) if batch_size is None else batch_size
    require_count("batch_size", batch_size)
    for status, faulty in (
        (Status.NAN_WEIGHT, np.isnan(samples)),
        (Status.INFINITE_WEIGHT, samples == np.inf),
    ):
        if faulty.any():
            raise InputError(f"At entry {faulty.argmax() + 1}: {status.message}")
    count = len(samples) // batch_size
    if count < _MIN_WEIGHTS:
        raise InputError(
            f"{len(samples)} log-weights in batches of {batch_size} give fewer than {_MIN_WEIGHTS} "
            "weights, too few for a standard error. Supply more, or lower the batch size."
        )
    rises = np.any(samples[1:] > samples[:-1])
    falls = np.any(samples[1:] < samples[:-1])
    if count > 30 and rises != falls:
        raise InputError("The log-weights are sorted. Supply them in the order they were drawn.")
    batches = samples[: count * batch_size].reshape(count, batch_size)
    if (positive := np.any(batches > -np.inf, axis=1).sum()) < _MIN_WEIGHTS:
        raise InputError(
            f"Only {positive} batches hold a weight that is not zero, and a standard error needs "
            f"{_MIN_WEIGHTS}. Supply more, or use a base that is more often inside the support."
        )
    return logsumexp(batches, axis=1) - np.log(batch_size), batch_size
