"""Posterior-predictive goodness of fit: the data beside data simulated from the posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import require_count
from jaxdice.fitting.problem import CHAINS, make_problem
from jaxdice.models.ergm.model import Ergm
from jaxdice.models.ising.model import Ising
from jaxdice.models.model import Model
from jaxdice.posterior.result import Posterior


class Comparison(NamedTuple):
    labels: list[str]
    observed: np.ndarray
    simulated: np.ndarray  # (simulations, labels)


def goodness_of_fit(
    model: Model, data: Any, posterior: Posterior, *, sweeps: int = 100, seed: int = 0
) -> dict[str, Comparison]:
    """For an ERGM, the distributions of degree, edgewise shared partners and geodesic distance.
    For an Ising model, how many sites have each number of agreeing neighbours.

    Each simulation is a chain of `sweeps` sweeps from the data, so this check is approximate.
    """
    require_count("sweeps", sweeps)
    if not isinstance(model, Ergm | Ising) or model.parameter_names() != posterior.names:
        raise InputError("Goodness of fit needs the ERGM or Ising model that gave this posterior.")
    problem, _ = make_problem(model, data, None, None)
    rng, observed = np.random.default_rng(seed), problem.target.data
    thetas = np.split(posterior.sample(2 * CHAINS, seed=seed), 2)
    simulated = [
        state for part in thetas for state in problem.simulate(rng, part, observed, sweeps)
    ]
    states = [np.asarray(observed), *simulated]
    measures = _network_measures(model) if isinstance(model, Ergm) else _lattice_measures(model)
    return {name: _tabulate(map(measure, states)) for name, measure in measures.items()}


def _network_measures(model: Ergm) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    size, directed = model.structure.num_nodes, model.structure.directed
    dyads = ~np.eye(size, dtype=bool) if directed else np.triu(np.ones((size, size), bool), 1)
    degrees: dict = {"degree": lambda y: y.sum(axis=1)}
    if directed:
        degrees = {"out-degree": degrees["degree"], "in-degree": lambda y: y.sum(axis=0)}
    return degrees | {
        "edgewise shared partners": lambda y: (y.astype(np.float32) @ y)[dyads & (y > 0)],
        "geodesic distance": lambda y: csgraph.shortest_path(y, unweighted=True)[dyads],
    }


def _lattice_measures(model: Ising) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    bonds = np.asarray(model.bonds)

    def agreeing(state: np.ndarray, spin: int) -> np.ndarray:
        ends = bonds[(state.ravel()[bonds] == spin).all(axis=1)]
        return np.bincount(ends.ravel(), minlength=state.size)[state.ravel() == spin]

    return {f"agreeing neighbours of {s:+d} sites": lambda x, s=s: agreeing(x, s) for s in (1, -1)}  # type: ignore[misc]


def _tabulate(samples: Any) -> Comparison:
    tallies = [dict(zip(*np.unique(values, return_counts=True), strict=True)) for values in samples]
    seen = {float(value) for tally in tallies for value in tally} or {0.0}
    finite = [int(value) for value in seen if np.isfinite(value)] or [1]
    values = [*range(min(finite), max(finite) + 1), *seen & {np.inf}]
    counts = np.array([[tally.get(value, 0) for value in values] for tally in tallies])
    return Comparison([f"{value:g}" for value in values], counts[0], counts[1:])
