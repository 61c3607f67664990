"""A Student-t over theta, or one for each mode. Heavy tails keep importance weights bounded."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

_LEAST_DEGREES_OF_FREEDOM = 4


class Proposal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray  # of the posterior; as a scale matrix it makes the proposal wider

    @property
    def factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    @property
    def degrees_of_freedom(self) -> int:
        # In many dimensions, very heavy tails would put most draws far from the posterior.
        return max(_LEAST_DEGREES_OF_FREEDOM, len(self.mean))

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, (thetas - self.mean).T).T

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws and their log densities."""
        size = len(self.mean)
        df = self.degrees_of_freedom
        white = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
        return self.mean + white @ self.factor.T, self._log_density(white)

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        return self._log_density(self.whiten(thetas))

    def covers(self, theta: np.ndarray) -> bool:
        """Whether a draw from the posterior that it matches could lie there."""
        size = len(self.mean)
        return bool(np.sum(self.whiten(theta) ** 2) < size + 3 * np.sqrt(2 * size))

    def is_near(self, other: "Proposal") -> bool:
        widths = np.linalg.norm(np.linalg.solve(other.factor, self.factor), axis=1)
        return bool(
            np.abs(other.whiten(self.mean)).max() < 0.6 and np.abs(np.log(widths)).max() < 0.35
        )

    def _log_density(self, white: np.ndarray) -> np.ndarray:
        size = len(self.mean)
        df = self.degrees_of_freedom
        constant = (
            math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        )
        constant -= np.log(np.diag(self.factor)).sum()
        return constant - (df + size) / 2 * np.log1p((white**2).sum(axis=1) / df)


class Mixture(NamedTuple):
    parts: tuple[Proposal, ...]  # the first has the largest share
    shares: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """Of the first part: that of the whole could lie between the modes."""
        return self.parts[0].mean

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws and their log densities."""
        if len(self.parts) == 1:
            return self.parts[0].sample(rng, count)
        draws = np.array([part.sample(rng, count)[0] for part in self.parts])
        # Each part gets its share as nearly as can be, which steadies the mass of each mode.
        chosen = np.searchsorted(
            np.cumsum(self.shares)[:-1], (np.arange(count) + rng.random()) / count
        )
        thetas = draws[rng.permutation(chosen), np.arange(count)]
        return thetas, logsumexp(self.log_terms(thetas), axis=0)

    def log_terms(self, thetas: np.ndarray) -> np.ndarray:
        """(parts, thetas): each part's share times its density."""
        return np.log(self.shares)[:, None] + [part.log_density(thetas) for part in self.parts]


def even_mixture(parts: list[Proposal]) -> Mixture:
    return Mixture(tuple(parts), np.full(len(parts), 1 / len(parts)))
