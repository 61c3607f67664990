"""Fresh AIS at each theta, and its pilot: the noise of the weights across the posterior."""

import dataclasses

import numpy as np
from scipy.special import logsumexp

from jaxdice.core.errors import RefusalError
from jaxdice.core.status import Status
from jaxdice.core.stopping import Stopping, power_law
from jaxdice.estimators.rbbce import averaged_rbbce
from jaxdice.fitting.effort import TARGET_NOISE, Effort, TooCostlyError, search_effort
from jaxdice.fitting.problem import Estimates, Problem
from jaxdice.models.model import Model
from jaxdice.posterior.verdict import MIN_ESS, count_statuses, failures_check
from jaxdice.roulette.source import WeightSource
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Stage
from jaxdice.samplers.likelihood import IncompleteLikelihood, RouletteLikelihood
from jaxdice.samplers.target import Target

_PILOT = Stage("pilot", 1)
_REPEATS = 8
_BULK = 4.0  # in log posterior density
_SAMPLES_PER_EFFECTIVE_DRAW = 4  # in weights: the roulette's extra ones, and uneven importance


@dataclasses.dataclass(frozen=True)
class FreshWeights:
    problem: Problem
    max_memory_gb: float | None = None
    is_plain: bool = False  # AIS as the paper has it

    def source(self, effort: Effort) -> WeightSource:
        return (effort.model.plain_sampler if self.is_plain else effort.model.sampler)(
            effort.schedule
        )

    def likelihood(self, effort: Effort, law: Stopping) -> RouletteLikelihood:
        settings = (self.source(effort), averaged_rbbce, law, effort.batch_size)
        return RouletteLikelihood(
            self.problem.log_data, *settings, max_memory_gb=self.max_memory_gb
        )

    def target(self, effort: Effort) -> Target:
        # Noise in the posterior's tails far exceeds the pilot's, so this law is heavier than the
        # one that is best at a single theta.
        law = power_law(2.0, first=float(np.clip(2 * np.sqrt(effort.noise), 0.4, 0.7)))
        likelihood, hidden = self.likelihood(effort, law), self.problem.hidden
        if hidden is not None:
            source = hidden.sampler(effort.schedule)
            likelihood = IncompleteLikelihood(**vars(likelihood), hidden_source=source)
        return Target(self.problem.prior, likelihood)

    def uncorrected(
        self, effort: Effort, rng: np.random.Generator, thetas: np.ndarray
    ) -> Estimates:
        """With N = 0 the estimate is 1/w, so the fit's own compiled program yields raw weights."""
        problem, law = self.problem, power_law(2.5, first=1e-30)
        target = Target(problem.prior, self.likelihood(effort, law))
        return problem.estimate(target, rng, thetas, problem.round_size)


def run_pilot(
    weights: FreshWeights,
    model: Model,
    thetas: np.ndarray,
    budget: Budget,
    most_sweeps: float | None,
) -> Effort:
    journal, round_size = budget.journal, weights.problem.round_size
    is_cheap = round_size > 256
    repeated = np.repeat(
        thetas[: (512 if is_cheap else min(round_size, 128)) // _REPEATS], _REPEATS, axis=0
    )
    seconds_per_sweep = np.inf

    def measure(effort: Effort) -> float:
        nonlocal seconds_per_sweep
        journal.progress("pilot", journal.count(_PILOT))
        if np.isfinite(seconds_per_sweep):
            budget.require(seconds_per_sweep * effort.cost * len(repeated), "tuning")
        record = journal.step(
            _PILOT, lambda rng: weights.uncorrected(effort, rng, repeated)._asdict()
        )
        if has_zero_weight(record["status"]):
            return np.inf
        noise = noise_of(-record["log_abs"].reshape(-1, _REPEATS), thetas.shape[1])
        if most_sweeps and effort.sweeps and effort.cost * noise / TARGET_NOISE > most_sweeps:
            raise TooCostlyError
        if journal.count(_PILOT) > 1:  # the first step's time is mostly compilation
            pace = journal.last_duration / (effort.cost * len(repeated))
            seconds_per_sweep = min(seconds_per_sweep, pace)
            if journal.last_duration > 2:
                needed = effort.cost * max(noise / TARGET_NOISE / 4, 1)  # an optimistic guess
                count = MIN_ESS * _SAMPLES_PER_EFFECTIVE_DRAW
                budget.require(seconds_per_sweep * needed * count, "even a rough posterior")
        return noise

    return search_effort(model, measure, refine=is_cheap, first_sweeps=8 if is_cheap else 4)


def has_zero_weight(statuses: np.ndarray) -> bool:
    """Any other failure in a pilot is final."""
    counts = count_statuses(statuses)
    if fault := failures_check(counts).fault:
        raise RefusalError(f"In the pilot, {fault}")
    return bool(counts[Status.ZERO_WEIGHT])


def noise_of(log_weights: np.ndarray, size: int) -> float:
    """The variance of a log-weight, or more if its left tail is heavier than a normal's.

    Args:
        log_weights: (thetas, repeats), each row less the log of its theta's prior and p*(data).
        size: of theta.
    """
    variances = log_weights.var(axis=1, ddof=1)
    # A few of the thetas may lie where the posterior turns out to have no mass.
    typical = np.minimum(variances, 4 * np.median(variances)).mean()
    medians = np.median(log_weights, axis=1, keepdims=True)
    has_mass = medians[:, 0] < medians.min() + size / 2 + _BULK
    # An estimate of 1/Z has the variance of 1/w. For a lognormal, E[(median / w)**2] is exp(2 var).
    squares = 2 * (medians - log_weights)[has_mass]
    return float(max(typical, (logsumexp(squares) - np.log(squares.size)) / 2 - typical / 2))
