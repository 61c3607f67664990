"""Dyad-independent terms. Each gives a dyad a value, and its statistic sums that over the ties."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.models.ergm.network import Network


class Covariate(NamedTuple):
    name: str
    of_dyads: Callable[[np.ndarray, np.ndarray], Any]  # from tails and heads, which broadcast
    traits: np.ndarray | None  # nodes with equal traits are alike; `None` if all are


Covariates = Iterator[Covariate]


def of_traits(name: str, traits: np.ndarray, combine: Callable[[Any, Any], Any]) -> Covariate:
    return Covariate(name, lambda tails, heads: combine(traits[tails], traits[heads]), traits)


def edges(network: Network) -> Covariates:
    yield Covariate("edges", lambda tails, heads: 1.0, None)


def nodecov(network: Network, attr: Any) -> Covariates:
    yield of_traits(f"nodecov.{attr}", _numbers(network, attr), np.add)


def nodeicov(network: Network, attr: Any) -> Covariates:
    yield of_traits(f"nodeicov.{attr}", _numbers(network, attr), lambda tail, head: head)


def nodeocov(network: Network, attr: Any) -> Covariates:
    yield of_traits(f"nodeocov.{attr}", _numbers(network, attr), lambda tail, head: tail)


def absdiff(network: Network, attr: Any, pow: Any = 1) -> Covariates:
    if isinstance(pow, bool) or not isinstance(pow, int | float) or not 0 < pow <= 10:
        raise InputError("pow must be a number above 0, and at most 10.")
    name = f"absdiff.{attr}" if pow == 1 else f"absdiff{pow:g}.{attr}"
    yield of_traits(name, _numbers(network, attr), lambda tail, head: np.abs(tail - head) ** pow)


def nodefactor(network: Network, attr: Any, levels: Any = -1) -> Covariates:
    for level, has_it in _levels(network, attr, levels):
        yield of_traits(f"nodefactor.{attr}.{level}", 1.0 * has_it, np.add)


def nodematch(network: Network, attr: Any, diff: Any = False, levels: Any = True) -> Covariates:
    if not isinstance(diff, bool):
        raise InputError("diff must be TRUE or FALSE.")
    chosen = _levels(network, attr, levels)
    if diff:
        for level, has_it in chosen:
            yield of_traits(f"nodematch.{attr}.{level}", has_it, np.logical_and)
    else:
        group = np.sum([has_it * (number + 1) for number, (_, has_it) in enumerate(chosen)], axis=0)
        yield of_traits(f"nodematch.{attr}", group, lambda tail, head: (tail == head) & (tail > 0))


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
    yield Covariate(
        f"edgecov.{x}", lambda tails, heads: values[tails, heads], np.arange(len(values))
    )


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
