"""What the draws alone say about whether a run can be believed."""

from typing import NamedTuple

import numpy as np

from jaxdice.core.series import pareto_k, pareto_limit
from jaxdice.results.draws.draws import Draws
from jaxdice.results.draws.scored import ScoredDraws
from jaxdice.results.draws.trials import ChainTrialDraws, TrialDraws
from jaxdice.unbiased.status import Status, failed_estimates

# The checks that other parts refer to.
MISSED_MODES = "missed modes"
LONGER_ANNEALING = "longer annealing"
ZERO_WEIGHTS = "zero weights"
NEGATIVE_MASS = "negative mass"
DIVERGENCES = "divergences"
R_HAT = "R-hat"
CORRECTION = "correction's weights"
BURN_IN = "burn-in"
# Why some do not run.
NO_NUTS = "the draws are not from NUTS"
NOT_SHARED = "no thetas share weights"

MAX_NEGATIVE_MASS = 0.2
MAX_R_HAT = 1.05
_MOST_LOST = 1e-3
MIN_ESS = 100
MIN_TRIALS = 48
MIN_EFFECTIVE_TRIALS = 20
WANTED_EFFECTIVE_TRIALS = 1.4 * MIN_EFFECTIVE_TRIALS
MIN_SCORED_TRIALS = 160
MIN_EFFECTIVE_SCORED_TRIALS = 40
_LEAST_KEPT = 0.3  # of a surrogate's effective draws, after their correction
_MOST_QUANTILE_ERRORS = 5.0
# A tail's shape is moot while even its largest weight is this small a share of the total.
_HARMLESS_SHARE = 0.005


class Check(NamedTuple):
    """A fault makes the run untrustworthy, and comes with advice. A check that has no meaning for
    a run is only `skipped`. One that applies, but could not look, has a fault too."""

    name: str
    fault: str | None = None
    skipped: str | None = None  # why it did not run
    is_final: bool = False  # more annealing would not mend it

    @classmethod
    def unable(cls, name: str, reason: str, advice: str) -> "Check":
        fault = f'The check "{name}" applies, but could not run: {reason}. {advice}'
        return cls(name, fault, reason, is_final=True)

    @property
    def outcome(self) -> str:
        return f"not run: {self.skipped}" if self.skipped else "failed" if self.fault else "passed"


def worst_of(checks: list[Check]) -> Check:
    """A fault in any part stands for all, and otherwise a check that could not run does."""
    return max(checks, key=lambda x: (x.outcome == "failed", bool(x.fault), bool(x.skipped)))


def check_draws(draws: Draws) -> list[Check]:
    parameters = [draws.describe(index) for index in range(draws.theta.shape[-1])]
    r_hat = Check(R_HAT, skipped="the draws are independent")
    tail = Check("tail of the weights", skipped="the draws have no weights")
    trials = Check("effective trials", skipped=NOT_SHARED)
    correction = Check(CORRECTION, skipped="no surrogate is corrected")
    if "r_hat" in parameters[0]:
        r_hat = Check(R_HAT, _disagreement(parameters))
    if isinstance(draws, TrialDraws) and draws.is_weighted():
        trials = Check(trials.name, _few_trials(draws))
    if isinstance(draws, ScoredDraws):
        trials = Check(trials.name, _few_scored_trials(draws))
        tail = tail._replace(skipped="they are the correction's")
        correction = Check(CORRECTION, _large_correction(draws))
    elif not isinstance(draws, ChainTrialDraws):
        tail = Check(tail.name, _heavy_tail(draws)) if draws.is_weighted() else tail
    elif draws.is_weighted():
        tail = tail._replace(skipped="they are the correction's")
        correction = Check(CORRECTION, _poor_surrogate(draws))
    else:
        correction = correction._replace(skipped=tail.skipped)
    negative = Check(NEGATIVE_MASS, _negative_mass(draws))
    ess = Check("effective sample size", _too_few(parameters))
    return [negative, r_hat, tail, trials, correction, ess]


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
    sizes = np.abs(draws.weights()).ravel()
    shape = pareto_k(sizes)
    limit = pareto_limit(int(np.count_nonzero(sizes)))
    if not shape > limit or sizes.max() < _HARMLESS_SHARE * sizes.sum():
        return None
    return (
        f"A few draws dominate the weights (Pareto k = {shape:.2f}), so the errors are "
        "understated. Run for longer, use MCMC, or choose a tighter prior."
    )


def _poor_surrogate(draws: Draws) -> str | None:
    if _heavy_tail(draws) is None:
        return None
    return (
        "A few draws dominate the weights that correct the surrogate for log Z, so it misses part "
        "of the posterior. Allow more time, or choose a tighter prior."
    )


def _large_correction(draws: ScoredDraws) -> str | None:
    """The draws follow the exact measure only if they need not move far."""

    def errors_off(values: np.ndarray, level: float) -> float:
        is_below = values <= draws.quantiles(values, np.array([level]))[0]
        return abs(draws.expectation(is_below) - level) / draws.mcse(is_below)

    columns = np.moveaxis(draws.theta, -1, 0)
    errors = (errors_off(values, level) for values in columns for level in (0.025, 0.5, 0.975))
    if draws.kept_share() > _LEAST_KEPT and all(x < _MOST_QUANTILE_ERRORS for x in errors):
        return None
    return (
        "The trials put the posterior far from its surrogate's, so the draws may miss part of it. "
        'Allow more time, choose a tighter prior, or fit with route="bridged".'
    )


def _few_scored_trials(draws: ScoredDraws) -> str | None:
    count = len(draws.correction.trials.row)
    effective = draws.effective_trials()
    if count >= MIN_SCORED_TRIALS and effective >= MIN_EFFECTIVE_SCORED_TRIALS:
        return None
    return (
        f"There are {count} trials, and {effective:.0f} are effective. Below {MIN_SCORED_TRIALS} "
        f"and {MIN_EFFECTIVE_SCORED_TRIALS}, the errors are understated. Run for longer."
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
