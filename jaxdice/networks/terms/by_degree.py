"""The parts of a model's terms that are sums over nodes of some function of the degree."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdice.networks.terms.bounds import Bounds
from jaxdice.networks.terms.composed import Placed, Sum
from jaxdice.networks.terms.degrees import DegreeTerm
from jaxdice.networks.terms.layers import Layer
from jaxdice.networks.terms.local import shape_of
from jaxdice.networks.terms.term import Term


class DegreePart(NamedTuple):
    term: DegreeTerm | Bounds
    layer: Layer | None  # in which the degree is counted
    weights: np.ndarray  # of each node
    raw: slice  # its place among the raw statistics

    def values(self, node: int, degrees: np.ndarray) -> np.ndarray:
        """(degrees, statistics): what this node adds."""
        term = self.term
        if isinstance(term, Bounds):
            return np.abs(degrees - np.clip(degrees, term.least[node], term.most[node]))[:, None]
        return self.weights[node] * np.atleast_2d(term.of_degree(1.0 * degrees)).T

    def traits(self, node: int) -> tuple:
        """Nodes that share these have the same `values`."""
        term = self.term
        limits = (term.least[node], term.most[node]) if isinstance(term, Bounds) else ()
        return (self.weights[node], *limits)

    def signs(self, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """What the degree gains from each tie."""
        return np.ones(len(tails)) if self.layer is None else self.layer.signs(tails, heads)

    def degrees(self, adjacency: Any) -> np.ndarray:
        ties = adjacency if self.layer is None else self.layer.apply(adjacency)
        side = self.term.side
        axes = [0] if side == "in" else [0, 1] if side == "total" and self.term.directed else [1]
        return np.rint(sum(ties.sum(axis=axis) for axis in axes)).astype(int)


def degree_parts(terms: Sequence[Term], first: int, num_nodes: int) -> Iterator[DegreePart | None]:
    """With `None` for each part of another kind. The terms' raw statistics start at `first`."""
    for term in terms:
        raw = slice(first, first := first + math.prod(shape_of(term)))
        yield from _parts(term, None, np.ones(num_nodes), raw)


def _parts(
    term: Term, layer: Layer | None, weights: np.ndarray, raw: slice
) -> Iterator[DegreePart | None]:
    if isinstance(term, Sum):
        for sign, part in zip(term.signs, term.parts, strict=True):
            yield from _parts(part, layer, sign * weights, raw)
    elif isinstance(term, Placed):
        inner = term.layer.after(layer) if term.layer and layer else term.layer or layer
        yield from _parts(term.inner, inner, weights * np.array(term.weights or 1), raw)
    elif isinstance(term, DegreeTerm):
        yield DegreePart(term, layer, weights * np.array(term.counted or 1), raw)
    else:
        yield DegreePart(term, layer, weights, raw) if isinstance(term, Bounds) else None
