"""What the draws alone say about whether a run can be believed."""

from typing import NamedTuple

import numpy as np

from jaxdice.core.status import Status
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.series import pareto_k, pareto_limit, tail_length
from jaxdice.posterior.trials import ChainTrialDraws, TrialDraws

MAX_NEGATIVE_MASS = 0.2
MAX_R_HAT = 1.05
ZERO_WEIGHTS = "zero weights"
CORRECTION = "correction's weights"
_MOST_LOST = 1e-3
MIN_ESS = 100
MIN_EFFECTIVE_TRIALS = 20
# A tail's shape is moot while even its largest weight is this small a share of the total.
_HARMLESS_SHARE = 0.005


class Check(NamedTuple):
    """A fault makes the run untrustworthy, and comes with advice."""

    name: str
    fault: str | None = None
    skipped: str | None = None  # why it could not run
    is_final: bool = False  # more annealing would not mend it

    @property
    def outcome(self) -> str:
        return f"not run: {self.skipped}" if self.skipped else "failed" if self.fault else "passed"


def check_draws(draws: Draws) -> list[Check]:
    parameters = [draws.describe(index) for index in range(draws.theta.shape[-1])]
    checks = [Check("negative mass", _negative_mass(draws))]
    if "r_hat" in parameters[0]:
        checks.append(Check("R-hat", _disagreement(parameters)))
    if draws.is_weighted():
        checks.append(Check("tail of the weights", _heavy_tail(draws)))
        if isinstance(draws, TrialDraws):
            checks.append(Check("effective trials", _few_trials(draws)))
        if isinstance(draws, ChainTrialDraws):
            checks.append(Check(CORRECTION, _poor_stand_in(draws)))
    return [*checks, Check("effective sample size", _too_few(parameters))]


def failures_check(status_counts: np.ndarray) -> Check:
    """Zero weights have a check of their own."""
    status_counts = np.where(np.arange(len(Status)) == Status.ZERO_WEIGHT, 0, status_counts)
    return Check("failed estimates", " ".join(failed_estimates(status_counts)) or None, None, True)


def zero_weights_check(status_counts: np.ndarray, lost_share: float) -> Check:
    """An estimate with a zero weight counts as zero, so the posterior loses that theta."""
    if lost_share <= _MOST_LOST:
        return Check(ZERO_WEIGHTS)
    return Check(
        ZERO_WEIGHTS,
        f"In {status_counts[Status.ZERO_WEIGHT]:,} estimates a whole batch lay outside the model's "
        f"support, which may bias a probability by {lost_share:.2g}. Use a base that is more often "
        "inside it, or a larger batch.",
    )


def _negative_mass(draws: Draws) -> str | None:
    if not (negative := draws.negative_mass()) > MAX_NEGATIVE_MASS:
        return None
    return (
        f"Negative estimates carry {negative:.0%} of the weight, so the estimates of 1/Z are too "
        "noisy. Use more sweeps, a larger batch or a better base."
    )


def _disagreement(parameters: list[dict[str, float]]) -> str | None:
    if (r_hat := np.max([parameter["r_hat"] for parameter in parameters])) <= MAX_R_HAT:
        return None
    return f"The chains disagree (R-hat {r_hat:.2f}). Run for longer, or lower the noise."


def _heavy_tail(draws: Draws) -> str | None:
    sizes = draws.independent_sizes()
    shape, limit = pareto_k(sizes), pareto_limit(int(np.count_nonzero(sizes)))
    if isinstance(draws, TrialDraws):
        # The tail of so few trials is a handful of them, so its shape is allowed three errors.
        limit += 3 * (1 + limit) / np.sqrt(tail_length(len(sizes)) + 1)
    if not shape > limit or sizes.max() < _HARMLESS_SHARE * sizes.sum():
        return None
    return (
        f"A few draws dominate the weights (Pareto k = {shape:.2f}), so the errors are "
        "understated. Run for longer, use MCMC, or choose a tighter prior."
    )


def _poor_stand_in(draws: Draws) -> str | None:
    if _heavy_tail(Draws(*draws)) is None:
        return None
    return (
        "A few draws dominate the weights that correct the stand-in for log Z, so it misses part "
        "of the posterior. Allow more time, or choose a tighter prior."
    )


def _few_trials(draws: TrialDraws) -> str | None:
    if (effective := draws.effective_trials()) >= MIN_EFFECTIVE_TRIALS:
        return None
    return (
        f"Only {effective:.0f} of the {len(draws.sign)} trials are effective, and below "
        f"{MIN_EFFECTIVE_TRIALS} the errors are understated. Run for longer."
    )


def _too_few(parameters: list[dict[str, float]]) -> str | None:
    if (ess := np.min([parameter["ess"] for parameter in parameters])) >= MIN_ESS:
        return None
    return (
        f"The effective sample size is {np.nan_to_num(ess):.0f}, and below {MIN_ESS} the errors "
        "themselves are unreliable. Run for longer."
    )


def failed_estimates(status_counts: np.ndarray) -> list[str]:
    return [
        f"{status_counts[status]:,} estimates failed. {status.message}"
        for status in Status
        if status > Status.SKIPPED and status_counts[status]
    ]


def count_statuses(statuses: np.ndarray) -> np.ndarray:
    return np.bincount(np.ravel(statuses), minlength=len(Status))
