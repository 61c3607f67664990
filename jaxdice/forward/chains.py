"""Simulated states. Each ends a chain of its own, whose burn-in is measured and checked."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.annealing.runner import FAR_SHARE, WALKERS, ChainRunner
from jaxdice.core.pytrees import PyTree, repeat, take
from jaxdice.draws.resample import effective_size, systematic
from jaxdice.draws.series import longest_time, transient
from jaxdice.forward.thetas import Thetas
from jaxdice.models.chains import ModelRunner
from jaxdice.models.model import Model
from jaxdice.roulette.source import one_state_each

_TIMES = 8  # autocorrelation times, in a burn-in and in the pilot that measures them
_FIRST_SWEEPS = 16
_MOST_SWEEPS = 8192
_MOST_WORK = 2e10  # of one pilot, in the nanoseconds of `Model.sweep_cost`
_TRUNK_SWEEPS = 100
_MOST_TRUNKS = 1024
_SIGNIFICANT = 5.0  # in standard errors
_ATTEMPTS = 3  # each with a burn-in twice as long


class Simulation(NamedTuple):
    states: list
    sweeps: int = 0  # of each chain. Exact draws need none
    autocorrelation_time: float = 0.0
    doubts: tuple[str, ...] = ()


def simulated(
    model: Model, thetas: Thetas, rng: np.random.Generator, start: PyTree, sweeps: int | None = None
) -> Simulation:
    """With no `start`, chains start from annealed states. Given `sweeps` are taken on trust."""
    if (exact := model.direct_draws(rng, thetas.values)) is not None:
        return Simulation(exact)
    centre = thetas.values.mean(axis=0)
    model = model.without_labels()
    like = _any_state(model, thetas.unravel(centre)) if start is None else start
    runner = model.chain_runner(like) or ModelRunner.of(model, like, centre, thetas.unravel, None)
    runner = runner.near(centre)
    if start is None:
        starts = _annealed(runner, centre, len(thetas.values), rng)
    else:
        starts = [runner.at_data(WALKERS)]
    if sweeps is not None:
        return Simulation(_run(runner, starts, thetas.values, sweeps, rng)[0], sweeps)

    sweeps, time, has_settled = measured_burn_in(runner, starts[0], centre, rng)
    for attempt in range(_ATTEMPTS):
        length = sweeps * 2**attempt
        states, changes = _run(runner, starts, thetas.values, length, rng)
        if not (is_drifting := _is_drifting(changes)) or not has_settled:
            break
    doubts = []
    if is_drifting or not has_settled:
        doubts.append(
            f"The chains had not settled after {length:,} sweeps, as when a model has several "
            "modes. The draws may depend on where they started."
        )
    shares = runner.far_phase(rng, thetas.values[:WALKERS], None, time)
    if shares is not None and shares.mean() > FAR_SHARE:
        doubts.append(
            "At these parameters the model has a far phase, most often a dense one, which its "
            "chains seldom reach. The draws may miss it."
        )
    return Simulation(states, length, time, tuple(doubts))


def _any_state(model: Model, theta: PyTree) -> PyTree:
    """Only its shape and type matter."""
    source = model.sampler(1)

    def draw(theta: PyTree) -> PyTree:
        keys = jax.random.split(jax.random.key(0), 1)
        strata = jnp.full((1, source.num_factors()), 0.5, jnp.float32)
        return one_state_each(source, keys, repeat(source.prepare(theta), 1), strata)[1]

    return take(jax.jit(draw)(theta), 0)


def _annealed(
    runner: ChainRunner, theta: np.ndarray, count: int, rng: np.random.Generator
) -> list[PyTree]:
    """Batches of walkers. Their weights share them among modes, unless only a few have any."""
    batches = int(np.clip(-(-count // WALKERS), 2, _MOST_TRUNKS // WALKERS))
    thetas = np.tile(theta, (WALKERS, 1))
    trunks = [runner.trunks(rng, thetas, _TRUNK_SWEEPS) for _ in range(batches)]
    log_weights = np.concatenate([weights for weights, _ in trunks])
    states = [state for _, walkers in trunks for state in runner.states(walkers)]
    weights = np.nan_to_num(np.exp(log_weights - log_weights.max()))
    if not effective_size(weights) > len(weights) / 10:
        weights = np.isfinite(log_weights) + 1e-300
    picks = rng.permutation(systematic(weights, len(states), rng))
    return [runner.at_states([states[k] for k in own]) for own in picks.reshape(-1, WALKERS)]


def measured_burn_in(
    runner: ChainRunner, walkers: PyTree, theta: np.ndarray, rng: np.random.Generator
) -> tuple[int, float, bool]:
    """Its sweeps, the autocorrelation time, and whether the pilot grew long enough to tell."""
    thetas = np.tile(theta, (WALKERS, 1))
    sweeps = _FIRST_SWEEPS
    while True:
        trace, _ = runner.trace(rng, walkers, thetas, sweeps)
        spacing = np.ceil(sweeps / trace.shape[1])
        time = float(spacing * longest_time(trace[:, trace.shape[1] // 4 :]))
        wanted = max(_TIMES * time, 3 * spacing * transient(trace), _FIRST_SWEEPS)
        if wanted <= sweeps:
            return int(np.ceil(wanted)), time, True
        longer = int(np.clip(1.3 * wanted, 1.5 * sweeps, 4 * sweeps))
        if longer > min(_MOST_SWEEPS, _MOST_WORK / (WALKERS * runner.sweep_cost)):
            return sweeps, time, False
        sweeps = longer


def _run(
    runner: ChainRunner, starts: list, thetas: np.ndarray, sweeps: int, rng: np.random.Generator
) -> tuple[list, np.ndarray]:
    """The last states, and how each one's scores changed in the second half of its chain."""
    states = []
    changes = []
    for walkers, batch in zip(itertools.cycle(starts), _batches(thetas)):
        journey = runner.run(rng, walkers, batch, -(-sweeps // 2), 2)
        halfway, end = (
            runner.scores(batch, take(journey.summaries, (slice(None), leg))) for leg in (0, 1)
        )
        states += runner.states(journey.walkers)
        changes.append(end - halfway)
    return states[: len(thetas)], np.concatenate(changes)


def _batches(thetas: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, len(thetas), WALKERS):
        yield np.resize(thetas[start : start + WALKERS], (WALKERS, thetas.shape[1]))


def _is_drifting(changes: np.ndarray) -> bool:
    errors = changes.std(axis=0) / np.sqrt(len(changes))
    return bool(np.any(np.abs(changes.mean(axis=0)) > _SIGNIFICANT * errors + 1e-9))
