"""The variance study that a config describes."""

from pathlib import Path

import jax
import numpy as np

from jaxdice.annealing.schedule import schedule
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import take
from jaxdice.models.ising.build import ising_lattice
from jaxdice.roulette.source import as_source
from jaxdice.studies import parts, schema
from jaxdice.studies.variance import Levels, Method


def build_methods(config: schema.VarianceStudy, folder: Path) -> dict[str, Method]:
    return {
        entry.label or entry.name: Method(*parts.build_estimator(entry, folder), entry.batch_size)
        for entry in config.estimators
    }


def build_levels(config: schema.VarianceStudy, folder: Path) -> Levels:
    section = config.weights
    levels = np.array(config.levels)
    if isinstance(section, schema.LognormalWeights):
        source, _ = as_source(lognormal, levels[0])
        return Levels(source, levels, 0 * levels, "sigma", config.levels)
    if isinstance(section, schema.Imported):
        function = parts.call_import(section, folder)
        if not callable(function):
            raise InputError(f"{section.path} must return a function of (key, level).")
        return Levels(as_source(function, levels[0])[0], levels, None, "level", config.levels)
    model = ising_lattice((section.shape[0], section.shape[1]))
    rng = np.random.default_rng(section.seed)
    shapes = (section.shape, len(model.bonds))
    params = tuple(np.multiply.outer(levels, rng.uniform(-1, 1, shape)) for shape in shapes)
    steps = schedule(section.annealing.sweeps, power=section.annealing.power)
    source = model.plain_sampler(steps) if section.annealing.plain else model.sampler(steps)
    log_z = np.array([model.exact_log_z(take(params, k)) for k in range(len(levels))])
    return Levels(source, params, log_z, "tau", config.levels)


def lognormal(key: jax.Array, sigma: jax.Array) -> jax.Array:
    """A log-weight whose Z is 1."""
    return sigma * jax.random.normal(key) - sigma**2 / 2
