"""Data with a missing part, whose likelihood is the Z of that part over the Z of the whole.

The numerator needs only an unbiased estimate, which each route supplies. Warm-ups and pilots want
it as a smooth function, so they get a stand-in: imputed states, reweighted to each theta. The
stand-in cancels from every draw's weight.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import expit

from jaxdice.annealing.chain import LEGS
from jaxdice.annealing.runner import WALKERS
from jaxdice.core.pytrees import PyTree
from jaxdice.fitting.problem import Problem
from jaxdice.fitting.runners import any_runner
from jaxdice.fitting.warm_up import first_ensemble
from jaxdice.posterior.result import Posterior
from jaxdice.roulette.source import log_mean_exp
from jaxdice.runs.journal import Journal, Stage
from jaxdice.samplers.likelihood import LogDensity
from jaxdice.samplers.proposal import Proposal

Found = TypeVar("Found")

_IMPUTING = Stage("imputing", 1)
_CHANCES = Stage("chances of the missing entries", 1)
_BURN_IN = 16  # legs
_MOST_ROUNDS = 10
_DRAWS_FOR_CHANCES = 512
_ROWS_FOR_CHANCES = 2e7


def settled(
    problem: Problem, journal: Journal, locate: Callable[[Problem], tuple[Found, Proposal]]
) -> tuple[Problem, Found]:
    """Locate the posterior, and impute again there, until it stays put."""
    if problem.hidden is None:
        return problem, locate(problem)[0]
    centre = journal.step(_IMPUTING, lambda rng: first_ensemble(problem, rng))["mean"]
    for _ in range(_MOST_ROUNDS):
        found, spread = locate(imputed_at(problem, centre, journal))
        centre, last = spread.mean, centre
        if np.mean(spread.whiten(last[None]) ** 2) < 1:
            break
    return imputed_at(problem, centre, journal), found


def imputed_at(problem: Problem, centre: np.ndarray, journal: Journal, sweeps: int = 4) -> Problem:
    """With a stand-in that is best near `centre`, for a model that is linear in theta."""
    if (hidden := problem.hidden) is None:
        return problem

    def compute(rng: np.random.Generator) -> dict:
        runner, thetas = any_runner(problem, hidden).near(centre), np.tile(centre, (WALKERS, 1))
        journey = runner.run(rng, runner.at_data(WALKERS), thetas, sweeps, LEGS)
        return {"statistics": runner.scores(thetas, journey.summaries[:, _BURN_IN:])}

    statistics = journal.step(_IMPUTING, compute)["statistics"].reshape(-1, len(centre))
    at_centre = problem.model.log_density_of(problem.data)(problem.unravel(centre))
    log_data: LogDensity = jax.tree_util.Partial(_stand_in, at_centre, centre, statistics)
    return dataclasses.replace(problem, log_data=log_data)


def _stand_in(
    at_centre: jax.Array, centre: jax.Array, statistics: jax.Array, theta: PyTree
) -> jax.Array:
    return at_centre + log_mean_exp((statistics * (ravel_pytree(theta)[0] - centre)).sum(axis=1))


def with_chances(posterior: Posterior, problem: Problem, journal: Journal) -> Posterior:
    """With each missing entry's posterior probability of being 1: the mean of its conditional
    probability, over draws of theta and a chain's imputation at each."""
    missing = problem.missing
    if missing is None or not missing.labels or not posterior.draws.weights().sum() > 0:
        return posterior
    wanted = min(_DRAWS_FOR_CHANCES, _ROWS_FOR_CHANCES / len(missing.labels))
    sweeps = int(8 * posterior.details.get("autocorrelation_sweeps", 0)) + 30

    def compute(rng: np.random.Generator) -> dict:
        batches = posterior.sample(
            WALKERS * int(np.ceil(wanted / WALKERS)), seed=int(rng.integers(2**31))
        )
        hidden = problem.hidden
        runner = None if hidden is None else any_runner(problem, hidden).near(posterior.mean)
        states, sums = [problem.data] * WALKERS, np.zeros((2, len(missing.labels)))
        for thetas in batches.reshape(-1, WALKERS, batches.shape[1]):
            if runner is not None:
                walkers = runner.run(rng, runner.at_data(WALKERS), thetas, sweeps).walkers
                states = runner.states(walkers)
            for state, theta in zip(states, thetas, strict=True):
                sums += expit(missing.log_odds(theta, state)) ** np.array([[1], [2]])
        mean, square = sums / len(batches)
        count = min(len(batches), np.nan_to_num(posterior.ess.min(), nan=1))
        return {"mean": mean, "mcse": np.sqrt(np.maximum(square - mean**2, 0) / count)}

    journal.progress("missing ties")
    record = journal.step(_CHANCES, compute)
    rows = zip(missing.labels, record["mean"].tolist(), record["mcse"].tolist(), strict=True)
    return posterior.with_details(
        missing_ties=[
            {"from": tail, "to": head, "probability": mean, "mcse": mcse}
            for (tail, head), mean, mcse in rows
        ]
    )
