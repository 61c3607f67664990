"""The pilot of a fit: the noise of the weights, at thetas spread over the posterior."""

import numpy as np

from jaxdice.core.errors import RefusalError
from jaxdice.core.stopping import power_law
from jaxdice.fitting.effort import TARGET_NOISE, Effort, search_effort
from jaxdice.fitting.problem import Problem
from jaxdice.posterior.verdict import MIN_ESS, count_statuses, failed_estimates
from jaxdice.runs.budget import Budget

_REPEATS = 8
_SAMPLES_PER_EFFECTIVE_DRAW = 4  # in weights: the roulette's extra ones, and uneven importance


def tuned(problem: Problem, effort: Effort) -> Problem:
    # Noise in the posterior's tails far exceeds the pilot's, so this law is heavier than the one
    # that is best at a single theta.
    law = power_law(2.0, first=float(np.clip(2 * np.sqrt(effort.noise), 0.4, 0.7)))
    return problem.using(effort.model, effort.schedule, effort.batch_size, law)


def uncorrected(problem: Problem, effort: Effort) -> Problem:
    """With N = 0 the estimate is 1/w, so the fit's own compiled program yields raw weights."""
    law = power_law(2.5, first=1e-30)
    return problem.using(effort.model, effort.schedule, effort.batch_size, law)


def run_pilot(problem: Problem, thetas: np.ndarray, budget: Budget) -> Effort:
    journal = budget.journal
    is_cheap = problem.round_size > 256
    repeated = np.repeat(
        thetas[: (512 if is_cheap else min(problem.round_size, 128)) // _REPEATS], _REPEATS, axis=0
    )
    first_step, seconds_per_sweep = journal.count, np.inf

    def measure(effort: Effort) -> float:
        nonlocal seconds_per_sweep
        journal.progress("pilot", journal.count - first_step)
        if np.isfinite(seconds_per_sweep):
            budget.require(seconds_per_sweep * effort.cost * len(repeated), "tuning")
        raw = uncorrected(problem, effort)
        record = journal.step(lambda rng: raw.estimate(rng, repeated)._asdict())
        if failures := failed_estimates(count_statuses(record["status"])):
            raise RefusalError(f"In the pilot, {failures[0]}")
        variances = record["log_abs"].reshape(-1, _REPEATS).var(axis=1, ddof=1)
        # A few of the thetas may lie where the posterior turns out to have no mass.
        noise = float(np.minimum(variances, 4 * np.median(variances)).mean())
        if journal.count > first_step + 1:  # the first step's time is mostly compilation
            pace = journal.last_duration / (effort.cost * len(repeated))
            seconds_per_sweep = min(seconds_per_sweep, pace)
            if journal.last_duration > 2:
                needed = effort.cost * max(noise / TARGET_NOISE / 4, 1)  # an optimistic guess
                weights = MIN_ESS * _SAMPLES_PER_EFFECTIVE_DRAW
                budget.require(seconds_per_sweep * needed * weights, "even a rough posterior")
        return noise

    return search_effort(problem.model, measure, refine=is_cheap, first_sweeps=8 if is_cheap else 4)
