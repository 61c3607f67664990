"""The automatic fit: warm up, fit the bases, tune, sample, and check the answer."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError, RefusalError, suggestion
from jaxdice.core.pytrees import PyTree, require
from jaxdice.fitting import importance
from jaxdice.fitting.chains import run_adaptive
from jaxdice.fitting.checks import audit, audit_size
from jaxdice.fitting.effort import Effort
from jaxdice.fitting.pilot import run_pilot, tuned
from jaxdice.fitting.problem import Problem, make_problem
from jaxdice.fitting.warm_up import WarmStart, warm_up
from jaxdice.models.model import Model
from jaxdice.posterior.result import Posterior, judged
from jaxdice.posterior.verdict import MIN_ESS, failed_estimates
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal

DEFAULT_ESS = 4000
DEFAULT_SECONDS = 600.0
AUTOMATIC_METHODS = ("auto", "importance", "mcmc")

_ATTEMPTS = 3


def fit(
    model: Model,
    data: PyTree,
    *,
    prior: Any = None,
    initial_theta: PyTree | None = None,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
) -> Posterior:
    """The exact posterior of theta, and the evidence. Look at `trustworthy` before using them.

    Args:
        prior: a log-density function of theta, a distribution with `log_prob`, or a pytree of
            those like theta. The default is N(0, 100 I). The evidence needs it normalised.
        initial_theta: where to start, and the structure of theta. Built-in models need none.
        ess: sample until every parameter has this effective sample size...
        max_seconds: ...or until this time has passed.
        method: "importance", "mcmc" (which gives no evidence), or "auto" for the first unless it
            does poorly.

    Raises:
        RefusalError: if no answer can be reached in the time.
    """
    options = FitOptions(prior, initial_theta, ess, max_seconds, method)
    return run_fit(model, data, options, Journal(checked_seed(seed)))


@dataclasses.dataclass(frozen=True)
class FitOptions:
    prior: Any = None
    initial_theta: PyTree | None = None
    ess: float = DEFAULT_ESS
    max_seconds: float = DEFAULT_SECONDS
    method: str = "auto"

    def __post_init__(self) -> None:
        require("ess", self.ess, lambda a: (a > 0) & np.isfinite(a), "positive and finite")
        require("max_seconds", self.max_seconds, lambda a: a > 0, "positive")
        if self.method not in AUTOMATIC_METHODS:
            raise InputError(
                f"There is no method {self.method!r}. {suggestion(self.method, AUTOMATIC_METHODS)}"
            )


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, but it is {seed!r}.")
    return int(seed)


def prepare(
    problem: Problem, start: np.ndarray, is_given: bool, budget: Budget
) -> tuple[WarmStart, Effort]:
    """Everything that is adapted and then frozen."""
    warm = warm_up(problem, start, budget, is_given=is_given)
    return warm, run_pilot(tuned(problem, Effort(warm.model)), warm.thetas, budget)


def run_fit(model: Model, data: PyTree, options: FitOptions, journal: Journal) -> Posterior:
    budget, started = Budget.of(journal, options.max_seconds), journal.elapsed
    problem, start = make_problem(model, data, options.prior, options.initial_theta)
    warm, effort = prepare(problem, start, options.initial_theta is not None, budget)
    for attempt in itertools.count(1):
        began = journal.elapsed
        try:
            posterior, warm, is_mendable = _attempt(problem, warm, effort, options, budget)
        except RefusalError:
            if attempt == 1:
                raise
            break  # the last attempt's result still stands
        has_time = 4 * (journal.elapsed - began) < budget.left
        is_done = posterior.trustworthy and posterior.ess.min() >= options.ess / 2
        if is_done or not is_mendable or attempt == _ATTEMPTS or not has_time:
            break
        journal.note(" ".join(["Starting again with more sweeps.", *posterior.warnings[:1]]))
        effort = effort.with_more_sweeps(4)
    warnings = []
    if (reached := posterior.ess.min()) < options.ess * (1 - 1e-9):
        warnings.append(
            f"Sampling ended at an effective sample size of {reached:.0f}, short of "
            f"{options.ess:.0f}. For more, raise --max-seconds or try --method mcmc."
        )
    return posterior.with_details(*warnings, seconds=journal.elapsed - started, attempts=attempt)


def _attempt(
    problem: Problem, warm: WarmStart, effort: Effort, options: FitOptions, budget: Budget
) -> tuple[Posterior, WarmStart, bool]:
    """A judged posterior, the improved proposal, and whether more sweeps might mend its faults."""
    problem = tuned(problem, effort)
    method, ess = options.method, max(options.ess, MIN_ESS)
    round_seconds = budget.journal.last_duration
    if method != "mcmc":
        proposal, share = importance.adapt_proposal(problem, warm.proposal, budget)
        warm, round_seconds = warm._replace(proposal=proposal), budget.journal.last_duration
        method = "mcmc" if method == "auto" and share < importance.POOR_SHARE else "importance"
    # At each of its thetas, the audit costs about as much as four estimates.
    reserve = 4 * round_seconds * audit_size(problem) / problem.round_size
    budget.require(round_seconds + reserve, "one round of sampling and its check")
    sampling = dataclasses.replace(budget, end=budget.end - reserve - 0.03 * budget.left)
    if method == "mcmc":
        run = run_adaptive(problem, warm.thetas, warm.proposal, ess, sampling)
    else:
        run = importance.sample_until(problem, warm.proposal, ess, sampling)

    found = audit(problem, effort, run.draws, budget.journal)
    beyond_mending = failed_estimates(run.status_counts) + found.missed_modes
    posterior = judged(
        problem.names,
        run.draws,
        beyond_mending + found.drift,
        method=method,
        seed=budget.journal.seed,
        sweeps=effort.sweeps,
        schedule_power=effort.power,
        batch_size=effort.batch_size,
        pilot_noise=effort.noise,
        num_samples=run.num_samples,
        sampling_seconds=run.seconds,
        data_fingerprint=problem.data_fingerprint(),
    )
    return posterior, warm, not beyond_mending
