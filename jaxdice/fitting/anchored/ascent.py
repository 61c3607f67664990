"""Ascent of a large exponential family's likelihood, with gradients from chains that persist."""

import jax
import numpy as np
import optax

from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.fitting.anchored.warm_up import Located
from jaxdice.gradients.ascent import Ascent, Objective
from jaxdice.runs.journal import Journal

_BATCHES = 15


def ascend_with_chains(
    objective: Objective,
    runner: ChainRunner,
    found: Located,
    optimiser: optax.GradientTransformation,
    num_steps: int,
    journal: Journal,
) -> Ascent:
    """The chains lag behind the optimiser, so the last half of the work is done at its estimate,
    and a Newton step from there gives the answer."""
    rng, (centre, factor) = (
        np.random.default_rng(journal.seed),
        (found.spread.mean, found.spread.factor),
    )
    runner, sweeps = runner.near(centre), int(np.ceil(found.memory / 4))
    known_slope, update = jax.jit(jax.grad(objective.known_part)), jax.jit(optimiser.update)
    walkers = runner.at_data(WALKERS)

    def scores(point: np.ndarray, sweeps: int, legs: int) -> np.ndarray:
        nonlocal walkers
        thetas = np.tile(centre + factor @ point, (WALKERS, 1))
        walkers, _, summaries = runner.run(rng, walkers, thetas, sweeps, legs)
        return runner.scores(thetas, summaries) @ factor

    point, path = np.zeros(len(centre)), []
    state = optimiser.init(point)
    scores(point, 8 * sweeps, 1)
    for step in range(num_steps // 2):
        journal.progress("optimising", step, num_steps)
        gradient = scores(point, sweeps, 1).mean(axis=(0, 1)) - known_slope(point)
        updates, state = update(gradient, state, point)
        point = point + np.asarray(updates, float)
        path.append(point)
    point, legs = np.mean(path[len(path) // 2 :], axis=0), -(-num_steps // 2 // _BATCHES)
    scores(point, 8 * sweeps, 1)
    batches = []
    for batch in range(_BATCHES):
        journal.progress("optimising", num_steps * (1 + batch / _BATCHES) / 2, num_steps)
        batches.append(scores(point, sweeps, min(legs, 64)))
    trace = np.concatenate(batches, axis=1)
    information = np.cov(trace.reshape(-1, len(point)).T) - jax.hessian(objective.known_part)(point)
    gradients = trace.mean(axis=1) - known_slope(point)  # walkers are independent
    newton = np.linalg.lstsq(information, gradients.mean(axis=0))[0]
    if np.abs(newton).max() < 0.5:  # near enough for the log-likelihood to be quadratic
        point, gradients = point - newton, gradients - gradients.mean(axis=0)
    return Ascent(point, np.asarray(gradients, float), np.asarray(information, float))
