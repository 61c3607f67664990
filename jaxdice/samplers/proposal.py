"""A multivariate Student-t over theta. Its heavy tails keep importance weights bounded."""

import math
from typing import NamedTuple

import numpy as np

_LEAST_DEGREES_OF_FREEDOM = 4


class Proposal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray  # of the posterior; as a scale matrix it makes the proposal wider

    @property
    def factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, (thetas - self.mean).T).T

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws and their log densities."""
        size = len(self.mean)
        # In many dimensions, very heavy tails would put most draws far from the posterior.
        df = max(_LEAST_DEGREES_OF_FREEDOM, size)
        white = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
        constant = (
            math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        )
        log_density = constant - (df + size) / 2 * np.log1p((white**2).sum(axis=1) / df)
        factor = self.factor
        return self.mean + white @ factor.T, log_density - np.log(np.diag(factor)).sum()

    def is_near(self, other: "Proposal") -> bool:
        widths = np.linalg.norm(np.linalg.solve(other.factor, self.factor), axis=1)
        return bool(
            np.abs(other.whiten(self.mean)).max() < 0.6 and np.abs(np.log(widths)).max() < 0.35
        )
