"""Diagnostics of ordinary series, of shape (chains, draws), and of the tail of a sample."""

import numpy as np
from scipy.special import ndtri


def autocovariance(chains: np.ndarray) -> np.ndarray:
    """Averaged over chains, about the grand mean, so that chains that disagree count as slow."""
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(), 2 * length)
    return np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length


def long_run_variance(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence."""
    covariance = autocovariance(chains)
    pairs = covariance[: len(covariance) // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = np.maximum(np.minimum.accumulate(pairs), 0)
    return float(np.maximum(2 * kept.sum() - covariance[0], covariance[0]))


def is_moving(trace: np.ndarray) -> np.ndarray:
    """Which series of (walkers, legs, series) vary in most walkers."""
    return (np.ptp(trace, axis=1) > 0).mean(axis=0) > 0.5


def longest_time(trace: np.ndarray) -> float:
    """The longest autocorrelation time in (walkers, legs, series), of any series that varies in
    most walkers. It says nothing of the others, which may be rare counts or frozen ones."""
    each = np.moveaxis(trace[..., is_moving(trace)], -1, 0)
    return max([long_run_variance(series) / series.var() for series in each], default=1.0)


def transient(trace: np.ndarray) -> int:
    """The legs until the walkers' mean stays within one sd of where it ends."""
    late = trace[:, trace.shape[1] // 2 :]
    gaps = np.abs(trace.mean(axis=0) - late.mean(axis=(0, 1)))
    is_off = (gaps > late.std(axis=(0, 1))) & (np.ptp(late, axis=1) > 0).all(axis=0)
    return int(np.flatnonzero(np.append(True, is_off.any(axis=1))).max())


def split_r_hat(chains: np.ndarray) -> float:
    half = chains.shape[1] // 2
    if half < 2:
        return np.nan
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    within = halves.var(axis=1, ddof=1).mean()
    if not within > 0:
        return np.nan
    return float(np.sqrt((half - 1) / half + halves.mean(axis=1).var(ddof=1) / within))


def normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank. Ties share their mean rank."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which].reshape(values.shape)


def rank_series(chains: np.ndarray) -> list[np.ndarray]:
    """Those whose R-hats test the bulk and the tails (Vehtari et al. 2021)."""
    return [normal_scores(chains), normal_scores(np.abs(chains - np.median(chains)))]


def pareto_limit(size: int) -> float:
    """The largest k at which a sample of this size has a usable mean (Vehtari et al. 2024)."""
    return min(1 - 1 / np.log10(max(size, 2)), 0.7)


def tail_length(size: int) -> int:
    return int(min(size / 5, 3 * np.sqrt(size)))


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def pareto_k(sizes: np.ndarray, count: int | None = None) -> float:
    """The shape of a generalised Pareto fit to the `count` largest values (Zhang & Stephens 2009).

    A sample has a variance if k < 0.5, and a usable mean below `pareto_limit`.
    """
    ordered = np.sort(sizes[sizes > 0])
    count = tail_length(len(ordered)) if count is None else min(count, len(ordered) - 1)
    if count < 5:
        return np.inf
    excess = ordered[-count:] - ordered[-count - 1]
    quartile = excess[count // 4]
    if quartile <= 0:
        return 0.0
    grid = np.arange(0.5, 30 + int(np.sqrt(count)))
    slopes = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = np.log1p(-slopes[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-slopes / shapes) - shapes - 1)
    slope = np.average(slopes, weights=np.exp(profile - profile.max()))
    return float(np.log1p(-slope * excess).mean())
