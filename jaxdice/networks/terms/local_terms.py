"""The built-in dyad-dependent terms, with statnet's definitions, but for shared partners."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import numpy as np
from scipy import sparse

from jaxdice.networks.terms.counts import AtLeast, OfCount
from jaxdice.networks.terms.dyads import Dyad, Node, NodeSet, Reach
from jaxdice.networks.terms.layers import Constant
from jaxdice.networks.terms.term import Term

ByNode = tuple[int, ...]  # a tuple, since terms are hashed


def picked(by_node: Any, nodes: np.ndarray) -> Any:
    """Of a tuple, or of `None`."""
    return by_node and tuple(by_node[node] for node in nodes.tolist())


@dataclasses.dataclass(frozen=True)
class LocalTerm(Term):
    """A built-in term, whose change reads only the nodes near the tie, through either kernel's
    view. Its statistic also takes a NumPy or a SciPy sparse array."""

    directed: bool = dataclasses.field()
    reach: ClassVar[Reach] = Reach.DEGREES

    @abc.abstractmethod
    def change(self, dyad: Dyad) -> jax.Array: ...

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray | None:
        """In a random graph on some of the nodes, with the others isolated, if that is known."""
        return None

    @property
    def function(self) -> OfCount | None:
        """Of the degrees or the shared partners, if it sums one."""
        return None

    def with_function(self, function: OfCount) -> Self:
        return self

    @property
    def most_gained(self) -> int:
        """By how much a degree that it reads may exceed the network's own."""
        return 0

    def on_nodes(self, nodes: np.ndarray) -> Self:
        """The same term, for a network of only these nodes."""
        return self


def shape_of(term: Term) -> tuple[int, ...]:
    """Of its statistic, which is a vector if its decay is estimated."""
    function = term.function if isinstance(term, LocalTerm) else None
    return (function.size,) if isinstance(function, AtLeast) else ()


@dataclasses.dataclass(frozen=True)
class DegreeTerm(LocalTerm):
    """A sum over nodes of some function of the degree: "in", "out" or "total"."""

    side: str
    of_degree: OfCount
    counted: ByNode | None = None  # 1 for the nodes of one mode or level

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        degrees = self._degree(Node(adjacency.sum(1), adjacency.sum(0), adjacency, adjacency))
        return self.of_degree.total(degrees, np.array(self.counted or 1, np.int8))

    def change(self, dyad: Dyad) -> jax.Array:
        ends = {"out": [0], "in": [1], "total": [0, 1]}[self.side]
        nodes = [(dyad.tail, dyad.head)[end] for end in ends]
        steps = [dyad.of_count(self.of_degree.step, self._degree(node)) for node in nodes]
        if self.counted is not None:
            steps = [
                dyad.at_ends(self.counted)[end] * x for end, x in zip(ends, steps, strict=True)
            ]
        return sum(steps[1:], steps[0])

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray | None:
        chances = (members - 1) * (2 if self.side == "total" and self.directed else 1)
        isolated = (nodes - members) * self.of_degree.at_zero()
        total = members * self.of_degree.binomial_mean(chances, densities) + isolated
        return total if self.counted is None else None

    @property
    def function(self) -> OfCount:
        return self.of_degree

    def with_function(self, function: OfCount) -> Self:
        return dataclasses.replace(self, of_degree=function)

    def on_nodes(self, nodes: np.ndarray) -> Self:
        return dataclasses.replace(self, counted=picked(self.counted, nodes))

    def _degree(self, node: Node) -> jax.Array:
        if self.side == "total" and self.directed:
            return node.out_degree + node.in_degree
        return node.in_degree if self.side == "in" else node.out_degree


@dataclasses.dataclass(frozen=True)
class Mutual(LocalTerm):
    groups: ByNode | None = None  # if given, only pairs within a group count, and not group 0

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        both = adjacency * adjacency.T
        if self.groups is None:
            return both.sum() / 2
        is_in = np.equal.outer(self.groups, np.arange(1, max(self.groups) + 1)).astype(np.int8)
        return ((both @ is_in) * is_in).sum() / 2

    def change(self, dyad: Dyad) -> jax.Array:
        if self.groups is None:
            return dyad.reverse
        tail, head = dyad.at_ends(self.groups)
        return dyad.reverse * ((tail == head) & (tail > 0))

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray | None:
        return math.comb(members, 2) * densities**2 if self.groups is None else None

    def on_nodes(self, nodes: np.ndarray) -> Self:
        return dataclasses.replace(self, groups=picked(self.groups, nodes))


@dataclasses.dataclass(frozen=True)
class MutualAtNodes(LocalTerm):
    """Each mutual pair counts once for each of its nodes that is counted."""

    counted: ByNode

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return (adjacency * adjacency.T).sum(1) @ np.array(self.counted, np.int8)

    def change(self, dyad: Dyad) -> jax.Array:
        tail, head = dyad.at_ends(self.counted)
        return dyad.reverse * (tail + head)

    def on_nodes(self, nodes: np.ndarray) -> Self:
        return dataclasses.replace(self, counted=picked(self.counted, nodes))


@dataclasses.dataclass(frozen=True)
class DyadStates(LocalTerm):
    """A value for each arc, and a symmetric one more for each mutual pair."""

    of_arcs: Constant
    of_pairs: Constant

    def statistic(self, adjacency: Any) -> jax.Array:
        ties = adjacency.toarray() if sparse.issparse(adjacency) else adjacency
        return (ties * (self.of_arcs.values + ties.T * self.of_pairs.values / 2)).sum()

    def change(self, dyad: Dyad) -> jax.Array:
        return dyad.at_dyad(self.of_arcs.values) + dyad.reverse * dyad.at_dyad(self.of_pairs.values)

    def on_nodes(self, nodes: np.ndarray) -> Self:
        values = (self.of_arcs.values, self.of_pairs.values)
        arcs, pairs = (Constant(own[np.ix_(nodes, nodes)]) for own in values)
        return dataclasses.replace(self, of_arcs=arcs, of_pairs=pairs)


class Asymmetric(LocalTerm):
    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return adjacency.sum() - (adjacency * adjacency.T).sum()

    def change(self, dyad: Dyad) -> jax.Array:
        return 1 - 2 * dyad.reverse

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        return math.perm(members, 2) * densities * (1 - densities)


class TwoPaths(LocalTerm):
    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return adjacency.sum(0) @ adjacency.sum(1) - (adjacency * adjacency.T).sum()

    def change(self, dyad: Dyad) -> jax.Array:
        return dyad.tail.in_degree + dyad.head.out_degree - 2 * dyad.reverse

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        return math.perm(members, 3) * densities**2


@dataclasses.dataclass(frozen=True)
class Triangles(LocalTerm):
    """Triangles; in a directed network, transitive triples, cyclic triples, or both."""

    transitive: bool
    cyclic: bool
    reach: ClassVar[Reach] = Reach.NEIGHBOURS

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        paths = adjacency @ adjacency
        if not self.directed:
            return (paths * adjacency).sum() / 6
        closed = (paths * adjacency).sum()
        cycles = (paths * adjacency.T).sum() / 3
        return self.transitive * closed + self.cyclic * cycles

    def change(self, dyad: Dyad) -> jax.Array:
        tail = dyad.tail
        head = dyad.head
        shared = [(tail.targets, head.sources)] if self.transitive else []
        if self.directed and self.transitive:
            shared += [(tail.targets, head.targets), (tail.sources, head.sources)]
        if self.directed and self.cyclic:
            shared += [(tail.sources, head.targets)]
        counts = [dyad.count_shared(*pair) for pair in shared]
        return sum(counts[1:], counts[0])

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        kinds = 6 * self.transitive + 2 * self.cyclic if self.directed else 1
        return kinds * math.comb(members, 3) * densities**3


class ThreeTrails(LocalTerm):
    """Undirected. A triangle holds three of them."""

    reach: ClassVar[Reach] = Reach.ALL

    def statistic(self, adjacency: Any) -> jax.Array:
        others = adjacency.sum(1) - 1
        return others @ (adjacency @ others) / 2

    def change(self, dyad: Dyad) -> jax.Array:
        def onward(targets: NodeSet, sources: NodeSet) -> jax.Array:
            return dyad.size(targets) - 1

        ends = [dyad.sum_over_others(end.targets, onward) for end in (dyad.tail, dyad.head)]
        return dyad.tail.out_degree * dyad.head.out_degree + ends[0] + ends[1]


class DirectedFourCycles(LocalTerm):
    reach: ClassVar[Reach] = Reach.ALL

    def statistic(self, adjacency: Any) -> jax.Array:
        """Closed walks, less those that visit a node twice."""
        paths = adjacency @ adjacency
        mutual = (adjacency * adjacency.T).sum(1)
        return ((paths * paths.T).sum() - 2 * mutual @ mutual + mutual.sum()) / 4

    def change(self, dyad: Dyad) -> jax.Array:
        tail = dyad.tail
        head = dyad.head

        def back(targets: NodeSet, sources: NodeSet) -> jax.Array:
            return dyad.count_shared(targets, tail.sources)

        through_head = dyad.reverse * dyad.count_shared(head.targets, head.sources)
        return dyad.sum_over_others(head.targets, back) - through_head
