"""For marginal effects: the dyads on which each coefficient acts, and which are of indicators."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdice.networks.formulas.expansion import Statistic
from jaxdice.networks.statistics import Statistics
from jaxdice.networks.terms.layers import Layer


class Scope(NamedTuple):
    layers: tuple[Layer, ...]
    nodes: bytes  # whether each is in a network that counts


def scopes_of(statistics: list[Statistic], num_nodes: int) -> tuple[Scope, ...]:
    """One for each parameter."""
    nodes = np.arange(num_nodes)
    scopes = []
    for statistic in (x for x in statistics if x.offset is None):
        counts = np.ones(num_nodes, bool)
        for factor in (x for x in statistic.multipliers if not x.is_numeric):
            counts &= factor.of_dyads(nodes, nodes) != 0
        scopes += [Scope(statistic.layers, counts.tobytes())] * (1 + (statistic.decay is not None))
    return tuple(scopes)


def dyads_at_risk(scopes: Sequence[Scope], tails: Any, heads: Any) -> np.ndarray:
    """(dyads, parameters)."""

    @functools.cache
    def holds(scope: Scope) -> np.ndarray:
        shown = [layer.signs(tails, heads) != 0 for layer in scope.layers]
        return np.all([np.frombuffer(scope.nodes, bool)[tails], *shown], axis=0)

    return np.column_stack(list(map(holds, scopes)))


def indicator_switches(summary: Statistics, tails: Any, heads: Any, at_risk: Any) -> np.ndarray:
    """An indicator is dyad-independent, and is 1 at some dyads at risk and 0 at the rest. Under
    `Diss` it is -1. Switching it on or off adds this to it, and every other term has zeros."""
    to_columns, to_terms = np.split(summary.to_raw, [summary.num_columns])
    switches = np.zeros(at_risk.shape, np.int8)
    for place in np.flatnonzero(~to_terms[:, : at_risk.shape[1]].any(axis=0)):
        by_class = summary.features @ to_columns[:, place]
        values = by_class[summary.class_of_node[tails], summary.class_of_node[heads]]
        taken = np.unique(values[at_risk[:, place]]).tolist()
        if taken in ([0, 1], [-1, 0]):
            switches[:, place] = np.where(values, -sum(taken), sum(taken))
    return switches
