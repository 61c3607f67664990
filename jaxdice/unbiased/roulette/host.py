"""The roulette of the automatic fit: averaged RBBCE on the host, with Pr(N >= k) = chance / k**2.

It is `jaxdice.averaged_rbbce` in float64, for trials of any length, with nothing to compile.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdice.unbiased.estimators.rbbce import averaged_rbbce
from jaxdice.unbiased.status import Status

MOST_CHANCE = 0.7  # Pr(N >= 1). Less saves weights, but lets a rare trial outweigh hundreds
WEIGHTS_PER_TRIAL = 1 + MOST_CHANCE * np.pi**2 / 6  # E[N + 1], at that chance
MOST_NOISE = 0.3  # in the variance of a log-weight, for which `second_moment` holds
_AT_ONCE = 2**16  # weights, which bounds the memory of their shifts


class Estimates(NamedTuple):
    """Signed, and one for each theta."""

    sign: np.ndarray
    log_abs: np.ndarray
    status: np.ndarray
    num_samples: np.ndarray  # for each trial


def second_moment(noise: Any) -> Any:
    """Of an estimate over its mean. It is fitted to trials on lognormal weights."""
    return np.exp(noise + 2.3 * noise**2)


def stopping_times(rng: np.random.Generator, count: int, chance: float) -> np.ndarray:
    uniforms = rng.random(count)
    scales = np.ones(count)
    # A small one is drawn again on its own scale, so that 53 bits do not cut off the tail.
    while (is_small := uniforms < 2.0**-10).any():
        scales[is_small] *= 2.0**-10
        uniforms[is_small] = rng.random(is_small.sum())
    return np.sqrt(chance / (uniforms * scales)).astype(int)


def reciprocals(log_weights: np.ndarray, repeats: np.ndarray, chance: float) -> Estimates:
    """From `repeats[t]` rows for trial t, with a column for each of its thetas."""
    shape = (len(repeats), log_weights.shape[1])
    sign = np.zeros(shape)
    log_abs = np.full(shape, -np.inf)
    status = np.zeros(shape, int)
    starts = np.cumsum(repeats) - repeats
    for length in np.unique(repeats[repeats > 0]):
        trials = np.flatnonzero(repeats == length)
        rows = log_weights[starts[trials, None] + np.arange(length)].swapaxes(1, 2)
        faults = [np.isnan(rows), rows == np.inf, rows == -np.inf]
        codes = [Status.NAN_WEIGHT, Status.INFINITE_WEIGHT, Status.ZERO_WEIGHT]
        status[trials] = np.select([fault.any(axis=2) for fault in faults], codes)
        rows = np.where(np.isfinite(rows), rows, 0).reshape(-1, length)
        parts = np.array_split(rows, min(-(-rows.size // _AT_ONCE), len(rows)))
        estimates = np.hstack([_averaged(part, chance) for part in parts])
        sign[trials], log_abs[trials] = estimates.reshape(2, len(trials), -1)
    return Estimates(sign, log_abs, status, repeats)


def _averaged(log_weights: np.ndarray, chance: float) -> np.ndarray:
    """The sign and log size for each row, averaged over its cyclic shifts."""
    length = log_weights.shape[1]
    shifts = np.arange(min(length, averaged_rbbce.rotations))
    shifted = log_weights[:, (shifts[:, None] + np.arange(length)) % length]
    values = _rbbce(shifted.reshape(-1, length), chance).reshape(shifted.shape[:2])
    least = shifted[..., 0].min(axis=1)
    means = (values * np.exp(least[:, None] - shifted[..., 0])).mean(axis=1)
    with np.errstate(divide="ignore"):
        return np.array([np.sign(means), np.log(np.abs(means)) - least])


def _rbbce(log_weights: np.ndarray, chance: float) -> np.ndarray:
    """Times each row's first weight. A pass solves the recurrence for g at one record."""
    log_u = np.maximum.accumulate(log_weights, axis=1)
    records = np.cumsum(np.diff(log_u, prepend=-np.inf) > 0, axis=1)
    g = np.ones(log_u.shape)  # Y times u, the largest weight so far
    for record in range(2, records.max() + 1):
        rows = np.flatnonzero(records[:, -1] >= record)
        is_before = records[rows] < record
        gaps = log_weights[rows] - log_u[rows, is_before.sum(axis=1), None]
        rejections = -np.expm1(np.where(is_before, gaps, -np.inf))
        survivals = np.cumprod(rejections[:, ::-1], axis=1)[:, ::-1]
        gains = is_before * np.exp(log_weights[rows] - log_u[rows]) * g[rows]
        settled = survivals[:, 0] + (gains[:, :-1] * survivals[:, 1:]).sum(axis=1)
        g[rows] = np.where(is_before, g[rows], settled[:, None])
    y = g * np.exp(log_u[:, :1] - log_u)
    return y[:, 0] + np.diff(y) @ (np.arange(1, y.shape[1]) ** 2 / chance)
