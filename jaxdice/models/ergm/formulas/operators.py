"""Operators, which apply the terms of a formula to a layer, or weigh them network by network."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.formulas.arguments import value_of
from jaxdice.models.ergm.formulas.covariates import Covariate, of_traits
from jaxdice.models.ergm.formulas.dyadic import earlier_wave
from jaxdice.models.ergm.formulas.formula import Applied, Argument, Filter, LinearModel
from jaxdice.models.ergm.formulas.functions import FUNCTIONS
from jaxdice.models.ergm.networks.attributes import (
    Attribute,
    attribute,
    columns_of_numbers,
    factor,
    table_of,
)
from jaxdice.models.ergm.networks.network import Network
from jaxdice.models.ergm.terms.composed import by_network, on_layer
from jaxdice.models.ergm.terms.layers import Layer
from jaxdice.models.ergm.terms.local_terms import LocalTerm
from jaxdice.models.ergm.terms.term import Term

OF_TRANSITIONS = ("Form", "Persist", "Diss", "Cross", "Change")
Source = Term | Covariate
Factor = tuple[np.ndarray, bool]  # a value for each network, and whether it is no indicator


class Placement(NamedTuple):
    """What an operator does to each of its statistics."""

    label: str  # before the tilde, in a name
    layer: Layer | None = None
    weights: np.ndarray | None = None  # of each network
    factors: tuple[Covariate, ...] = ()  # of the weights

    def of(self, source: Source, network: Network) -> Source:
        name = f"{self.label}~{source.name}"
        if isinstance(source, Covariate):
            return self._of_covariate(source, network)._replace(name=name)
        if not isinstance(source, LocalTerm):
            raise InputError("An operator takes built-in terms, and none of your own.")
        term = source if self.layer is None else on_layer(source, self.layer)
        if self.weights is not None and network.blocks is not None:
            blocks = network.blocks.of_node
            term = by_network(term, blocks, self.weights[blocks])
        return dataclasses.replace(term, name=name)

    def _of_covariate(self, covariate: Covariate, network: Network) -> Covariate:
        if self.layer is not None:
            covariate = _on_layer(covariate, self.layer)
        if self.weights is None or network.blocks is None or np.all(self.weights == 1):
            return covariate
        weights = self.weights[network.blocks.of_node]
        return Covariate(
            covariate.name,
            lambda tails, heads: weights[tails] * covariate.of_dyads(tails, heads),
            weights if covariate.traits is None else np.column_stack([weights, covariate.traits]),
            None if covariate.held is None else weights * covariate.held,
            parts=covariate.factors,  # the statistic keeps those of the weights
        )


def _on_layer(covariate: Covariate, layer: Layer) -> Covariate:
    size = layer.num_nodes
    tails, heads = layer.flips[:size].nonzero()
    held = covariate.held
    if len(tails):
        values = covariate.of_dyads(tails, heads) * np.ones(len(tails)) / (2 - layer.directed)
        held = np.bincount(tails, values, size) + (0 if held is None else held)
    return Covariate(
        covariate.name,
        lambda *ends: layer.signs(*ends) * covariate.of_dyads(*ends),
        np.arange(size),
        held,
        parts=(*covariate.factors, Covariate("layer", layer.signs, np.arange(size))),
    )


def filtered(network: Network, filter: Argument, covariates: list) -> Placement:
    """`covariates` are what the filter's term gave."""
    condition: Filter = filter.tree
    if len(covariates) != 1 or not isinstance(covariates[0], Covariate):
        raise InputError("A filter is one dyad-independent statistic, such as ~nodematch('grade').")
    size = network.num_nodes
    values = np.broadcast_to(covariates[0].of_dyads(*np.ogrid[:size, :size]), (size, size))
    kept = FUNCTIONS[condition.comparison].compute(1.0 * values, np.array(condition.number))
    return Placement(f"F({filter.text})", Layer.of(kept, None, network.directed))


def over_networks(
    operator: str,
    network: Network,
    lm: Argument | None = None,
    subset: Argument | None = None,
    weights: Argument | None = None,
) -> list[Placement]:
    """One for each column of the linear model."""
    layer = _layer_of_transition(operator, network) if operator in OF_TRANSITIONS else None
    if (blocks := network.blocks) is None:
        raise InputError(
            "N is for several networks. Name the column that tells them apart with by=, or give "
            "a list of networks."
        )
    table = table_of(blocks.attributes, len(blocks.networks), blocks.names)
    try:
        kept, scale = _by_network(subset, table), _by_network(weights, table)
        columns = _model_matrix(LinearModel() if lm is None else lm.tree, table)
    except InputError as error:
        text = str(error).replace("The nodes have", "The networks have")
        raise InputError(
            text.replace("for node", "for network").replace("that node", "it")
        ) from None
    sign = -1 if operator == "Diss" else 1
    shared = [(sign * kept, False), (scale, not np.isin(scale, (0, 1)).all())]

    def placement(name: str, factors: list[Factor]) -> Placement:
        covariates = tuple(
            of_traits(name, x[blocks.of_node], lambda tail, _: tail)._replace(is_numeric=is_numeric)
            for x, is_numeric in factors
        )
        product = np.prod([x for x, _ in factors], axis=0)
        return Placement(f"{operator}({name})", layer, product, covariates)

    return [placement(name, shared + factors) for name, factors in columns]


def _layer_of_transition(operator: str, network: Network) -> Layer | None:
    before = earlier_wave(network)
    if operator == "Cross":
        return None
    kept, flipped = {
        "Form": (~before, before),  # the union of the two waves
        "Change": (np.ones_like(before), before),
    }.get(operator, (before, None))  # their intersection
    return Layer.of(kept, flipped, network.directed)


def _by_network(argument: Argument | None, table: Network) -> np.ndarray:
    value = True if argument is None else value_of(argument, table)
    if isinstance(value, bool | int | float):
        return np.full(table.num_nodes, float(value))
    if not isinstance(value, str | Attribute):
        raise InputError("Give subset and weights as arithmetic on attributes, as in ~n > 3.")
    return columns_of_numbers(table, value)[0][1]


def _model_matrix(model: LinearModel, table: Network) -> list[tuple[str, list[Factor]]]:
    """With R's treatment contrasts: a factor loses its first level if other columns span that."""
    columns: list[tuple[str, list[Factor]]] = [("1", [])] * model.has_intercept
    spanned: set[frozenset] = {frozenset()} if model.has_intercept else set()
    for term in model.terms:
        texts = frozenset(part.text for part in term)
        each = [_columns(part, table, texts - {part.text} in spanned) for part in term]
        for parts in itertools.product(*reversed(each)):
            names, values = zip(*reversed(parts), strict=True)
            are_numeric = [not _is_factor(part, table) for part in term]
            columns.append((":".join(names), list(zip(values, are_numeric, strict=True))))
        spanned |= {texts, frozenset()} if _is_factor(term[0], table) else {texts}
    if not columns:
        raise InputError("The linear model has no column. Leave its intercept in.")
    return columns


def _is_factor(part: Argument, table: Network) -> bool:
    tree: Any = part.tree
    is_declared = isinstance(tree, Applied) and tree.function in ("factor", "as.factor", "cut")
    return is_declared or isinstance(_attribute(part, table).values[0], bool | str)


def _attribute(part: Argument, table: Network) -> Any:
    value = value_of(part, table)
    if not isinstance(value, str | Attribute):
        raise InputError(f"{shown(part.text)} is no attribute of the networks.")
    return attribute(table, value)


def _columns(part: Argument, table: Network, drops_first: bool) -> list[tuple[str, np.ndarray]]:
    values = _attribute(part, table)
    if _is_factor(part, table):
        own = factor(table, values)
        return [(part.text + level, 1.0 * own.has(level)) for level in own.levels[drops_first:]]
    columns = [column for _, column in columns_of_numbers(table, values)]
    return [(part.text + str(k) * (len(columns) > 1), x) for k, x in enumerate(columns, 1)]
