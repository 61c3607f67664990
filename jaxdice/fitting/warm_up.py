"""Find roughly where the posterior lies, with an ensemble of approximate exchange chains.

Nothing here enters the answer. It places the first proposal, and supplies the simulated states that
the bases are fitted to.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.logistic import logistic_fit
from jaxdice.fitting.modes import locate_each
from jaxdice.fitting.problem import CHAINS, Problem
from jaxdice.models.model import Model
from jaxdice.runs.budget import Budget, predicted_seconds
from jaxdice.runs.journal import Journal, Stage, as_record, from_record
from jaxdice.samplers.proposal import Mixture, Proposal, even_mixture
from jaxdice.samplers.target import Target

_WARM_UP = Stage("warm-up", 1)
_BASES = Stage("bases", 1)
_SWEEPS = 10
_MAX_ROUNDS = 40
_ACCEPTANCE = 0.3


class WarmStart(NamedTuple):
    proposal: Mixture
    thetas: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Ensemble:
    thetas: np.ndarray
    spread: Proposal
    step_size: float


def warm_up(problem: Problem, budget: Budget, *, exact: Target | None = None) -> WarmStart:
    """With an `exact` target, the chains are plain Metropolis chains."""
    modes = locate_each(problem, lambda own: _settle(own, budget, exact))
    thetas = np.stack([thetas for thetas, _ in modes], axis=1).reshape(-1, len(problem.start))
    return WarmStart(even_mixture([spread for _, spread in modes]), thetas[:CHAINS])


def _settle(problem: Problem, budget: Budget, exact: Target | None) -> tuple[np.ndarray, Proposal]:
    journal, iterations = budget.journal, 10 + 3 * len(problem.start)
    if exact is None:
        one_round = problem.model.sweep_cost() * CHAINS * _SWEEPS * iterations
        budget.require(predicted_seconds(2 * one_round), "the warm-up alone")

    def log_ratios(rng: np.random.Generator, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if exact is not None:
            after, before = (problem.estimate(exact, rng, at, CHAINS).log_abs for at in (new, old))
            return after - before
        states = problem.simulate(rng, new, problem.data, _SWEEPS)
        after, before = (
            problem.log_known(at) - problem.log_densities(at, states) for at in (new, old)
        )
        return after - before

    journal.progress("warm-up")
    first = journal.step(_WARM_UP, functools.partial(first_ensemble, problem))
    ensemble = _Ensemble(first["thetas"], Proposal(first["mean"], first["covariance"]), 1.0)
    for done in range(1, _MAX_ROUNDS + 1):
        compute = functools.partial(_run_round, problem, log_ratios, ensemble, iterations)
        record = journal.step(_WARM_UP, compute)
        spread = Proposal(record["mean"], record["covariance"])
        has_settled = done > 1 and spread.is_near(ensemble.spread)
        ensemble = _Ensemble(record["thetas"], spread, float(record["step_size"]))
        journal.progress("warm-up", done)
        if has_settled:
            break
        budget.require(journal.last_duration * (done > 1), "the rest of the warm-up")
    return ensemble.thetas, ensemble.spread


def fit_bases(problem: Problem, thetas: np.ndarray, journal: Journal) -> Model:
    def compute(rng: np.random.Generator) -> dict:
        repeats = 4 if problem.round_size > 64 else 1
        batches = [problem.simulate(rng, thetas, problem.data, 2 * _SWEEPS) for _ in range(repeats)]
        trees = jax.vmap(problem.unravel)(np.tile(thetas, (repeats, 1)))
        states = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        return as_record(problem.model.adapt(trees, states))

    return from_record(journal.step(_BASES, compute), problem.model)


def first_ensemble(problem: Problem, rng: np.random.Generator) -> dict:
    """Thetas about the given start, or else about the pseudo-likelihood estimate."""
    start = problem.start
    centre, covariance = start, np.diag((0.03 * np.maximum(np.abs(start), 1)) ** 2)
    design = problem.design()
    if design is not None and design[0].shape[1] == len(start):
        estimate, covariance = logistic_fit(*design, precision=0.1)
        centre = start if problem.is_start_given else estimate
    spread = Proposal(centre, covariance)

    def candidates(attempt: int) -> np.ndarray:
        noise = rng.standard_normal((CHAINS, len(start))) @ spread.factor.T
        box = problem.prior.distribution
        if attempt and hasattr(box, "low"):
            return rng.uniform(box.low, box.high, noise.shape)
        # Ever wider and ever narrower, about the estimate and about the given start in turn.
        return (start if attempt % 2 else centre) + noise * (2.0, 2.0, 0.5, 0.5)[attempt % 4] ** (
            attempt // 4
        )

    for attempt in range(48):
        thetas = candidates(attempt)
        usable = thetas[np.isfinite(problem.log_known(thetas))]
        if len(usable):
            thetas = usable[np.arange(CHAINS) % len(usable)]
            return {"thetas": thetas, "mean": thetas.mean(axis=0), "covariance": covariance}
    raise InputError(
        "The prior or the density of the data is zero or NaN everywhere near the start. Check "
        "that the data lies in the base's support, and pass an initial_theta inside the prior."
    )


def _run_round(
    problem: Problem,
    log_ratios: Callable,
    ensemble: _Ensemble,
    iterations: int,
    rng: np.random.Generator,
) -> dict:
    thetas, step_size, visited = ensemble.thetas, ensemble.step_size, []
    factor = ensemble.spread.factor / np.sqrt(thetas.shape[1])
    for _ in range(iterations):
        proposals = thetas + step_size * rng.standard_normal(thetas.shape) @ factor.T
        inside = np.isfinite(problem.log_known(proposals))
        proposals = np.where(inside[:, None], proposals, thetas)
        accepted = inside & (-rng.exponential(size=CHAINS) < log_ratios(rng, thetas, proposals))
        thetas = np.where(accepted[:, None], proposals, thetas)
        step_size = min(step_size * np.exp(1.5 * (accepted.mean() - _ACCEPTANCE)), 10.0)
        visited.append(thetas)

    # Chains that were left far behind would swamp the covariance, so they rejoin the others.
    late = np.stack(visited[iterations // 2 :])
    offsets = np.abs(thetas - np.median(thetas, axis=0))
    strayed = np.any(offsets > 12 * np.median(offsets, axis=0) + 1e-12, axis=1)
    if 0 < strayed.sum() < CHAINS / 2:
        late[:, strayed] = late[:, rng.choice(np.flatnonzero(~strayed), strayed.sum())]
    pooled = late.reshape(-1, thetas.shape[1])
    own = np.atleast_2d(np.cov(pooled.T))
    covariance = (
        own + 0.02 * np.diag(np.diag(own)) * len(own) / CHAINS + 1e-6 * ensemble.spread.covariance
    )
    return {
        "thetas": late[-1],
        "mean": pooled.mean(axis=0),
        "covariance": covariance,
        "step_size": np.clip(step_size, 0.5, 3),
    }
