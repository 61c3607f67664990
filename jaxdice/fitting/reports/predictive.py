"""Posterior-predictive goodness of fit: the data beside data simulated from the posterior."""

from typing import Any, NamedTuple

import numpy as np

from jaxdice.annealing.runner import WALKERS
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import require_count
from jaxdice.fitting.problem import BATCH, Problem, make_problem
from jaxdice.models.model import Model, require_model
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

    Each simulation is a chain of `sweeps` sweeps from the data, so this check is approximate. On
    a sparse network a sweep is about two proposals for each tie. Dyads that are missing from the
    data are emptied in the simulations too.

    Examples:
        >>> network = jaxdice.florentine_business()
        >>> posterior = jaxdice.fit_ergm(network, "edges")
        >>> checks = jaxdice.goodness_of_fit(jaxdice.ergm(network, "edges"), network, posterior)
        >>> checks["degree"].observed[:3].tolist()
        [5, 3, 2]
    """
    require_count("sweeps", sweeps)
    require_model(model)
    if not model.fit_measures() or model.parameter_names() != posterior.names:
        raise InputError("Goodness of fit needs the ERGM or Ising model that gave this posterior.")
    return compare_with_simulations(make_problem(model, data), posterior, sweeps, seed)


def compare_with_simulations(
    problem: Problem, posterior: Posterior, sweeps: int, seed: int = 0
) -> dict[str, Comparison]:
    rng = np.random.default_rng(seed)
    measures = problem.model.fit_measures()
    states = [np.asarray(problem.data)]
    thetas = posterior.sample(2 * BATCH, seed=seed)
    if not problem.has_faster_chains:
        states += list(problem.simulate(rng, thetas, problem.data, sweeps))
    else:
        runner = problem.runner.near(posterior.mean)
        for part in np.split(thetas, len(thetas) // WALKERS):
            states += runner.states(runner.run(rng, runner.at_data(WALKERS), part, sweeps).walkers)
    if problem.missing is not None:  # like for like
        states = list(map(problem.missing.as_observed, states))
    return {name: _tabulate(list(map(measure, states))) for name, measure in measures.items()}


def _tabulate(tallies: list[np.ndarray]) -> Comparison:
    """Over the range of values that occur."""
    counts = np.zeros((len(tallies), max(3, *map(len, tallies))), int)
    for row, tally in zip(counts, tallies, strict=True):
        row[: len(tally) - 1] = tally[:-1]
        row[-1] = tally[-1]
    has_infinity = counts[:, -1].any()
    seen = np.flatnonzero(counts[:, :-1].any(axis=0)).tolist() or [int(has_infinity)]
    columns = [*range(seen[0], seen[-1] + 1), *[-1] * int(has_infinity)]
    labels = ["inf" if column < 0 else str(column) for column in columns]
    return Comparison(labels, counts[0, columns], counts[1:, columns])
