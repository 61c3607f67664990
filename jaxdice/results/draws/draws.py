"""Draws that carry signs and weights, and every summary of them in sign-corrected form.

With w = sign * weight, E[f] is estimated by sum(w f) / sum(w). The error of that ratio is, to first
order, the mean of the influence w (f - E[f]) / mean(w). So MCSE, ESS and R-hat are those of the
influence series.
"""

from typing import NamedTuple

import numpy as np

from jaxdice.core import series


class Draws(NamedTuple):
    theta: np.ndarray  # (chains, draws, parameters)
    sign: np.ndarray  # (chains, draws)
    log_weight: np.ndarray | None = None  # for importance sampling; `None` for Markov chains

    @property
    def flat_theta(self) -> np.ndarray:
        return self.theta.reshape(-1, self.theta.shape[-1])

    def chain_rows(self) -> np.ndarray | None:
        """(chains, steps): the rows of `flat_theta` in each Markov chain, if there are any."""
        return self._rows() if self.log_weight is None else None

    def _rows(self) -> np.ndarray:
        return np.arange(self.sign.size).reshape(self.sign.shape)

    def with_theta(self, theta: np.ndarray) -> "Draws":
        """The same draws, on another scale."""
        return self._replace(theta=theta)

    def weights(self) -> np.ndarray:
        """Signed, and relative to the largest."""
        if self.log_weight is None:
            return self.sign.astype(float)
        if not np.isfinite(self.log_weight).any():
            return np.zeros(self.sign.shape)
        return self.sign * np.exp(self.log_weight - self.log_weight.max())

    def is_weighted(self) -> bool:
        return self.log_weight is not None

    def positive_fraction(self) -> float:
        """Among the estimates that were made: a draw outside the prior has none."""
        return int(np.sum(self.sign > 0)) / max(int(np.count_nonzero(self.sign)), 1)

    def negative_mass(self) -> float:
        sizes = np.abs(self.weights())
        return float(sizes[self.sign < 0].sum() / sizes.sum()) if sizes.any() else 0.0

    def expectation(self, values: np.ndarray) -> np.ndarray:
        """Of values whose first axes are (chains, draws). NaN if the signs leave no mass."""
        weights = self.weights()
        used = weights != 0
        total = weights.sum() if weights.sum() > 0 else np.nan
        return np.tensordot(weights[used], values[used], axes=1) / total

    def influence(self, values: np.ndarray) -> np.ndarray:
        weights = self.weights()
        return weights * (values - self.expectation(values)) / (weights.mean() or np.nan)

    def mcse(self, values: np.ndarray) -> float:
        influence = self.influence(values)
        is_chain = self.log_weight is None
        variance = series.long_run_variance(influence) if is_chain else np.mean(influence**2)
        return float(np.sqrt(variance / influence.size))

    def variance(self, values: np.ndarray) -> float:
        variance = float(self.expectation((values - self.expectation(values)) ** 2))
        return variance if variance >= 0 else np.nan

    def ess(self, values: np.ndarray) -> float:
        mcse = self.mcse(values)
        return self.variance(values) / mcse**2 if mcse > 0 and np.ptp(values) > 0 else 0.0

    def quantiles(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        weights = self.weights().ravel()
        order = np.argsort(values, axis=None)
        if not weights.sum() > 0:
            return np.full(len(levels), np.nan)
        cdf = np.cumsum(weights[order]) / weights.sum()
        # Negative weights let it dip, so take the middle of its two monotone envelopes.
        cdf = (np.maximum.accumulate(cdf) + np.minimum.accumulate(cdf[::-1])[::-1]) / 2
        return values.ravel()[order][np.minimum(np.searchsorted(cdf, levels), len(cdf) - 1)]

    def sd_mcse(self, values: np.ndarray) -> float:
        squares = (values - self.expectation(values)) ** 2
        return self.mcse(squares) / (2 * self.variance(values) ** 0.5 or np.nan)

    def quantile_mcse(self, values: np.ndarray, level: float) -> float:
        """The error of its level, times the slope of the quantile function there."""
        width = min(level, 1 - level) / 2
        low, point, high = self.quantiles(values, level + width * np.array([-1, 0, 1]))
        return self.level_error(values <= point, level) * float(high - low) / (2 * width)

    def level_error(self, is_below: np.ndarray, level: float) -> float:
        """Of the probability below a point, to which these draws give `level`."""
        return self.mcse(is_below.astype(float))

    def correlation_mcse(self, first: np.ndarray, second: np.ndarray) -> float:
        x, y = ((v - self.expectation(v)) / self.variance(v) ** 0.5 for v in (first, second))
        return self.mcse(x * y - self.expectation(x * y) * (x**2 + y**2) / 2)

    def describe(self, parameter: int) -> dict[str, float]:
        values = self.theta[..., parameter]
        mean = float(self.expectation(values))
        variance = self.variance(values)
        mcse = self.mcse(values)
        low, median, high = self.quantiles(values, np.array([0.025, 0.5, 0.975])).tolist()
        description = {
            "mean": mean,
            "sd": variance**0.5,
            "mcse": mcse,
            "ess": self.ess(values),
            "q2.5": low,
            "median": median,
            "q97.5": high,
        }
        r_hat = self.r_hat(values)
        return description if r_hat is None else description | {"r_hat": r_hat}

    def r_hat(self, values: np.ndarray) -> float | None:
        """Rank-normalised and split. Independent draws have none."""
        if self.log_weight is not None:
            return None
        ranked = series.rank_series(values)
        return float(np.max([series.split_r_hat(self.influence(scores)) for scores in ranked]))

    def log_evidence(self) -> dict[str, float] | None:
        weights = self.weights()
        if self.log_weight is None or not weights.mean() > 0:
            return None
        return {
            "estimate": float(self.log_weight.max() + np.log(weights.mean())),
            "se": float(weights.std() / weights.mean() / np.sqrt(weights.size)),
        }
