"""Signed importance sampling with anchored weights.

A trial draws N, then N + 1 trunks, then its own thetas, and applies RBBCE at each theta to the
N + 1 products of a trunk and a branch. Its draws share those trunks, so errors are over trials.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.core.sharding import row_seeds, seed_keys
from jaxdice.core.signed import Signed
from jaxdice.core.status import Status
from jaxdice.core.stopping import Stopping
from jaxdice.estimators.rbbce import averaged_rbbce
from jaxdice.fitting import checks
from jaxdice.fitting.anchored.branches import log_mean_exp
from jaxdice.fitting.anchored.lengths import MIN_TRIALS, WANTED_EFFECTIVE_TRIALS, stopping_law
from jaxdice.fitting.anchored.pilot import Plan, make_plan, measure_trunks
from jaxdice.fitting.anchored.warm_up import FAR_PHASE, FAR_SHARE, locate_in_one_phase
from jaxdice.fitting.effort import Effort
from jaxdice.fitting.importance import gather_draws, weighted_record
from jaxdice.fitting.problem import CHAINS, Estimates, Problem
from jaxdice.fitting.route import Route, Run
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.resample import systematic
from jaxdice.posterior.trials import TrialDraws
from jaxdice.posterior.verdict import Check
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal
from jaxdice.runs.stages import ANCHORED_TRIALS

_TRIALS_IN_STEP = 16
_HOPELESS_TRIALS = 2000
_LONGER_TRUNKS = 4
_CHECKED_THETAS = 1024


@dataclasses.dataclass
class AnchoredRoute(Route):
    problem: Problem
    plan: Plan
    memory: float
    pace: float  # seconds for each sweep
    first_step: int = 0

    @classmethod
    def prepare(
        cls, problem: Problem, runner: ChainRunner, ess: float, kind: str, budget: Budget
    ) -> "AnchoredRoute":
        problem, found = locate_in_one_phase(problem, runner, budget)
        trunks = measure_trunks(runner, found, budget)
        plan = make_plan(problem, trunks, found, ess, kind, budget)
        return cls(problem, plan, found.memory, trunks.pace)

    @property
    def runner(self) -> ChainRunner:
        return self.plan.branches.runner

    def sample(self, method: str, ess: float, budget: Budget) -> Run:
        journal, plan = budget.journal, self.plan
        reserve = self.pace * plan.trunk_sweeps * _LONGER_TRUNKS * checks.LONGER
        if not journal.is_stored(ANCHORED_TRIALS):
            fewest = 2 * _TRIALS_IN_STEP * plan.sweeps_per_trial * self.pace
            needed = fewest * MIN_TRIALS / (2 * _TRIALS_IN_STEP) + reserve
            budget.require(needed * (fewest + reserve > budget.left), "enough trials")
        budget, started = budget.less(reserve), journal.elapsed
        self.first_step, next_look = journal.count(ANCHORED_TRIALS), 1.0
        journal.progress("sampling", 0, 1)
        while True:
            journal.step(ANCHORED_TRIALS, self._run_trials)
            steps = journal.count(ANCHORED_TRIALS) - self.first_step
            has_time = (journal.elapsed - started) / steps < budget.left
            if steps < next_look and has_time:
                continue
            columns, statuses, num_samples = gather_draws(journal, ANCHORED_TRIALS, self.first_step)
            draws, next_look = TrialDraws(*columns), 1.1 * steps
            reached = np.nan_to_num(
                [draws.describe(k)["ess"] for k in range(len(plan.proposal.mean))]
            )
            trials, effective = len(draws.sign), draws.effective_trials()
            done = min(
                reached.min() / ess, trials / MIN_TRIALS, effective / WANTED_EFFECTIVE_TRIALS
            )
            journal.progress("sampling", min(done, 1), 1)
            if done >= 1 or not has_time or (trials > _HOPELESS_TRIALS and effective < trials / 50):
                return Run("importance", draws, statuses, num_samples, journal.elapsed - started)

    def check(self, draws: Draws, journal: Journal) -> list[Check]:
        sizes, plan, problem = np.abs(draws.weights()).ravel(), self.plan, self.problem
        if not sizes.any():
            return [Check(name, skipped="no draw has any weight") for name in checks.NAMES]
        log_z, at_centre = journal.gather(ANCHORED_TRIALS, self.first_step, "log_z", "at_centre")

        def compute(rng: np.random.Generator) -> dict:
            chosen = rng.permutation(systematic(sizes, _CHECKED_THETAS, rng))
            thetas, own = draws.flat_theta[chosen], log_z.ravel()[chosen]
            centres = np.tile(plan.proposal.mean, (_LONGER_TRUNKS, 1))
            record = {
                "longer": self.runner.trunks(rng, centres, checks.LONGER * plan.trunk_sweeps)[0]
            }
            if (shares := self.runner.far_phase(rng, thetas, own, self.memory)) is not None:
                return record | {"far_share": shares.mean()}
            effort = Effort(problem.model, min(plan.trunk_sweeps, 16))
            thetas, own = thetas[:CHAINS], own[:CHAINS]
            source = problem.model.sampler(effort.schedule)
            return record | {"excess": checks.excess(problem, effort, source, thetas, own, rng)}

        journal.progress("checking")
        record = journal.step(checks.CHECKING, compute)
        if "far_share" in record:
            is_found = record["far_share"] > FAR_SHARE
            modes = Check(checks.MISSED_MODES, FAR_PHASE if is_found else None, is_final=True)
        else:
            modes = checks.missed_modes(record["excess"])
        # A weight's relative variance is about the variance of its logarithm.
        change = float(log_mean_exp(record["longer"], 0) - log_mean_exp(at_centre, 0))
        noise = min(at_centre.var(), 1) * (
            1 / len(at_centre) + 1 / (checks.LONGER * _LONGER_TRUNKS)
        )
        return [modes, checks.judge_drift(change - 4 * np.sqrt(noise), change)]

    def strengthened(self) -> "AnchoredRoute":
        plan = self.plan._replace(trunk_sweeps=4 * self.plan.trunk_sweeps)
        if plan.numerator is not None:
            branches, sweeps = plan.numerator
            plan = plan._replace(numerator=(branches.lengthened(2), 4 * sweeps))
        return dataclasses.replace(self, plan=plan._replace(branches=plan.branches.lengthened(2)))

    def details(self) -> dict[str, Any]:
        plan = self.plan
        return {
            "route": f"anchored weights, {plan.branches.name}",
            "kernel": self.runner.kernel,
            "sweeps": plan.trunk_sweeps,
            "branch_sweeps": plan.branches.sweeps(plan.thetas_per_trial),
            "thetas_per_trial": plan.thetas_per_trial,
            "autocorrelation_sweeps": self.memory,
            "pilot_noise": plan.noise,
        }

    def _run_trials(self, rng: np.random.Generator) -> dict:
        plan, shape = self.plan, (_TRIALS_IN_STEP, self.plan.thetas_per_trial)
        law = stopping_law()
        n = np.asarray(_stopping_times(law, row_seeds(rng, _TRIALS_IN_STEP)))
        thetas, log_proposal = plan.proposal.sample(rng, shape[0] * shape[1])
        log_known = self.problem.log_known(thetas).reshape(shape)
        thetas, wanted = thetas.reshape(*shape, -1), np.isfinite(log_known)
        # One more theta, the centre, serves the check on longer annealing.
        centres = np.broadcast_to(plan.proposal.mean, (shape[0], 1, thetas.shape[2]))
        visited = np.concatenate([np.where(wanted[..., None], thetas, centres), centres], axis=1)
        asked, owner = (
            np.pad(wanted, [(0, 0), (0, 1)], constant_values=True),
            np.repeat(np.arange(shape[0]), n + 1),
        )
        log_weights = np.concatenate(
            [
                plan.branches.log_weights(rng, plan.trunk_sweeps, visited[own], asked[own])
                for own in np.split(owner, range(WALKERS, len(owner), WALKERS))
            ]
        )
        if plan.numerator is not None:
            branches, sweeps = plan.numerator
            log_prior = self.problem.log_terms(thetas.reshape(-1, thetas.shape[2]))[0]
            numerators = branches.log_weights(rng, sweeps, visited, asked)[:, :-1]
            log_known = np.where(wanted, log_prior.reshape(shape) + numerators, log_known)
            wanted &= np.isfinite(log_known)
        by_trial = np.split(log_weights[:, :-1], np.cumsum(n + 1)[:-1])
        sign, log_abs, status = np.stack([reciprocals(rows.T, law) for rows in by_trial], axis=1)
        status = np.where(wanted, status, np.where(log_known == -np.inf, 0, Status.NAN_DENSITY))
        log_abs = np.where(wanted, log_known + log_abs, -np.inf)
        estimates = Estimates(sign * wanted, log_abs, status.astype(int), n + 1)
        return weighted_record(thetas, log_proposal.reshape(shape), estimates) | {
            "log_z": np.array([log_mean_exp(rows, axis=0) for rows in by_trial]),
            "at_centre": log_weights[:, -1],
        }


def reciprocals(log_weights: np.ndarray, law: Stopping) -> np.ndarray:
    """The sign, log size and status of an estimate of 1/Z from each row of N + 1 log-weights."""
    faults = (np.isnan(log_weights), log_weights == np.inf, log_weights == -np.inf)
    codes = [Status.NAN_WEIGHT, Status.INFINITE_WEIGHT, Status.ZERO_WEIGHT]
    status = np.select([fault.any(axis=1) for fault in faults], codes)
    log_weights, count = np.where(status[:, None], 0, log_weights), log_weights.shape[1]
    first = log_weights[:, 0]
    if count == 1:
        return np.array([np.ones(len(first)), -first, status])
    width = 16 ** int(np.ceil(np.log2(count) / 4))  # few widths, so few programs
    padded = np.pad(log_weights - first[:, None], [(0, 0), (0, width - count)])
    sign, log_abs = np.asarray(_rbbce(padded, law, count - 1), float)
    return np.array([sign, log_abs - first, status])


@jax.jit
def _stopping_times(law: Stopping, seeds: jax.Array) -> jax.Array:
    return jax.vmap(law.sample)(seed_keys(seeds))


@jax.jit
def _rbbce(log_weights: jax.Array, law: Stopping, n: jax.Array) -> Signed:
    key = jax.random.key(0)  # RBBCE draws nothing
    return jax.lax.map(lambda row: averaged_rbbce(key, row, law, n=n), log_weights, batch_size=64)
