"""Locate a large model's peak by Fisher scoring, with chains that start from the data.

Short chains come first, since they cannot run off to another phase (Hinton 2002). They grow until
they are many autocorrelation times long, which also measures that time and the burn-in.
"""

import dataclasses
import functools

import numpy as np

from jaxdice.annealing.runner import WALKERS
from jaxdice.draws.series import long_run_variance
from jaxdice.fitting.locate.located import Located, first_ensemble, locate_each
from jaxdice.fitting.locate.phases import require_one_phase
from jaxdice.fitting.problem import Problem, UnsuitableError
from jaxdice.fitting.scores import Chains
from jaxdice.fitting.stand_in.ridges import Ridges, of_design, of_information
from jaxdice.fitting.stand_in.surface import Surface, data_slopes, positive_inverse
from jaxdice.runs.budget import Budget, predicted_seconds
from jaxdice.runs.journal import Record, Stage
from jaxdice.samplers.proposal import Proposal

_SCORING = Stage("Fisher scoring", 1)
_MOST_STEPS = 60
_STEPS_AT_ONE_LENGTH = 5
_FIRST_SWEEPS = 4
_MOST_SWEEPS = 8192
_TIMES_IN_CHAIN = 8
_TIMES_IN_BURN_IN = 4
_LEAST_TIMES = 4000  # in the rest of a fit
_FIRST_REACH = 6.0  # of a step, in standard errors
_LENGTHS = np.append(0.7 ** np.arange(20), 0)


def by_scoring(problem: Problem, budget: Budget) -> Located:
    located, *others = locate_each(problem, lambda start: _climb(start, budget))
    if others:
        raise UnsuitableError(
            f"its posterior seems to have {1 + len(others)} modes, of which they would keep only "
            "one. Leave the route unset"
        )
    require_one_phase(located.chains[0], located.thetas)
    return located


def _climb(problem: Problem, budget: Budget) -> Located:
    journal = budget.journal
    sweep_seconds = predicted_seconds(problem.runner.sweep_cost)
    budget.require(_LEAST_TIMES * sweep_seconds / 2, "the warm-up")
    first = journal.step(_SCORING, functools.partial(first_ensemble, problem))
    theta = first["mean"] if problem.allows(first["mean"]) else first["thetas"][0]
    rng = np.random.default_rng(journal.seed)
    design = problem.design()
    has_design = design is not None and design[0].shape[1] == len(theta)
    pseudo = of_design(design, theta, rng) if design and has_design else None
    parts = [Chains(part, part.runner) for part in (problem, problem.of_missing_part) if part]
    sweeps = _FIRST_SWEEPS
    reach = _FIRST_REACH
    last_step = np.zeros(len(theta))
    repeats = 0
    for done in range(_MOST_STEPS):
        journal.progress("warm-up", done)
        record = journal.step(_SCORING, functools.partial(_measure, parts, pseudo, theta, sweeps))
        if not all(np.isfinite(record[key]).all() for key in ("slope", "information")):
            raise UnsuitableError("its density has no finite gradient near the posterior")
        step, covariance = _step(problem, theta, record, reach)
        precision = np.linalg.inv(covariance)
        is_onward = step @ precision @ last_step >= 0
        reach = 2 * reach if is_onward else _FIRST_REACH
        is_near = step @ precision @ step < 2 + len(theta) / 8
        time = record["times"].max()
        is_long = sweeps >= min(_TIMES_IN_CHAIN * time, _MOST_SWEEPS)
        repeats = 0 if is_onward and not is_near and is_long else repeats + 1
        has_settled = is_near or repeats >= _STEPS_AT_ONE_LENGTH
        if has_settled and is_long:
            break
        if has_settled:
            pace = min(journal.last_duration / (WALKERS * sweeps), sweep_seconds)
            budget.require(pace * _LEAST_TIMES * time, "even the shortest trials")
            sweeps = int(np.clip(1.4 * _TIMES_IN_CHAIN * time, 1.5 * sweeps, 4 * sweeps))
            repeats = 0
        last_step = step
        theta = theta + step
    measured = zip(parts, record["times"].tolist(), record["burn_ins"].tolist(), strict=True)
    chains = [
        dataclasses.replace(part, autocorrelation_time=time, burn_in=burn_in).near(theta)
        for part, time, burn_in in measured
    ]
    information = record["information"]
    start = of_design(design, theta, rng) if design and has_design else None
    ridges = (start or of_information(information, theta, rng)).matched(
        record["slope"], information
    )
    peak = theta + step
    return Located(problem, [Proposal(peak, covariance)], peak[None], tuple(chains), ridges)


def _measure(
    parts: list[Chains],
    pseudo: Ridges | None,
    theta: np.ndarray,
    sweeps: int,
    rng: np.random.Generator,
) -> dict:
    """The log-likelihood's slope and information, and the times of each part's chains."""
    thetas = np.tile(theta, (WALKERS, 1))
    traces: list[np.ndarray] = []
    imputed = None
    for part in reversed(parts):  # the whole starts from what the missing part imputes
        runner = part.runner.near(theta)
        walkers = runner.at_data(WALKERS) if imputed is None else runner.at_states(imputed)
        aimed = dataclasses.replace(part, runner=runner)
        trace, walkers = aimed.trace(rng, walkers, thetas, sweeps, exact=False)
        imputed = runner.states(walkers) if part is not parts[0] else None
        traces.insert(0, trace)
    late = [trace[:, trace.shape[1] // 4 :] for trace in traces]
    means = [trace.mean(axis=(0, 1)) for trace in late]
    # Across the walkers, since the drift that they share is no part of it.
    whole, *hidden = (
        np.tensordot(x - x.mean(axis=0), x, [(0, 1)] * 2) / x[1:, :, 0].size for x in late
    )
    guess = np.diag(np.diag(whole)) if pseudo is None else pseudo.curvature(theta)
    sampled = whole - sum(hidden)
    spacing = np.ceil(sweeps / traces[0].shape[1])
    directions = np.hstack([np.eye(len(theta)), positive_inverse(whole + guess)])
    times = [spacing * _autocorrelation_time(trace @ directions) for trace in late]
    count = WALKERS * max(0.75 * sweeps / times[0], 1)
    trust = count / (count + len(theta) + 4)
    burn_ins = [
        max(_TIMES_IN_BURN_IN * time, 2 * spacing * _transient(trace))
        for time, trace in zip(times, traces, strict=True)
    ]
    return {
        "slope": data_slopes(parts[0].problem, thetas)[0] - means[0] + sum(means[1:]),
        "information": trust * sampled + (1 - trust) * guess,
        "times": times,
        "burn_ins": np.ceil(burn_ins).astype(int),
    }


def _step(
    problem: Problem, theta: np.ndarray, record: Record, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's, as far as `reach` and the prior allow, and the covariance at the peak."""
    slope, curvature = Surface(problem.prior, None, None, problem.unravel).derivatives(theta)
    covariance = positive_inverse(record["information"] + curvature)
    gradient = slope + record["slope"]
    step = covariance @ gradient
    steps = _LENGTHS[:, None] * step * min(1, reach / np.sqrt(step @ gradient + 1e-300))
    return steps[np.isfinite(problem.log_known(theta + steps)).argmax()], covariance


def _autocorrelation_time(trace: np.ndarray) -> float:
    """In legs: the longest of any series that varies in most walkers. That of a rare count is
    chance."""
    is_common = (np.ptp(trace, axis=1) > 0).mean(axis=0) > 0.5
    each = np.moveaxis(trace[..., is_common], -1, 0)
    return max([long_run_variance(series) / series.var() for series in each], default=1.0)


def _transient(trace: np.ndarray) -> int:
    """The legs until the walkers' mean stays within one sd of where it ends."""
    late = trace[:, trace.shape[1] // 2 :]
    gaps = np.abs(trace.mean(axis=0) - late.mean(axis=(0, 1)))
    is_off = (gaps > late.std(axis=(0, 1))) & (np.ptp(late, axis=1) > 0).all(axis=0)
    return int(np.flatnonzero(np.append(True, is_off.any(axis=1))).max())
