"""Signed adaptive importance sampling over theta.

Each draw's weight is an unbiased estimate of prior times likelihood, over the proposal density. So
the mean weight is unbiased for the evidence. Draws that adapt the proposal are discarded.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxdice.fitting.problem import Estimates
from jaxdice.fitting.route import Run
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.verdict import count_statuses
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal, Record, Stage
from jaxdice.runs.stages import IMPORTANCE_DRAWS
from jaxdice.samplers.proposal import Proposal

POOR_SHARE = 0.02  # of draws that are effective
_MAX_ADAPTATIONS = 12
_ADAPTING = Stage("adapting the proposal", 1)

Estimate = Callable[[np.random.Generator, np.ndarray], Estimates]  # of prior times likelihood


def draw_round(
    estimate: Estimate, count: int, proposal: Proposal, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    thetas, log_density = proposal.sample(rng, count)
    return weighted_record(thetas, log_density, estimate(rng, thetas))


def weighted_record(
    thetas: np.ndarray, log_proposal: np.ndarray, estimates: Estimates
) -> dict[str, np.ndarray]:
    failed = estimates.status != 0  # these get no weight, and the run is marked untrustworthy
    return {
        "theta": thetas,
        "sign": np.where(failed, 0, estimates.sign).astype(np.int8),
        "log_weight": np.where(failed, -np.inf, estimates.log_abs - log_proposal),
        "status_counts": count_statuses(estimates.status)[None],
        "num_samples": np.array([estimates.num_samples.sum(dtype=np.int64)]),
    }


def gather_draws(journal: Journal, stage: Stage, first: int) -> tuple[list, np.ndarray, int]:
    """Theta, sign and log-weight; the count of each status; and the samples used."""
    keys = ("theta", "sign", "log_weight", "status_counts", "num_samples")
    *draws, statuses, num_samples = journal.gather(stage, first, *keys)
    return draws, statuses.sum(axis=0), int(num_samples.sum())


def adapt_proposal(
    estimate: Estimate, count: int, proposal: Proposal, budget: Budget
) -> tuple[Proposal, float]:
    """A proposal matched to the posterior's moments, and the last round's effective share."""
    size, evidence_so_far = len(proposal.mean), 0.0
    for done in range(_MAX_ADAPTATIONS):
        budget.journal.progress("adapting", done)
        record = budget.journal.step(
            _ADAPTING, functools.partial(draw_round, estimate, count, proposal)
        )
        if not np.isfinite(record["log_weight"]).any():
            return proposal, 0.0
        log_weights = record["log_weight"] - record["log_weight"].max()
        share = effective_size(np.exp(log_weights)) / len(log_weights)
        # Flatten the weights until enough draws have a say. This steers only the proposal.
        enough = min(2 * size + 10, np.isfinite(log_weights).sum() / 2)
        while effective_size(np.exp(log_weights)) < enough:
            log_weights = 0.8 * log_weights
        weights = np.exp(log_weights)
        gained, held = effective_size(weights), evidence_so_far + size + 5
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
        if evidence_so_far > 30 + 10 * size:
            break
        budget.require(budget.journal.last_duration * (done > 0), "adapting the proposal")
    return proposal, share


def sample_until(
    estimate: Estimate, count: int, proposal: Proposal, ess: float, budget: Budget
) -> Run:
    """Rounds from a frozen proposal, until every parameter reaches `ess`, time runs out, or so few
    draws are effective that going on is hopeless."""
    journal, tally = budget.journal, _Tally(proposal.mean)
    first_step, started = journal.count(IMPORTANCE_DRAWS), journal.elapsed
    journal.progress("sampling", 0, ess)
    while True:
        tally.add(
            journal.step(IMPORTANCE_DRAWS, functools.partial(draw_round, estimate, count, proposal))
        )
        journal.progress("sampling", min(tally.ess(), ess), ess)
        is_hopeless = (journal.count(IMPORTANCE_DRAWS) - first_step) * count * POOR_SHARE > max(
            ess, 500
        )
        if tally.ess() >= ess or is_hopeless or not budget.allows_another_step():
            break
    columns, statuses, num_samples = gather_draws(journal, IMPORTANCE_DRAWS, first_step)
    draws = Draws(*(column[None] for column in columns))
    return Run("importance", draws, statuses, num_samples, journal.elapsed - started)


def effective_size(weights: np.ndarray) -> float:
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
