"""Fit the gradient of a stand-in to the slopes that chains measured.

It may move its linear part, map theta linearly, and bend each ridge. A penalty keeps it near its
start, and a robust loss keeps a chain that ran to another phase from deciding the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxdice.fitting.scores import Slopes
from jaxdice.fitting.stand_in.ridges import Ridges
from jaxdice.samplers.proposal import Proposal

_ITERATIONS = 150
_OUTLYING = 4.0  # times a typical squared residual
_LEAST_NOISE = 1e-3  # in the variance of a whitened slope
_MISFIT = 0.01  # likewise: what no stand-in removes


class _Changes(NamedTuple):
    """To a stand-in, in whitened coordinates."""

    linear: np.ndarray
    stretch: np.ndarray
    log_sizes: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray


PRIOR = [2.0, 0.3, 0.3, 0.3, 0.5]


def fitted(start: Ridges, measured: Slopes, spread: Proposal) -> Ridges:
    from scipy.optimize import minimize  # slow to import, and most fits have no need of it

    factor = spread.factor
    size = len(factor)
    start = start.about(spread.mean)
    points = spread.whiten(measured.thetas)
    rows = start.rows @ factor
    at_centre = start.slopes(spread.mean) @ factor
    targets = -measured.slopes @ factor
    noise = np.median(((measured.drifts @ factor) ** 2).mean(axis=1)) + _MISFIT
    # Thetas of an early round may lie far from where the posterior turned out to be.
    relevance = 1 / (1 + ((points**2).sum(axis=1) / (3 * size + 12)) ** 2)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    sds = _Changes(
        linear=np.full(size, PRIOR[0]),
        stretch=np.full((size, size), PRIOR[1] / np.sqrt(size)),
        log_sizes=np.full(len(rows), PRIOR[2]),
        offsets=np.full(len(rows), PRIOR[3]),
        rows=np.tile(PRIOR[4] * lengths / np.sqrt(size), size),
    )
    ends = np.cumsum([part.size for part in sds])[:-1]

    def changed(flat: np.ndarray) -> tuple[np.ndarray, ...]:
        parts = zip(np.split(flat, ends), sds, strict=True)
        by = _Changes(*(part.reshape(sd.shape) * sd for part, sd in parts))
        bent = rows + rows @ by.stretch + by.rows
        return (
            at_centre + by.linear,
            start.sizes * np.exp(by.log_sizes),
            start.offsets + by.offsets,
            bent,
        )

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slope, sizes, offsets, bent = changed(flat)
        chances = expit(offsets + points @ bent.T)
        central = expit(offsets)
        rises = sizes * (chances - central)
        residuals = slope + rises @ bent - targets
        scale = _OUTLYING * size * noise
        squares = (residuals**2).sum(axis=1) / scale
        pulls = residuals * (relevance / noise / np.sqrt(1 + 2 * squares))[:, None]
        along = pulls @ bent.T
        steep = along * (sizes * chances * (1 - chances))
        of_rows = rises.T @ pulls + steep.T @ points
        gradient = _Changes(
            linear=pulls.sum(axis=0),
            stretch=rows.T @ of_rows,
            log_sizes=(along * rises).sum(axis=0),
            offsets=steep.sum(axis=0) - along.sum(axis=0) * sizes * central * (1 - central),
            rows=of_rows,
        )
        value = scale / noise * relevance @ (np.sqrt(1 + 2 * squares) - 1) + flat @ flat
        scaled = [(part * sd).ravel() for part, sd in zip(gradient, sds, strict=True)]
        return value / 2, np.concatenate(scaled) + flat

    zeros = np.zeros(sum(part.size for part in sds))
    best = minimize(loss, zeros, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x
    slope, sizes, offsets, bent = changed(best)
    linear = slope - (sizes * expit(offsets)) @ bent
    inverse = np.linalg.inv(factor)
    return Ridges(spread.mean, linear @ inverse, sizes, offsets, bent @ inverse)


def misfit(ridges: Ridges, measured: Slopes, spread: Proposal) -> float:
    """Roughly the variance of its error across the posterior, by Poincare's inequality. It is that
    of a typical theta, from slopes that it was not fitted to."""
    residuals = (measured.slopes + ridges.slopes(measured.thetas)) @ spread.factor
    squares, noises = ((x**2).sum(axis=1) for x in (residuals, measured.drifts @ spread.factor))
    return max(np.median(squares) - np.median(noises), 0) / 2
