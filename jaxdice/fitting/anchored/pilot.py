"""The pilot of the anchored route: the length of a trunk, and the kind and length of its branches.

Every choice follows from counts of work, and none from the clock, which can only refuse.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxdice.annealing.chain import ANCHORS, LEGS
from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.core.pytrees import PyTree, take
from jaxdice.core.signed import host_log_mean_exp
from jaxdice.fitting.anchored.branches import Branches, Bridged, Pooled
from jaxdice.fitting.anchored.lengths import (
    MOST_NOISE,
    Noisy,
    bridged_lengths,
    pooled_lengths,
)
from jaxdice.fitting.anchored.warm_up import Located, UnsuitableError
from jaxdice.fitting.importance import effective_size
from jaxdice.fitting.problem import Problem
from jaxdice.fitting.runners import any_runner
from jaxdice.fitting.trials import MIN_TRIALS, WEIGHTS_PER_TRIAL
from jaxdice.posterior.resample import systematic
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Stage
from jaxdice.samplers.proposal import Proposal

_MOST_POOLED_PARAMETERS = 8
_MOST_POOLED_STATES = 512
_NOISIEST_PILOT = 6.0
_PILOT_THETAS = 1024
_POOL_ROUNDS = 2
_PATH, _TRUNKS, _BRANCHES = (
    Stage(f"pilot of the {part}", 1) for part in ("path", "trunks", "branches")
)


class Trunks(NamedTuple):
    runner: ChainRunner
    work: float  # sweeps times the variance of a log-weight
    pace: float  # measured seconds for each sweep, on all devices together


class Plan(NamedTuple):
    branches: Branches
    proposal: Proposal
    trunk_sweeps: int
    thetas_per_trial: int
    noise: float
    numerator: tuple[Branches, int] | None = None  # for a missing part, with its trunks' sweeps

    @property
    def sweeps_per_trial(self) -> float:
        return WEIGHTS_PER_TRIAL * (self.trunk_sweeps + self.branches.sweeps(self.thetas_per_trial))


def measure_trunks(runner: ChainRunner, found: Located, budget: Budget) -> Trunks:
    """Lengthen trunks until their noise is small enough to extrapolate, as 1 / length."""
    journal, runner = budget.journal, runner.near(found.spread.mean)
    journal.progress("pilot")
    record = journal.step(_PATH, lambda rng: runner.fit_trunks(rng, found.thetas, found.memory))
    runner, centres = runner.with_trunks(record), np.tile(found.spread.mean, (WALKERS, 1))
    sweeps, last_noise, pace = int(np.ceil(8 * found.memory)), np.inf, np.inf

    def compute(sweeps: int, rng: np.random.Generator) -> dict:
        return {"log_weight": runner.trunks(rng, centres, sweeps)[0]}

    attempt = 1
    while True:
        log_weights = journal.step(_TRUNKS, functools.partial(compute, sweeps))["log_weight"]
        pace = min(pace, journal.last_duration / (WALKERS * sweeps))
        if not np.isfinite(log_weights).all():
            raise UnsuitableError("some of its trunks have a weight that is zero or not finite")
        noise = float(log_weights.var(ddof=1))
        has_fallen = noise < 0.8 * last_noise < np.inf
        if noise < (_NOISIEST_PILOT if has_fallen else 2):
            return Trunks(runner, noise * sweeps, pace)
        if not has_fallen and attempt > 2:
            raise UnsuitableError("longer trunks are no less noisy, as when it has several phases")
        if journal.last_duration > 1 and attempt > 1:
            needed = MIN_TRIALS * WEIGHTS_PER_TRIAL * noise * sweeps / MOST_NOISE
            budget.require(0.7 * pace * needed, "the trunks alone")
        sweeps, last_noise = int(sweeps * np.clip(noise / 3, 2.5, 8)), noise
        attempt += 1


def make_plan(
    problem: Problem, trunks: Trunks, found: Located, ess: float, kind: str, budget: Budget
) -> Plan:
    """`kind` is "pooled" or "bridged", or anything else to choose by the number of parameters."""
    is_small = len(problem.start) <= _MOST_POOLED_PARAMETERS
    if kind == "pooled" or (is_small and kind != "bridged"):
        plan = _pooled_plan(problem, trunks, found, ess, budget)
    else:
        plan = _bridged_plan(trunks, found, ess, budget)
    if problem.hidden is None:
        return plan
    # The missing part varies less than the whole, so branches of the same length serve it.
    hidden = measure_trunks(any_runner(problem, problem.hidden), found, budget)
    branches = dataclasses.replace(plan.branches, runner=hidden.runner)
    if isinstance(branches, Pooled):
        branches = dataclasses.replace(branches, offsets=problem.log_terms(branches.anchors)[1])
    sweeps = int(np.ceil(max(hidden.work / (plan.noise / 5 + 1e-3), 4 * found.memory)))
    return plan._replace(numerator=(branches, sweeps))


def _bridged_plan(trunks: Trunks, found: Located, ess: float, budget: Budget) -> Plan:
    runner, size = trunks.runner, len(found.spread.mean)
    test = Bridged(runner, found.spread, int(np.ceil(size * found.memory)))

    def compute(rng: np.random.Generator) -> dict:
        centres = np.tile(found.spread.mean, (WALKERS, 1))
        settled = runner.run(rng, runner.at_data(WALKERS), centres, int(4 * found.memory) + 1)
        rows, thetas = np.tile(np.arange(WALKERS), 4), np.repeat(found.thetas, 4, axis=0)
        return {"log_weight": test.cross(rng, settled.walkers, rows, thetas).reshape(-1, 4)}

    log_weights = budget.journal.step(_BRANCHES, compute)["log_weight"]
    if not np.isfinite(log_weights).all():
        raise UnsuitableError("its support changes with theta")
    work = log_weights.var(axis=1, ddof=1).mean() * test.length
    trunk, bridge = Noisy(trunks.work, 4 * found.memory), Noisy(work, 2 * found.memory)
    best = bridged_lengths(trunk, bridge, ess)
    branches = dataclasses.replace(test, length=best.branch)
    return Plan(branches, found.spread, best.trunk, best.thetas, best.noise)


def _pooled_plan(
    problem: Problem, trunks: Trunks, found: Located, ess: float, budget: Budget
) -> Plan:
    runner, spacing = trunks.runner, int(np.ceil(found.memory / 2))
    compute = functools.partial(_fit_pool, problem, runner, found, spacing)
    record = budget.journal.step(_BRANCHES, compute)
    if not np.isfinite(record["noise"]):
        raise UnsuitableError("its support changes with theta")
    tested = spacing * LEGS
    trunk, pool = (
        Noisy(trunks.work, 4 * found.memory),
        Noisy(tested * float(record["noise"]), tested),
    )
    best = pooled_lengths(trunk, pool, float(record["ess"]) / tested, ess)
    spacing = max(spacing, int(np.ceil(best.branch / _MOST_POOLED_STATES)))
    pooled = Pooled(runner, record["anchors"], record["offsets"], spacing, best.branch // spacing)
    proposal = Proposal(record["mean"], record["covariance"])
    return Plan(pooled, proposal, best.trunk, best.thetas, best.noise)


def _fit_pool(
    problem: Problem, runner: ChainRunner, found: Located, spacing: int, rng: np.random.Generator
) -> dict:
    """Anchors are resampled from a pilot posterior, which a pool of states gives. Anchors from a
    Gaussian fit would leave a skewed posterior's tail to one rare trial."""
    failure, proposal = {"noise": np.nan}, found.spread
    walkers, _, pools = runner.run(rng, runner.at_data(WALKERS), found.thetas, spacing, LEGS // 2)
    pool = _merged(take(pools, np.s_[:, 6:]))
    pooled = Pooled(runner, found.thetas, _offsets(runner, found.thetas, pool), spacing, LEGS)
    for done in range(_POOL_ROUNDS):
        for _ in range(3 if done == 0 else 1):
            thetas, log_proposal = proposal.sample(rng, _PILOT_THETAS)
            log_known = problem.log_known(thetas)
            inside = np.isfinite(log_known)
            thetas, log_known = thetas[inside], (log_known - log_proposal)[inside]
            terms = pooled.log_terms(thetas, pool)
            log_z = host_log_mean_exp(terms, axis=1)
            if len(thetas) < ANCHORS or not np.isfinite(terms).all():
                return failure
            weights = _tempered(log_known - log_z)
            covariance = np.atleast_2d(np.cov(thetas.T, aweights=weights))
            proposal = Proposal(np.average(thetas, 0, weights), covariance)
        chosen = systematic(weights, ANCHORS, rng)
        pooled = Pooled(runner, thetas[chosen], log_z[chosen], spacing, LEGS)
        if done < _POOL_ROUNDS - 1:
            walkers, pools = pooled.wander(rng, walkers, WALKERS)
            pool = _merged(pools)
    # Each walker's own pool shows the noise of a weight, and the error of a posterior mean.
    own = host_log_mean_exp(terms.reshape(len(thetas), WALKERS, -1), axis=2)
    weights /= weights.sum()
    errors = (thetas - proposal.mean).T @ (weights[:, None] * (own - log_z[:, None]))
    return {
        "anchors": pooled.anchors,
        "offsets": pooled.offsets,
        "mean": proposal.mean,
        "covariance": proposal.covariance,
        "noise": weights @ own.var(axis=1, ddof=1),
        "ess": (np.diag(proposal.covariance) / errors.var(axis=1, ddof=1)).min(),
    }


def _merged(pools: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), pools)


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """Flattened until enough thetas have a say."""
    weights = np.exp(log_weights - log_weights.max())
    while effective_size(weights) < min(ANCHORS, len(weights) / 2):
        log_weights = 0.8 * log_weights
        weights = np.exp(log_weights - log_weights.max())
    return weights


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
