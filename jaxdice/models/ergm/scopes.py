"""The dyads on which a coefficient acts: those that its operators show to its term."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdice.models.ergm.formulas.expansion import Statistic
from jaxdice.models.ergm.terms.layers import Layer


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


def dyads_at_risk(scopes: Sequence[Scope], tails: Any, heads: Any) -> list[np.ndarray]:
    @functools.cache
    def holds(scope: Scope) -> np.ndarray:
        shown = [layer.signs(tails, heads) != 0 for layer in scope.layers]
        return np.all([np.frombuffer(scope.nodes, bool)[tails], *shown], axis=0)

    return list(map(holds, scopes))
