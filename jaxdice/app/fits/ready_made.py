"""One call from a network, a lattice or a table of answers to its posterior."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdice.app.fits.call import Call
from jaxdice.core.errors import InputError, shown
from jaxdice.core.labels import as_labels, in_order, is_frame
from jaxdice.core.pytrees import with_nan_for_masked
from jaxdice.files.readers.decoding import PathLike
from jaxdice.fitting.options import DEFAULT_ESS, DEFAULT_SECONDS, FitOptions
from jaxdice.fitting.problem import make_problem
from jaxdice.models.absence import MISSING
from jaxdice.models.ising.build import ising_graph, ising_lattice
from jaxdice.models.ising.unobserved import outside_cells
from jaxdice.models.items.questionnaire import questionnaire
from jaxdice.models.items.responses import as_responses
from jaxdice.models.model import Model
from jaxdice.networks.building import ergm
from jaxdice.networks.data.stacks import as_stack
from jaxdice.networks.formulas.expansion import UserTerms
from jaxdice.results.posterior.result import Posterior


def fit_ergm(
    network: Any,
    formula: str,
    *,
    directed: bool | None = None,
    attributes: Mapping[str, Any] | None = None,
    tie_covariates: Mapping[str, Any] | None = None,
    missing: Any = None,
    fixed: Any = None,
    bipartite: str | None = None,
    offset: Any = None,
    terms: UserTerms | None = None,
    single_base: bool = False,
    panel: bool = False,
    absent: str | None = None,
    constraints: str | None = None,
    prior: Any = None,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
    route: str = "auto",
    max_memory_gb: float | None = None,
    progress: bool | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Posterior:
    """Fit a formula to a NetworkX graph, an adjacency matrix, a `Network`, or a list of those.

    The options are those of `as_network`, `ergm` and `fit`.

    Examples:
        >>> posterior = jaxdice.fit_ergm(jaxdice.florentine_business(), "edges")
        >>> posterior.mean.round(1), posterior.trustworthy
        (array([-2.]), True)
    """
    options = FitOptions(ess, max_seconds, route, method=method, max_memory_gb=max_memory_gb)
    call = Call(options, seed, progress, out, overwrite)
    network = as_stack(
        network,
        panel=panel,
        absent=absent,
        directed=directed,
        attributes=attributes,
        tie_covariates=tie_covariates,
        missing=missing,
        fixed=fixed,
        bipartite=bipartite,
    )
    model = ergm(
        network,
        formula,
        terms=terms,
        single_base=single_base,
        offset=offset,
        constraints=constraints,
    )
    details = {"formula": formula}
    if bounds := network.constraints if constraints is None else constraints:
        details["constraints"] = bounds
    return call.run(
        functools.partial(make_problem, model, network, prior),
        lambda posterior, _: posterior.with_details(*network.notes, **details),
        must_be_identified=True,
    )


def fit_ising(
    spins: Float[ArrayLike, "*sites"],
    *,
    mask: Any = None,
    absent: str | None = None,
    graph: Any = None,
    covariates: Mapping[str, Any] | None = None,
    prior: Any = None,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
    route: str = "auto",
    max_memory_gb: float | None = None,
    progress: bool | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Posterior:
    """Fit alpha, any covariate effects, and beta, to spins coded 0/1 or -1/+1.

    Args:
        spins: a grid or, with `graph`, a value for each node. A Series or a dict is matched to
            the nodes by label. NaN was not observed, and is summed over.
        mask: true where a cell of the grid is no part of the map. It is left out with its bonds.
        absent: "outside" if NaN marks such cells, and "missing" if it does not. By default,
            solid regions of NaN are asked about.

    Examples:
        >>> spins = [[1, 1, 0, 0], [1, 1, 0, 0], [1, 0, 0, 1]]
        >>> posterior = jaxdice.fit_ising(spins, prior=jaxdice.uniform(-0.5, 0.5), ess=200)
        >>> posterior.names, posterior.trustworthy
        (('alpha', 'beta'), True)
    """
    options = FitOptions(ess, max_seconds, route, method=method, max_memory_gb=max_memory_gb)
    call = Call(options, seed, progress, out, overwrite)
    covariates = {} if covariates is None else dict(covariates.items())
    notes: list[str] = []
    if graph is None:
        model, notes = _lattice_of(spins, mask, absent, covariates)
    elif mask is not None or absent not in (None, MISSING):
        raise InputError("Only a grid has cells outside it. Remove those nodes from the graph.")
    else:
        model = ising_graph(graph, covariates=covariates)
    return call.run(
        functools.partial(make_problem, model, spins, prior),
        lambda posterior, _: posterior.with_details(*notes),
        must_be_identified=True,
    )


def _lattice_of(
    spins: Any, mask: Any, absent: str | None, covariates: dict[str, Any]
) -> tuple[Model, list[str]]:
    try:
        values = with_nan_for_masked(spins)
    except (TypeError, ValueError):
        raise InputError(
            "spins must be a grid of numbers, or come with graph=. For a file, use "
            "jaxdice.read_lattice."
        ) from None

    def on_grid(grid: Any, what: str) -> Any:
        if not is_frame(spins) or not is_frame(grid):
            return grid
        grid = in_order(grid, as_labels(spins.index), what, "the rows of the spins")
        return in_order(grid.T, as_labels(spins.columns), what, "the columns of the spins").T

    if values.ndim != 2 or (mask is not None and np.shape(mask) != values.shape):
        raise InputError("spins must be a grid, with any mask of the same shape; or pass graph=.")
    covariates = {name: on_grid(grid, shown(name)) for name, grid in covariates.items()}
    masked = np.zeros(values.shape, bool)
    if mask is not None:
        masked = np.asarray(on_grid(mask, "the mask"), bool)
    outside, notes = outside_cells(np.isnan(values) & ~masked, absent, covariates.values())
    shape = (len(values), values.shape[1])
    return ising_lattice(shape, mask=masked | outside, covariates=covariates), notes


def fit_ising_network(
    responses: Any,
    *,
    ordinal: bool = False,
    levels: Any = None,
    ignore: Iterable[Any] = (),
    drop_incomplete: bool = False,
    missing_codes: Iterable[Any] | None = None,
    prior: Any = None,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
    route: str = "auto",
    max_memory_gb: float | None = None,
    progress: bool | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Posterior:
    """Fit thresholds to each item, and a coupling to each pair of items.

    With scores x from 0, p(x) ~ exp(sum t_{i,x_i} + sum b_ij x_i x_j), where t_{i,0} = 0. The
    parameters are the thresholds, item by item, and then the pairs (1, 2), (1, 3), ..., (2, 3), ...
    `details["pairs"]` holds each pair's interval and its Bayes factor against zero, and `plot()`
    draws the network. Missing answers are summed over.

    Args:
        responses: respondents by items: a DataFrame, a matrix, or a dict of columns. Binary
            answers are yes/no, TRUE/FALSE, 0/1, 1/2 or -1/1.
        ordinal: allow longer scales, of whole numbers or ordered categoricals.
        levels: a scale's answers in rising order, as `["never", "sometimes", "often"]`; a dict
            with a scale for some items; or a list of such scales and dicts.
        ignore: columns that are not items.
        drop_incomplete: leave out respondents with a missing answer.
        missing_codes: the values that stand for a missing answer. `[]` says that there is none.
        prior: by default logistic, with scale 6 c r_i for t_{i,c} and 3 / (r_i r_j)**0.25 for b_ij,
            where r is an item's highest score.

    Examples:
        >>> table = {"sad": [0, 0, 0, 1, 1, 1] * 20, "tired": [0, 0, 1, 0, 1, 1] * 20}
        >>> posterior = jaxdice.fit_ising_network(table)
        >>> posterior.names, posterior.details["pairs"][0]["bayes_factor"] > 10
        (('sad', 'tired', 'sad--tired'), True)
    """
    options = FitOptions(ess, max_seconds, route, method=method, max_memory_gb=max_memory_gb)
    call = Call(options, seed, progress, out, overwrite)
    answers = as_responses(
        responses,
        ordinal=ordinal,
        levels=levels,
        ignore=ignore,
        drop_incomplete=drop_incomplete,
        missing_codes=missing_codes,
    )
    model = questionnaire(answers, drops_incomplete=drop_incomplete)
    return call.run(functools.partial(make_problem, model, answers, prior, model.initial_theta()))
