"""Signed adaptive importance sampling over theta.

Each draw's weight is an unbiased estimate of prior times likelihood, over the proposal density. So
the mean weight is unbiased for the evidence. Draws that adapt the proposal are discarded.
"""

from typing import NamedTuple

import numpy as np

from jaxdice.fitting.problem import Problem
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.verdict import count_statuses
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Record
from jaxdice.samplers.proposal import Proposal

POOR_SHARE = 0.02  # of draws that are effective
_MAX_ADAPTATIONS = 12


class Run(NamedTuple):
    draws: Draws
    status_counts: np.ndarray
    num_samples: int
    seconds: float


def draw_round(problem: Problem, proposal: Proposal, budget: Budget) -> Record:
    def compute(rng: np.random.Generator) -> dict:
        thetas, log_density = proposal.sample(rng, problem.round_size)
        estimates = problem.estimate(rng, thetas)
        failed = estimates.status != 0  # these get no weight, and the run is marked untrustworthy
        return {
            "theta": thetas,
            "sign": np.where(failed, 0, estimates.sign).astype(np.int8),
            "log_weight": np.where(failed, -np.inf, estimates.log_abs - log_density),
            "status_counts": count_statuses(estimates.status)[None],
            "num_samples": estimates.num_samples.sum(keepdims=True, dtype=np.int64),
        }

    return budget.journal.step(compute)


def adapt_proposal(problem: Problem, proposal: Proposal, budget: Budget) -> tuple[Proposal, float]:
    """A proposal matched to the posterior's moments, and the last round's effective share."""
    size, evidence_so_far = len(proposal.mean), 0.0
    for done in range(_MAX_ADAPTATIONS):
        budget.journal.progress("adapting", done)
        record = draw_round(problem, proposal, budget)
        if not np.isfinite(record["log_weight"]).any():
            return proposal, 0.0
        log_weights = record["log_weight"] - record["log_weight"].max()
        share = _effective_size(np.exp(log_weights)) / len(log_weights)
        # Flatten the weights until enough draws have a say. This steers only the proposal.
        enough = min(2 * size + 10, np.isfinite(log_weights).sum() / 2)
        while _effective_size(np.exp(log_weights)) < enough:
            log_weights = 0.8 * log_weights
        weights = np.exp(log_weights)
        gained, held = _effective_size(weights), evidence_so_far + size + 5
        trust = gained / (gained + held)
        mean = np.average(record["theta"], axis=0, weights=weights)
        covariance = np.atleast_2d(np.cov(record["theta"].T, aweights=weights, ddof=0))
        shift = mean - proposal.mean
        moved = Proposal(
            proposal.mean + trust * shift,
            trust * covariance
            + (1 - trust) * (proposal.covariance + trust * np.outer(shift, shift)),
        )
        evidence_so_far = evidence_so_far + gained if moved.is_near(proposal) else 0.0
        proposal = moved
        if evidence_so_far > 30 + 10 * size or 5 * budget.journal.last_duration > budget.left:
            break
    return proposal, share


def sample_until(problem: Problem, proposal: Proposal, ess: float, budget: Budget) -> Run:
    """Rounds from a frozen proposal, until every parameter reaches `ess`, time runs out, or so few
    draws are effective that going on is hopeless."""
    journal, tally = budget.journal, _Tally(proposal.mean)
    first_step, started = journal.count, journal.elapsed
    journal.progress("sampling", 0, ess)
    while True:
        tally.add(draw_round(problem, proposal, budget))
        journal.progress("sampling", min(tally.ess(), ess), ess)
        is_hopeless = (journal.count - first_step) * problem.round_size * POOR_SHARE > max(ess, 500)
        if tally.ess() >= ess or is_hopeless or not budget.allows_another_step():
            break
    theta, sign, log_weight, statuses, num_samples = journal.gather(
        range(first_step, journal.count),
        "theta",
        "sign",
        "log_weight",
        "status_counts",
        "num_samples",
    )
    draws = Draws(theta[None], sign[None], log_weight[None])
    return Run(draws, statuses.sum(axis=0), int(num_samples.sum()), journal.elapsed - started)


def _effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


class _Tally:
    """Running sums that give the ESS, so that no draw stays in memory."""

    def __init__(self, centre: np.ndarray) -> None:
        self.centre, self.log_scale = centre, -1e300
        self.by_weight, self.by_square = np.zeros((2, 3, len(centre)))

    def add(self, record: Record) -> None:
        log_scale = max(self.log_scale, record["log_weight"].max())
        shrink, self.log_scale = np.exp(self.log_scale - log_scale), log_scale
        weights = record["sign"] * np.exp(record["log_weight"] - log_scale)
        powers = (record["theta"] - self.centre) ** np.arange(3)[:, None, None]
        self.by_weight = shrink * self.by_weight + weights @ powers
        self.by_square = shrink**2 * self.by_square + weights**2 @ powers

    def ess(self) -> float:
        total, squares = self.by_weight[0], self.by_square
        if not total[0] > 0:
            return 0.0
        mean = self.by_weight[1] / total
        error = (squares[2] - 2 * mean * squares[1] + mean**2 * squares[0]) / total**2
        if not np.all(error > 0):
            return 0.0
        # One dominant draw makes the first ratio meaningless, so the weights must be even too.
        ratios = (self.by_weight[2] / total - mean**2) / error
        return max(min(ratios.min(), 2 * total[0] ** 2 / squares[0, 0]), 0.0)
