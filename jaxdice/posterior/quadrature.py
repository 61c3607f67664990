"""Exact posteriors of a few parameters, where log Z can be computed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdice.errors import InputError

_NEGLIGIBLE = 16.0  # in log density


class ExactPosterior(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float
    axes: list[np.ndarray]
    marginals: list[np.ndarray]  # densities along `axes`

    def record(self) -> dict[str, Any]:
        """In plain numbers, for JSON."""
        return {
            "mean": self.mean.tolist(),
            "sd": self.sd.tolist(),
            "log_evidence": self.log_evidence,
            "axes": [axis.tolist() for axis in self.axes],
            "marginals": [marginal.tolist() for marginal in self.marginals],
        }


def quadrature(
    log_joint: Callable[[np.ndarray], Any], low: Any, high: Any, *, points: int = 40
) -> ExactPosterior:
    """Gauss-Legendre quadrature over a box, first narrowed to where the mass lies.

    `log_joint` maps a matrix of thetas to log prior + log likelihood. A smooth posterior needs
    about 40 points along each axis; one with a cliff needs more.
    """
    low, high = np.array(low, float, ndmin=1), np.array(high, float, ndmin=1)
    if low.shape != high.shape or not np.all(low < high) or points ** len(low) > 10**7:
        raise InputError("Quadrature needs a box with low < high, in at most a few dimensions.")

    def on_grid(axes: list[np.ndarray]) -> np.ndarray:
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return np.reshape(
            np.asarray(log_joint(grid.reshape(-1, len(axes))), float), grid.shape[:-1]
        )

    for _ in range(10):
        coarse = np.linspace(low, high, 16)
        values = on_grid(list(coarse.T))
        kept = np.argwhere(values > values.max() - _NEGLIGIBLE)
        first, last = np.maximum(kept.min(axis=0) - 1, 0), np.minimum(kept.max(axis=0) + 1, 15)
        low, high = (coarse[edge, np.arange(len(low))] for edge in (first, last))
        if np.all(last - first >= 9):
            break

    nodes, node_weights = np.polynomial.legendre.leggauss(points)
    axes = [(a + b) / 2 + (b - a) / 2 * nodes for a, b in zip(low, high, strict=True)]
    widths = [(b - a) / 2 * node_weights for a, b in zip(low, high, strict=True)]
    values = on_grid(axes)
    mass = np.exp(values - values.max()) * np.prod(np.meshgrid(*widths, indexing="ij"), axis=0)
    shares = (
        np.array(
            [np.moveaxis(mass, k, 0).reshape(points, -1).sum(axis=1) for k in range(len(axes))]
        )
        / mass.sum()
    )
    mean = np.sum(shares * axes, axis=1)
    sd = np.sqrt(np.sum(shares * (axes - mean[:, None]) ** 2, axis=1))
    log_evidence = float(values.max() + np.log(mass.sum()))
    return ExactPosterior(mean, sd, log_evidence, axes, list(shares / widths))
