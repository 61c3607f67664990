"""Dyad-independent terms. Each is a matrix, and its statistic is the sum of that over the ties."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.models.ergm.network import Network


class Covariate(NamedTuple):
    name: str
    values: np.ndarray  # broadcasts to (nodes, nodes)


Covariates = Iterator[Covariate]


def edges(network: Network) -> Covariates:
    yield Covariate("edges", np.ones((1, 1)))


def nodecov(network: Network, attr: Any) -> Covariates:
    values = _numbers(network, attr)
    yield Covariate(f"nodecov.{attr}", values[:, None] + values)


def nodeicov(network: Network, attr: Any) -> Covariates:
    yield Covariate(f"nodeicov.{attr}", _numbers(network, attr)[None, :])


def nodeocov(network: Network, attr: Any) -> Covariates:
    yield Covariate(f"nodeocov.{attr}", _numbers(network, attr)[:, None])


def absdiff(network: Network, attr: Any, pow: Any = 1) -> Covariates:
    if isinstance(pow, bool) or not isinstance(pow, int | float) or not 0 < pow <= 10:
        raise InputError("pow must be a number above 0, and at most 10.")
    values = _numbers(network, attr)
    name = f"absdiff.{attr}" if pow == 1 else f"absdiff{pow:g}.{attr}"
    yield Covariate(name, np.abs(values[:, None] - values) ** pow)


def nodefactor(network: Network, attr: Any, levels: Any = -1) -> Covariates:
    for level, has_it in _levels(network, attr, levels):
        yield Covariate(f"nodefactor.{attr}.{level}", has_it[:, None] + 1.0 * has_it)


def nodematch(network: Network, attr: Any, diff: Any = False, levels: Any = True) -> Covariates:
    if not isinstance(diff, bool):
        raise InputError("diff must be TRUE or FALSE.")
    chosen = _levels(network, attr, levels)
    if diff:
        for level, has_it in chosen:
            yield Covariate(f"nodematch.{attr}.{level}", has_it[:, None] & has_it)
    else:
        group = np.sum([has_it * (number + 1) for number, (_, has_it) in enumerate(chosen)], axis=0)
        yield Covariate(f"nodematch.{attr}", (group[:, None] == group) & (group > 0))


def edgecov(network: Network, x: Any) -> Covariates:
    if x not in network.tie_covariates:
        raise InputError(
            f"There is no tie covariate {shown(x)}. Supply it with tie_covariates=. "
            f"{suggestion(str(x), network.tie_covariates)}"
        )
    values = np.array(network.tie_covariates[x])
    if values.shape != network.adjacency.shape or values.dtype.kind not in "biuf":
        raise InputError(f"{shown(x)} must be a matrix of numbers, {network.adjacency.shape}.")
    np.fill_diagonal(values, 0)
    for faults, problem in (
        (~np.isfinite(values), "is missing. Fill it in."),
        ((values != values.T) & (not network.directed), "is asymmetric, unlike the network."),
    ):
        for i, j in np.argwhere(faults)[:1]:
            nodes = f"{shown(network.labels[i])} and {shown(network.labels[j])}"
            raise InputError(f"The value of {shown(x)} for {nodes} {problem}")
    yield Covariate(f"edgecov.{x}", values)


def _attribute(network: Network, attr: Any) -> list:
    alike = [name for name in network.attributes if name.casefold() == str(attr).casefold()]
    if attr not in network.attributes and len(alike) != 1:
        advice = suggestion(str(attr), network.attributes)
        source = "" if network.attributes else " Supply a node table with nodes=."
        raise InputError(f"The nodes have no attribute {shown(attr)}. {advice}{source}")
    column = network.attributes[attr if attr in network.attributes else alike[0]]
    values = [value.item() if isinstance(value, np.generic) else value for value in column]
    for label, value in zip(network.labels, values, strict=True):
        if (
            value is None
            or str(value) == "<NA>"
            or (isinstance(value, float) and math.isnan(value))
        ):
            raise InputError(
                f"Attribute {shown(attr)} is missing for node {shown(label)}. Fill it in, or leave "
                "that node out."
            )
    return values


def _numbers(network: Network, attr: Any) -> np.ndarray:
    values = _attribute(network, attr)
    for label, value in zip(network.labels, values, strict=True):
        if not isinstance(value, int | float) or not abs(value) < 1e15:
            raise InputError(
                f"Attribute {shown(attr)} must be a number below 1e15, but is {shown(value)} for "
                f"node {shown(label)}. For categories, use nodefactor or nodematch."
            )
    return np.array(values, float)


def _levels(network: Network, attr: Any, selection: Any) -> list[tuple[str, np.ndarray]]:
    """The chosen levels in R's order, each with the nodes that have it."""
    values = _attribute(network, attr)
    names = np.array([_level_name(value) for value in values])
    if all(isinstance(value, int | float) for value in values):
        levels = [_level_name(value) for value in sorted(set(values))]
    else:
        levels = sorted(set(names.tolist()), key=lambda name: (name.casefold(), name.swapcase()))

    picks = selection if isinstance(selection, tuple) else (selection,)
    if selection is True:
        chosen = levels
    elif all(isinstance(pick, str) and pick in levels for pick in picks):
        chosen = list(picks)
    elif all(type(pick) is int and 0 < pick <= len(levels) for pick in picks):
        chosen = [levels[pick - 1] for pick in picks]
    elif all(type(pick) is int and 0 < -pick <= len(levels) for pick in picks):
        chosen = [level for place, level in enumerate(levels, 1) if -place not in picks]
    else:
        raise InputError(
            f"levels must be TRUE, quoted levels of {shown(attr)}, positions from 1 to "
            f"{len(levels)}, or negative positions to leave out."
        )
    if not chosen:
        raise InputError(f"No level of {shown(attr)} is left to estimate. Remove the term.")
    return [(level, names == level) for level in dict.fromkeys(chosen)]


def _level_name(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
