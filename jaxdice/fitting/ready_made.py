"""One call from a network or a lattice to its posterior."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import with_nan_for_masked
from jaxdice.fitting.driver import DEFAULT_ESS, DEFAULT_SECONDS, FitOptions, checked_seed, run_fit
from jaxdice.fitting.identification import check_identified
from jaxdice.fitting.problem import fingerprint
from jaxdice.models.ergm.catalogue import UserTerms
from jaxdice.models.ergm.model import ergm
from jaxdice.models.ergm.network import Network, as_network
from jaxdice.models.ising.build import ising_graph, ising_lattice
from jaxdice.models.model import Model
from jaxdice.posterior.result import Posterior
from jaxdice.runs.journal import Journal


def fit_ergm(
    network: Any,
    formula: str,
    *,
    directed: bool | None = None,
    attributes: Mapping[str, Any] | None = None,
    tie_covariates: Mapping[str, Any] | None = None,
    terms: UserTerms | None = None,
    single_base: bool = False,
    prior: Any = None,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
) -> Posterior:
    """Fit a formula to a NetworkX graph, an adjacency matrix or a `Network`.

    The options are those of `as_network`, `ergm` and `fit`.
    """
    options = FitOptions(prior, None, ess, max_seconds, method)
    network = as_network(
        network, directed=directed, attributes=attributes, tie_covariates=tie_covariates
    )
    model = ergm(network, formula, terms=terms, single_base=single_base)
    posterior = fit_checked(model, network, options, Journal(checked_seed(seed)), _warn)
    return posterior.with_details(formula=formula)


def fit_ising(
    spins: Any,
    *,
    mask: Any = None,
    graph: Any = None,
    covariates: Mapping[str, Any] | None = None,
    prior: Any = None,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
) -> Posterior:
    """Fit alpha, any covariate effects, and beta, to spins coded 0/1 or -1/+1.

    Args:
        spins: a grid, in which NaN marks a masked cell; with `graph`, a vector in node order.
        mask: true where a cell of the grid is left out.
    """
    options = FitOptions(prior, None, ess, max_seconds, method)
    try:
        values = with_nan_for_masked(spins)
    except (TypeError, ValueError):
        raise InputError("spins must be an array. For a file, use jaxdice.read_lattice.") from None
    if graph is not None:
        if mask is not None:
            raise InputError("A mask is for a grid. Remove those nodes from the graph instead.")
        model = ising_graph(graph, covariates=covariates)
    elif values.ndim != 2 or (mask is not None and np.shape(mask) != values.shape):
        raise InputError("spins must be a grid, with any mask of the same shape; or pass graph=.")
    else:
        left_out = np.isnan(values) | (False if mask is None else np.asarray(mask, bool))
        model = ising_lattice((len(values), values.shape[1]), mask=left_out, covariates=covariates)
    return fit_checked(model, values, options, Journal(checked_seed(seed)), _warn)


def fit_checked(
    model: Model, data: Any, options: FitOptions, journal: Journal, warn: Callable[[str], None]
) -> Posterior:
    """`run_fit`, after checking that the model is identified. Warnings come first, and are kept."""
    concerns = check_identified(model, np.asarray(model.as_state(data)))
    for concern in concerns:
        warn(concern)
    posterior = run_fit(model, data, options, journal).with_details(*concerns)
    if isinstance(data, Network):
        return posterior.with_details(*data.notes, data_fingerprint=_network_fingerprint(data))
    return posterior


def _network_fingerprint(network: Network) -> str:
    """The same for the same ties among the same nodes, in whatever order they were listed."""
    connected = np.flatnonzero(network.adjacency.any(axis=0) | network.adjacency.any(axis=1))
    order = sorted(connected, key=lambda node: network.labels[node])
    ties = network.adjacency[np.ix_(order, order)]
    return fingerprint(ties.tobytes(), repr((network.num_nodes, network.directed)).encode())


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
