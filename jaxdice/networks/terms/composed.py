"""Terms that are made of others: sums, and a term on a layer or weighted network by network."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import numpy as np
from scipy import sparse

from jaxdice.networks.terms.counts import OfCount
from jaxdice.networks.terms.dyads import Dyad, Reach
from jaxdice.networks.terms.layers import Layer
from jaxdice.networks.terms.local_terms import ByNode, LocalTerm, picked


@dataclasses.dataclass(frozen=True)
class Sum(LocalTerm):
    parts: tuple[LocalTerm, ...]
    signs: tuple[int, ...]
    reach: ClassVar[Reach] = Reach.ALL

    def statistic(self, adjacency: Any) -> jax.Array:
        return self._total([part.statistic(adjacency) for part in self.parts])

    def change(self, dyad: Dyad) -> jax.Array:
        return self._total([part.change(dyad) for part in self.parts])

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray | None:
        means = [part.mean(members, nodes, densities) for part in self.parts]
        return None if any(mean is None for mean in means) else self._total(means)

    @property
    def function(self) -> OfCount | None:
        return self.parts[0].function

    def with_function(self, function: OfCount) -> Self:
        return self._with_parts([part.with_function(function) for part in self.parts])

    def on_nodes(self, nodes: np.ndarray) -> Self:
        return self._with_parts([part.on_nodes(nodes) for part in self.parts])

    def _with_parts(self, parts: list[LocalTerm]) -> Self:
        return dataclasses.replace(self, parts=tuple(parts))

    def _total(self, values: list) -> Any:
        return sum(sign * value for sign, value in zip(self.signs, values, strict=True))


@dataclasses.dataclass(frozen=True)
class Placed(LocalTerm):
    """A term on a layer, or summed over several networks, each with a weight."""

    inner: LocalTerm
    layer: Layer | None = None
    blocks: ByNode | None = None  # the network of each node
    weights: tuple[float, ...] | None = None  # of each node's network
    reach: ClassVar[Reach] = Reach.ALL

    def statistic(self, adjacency: Any) -> Any:
        if self.weights is None:
            return self._unweighted(adjacency)
        ties = sparse.csr_array(adjacency)
        weights = np.array(self.weights)
        total = self._of_empty_networks
        for weight in np.unique(weights[weights != 0]):
            own = sparse.diags_array(1.0 * (weights == weight)) @ ties
            total = total + weight * (self._unweighted(own) - self._of_empty_whole)
        return total

    def change(self, dyad: Dyad) -> jax.Array:
        inner = self.inner.change
        change = inner(dyad) if self.layer is None else dyad.through(self.layer, inner)
        if self.weights is None or set(self.weights) == {1}:
            return change
        return dyad.at_ends(self.weights)[0] * change

    @property
    def function(self) -> OfCount | None:
        return self.inner.function

    @property
    def most_gained(self) -> int:
        return 0 if self.layer is None else self.layer.most_flips

    def with_function(self, function: OfCount) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_function(function))

    def on_nodes(self, nodes: np.ndarray) -> Self:
        """Those of one network."""
        return dataclasses.replace(
            self,
            inner=self.inner.on_nodes(nodes),
            layer=self.layer and self.layer.on_nodes(nodes),
            blocks=self.blocks and (0,) * len(nodes),
            weights=picked(self.weights, nodes),
        )

    def _unweighted(self, adjacency: Any) -> Any:
        layered = adjacency if self.layer is None else self.layer.apply(adjacency)
        return self.inner.statistic(layered)

    @functools.cached_property
    def _of_empty_whole(self) -> Any:
        return self._unweighted(sparse.csr_array((len(self.blocks or ()),) * 2))

    @functools.cached_property
    def _of_empty_networks(self) -> Any:
        """It differs from that of the whole, which also counts the pairs across networks."""
        assert self.weights is not None
        total = 0.0
        for block in np.unique(self.blocks or ()):
            nodes = np.flatnonzero(np.equal(self.blocks or (), block))
            empty = sparse.csr_array((len(nodes),) * 2)
            total = total + self.weights[nodes[0]] * self.on_nodes(nodes)._unweighted(empty)
        return total


def on_layer(term: LocalTerm, layer: Layer) -> LocalTerm:
    if isinstance(term, Sum) and any(isinstance(part, Placed) for part in term.parts):
        return term._with_parts([on_layer(part, layer) for part in term.parts])
    placed = _placed(term)
    return dataclasses.replace(placed, layer=placed.layer.after(layer) if placed.layer else layer)


def by_network(term: LocalTerm, blocks: np.ndarray, weights: np.ndarray) -> Placed:
    """`blocks` and `weights` have an entry for each node."""
    placed = _placed(term)
    weights = weights * np.array(placed.weights or 1.0)
    return dataclasses.replace(
        placed, blocks=tuple(blocks.tolist()), weights=tuple(weights.tolist())
    )


def _placed(term: LocalTerm) -> Placed:
    return term if isinstance(term, Placed) else Placed(term.name, term.directed, term)
