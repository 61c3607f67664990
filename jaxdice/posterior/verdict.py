"""What the draws alone say about whether a run can be believed."""

import numpy as np

from jaxdice.core.status import Status
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.series import pareto_k

MAX_NEGATIVE_MASS = 0.2
MAX_PARETO_K = 0.7
MAX_R_HAT = 1.05
MIN_ESS = 100
# A tail's shape is moot while even its largest weight is this small a share of the total.
_HARMLESS_SHARE = 0.005


def faults_in(draws: Draws) -> list[str]:
    """Each fault makes the run untrustworthy, and comes with advice."""
    faults = []
    if (negative := draws.negative_mass()) > MAX_NEGATIVE_MASS:
        faults.append(
            f"Negative estimates carry {negative:.0%} of the weight, so the estimates of 1/Z are "
            "too noisy. Use more sweeps, a larger batch or a better base."
        )
    parameters = [draws.describe(index) for index in range(draws.theta.shape[-1])]
    if draws.log_weight is None:
        r_hat = np.max([parameter["r_hat"] for parameter in parameters])
        if not r_hat <= MAX_R_HAT:
            faults.append(
                f"The chains disagree (R-hat {r_hat:.2f}). Run for longer, or lower the noise."
            )
    else:
        sizes = np.abs(draws.weights()).ravel()
        shape = pareto_k(sizes)
        if shape > MAX_PARETO_K and sizes.max() >= _HARMLESS_SHARE * sizes.sum():
            faults.append(
                f"A few draws dominate the weights (Pareto k = {shape:.2f}), so the errors are "
                "understated. Run for longer, use MCMC, or choose a tighter prior."
            )
    ess = np.min([parameter["ess"] for parameter in parameters])
    if not ess >= MIN_ESS:
        faults.append(
            f"The effective sample size is {np.nan_to_num(ess):.0f}, and below {MIN_ESS} the "
            "errors themselves are unreliable. Run for longer."
        )
    return faults


def failed_estimates(status_counts: np.ndarray) -> list[str]:
    return [
        f"{status_counts[status]:,} estimates failed. {status.message}"
        for status in Status
        if status > Status.SKIPPED and status_counts[status]
    ]


def count_statuses(statuses: np.ndarray) -> np.ndarray:
    return np.bincount(np.ravel(statuses), minlength=len(Status))
