"""A model with its data and prior, evaluated on many flat thetas at once, on all devices."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdice.annealing.schedule import Schedule
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, as_arrays, pytree, static
from jaxdice.core.sharding import map_rows, row_seeds, seed_keys
from jaxdice.core.stopping import Stopping
from jaxdice.models.model import Model, require_model
from jaxdice.samplers.exchange import log_exchange_ratio
from jaxdice.samplers.target import Target, unbiased_posterior

CHAINS = 64  # simulated at once


class Estimates(NamedTuple):
    sign: np.ndarray
    log_abs: np.ndarray
    status: np.ndarray
    num_samples: np.ndarray


@pytree
class Problem:
    target: Target
    unravel: Callable[[Any], PyTree] = static()
    names: tuple[str, ...] = static()
    sampler_options: tuple[tuple[str, Any], ...] = static(default=())

    @property
    def model(self) -> Model:
        return self.target.model

    @property
    def round_size(self) -> int:
        """Thetas in one unit of work. It is fixed, so that one compiled program serves the fit."""
        cost = self.model.sweep_cost()
        return 2048 if cost < 3e3 else 256 if cost < 3e5 else 64

    def using(self, model: Model, schedule: Schedule, batch_size: int, law: Stopping) -> "Problem":
        target = dataclasses.replace(
            self.target,
            model=model,
            sampler=model.sampler(schedule, **dict(self.sampler_options)),
            batch_size=batch_size,
            stopping=law,
        )
        return dataclasses.replace(self, target=target)

    def estimate(self, rng: np.random.Generator, thetas: np.ndarray) -> Estimates:
        """The target at up to `round_size` thetas."""
        size = self.round_size
        rows = np.arange(len(thetas)) * size // len(thetas)  # spread, so that devices share them
        wanted = np.isin(np.arange(size), rows)
        padded = thetas[np.cumsum(wanted) - 1]
        results = map_rows(_estimate, self, (row_seeds(rng, size), padded, wanted))
        sign, log_abs, status, num_samples = (values[rows] for values in results)
        return Estimates(sign.astype(float), log_abs.astype(float), status, num_samples)

    def log_terms(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior, and the unnormalised log density of the data."""
        return map_rows(_log_terms, self._bare(), thetas)

    def simulate(
        self, rng: np.random.Generator, thetas: np.ndarray, start: PyTree, sweeps: int
    ) -> PyTree:
        """A chain from `start` at each theta."""
        starts = jax.tree.map(lambda x: np.broadcast_to(x, (len(thetas), *np.shape(x))), start)
        rows = (row_seeds(rng, len(thetas)), thetas, starts)
        return map_rows(_simulate, (self._bare(), sweeps), rows)

    def exchange_ratios(
        self, thetas: np.ndarray, proposals: np.ndarray, states: PyTree
    ) -> np.ndarray:
        return map_rows(_exchange_ratios, self._bare(), (thetas, proposals, states))

    def data_fingerprint(self) -> str:
        leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(self.target.data)]
        return fingerprint(*(repr(leaf.shape).encode() + leaf.tobytes() for leaf in leaves))

    def _bare(self) -> "Bare":
        return Bare(self.model, self.target.data, self.target.prior, self.unravel)


@pytree
class Bare:
    """A problem without its sampler, so that tuning the sampler recompiles nothing else."""

    model: Model
    data: PyTree
    prior: Any
    unravel: Callable[[Any], PyTree] = static()


def make_problem(
    model: Model, data: PyTree, prior: Any, initial_theta: PyTree | None
) -> tuple[Problem, np.ndarray]:
    """The problem, and its starting point as a vector."""
    require_model(model)
    theta = model.initial_theta() if initial_theta is None else initial_theta
    theta = as_arrays(theta, float)
    flat, unravel = ravel_pytree(theta)
    names = model.parameter_names()
    if names is None or len(names) != flat.size:
        names = _names_from(theta)
    target = unbiased_posterior(model, data, prior=prior)
    if (shape := np.shape(jax.eval_shape(model.log_density, theta, target.data))) != ():
        raise InputError(f"log_density gives shape {shape} on the data. It must sum to a scalar.")
    try:
        jax.eval_shape(target.prior, theta)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The prior does not fit theta, which has {flat.size} entries "
            f"({', '.join(names[:20])}): {error}"
        ) from error
    return Problem(target, unravel, names), np.asarray(flat, float)


def fingerprint(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def _names_from(theta: PyTree) -> tuple[str, ...]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(theta):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem[:1].isalpha() else f"theta.{stem}".rstrip(".")
        names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(leaf.shape)]
    return tuple(names)


def _estimate(problem: Problem, rows: tuple) -> tuple:
    def one(key: jax.Array, theta: jax.Array, wanted: jax.Array) -> tuple:
        estimate, info = problem.target(key, problem.unravel(theta), where=wanted)
        return (*estimate, *info)

    return jax.vmap(one)(seed_keys(rows[0]), *rows[1:])


def _log_terms(bare: Bare, thetas: jax.Array) -> tuple:
    def one(theta: PyTree) -> tuple:
        return bare.prior(theta), bare.model.log_density(theta, bare.data)

    return jax.vmap(one)(jax.vmap(bare.unravel)(thetas))


def _simulate(shared: tuple[Bare, jax.Array], rows: tuple) -> PyTree:
    (bare, sweeps), (seeds, thetas, starts) = shared, rows
    return bare.model.simulate(seed_keys(seeds), jax.vmap(bare.unravel)(thetas), starts, sweeps)


def _exchange_ratios(bare: Bare, rows: tuple) -> jax.Array:
    def one(theta: jax.Array, proposal: jax.Array, state: PyTree) -> jax.Array:
        pair = (bare.unravel(theta), bare.unravel(proposal))
        return log_exchange_ratio(bare.model, bare.data, bare.prior, *pair, state)

    return jax.vmap(one)(*rows)
