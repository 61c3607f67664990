"""Find roughly where the posterior lies, with an ensemble of approximate exchange chains.

Nothing here enters the answer. It places the first proposal, and supplies the simulated states that
the bases are fitted to.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.fitting.problem import CHAINS, Problem
from jaxdice.gradients.pseudo_likelihood import logistic_fit
from jaxdice.models.model import Model
from jaxdice.runs.budget import Budget, predicted_seconds
from jaxdice.runs.journal import as_record, from_record
from jaxdice.samplers.proposal import Proposal

_SWEEPS = 10
_MAX_ROUNDS = 40
_ACCEPTANCE = 0.3


class WarmStart(NamedTuple):
    model: Model  # with fitted bases
    proposal: Proposal
    thetas: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Ensemble:
    thetas: np.ndarray
    spread: Proposal
    step_size: float


def warm_up(problem: Problem, start: np.ndarray, budget: Budget, *, is_given: bool) -> WarmStart:
    """`is_given` keeps `start`, in place of the pseudo-likelihood estimate."""
    journal, iterations = budget.journal, 10 + 3 * len(start)
    one_round = problem.model.sweep_cost() * CHAINS * _SWEEPS * iterations
    budget.require(predicted_seconds(2 * one_round), "the warm-up alone")

    journal.progress("warm-up", 0)
    first = journal.step(lambda rng: _first_ensemble(problem, start, is_given, rng))
    ensemble = _Ensemble(first["thetas"], Proposal(first["mean"], first["covariance"]), 1.0)
    for done in range(1, _MAX_ROUNDS + 1):
        record = journal.step(lambda rng, now=ensemble: _run_round(problem, now, iterations, rng))  # type: ignore[misc]
        spread = Proposal(record["mean"], record["covariance"])
        has_settled = done > 1 and spread.is_near(ensemble.spread)
        ensemble = _Ensemble(record["thetas"], spread, float(record["step_size"]))
        journal.progress("warm-up", done)
        if has_settled or 6 * journal.last_duration > budget.left:
            break

    def fit_bases(rng: np.random.Generator) -> dict:
        repeats = 4 if problem.round_size > 64 else 1
        batches = [
            problem.simulate(rng, ensemble.thetas, problem.target.data, 2 * _SWEEPS)
            for _ in range(repeats)
        ]
        thetas = jax.vmap(problem.unravel)(np.tile(ensemble.thetas, (repeats, 1)))
        states = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        return as_record(problem.model.adapt(thetas, states))

    model = from_record(journal.step(fit_bases), problem.model)
    return WarmStart(model, ensemble.spread, ensemble.thetas)


def _first_ensemble(
    problem: Problem, start: np.ndarray, is_given: bool, rng: np.random.Generator
) -> dict:
    centre, covariance = start, np.diag((0.03 * np.maximum(np.abs(start), 1)) ** 2)
    design = problem.model.conditional_design(problem.target.data)
    if design is not None and design[0].shape[1] == len(start):
        estimate, covariance = logistic_fit(*design, precision=0.1)
        centre = start if is_given else estimate
    spread = Proposal(centre, covariance)

    def candidates(attempt: int) -> np.ndarray:
        noise = rng.standard_normal((CHAINS, len(start))) @ spread.factor.T
        box = problem.target.prior.distribution
        if attempt and hasattr(box, "low"):
            return rng.uniform(box.low, box.high, noise.shape)
        # Ever wider and ever narrower, about the estimate and about the given start in turn.
        return (start if attempt % 2 else centre) + noise * (2.0, 2.0, 0.5, 0.5)[attempt % 4] ** (
            attempt // 4
        )

    for attempt in range(48):
        thetas = candidates(attempt)
        usable = thetas[np.isfinite(np.add(*problem.log_terms(thetas)))]
        if len(usable):
            thetas = usable[np.arange(CHAINS) % len(usable)]
            return {"thetas": thetas, "mean": thetas.mean(axis=0), "covariance": covariance}
    raise InputError(
        "The prior or the density of the data is zero or NaN everywhere near the start. Check "
        "that the data lies in the base's support, and pass an initial_theta inside the prior."
    )


def _run_round(
    problem: Problem, ensemble: _Ensemble, iterations: int, rng: np.random.Generator
) -> dict:
    thetas, step_size, visited = ensemble.thetas, ensemble.step_size, []
    factor = ensemble.spread.factor / np.sqrt(thetas.shape[1])
    for _ in range(iterations):
        proposals = thetas + step_size * rng.standard_normal(thetas.shape) @ factor.T
        inside = np.isfinite(np.add(*problem.log_terms(proposals)))
        proposals = np.where(inside[:, None], proposals, thetas)
        states = problem.simulate(rng, proposals, problem.target.data, _SWEEPS)
        log_ratios = problem.exchange_ratios(thetas, proposals, states)
        accepted = inside & (-rng.exponential(size=CHAINS) < log_ratios)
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
