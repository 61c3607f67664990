"""Trials: groups of thetas that share their weights.

A trial draws N, then N + 1 independent weights that each serve all its thetas, and applies RBBCE at
each theta. Its draws are therefore dependent, and errors are over trials.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdice.core.sharding import row_seeds, seed_keys
from jaxdice.core.signed import Signed, host_log_mean_exp
from jaxdice.core.status import Status
from jaxdice.core.stopping import Stopping, power_law
from jaxdice.estimators.rbbce import averaged_rbbce
from jaxdice.fitting.importance import gather_run, weighted_record
from jaxdice.fitting.problem import Estimates
from jaxdice.fitting.route import Run
from jaxdice.posterior.trials import TrialDraws
from jaxdice.posterior.verdict import MIN_EFFECTIVE_TRIALS
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Stage

TRIALS_IN_STEP = 16
MIN_TRIALS = 48
WANTED_EFFECTIVE_TRIALS = 1.4 * MIN_EFFECTIVE_TRIALS
WEIGHTS_PER_TRIAL = 2.15
_HOPELESS_TRIALS = 2000
_WANTED_R_HAT = 1.03
_MOST_FOR_R_HAT = 4  # times the sampling that was otherwise needed

# From thetas (rows, count, size) and which of them are wanted, to one log-weight for each.
Weigh = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


class Trials(NamedTuple):
    """Arrays are (trials, thetas, ...)."""

    thetas: np.ndarray
    log_known: np.ndarray  # of all but 1/Z
    log_proposal: np.ndarray

    def visited(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The thetas that need weights, and which are wanted. One more, the centre, serves the
        check on longer annealing."""
        wanted = np.isfinite(self.log_known)
        centres = np.broadcast_to(centre, (len(wanted), 1, len(centre)))
        visited = np.concatenate([np.where(wanted[..., None], self.thetas, centres), centres], 1)
        return visited, np.pad(wanted, [(0, 0), (0, 1)], constant_values=True)

    def record(self, rng: np.random.Generator, weigh: Weigh, centre: np.ndarray) -> dict:
        law, wanted = stopping_law(), np.isfinite(self.log_known)
        n = np.asarray(_stopping_times(law, row_seeds(rng, len(wanted))))
        visited, asked = self.visited(centre)
        owner = np.repeat(np.arange(len(wanted)), n + 1)
        log_weights = weigh(rng, visited[owner], asked[owner])
        by_trial = np.split(log_weights[:, :-1], np.cumsum(n + 1)[:-1])
        sign, log_abs, status = np.stack([reciprocals(rows.T, law) for rows in by_trial], axis=1)
        unwanted = np.where(self.log_known == -np.inf, 0, Status.NAN_DENSITY)
        status = np.where(wanted, status, unwanted).astype(int)
        log_abs = np.where(wanted, self.log_known + log_abs, -np.inf)
        estimates = Estimates(sign * wanted, log_abs, status, n + 1)
        return weighted_record(self.thetas, self.log_proposal, estimates) | {
            "log_z": np.array([host_log_mean_exp(rows, axis=0) for rows in by_trial]),
            "at_centre": log_weights[:, -1],
        }


def stopping_law() -> Stopping:
    """A lighter tail saves weights, but lets a rare long trial outweigh hundreds."""
    return power_law(2.0, first=0.7)


def run_trials(
    stage: Stage,
    step: Callable[[np.random.Generator], dict],
    as_draws: Callable[..., TrialDraws],
    ess: float,
    budget: Budget,
) -> Run:
    """Steps of this stage, until `ess` and enough effective trials are reached, or time is up."""
    journal, next_look = budget.journal, 1.0
    first, started = journal.count(stage), journal.elapsed
    journal.progress("sampling", 0, 1)
    while True:
        journal.step(stage, step)
        steps = journal.count(stage) - first
        has_time = (journal.elapsed - started) / steps < budget.left
        if steps < next_look and has_time:
            continue
        run, next_look = gather_run(journal, stage, first, started, as_draws), 1.1 * steps
        draws = run.draws
        assert isinstance(draws, TrialDraws)
        reached = np.nan_to_num([draws.ess(values) for values in np.moveaxis(draws.theta, -1, 0)])
        trials, effective = len(draws.sign), draws.effective_trials()
        done = min(reached.min() / ess, trials / MIN_TRIALS, effective / WANTED_EFFECTIVE_TRIALS)
        if 1 <= done < _MOST_FOR_R_HAT:  # short chains disagree by chance
            r_hats = [draws.r_hat(values) or 1 for values in np.moveaxis(draws.theta, -1, 0)]
            done = 0.9 if max(r_hats) > _WANTED_R_HAT else done
        journal.progress("sampling", min(done, 1), 1)
        if done >= 1 or not has_time or (trials > _HOPELESS_TRIALS and done < 0.2):
            return run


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
