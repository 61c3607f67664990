"""The error and cost of estimators of 1/Z, as their weights get noisier."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdice.annealing.schedule import schedule
from jaxdice.core.errors import InputError, RefusalError
from jaxdice.core.pytrees import PyTree, take
from jaxdice.core.sharding import map_rows, row_seeds, seed_keys
from jaxdice.estimators.averages import biased
from jaxdice.estimators.taylor import Taylor
from jaxdice.models.ising.build import ising_lattice
from jaxdice.posterior.verdict import count_statuses, failed_estimates
from jaxdice.roulette.reciprocal import reciprocal_z
from jaxdice.roulette.source import WeightSource, as_source
from jaxdice.runs.journal import Journal
from jaxdice.studies import parts, schema

_ROWS = 8  # in one step, to share among devices
_TRIALS_IN_ROW = 125
_PILOT_WEIGHTS = 10  # for the Taylor estimator's centre, in each row


class Weights(NamedTuple):
    sampler: WeightSource
    params: PyTree  # with a first axis of levels
    log_z: np.ndarray | None
    level_name: str


def build_weights(config: schema.VarianceStudy, folder: Path) -> Weights:
    section, levels = config.weights, np.array(config.levels)
    for entry in config.estimators:
        parts.build_estimator(entry)
    if isinstance(section, schema.LognormalWeights):
        return Weights(as_source(lognormal, levels[0])[0], levels, 0 * levels, "sigma")
    if isinstance(section, schema.Imported):
        function = parts.call_import(section, folder)
        if not callable(function):
            raise InputError(f"{section.path} must return a sampler: a function of (key, level).")
        return Weights(as_source(function, levels[0])[0], levels, None, "level")
    model = ising_lattice((section.shape[0], section.shape[1]))
    rng = np.random.default_rng(section.seed)
    shapes = (section.shape, len(model.bonds))
    params = tuple(np.multiply.outer(levels, rng.uniform(-1, 1, shape)) for shape in shapes)
    steps = schedule(section.annealing.sweeps, power=section.annealing.power)
    sampler = model.sampler(steps, **parts.sampler_options(model, section.annealing))
    log_z = np.array([model.exact_log_z(take(params, k)) for k in range(len(levels))])
    return Weights(sampler, params, log_z, "tau")


def run_study(config: schema.VarianceStudy, weights: Weights, journal: Journal) -> dict[str, Any]:
    """The summary, whose table has a row for each estimator and level."""
    is_cheap = isinstance(config.weights, schema.LognormalWeights)
    per_row = min(-(-config.num_trials // _ROWS), _TRIALS_IN_ROW * (10 if is_cheap else 1))
    starts, rows = range(0, config.num_trials, _ROWS * per_row), []
    for number, entry in enumerate(config.estimators):
        method = (weights.sampler, weights.params, *parts.build_estimator(entry), entry.batch_size)
        totals = []
        for done, start in enumerate(starts):
            journal.progress(
                "trials", number * len(starts) + done, len(config.estimators) * len(starts)
            )
            compute = functools.partial(_block, method, per_row, config.num_trials - start)
            totals.append(journal.step(compute)["totals"])
        for index, level in enumerate(config.levels):
            log_z = None if weights.log_z is None else weights.log_z[index]
            figures = _figures(np.array(totals)[:, index], log_z, entry.name == "biased")
            rows.append(
                {"estimator": entry.label or entry.name, weights.level_name: level, **figures}
            )
    return {
        "kind": "variance",
        "level_name": weights.level_name,
        "seconds": journal.elapsed,
        "table": rows,
    }


def lognormal(key: jax.Array, sigma: jax.Array) -> jax.Array:
    """A log-weight whose Z is 1."""
    return sigma * jax.random.normal(key) - sigma**2 / 2


def _block(method: tuple, per_row: int, remaining: int, rng: np.random.Generator) -> dict:
    """Per level: a scale, and the sums that the figures need. Memory does not grow with trials."""
    results = map_rows(_row_runner(per_row), method, row_seeds(rng, _ROWS))
    sign, log_abs, status, cost = (
        np.moveaxis(values, 1, 0).reshape(values.shape[1], -1)[:, :remaining] for values in results
    )
    if failures := failed_estimates(count_statuses(status)):
        raise RefusalError(failures[0])
    scale = log_abs.max(axis=1).astype(float)
    values = sign * np.exp(log_abs - scale[:, None])
    mean = values.mean(axis=1)
    sums = [((values - mean[:, None]) ** 2).sum(axis=1), (sign > 0).sum(axis=1), cost.sum(axis=1)]
    return {"totals": np.column_stack([scale, np.full(len(mean), sign.shape[1]), mean, *sums])}


@functools.cache
def _row_runner(num_trials: int) -> Callable:
    def run(method: tuple, seeds: jax.Array) -> tuple:
        sampler, params, estimator, law, batch_size = method

        def at_level(key: jax.Array, theta: PyTree) -> tuple:
            draw = functools.partial(
                reciprocal_z, sampler=sampler, params=theta, batch_size=batch_size
            )
            chosen, pilot_cost = estimator, 0.0
            if isinstance(estimator, Taylor):
                pilot_key, key = jax.random.split(key)
                pilot, _ = draw(pilot_key, estimator=biased, num_trials=_PILOT_WEIGHTS)
                chosen = estimator.with_options(log_centre=estimator.centre(-pilot.log_abs))
                pilot_cost = _PILOT_WEIGHTS * batch_size / num_trials
            estimates, info = draw(key, estimator=chosen, stopping=law, num_trials=num_trials)
            return (*estimates, info.status, info.num_samples + pilot_cost)

        def row(key: jax.Array) -> tuple:
            return jax.vmap(at_level)(
                jax.random.split(key, len(jax.tree.leaves(params)[0])), params
            )

        return jax.vmap(row)(seed_keys(seeds))

    return run


def _figures(totals: np.ndarray, log_z: float | None, is_biased: bool) -> dict[str, float | None]:
    scales, counts, means, squares, positives, costs = totals.T
    count, factors = counts.sum(), np.exp(scales - scales.max())
    mean = (counts * means * factors).sum() / count
    variance = (squares * factors**2 + counts * (means * factors - mean) ** 2).sum() / (count - 1)
    truth = mean if log_z is None else np.exp(-log_z - scales.max())
    # As in the paper, the biased estimator is charged for its spread alone.
    error = variance**0.5 / mean if is_biased else np.hypot(variance**0.5, mean - truth) / truth
    return {
        "mean_times_z": None if log_z is None else float(mean / truth),
        "relative_se": float(np.sqrt(variance / count) / abs(truth)),
        "relative_rmse": float(abs(error)),
        "positive_fraction": float(positives.sum() / count),
        "samples_per_trial": float(costs.sum() / count),
        "variance_times_cost": float(variance / truth**2 * costs.sum() / count),
    }
