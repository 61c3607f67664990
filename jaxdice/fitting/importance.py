"""Signed adaptive importance sampling over theta.

Each draw's weight is an unbiased estimate of prior times likelihood, over the proposal density. So
the mean weight is unbiased for the evidence. Draws that adapt the proposal are discarded.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from jaxdice.core.status import Status
from jaxdice.fitting.problem import Estimates
from jaxdice.fitting.route import Run
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.verdict import count_statuses
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal, Record, Stage
from jaxdice.runs.stages import IMPORTANCE_DRAWS
from jaxdice.samplers.proposal import Mixture, Proposal

POOR_SHARE = 0.02  # of draws that are effective
_MAX_ADAPTATIONS = 12
_NEIGHBOURS = 4
_ADAPTING = Stage("adapting the proposal", 1)

Estimate = Callable[[np.random.Generator, np.ndarray], Estimates]  # of prior times likelihood


def draw_round(
    estimate: Estimate, count: int, proposal: Proposal | Mixture, rng: np.random.Generator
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
        "is_lost": estimates.status == Status.ZERO_WEIGHT,
        "status_counts": count_statuses(estimates.status)[None],
        "num_samples": np.array([estimates.num_samples.sum(dtype=np.int64)]),
    }


def gather_run(
    journal: Journal, stage: Stage, first: int, started: float, as_draws: Callable[..., Draws]
) -> Run:
    """`as_draws` takes theta, sign and log-weight."""
    keys = ("theta", "sign", "log_weight", "status_counts", "num_samples")
    *columns, statuses, num_samples = journal.gather(stage, first, *keys)
    draws, statuses, lost = as_draws(*columns), statuses.sum(axis=0), 0.0
    if statuses[Status.ZERO_WEIGHT]:
        # Older releases did not record which draws those were.
        lost = (
            1.0
            if journal.is_migrated
            else _lost_share(draws, journal.gather(stage, first, "is_lost")[0])
        )
    seconds = journal.elapsed - started
    return Run("importance", draws, statuses, int(num_samples.sum()), seconds, lost)


def _lost_share(draws: Draws, is_lost: np.ndarray) -> float:
    """Each lost draw is taken to weigh as much as the heaviest of its nearest neighbours."""
    from scipy.spatial import KDTree  # slow to import, and most runs have no need of it

    sizes, thetas = np.abs(draws.weights()).ravel(), draws.flat_theta
    is_kept = draws.sign.ravel() != 0
    if is_kept.sum() <= _NEIGHBOURS:
        return 1.0
    white = Proposal(thetas[0], np.atleast_2d(np.cov(thetas[is_kept].T))).whiten(thetas)
    nearest = KDTree(white[is_kept]).query(white[is_lost.ravel()], _NEIGHBOURS)[1]
    lost = sizes[is_kept][nearest].max(axis=1).sum()
    return float(lost / (lost + sizes.sum()))


def adapt_mixture(
    estimate: Estimate, count: int, mixture: Mixture, budget: Budget, least_mass: float = 1e-9
) -> tuple[Mixture, float]:
    """Each part is matched to its own mode. Also the share of draws that will be effective."""

    def own_estimate(number: int, rng: np.random.Generator, thetas: np.ndarray) -> Estimates:
        found, terms = estimate(rng, thetas), mixture.log_terms(thetas)
        return found._replace(log_abs=found.log_abs + terms[number] - logsumexp(terms, axis=0))

    parts, shares, log_masses = zip(
        *(
            _adapt_proposal(functools.partial(own_estimate, number), count, part, budget)
            for number, part in enumerate(mixture.parts)
        ),
        strict=True,
    )
    masses = softmax(np.maximum(log_masses, -1e300))
    kept = [number for number in np.argsort(-masses) if masses[number] >= least_mass]
    # A small mode gets more than its share, or its few draws would decide the sd.
    chances = 0.8 * masses[kept] / masses[kept].sum() + 0.2 / len(kept)
    return Mixture(tuple(parts[number] for number in kept), chances), float(masses @ shares)


def _adapt_proposal(
    estimate: Estimate, count: int, proposal: Proposal, budget: Budget
) -> tuple[Proposal, float, float]:
    """A proposal matched to the posterior's moments, with the last round's effective share and
    log evidence."""
    size, evidence_so_far = len(proposal.mean), 0.0
    for done in range(_MAX_ADAPTATIONS):
        budget.journal.progress("adapting", done)
        record = budget.journal.step(
            _ADAPTING, functools.partial(draw_round, estimate, count, proposal)
        )
        if not np.isfinite(record["log_weight"]).any():
            return proposal, 0.0, -np.inf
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
    return proposal, share, float(logsumexp(record["log_weight"]))


def sample_until(
    estimate: Estimate, count: int, proposal: Mixture, ess: float, budget: Budget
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
    return gather_run(
        journal,
        IMPORTANCE_DRAWS,
        first_step,
        started,
        lambda *rows: Draws(*(x[None] for x in rows)),
    )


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
