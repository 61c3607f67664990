"""Locate a large model's posterior by Langevin steps, with gradients from chains that persist."""

import functools

import jax
import numpy as np

from jaxdice.annealing.chain import LEGS
from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.core.pytrees import PyTree, take
from jaxdice.draws.series import long_run_variance
from jaxdice.fitting.locate.located import Located, first_ensemble, locate_each
from jaxdice.fitting.problem import Problem, UnsuitableError
from jaxdice.fitting.stand_in.surface import Surface, inverse_root
from jaxdice.runs.budget import Budget, predicted_seconds
from jaxdice.runs.journal import Stage
from jaxdice.samplers.proposal import Proposal

_WARM_UP = Stage("Langevin warm-up", 1)
_PHASES = Stage("search for a far phase", 1)
_STEPS = 32
_STEP_SIZE = 0.2
_HEAT = 0.7  # the gradients' own noise supplies the rest
_MOST_ROUNDS = 12
_FIRST_TIME = 8.0  # autocorrelation times are in sweeps
_LONGEST_TIME = 500.0
_LEAST_TIMES = 5000  # in the pilot and the fewest trials
FAR_SHARE = 0.03  # of Z, on average over the posterior, that a far phase may hold
FAR_PHASE = (
    "The model has a far phase, most often a dense one: at the parameters that suit the data, "
    "states quite unlike the data take over."
)


class FarPhaseError(UnsuitableError):
    """The chains keep to one phase, and another holds much of Z."""


def by_langevin(problem: Problem, budget: Budget) -> Located:
    located, *others = locate_each(problem, lambda start: _settle(start, budget), budget.journal)
    if others:
        raise UnsuitableError(
            f"its posterior seems to have {1 + len(others)} modes, of which they would keep only "
            "one. Leave the route unset"
        )

    def search(rng: np.random.Generator) -> dict:
        runner = problem.runner.near(located.spread.mean)
        shares = runner.far_phase(rng, located.thetas, None, located.autocorrelation_time)
        return {"share": 0.0 if shares is None else shares.mean()}

    if budget.journal.step(_PHASES, search)["share"] > FAR_SHARE:
        raise FarPhaseError(f"{FAR_PHASE} {problem.model.phase_advice()}".removesuffix("."))
    return located


def _settle(problem: Problem, budget: Budget) -> Located:
    journal = budget.journal
    sweep_seconds = predicted_seconds(problem.runner.sweep_cost)
    budget.require(8 * WALKERS * _STEPS * sweep_seconds, "the warm-up")
    journal.progress("warm-up")
    first = journal.step(_WARM_UP, functools.partial(first_ensemble, problem))
    spread = Proposal(first["mean"], first["covariance"])
    located = Located(problem, [spread], first["thetas"][:WALKERS], _FIRST_TIME)
    extra_rounds = len(problem.start) ** 2 // 24  # a covariance needs more points as it grows
    settled: list[np.ndarray] = []
    for done in range(_MOST_ROUNDS + extra_rounds):
        record = journal.step(_WARM_UP, functools.partial(_run_round, located))
        time = float(record["memory"])
        if not np.isfinite(time):
            raise UnsuitableError("its density has no finite gradient near the posterior")
        has_settled = len(settled) > 1 or _spread([record["visited"]], spread).is_near(spread)
        settled = [*settled, record["visited"]] if has_settled else []
        spread = _spread(settled or [record["visited"]], spread)
        sweeps = WALKERS * (_STEPS / 3 + LEGS / 8) * located.autocorrelation_time
        pace = min(journal.last_duration / sweeps, sweep_seconds)
        located = Located(problem, [spread], record["thetas"], time)
        has_strayed = record["strayed"] > WALKERS
        if not has_strayed:  # or else the search for a far phase has more to say
            budget.require(pace * _LEAST_TIMES * time, "even the shortest trials")
        journal.progress("warm-up", done)
        if len(settled) > extra_rounds or (has_strayed and done > 1):
            break
        budget.require(journal.last_duration, "the rest of the warm-up")
    return located


def _spread(rounds: list[np.ndarray], last: Proposal) -> Proposal:
    points = np.concatenate(rounds)
    covariance = np.atleast_2d(np.cov(points.T))
    return Proposal(points.mean(axis=0), covariance + 1e-3 * last.covariance)


def _run_round(located: Located, rng: np.random.Generator) -> dict:
    problem = located.problem
    runner = problem.runner.near(located.spread.mean)
    known = Surface(problem.prior, problem.log_data, None, problem.unravel)
    thetas = located.thetas
    size = thetas.shape[1]
    sweeps = int(np.ceil(located.autocorrelation_time / 3))
    strayed = 0
    visited = []
    # At equilibrium, the posterior's spread and the chains' noise each add the information.
    scatter = 2 * np.linalg.inv(located.spread.covariance)
    walkers = runner.run(rng, runner.at_data(WALKERS), thetas, sweeps, exact=False).walkers
    for _ in range(_STEPS):
        journey = runner.run(rng, walkers, thetas, sweeps, exact=False)
        has_strayed = runner.has_strayed(journey.walkers)
        walkers = _restarted(runner, journey.walkers, has_strayed)
        strayed += has_strayed.sum()
        scores = runner.scores(thetas, take(journey.summaries, np.s_[:, 0]))
        gradients = known.slopes(thetas) - scores
        if not np.isfinite(gradients).all():
            return {"memory": np.nan}
        share = min(0.3, WALKERS / (8 * size))
        scatter = (1 - share) * scatter + share * np.atleast_2d(np.cov(gradients.T))
        factor = inverse_root(scatter / 2)
        pulls = _STEP_SIZE * gradients @ factor
        pulls /= np.maximum(np.linalg.norm(pulls, axis=1, keepdims=True) / np.sqrt(size), 1)
        kicks = np.sqrt(2 * _STEP_SIZE * _HEAT) * rng.standard_normal(thetas.shape)
        moved = thetas + (pulls + kicks) @ factor.T
        thetas = np.where(np.isfinite(problem.log_known(moved))[:, None], moved, thetas)
        visited.append(thetas)
    late = np.concatenate(visited[_STEPS // 4 :])
    time = _autocorrelation_time(runner, rng, late.mean(axis=0), located.autocorrelation_time)
    return {"thetas": thetas, "visited": late, "memory": time, "strayed": strayed}


def _restarted(runner: ChainRunner, walkers: PyTree, is_chosen: np.ndarray) -> PyTree:
    """With the chosen walkers back at the data."""
    if not is_chosen.any():
        return walkers
    both = jax.tree.map(lambda *parts: np.concatenate(parts), walkers, runner.at_data(1))
    return take(both, np.where(is_chosen, len(is_chosen), np.arange(len(is_chosen))))


def _autocorrelation_time(
    runner: ChainRunner, rng: np.random.Generator, theta: np.ndarray, last: float
) -> float:
    """The longest of any entry of the score."""
    count = WALKERS // 4
    sweeps = int(np.ceil(last / 2))
    thetas = np.tile(theta, (count, 1))
    journey = runner.run(rng, runner.at_data(count), thetas, sweeps, LEGS, exact=False)
    if runner.has_strayed(journey.walkers).any():
        return last
    kept = jax.tree.map(lambda x: np.concatenate(x[:, 8:]), journey.summaries)
    scores = runner.scores(np.tile(thetas, (LEGS - 8, 1)), kept)
    scores = scores[:, np.ptp(scores, axis=0) > 0]
    times = [long_run_variance(series.reshape(count, -1)) / series.var() for series in scores.T]
    time = float(np.clip(sweeps * max(times, default=1), 1, _LONGEST_TIME))
    return (time * last) ** 0.5 if last / 2 < time < 2 * last else time  # it is noisy
