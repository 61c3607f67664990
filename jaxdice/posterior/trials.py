"""Importance draws that come in trials, where those of one trial share their weights.

Only trials are independent, and they are few. So errors come from the jackknife over trials, and
are widened as Student's t is, so that two of them still make a 95% interval.
"""

import numpy as np

from jaxdice.posterior.draws import Draws


class TrialDraws(Draws):
    """The first axis holds trials, and not chains."""

    __slots__ = ()

    def effective_trials(self) -> float:
        totals = self.weights().sum(axis=1)
        return float(max(totals.sum(), 0) ** 2 / (totals**2).sum()) if totals.any() else 0.0

    def independent_sizes(self) -> np.ndarray:
        return np.abs(self.weights().sum(axis=1))

    def mcse(self, values: np.ndarray) -> float:
        weights, count = self.weights(), len(self.sign)
        gaps = np.where(weights != 0, weights * (values - self.expectation(values)), 0).sum(axis=1)
        others = weights.sum() - weights.sum(axis=1)
        if count < 2 or not np.all(others > 0):
            return np.inf
        return float(np.sqrt((count - 1) * np.var(gaps / others)) * self._widening())

    def log_evidence(self) -> dict[str, float] | None:
        evidence = super().log_evidence()
        if evidence is None:
            return None
        totals = self.weights().sum(axis=1)
        others = totals.sum() - totals
        is_shared = len(totals) > 1 and np.all(others > 0)
        se = np.sqrt((len(totals) - 1) * np.var(np.log(others))) if is_shared else np.inf
        return evidence | {"se": float(se * self._widening())}

    def _widening(self) -> float:
        freedom = max(self.effective_trials() - 1, 1)
        return 1 + 1.25 / freedom + 1.6 / freedom**2
