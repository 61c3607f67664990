"""The pilot of anchored weights: the lengths of their trunks and branches.

Every choice follows from counts of work, and none from the clock, which can only refuse.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdice.annealing.chain import LEGS, WANDERING_ANCHORS
from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.core.pytrees import PyTree, take
from jaxdice.core.signed import host_log_mean_exp
from jaxdice.draws.resample import systematic, tempered
from jaxdice.draws.verdict import MIN_TRIALS
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.problem import UnsuitableError
from jaxdice.fitting.weights.anchored import AnchoredWeights
from jaxdice.fitting.weights.branches import Branches, Bridged, Pooled
from jaxdice.fitting.weights.lengths import (
    MOST_NOISE,
    Lengths,
    Noisy,
    bridged_lengths,
    pooled_lengths,
)
from jaxdice.fitting.weights.likelihood import Likelihood
from jaxdice.fitting.weights.roulette import WEIGHTS_PER_TRIAL
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal, Stage
from jaxdice.samplers.proposal import Proposal

_PATH = Stage("pilot of the path", 1)
_TRUNKS = Stage("pilot of the trunks", 1)
_BRANCHES = Stage("pilot of the branches", 1)
_MOST_POOLED_STATES = 512
_NOISIEST_PILOT = 6.0
_PILOT_THETAS = 1024
_POOL_ROUNDS = 2
_MOVING_SUPPORT = "its support changes with theta"


class Trunks(NamedTuple):
    runner: ChainRunner
    noisy: Noisy
    pace: float  # measured seconds for each sweep, on all devices together


# From the effective sample size that is wanted, to branches and the proposal that suits them.
BranchPilot = Callable[[Located, Trunks, float, Journal], tuple[Branches, Lengths, Proposal]]


def pilot_anchored(
    located: Located, pilot_branches: BranchPilot, ess: float, budget: Budget
) -> tuple[Likelihood, Proposal]:
    problem = located.problem
    time = located.autocorrelation_time
    trunks = _pilot_trunks(problem.runner, located, budget)
    branches, lengths, proposal = pilot_branches(located, trunks, ess, budget.journal)
    denominator = AnchoredWeights(problem, branches, lengths, time, trunks.pace)
    if (hidden := problem.of_missing_part) is None:
        return Likelihood(denominator), proposal
    # The missing part varies less than the whole, so branches of the same length serve it.
    trunks = _pilot_trunks(hidden.runner, located, budget)
    branches = dataclasses.replace(branches, runner=trunks.runner)
    if isinstance(branches, Pooled):
        branches = dataclasses.replace(branches, offsets=problem.log_terms(branches.anchors)[1])
    sweeps = max(trunks.noisy.work / (lengths.noise / 5 + 1e-3), trunks.noisy.shortest)
    lengths = lengths._replace(trunk=int(np.ceil(sweeps)))
    numerator = AnchoredWeights(hidden, branches, lengths, time, trunks.pace)
    return Likelihood(denominator, numerator), proposal


def _pilot_trunks(runner: ChainRunner, located: Located, budget: Budget) -> Trunks:
    """Lengthen trunks until their noise is small enough to extrapolate, as 1 / length."""
    journal = budget.journal
    time = located.autocorrelation_time
    journal.progress("pilot")
    aimed = runner.near(located.spread.mean)
    path = journal.step(_PATH, lambda rng: aimed.fit_trunks(rng, located.thetas, time))
    runner = aimed.with_trunks(path)
    centres = np.tile(located.spread.mean, (WALKERS, 1))

    def compute(sweeps: int, rng: np.random.Generator) -> dict:
        return {"log_weight": runner.trunks(rng, centres, sweeps)[0]}

    sweeps = int(np.ceil(8 * time))
    noises: list[float] = []
    pace = np.inf
    while True:
        log_weights = journal.step(_TRUNKS, functools.partial(compute, sweeps))["log_weight"]
        pace = min(pace, journal.last_duration / (WALKERS * sweeps))
        if not np.isfinite(log_weights).all():
            raise UnsuitableError("some of its trunks have a weight that is zero or not finite")
        noise = float(log_weights.var(ddof=1))
        has_fallen = bool(noises) and noise < 0.8 * noises[-1]
        if noise < (_NOISIEST_PILOT if has_fallen else 2):
            return Trunks(runner, Noisy(noise * sweeps, 4 * time), pace)
        if not has_fallen and len(noises) > 1:
            raise UnsuitableError("longer trunks are no less noisy, as when it has several phases")
        if journal.last_duration > 1 and noises:
            needed = MIN_TRIALS * WEIGHTS_PER_TRIAL * noise * sweeps / MOST_NOISE
            budget.require(0.7 * pace * needed, "the trunks alone")
        sweeps = int(sweeps * np.clip(noise / 3, 2.5, 8))
        noises.append(noise)


def pilot_bridges(
    located: Located, trunks: Trunks, ess: float, journal: Journal
) -> tuple[Branches, Lengths, Proposal]:
    runner = trunks.runner
    spread = located.spread
    time = located.autocorrelation_time
    tested = Bridged(runner, spread, int(np.ceil(len(spread.mean) * time)))

    def compute(rng: np.random.Generator) -> dict:
        centres = np.tile(spread.mean, (WALKERS, 1))
        walkers = runner.run(rng, runner.at_data(WALKERS), centres, int(4 * time) + 1).walkers
        rows = np.tile(np.arange(WALKERS), 4)
        log_weights = tested.cross(rng, walkers, rows, np.repeat(located.thetas, 4, axis=0))
        return {"log_weight": log_weights.reshape(-1, 4)}

    log_weights = journal.step(_BRANCHES, compute)["log_weight"]
    if not np.isfinite(log_weights).all():
        raise UnsuitableError(_MOVING_SUPPORT)
    bridge = Noisy(log_weights.var(axis=1, ddof=1).mean() * tested.length, 2 * time)
    lengths = bridged_lengths(trunks.noisy, bridge, ess)
    return dataclasses.replace(tested, length=lengths.branch), lengths, spread


def pilot_wandering(
    located: Located, trunks: Trunks, ess: float, journal: Journal
) -> tuple[Branches, Lengths, Proposal]:
    spacing = int(np.ceil(located.autocorrelation_time / 2))
    record = journal.step(_BRANCHES, functools.partial(_fit_pool, located, trunks.runner, spacing))
    if not np.isfinite(record["noise"]):
        raise UnsuitableError(_MOVING_SUPPORT)
    tested = spacing * LEGS
    pool = Noisy(tested * float(record["noise"]), tested)
    lengths = pooled_lengths(trunks.noisy, pool, float(record["ess"]) / tested, ess)
    spacing = max(spacing, int(np.ceil(lengths.branch / _MOST_POOLED_STATES)))
    states = lengths.branch // spacing
    pooled = Pooled(trunks.runner, record["anchors"], record["offsets"], spacing, states)
    return pooled, lengths, Proposal(record["mean"], record["covariance"])


def _fit_pool(
    located: Located, runner: ChainRunner, spacing: int, rng: np.random.Generator
) -> dict:
    """Anchors are resampled from a pilot posterior, which a pool of states gives. Anchors from a
    Gaussian fit would leave a skewed posterior's tail to one rare trial."""
    proposal = located.spread
    walkers, _, pools = runner.run(rng, runner.at_data(WALKERS), located.thetas, spacing, LEGS // 2)
    pool = _merged(take(pools, np.s_[:, 6:]))
    pooled = Pooled(runner, located.thetas, _offsets(runner, located.thetas, pool), spacing, LEGS)
    for done in range(_POOL_ROUNDS):
        for _ in range(3 if done == 0 else 1):
            thetas, log_proposal = proposal.sample(rng, _PILOT_THETAS)
            log_known = located.problem.log_known(thetas) - log_proposal
            is_inside = np.isfinite(log_known)
            thetas = thetas[is_inside]
            terms = pooled.log_terms(thetas, pool)
            log_z = host_log_mean_exp(terms, axis=1)
            if len(thetas) < WANDERING_ANCHORS or not np.isfinite(terms).all():
                return {"noise": np.nan}
            weights = tempered(log_known[is_inside] - log_z, WANDERING_ANCHORS)
            covariance = np.atleast_2d(np.cov(thetas.T, aweights=weights))
            proposal = Proposal(np.average(thetas, 0, weights), covariance)
        chosen = systematic(weights, WANDERING_ANCHORS, rng)
        pooled = Pooled(runner, thetas[chosen], log_z[chosen], spacing, LEGS)
        if done < _POOL_ROUNDS - 1:
            walkers, pools = pooled.wander(rng, walkers, WALKERS)
            pool = _merged(pools)
    # Each walker's own pool shows the noise of a weight, and the error of a posterior mean.
    by_walker = host_log_mean_exp(terms.reshape(len(thetas), WALKERS, -1), axis=2)
    weights /= weights.sum()
    errors = (thetas - proposal.mean).T @ (weights[:, None] * (by_walker - log_z[:, None]))
    return {
        "anchors": pooled.anchors,
        "offsets": pooled.offsets,
        "mean": proposal.mean,
        "covariance": proposal.covariance,
        "noise": weights @ by_walker.var(axis=1, ddof=1),
        "ess": (np.diag(proposal.covariance) / errors.var(axis=1, ddof=1)).min(),
    }


def _merged(pools: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), pools)


def _offsets(runner: ChainRunner, anchors: np.ndarray, pool: PyTree) -> np.ndarray:
    """log Z at anchors that each gave as many states, up to a constant (Geyer 1994)."""
    ratios = runner.log_ratios(anchors, anchors[0], pool)
    with np.errstate(all="ignore"):
        offsets = ratios.mean(axis=1)
        for _ in range(50):
            offsets = host_log_mean_exp(
                ratios - host_log_mean_exp(ratios - offsets[:, None], axis=0), axis=1
            )
    return offsets
