"""Terms that count short paths and cycles."""

import math
from typing import Any

import jax
import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.networks.terms import options
from jaxdice.networks.terms.counts import Choose
from jaxdice.networks.terms.declaration import Use, term
from jaxdice.networks.terms.degrees import DegreeTerm
from jaxdice.networks.terms.local import LocalTerm, Terms
from jaxdice.networks.terms.options import require_unset, whole_numbers
from jaxdice.networks.terms.reciprocity import Mutual
from jaxdice.networks.terms.shared_partners import SharedPartners
from jaxdice.networks.terms.view import DyadView, Nodes, Reach


@term("m2star", networks="directed")
class TwoPaths(LocalTerm):
    reach = Reach.DEGREES

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return adjacency.sum(0) @ adjacency.sum(1) - (adjacency * adjacency.T).sum()

    def change(self, dyad: DyadView) -> jax.Array:
        return dyad.tail.in_degree + dyad.head.out_degree - 2 * dyad.reverse

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        return math.perm(members, 3) * densities**2


@term("twopath")
def twopath(use: Use) -> Terms:
    two_stars = DegreeTerm(use.name, False, "total", Choose(2))
    yield TwoPaths(use.name, True) if use.network.directed else two_stars


class Triangles(LocalTerm):
    """Triangles; in a directed network, transitive triples, cyclic triples, or both."""

    transitive: bool
    cyclic: bool
    reach = Reach.NEIGHBOURS

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        paths = adjacency @ adjacency
        if not self.directed:
            return (paths * adjacency).sum() / 6
        closed = (paths * adjacency).sum()
        cycles = (paths * adjacency.T).sum() / 3
        return self.transitive * closed + self.cyclic * cycles

    def change(self, dyad: DyadView) -> jax.Array:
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


@term("triangle", "triangles")
@term("ttriple", "ttriad", networks="directed")
@term("ctriple", "ctriad", networks="directed")
def triangles(use: Use, attr: Any = None, diff: Any = False, levels: Any = None) -> Terms:
    transitive, cyclic = use.name != "ctriple", use.name != "ttriple"
    whole = Triangles(use.name, use.network.directed, transitive, cyclic)
    pools = transitive != cyclic
    terms = list(options.matching(use.network, whole, attr, levels, diff, pools=pools))
    if pools and diff and levels is not None and len(terms) == 1:
        raise InputError(
            "With one level, ergm ignores diff=TRUE and counts the other levels too. Choose "
            f"more levels, or write F(~{use.name}, ~nodematch(attr, levels=...))."
        )
    yield from terms


@term("transitive", networks="directed")
def transitive(use: Use) -> Terms:
    """ergm counts transitive triples under this name, though its manual speaks of triads."""
    yield Triangles("transitive", True, True, False)


@term("threetrail", "threepath")
class ThreeTrails(LocalTerm):
    """Undirected. A triangle holds three of them."""

    @classmethod
    def build(cls, use: Use, keep: Any = None, levels: Any = None) -> Terms:
        require_unset(keep=keep, levels=levels)
        if use.network.directed:
            raise InputError(
                "statnet has this term for directed networks too, but jaxdice lacks that."
            )
        yield cls(use.name, False)

    def statistic(self, adjacency: Any) -> jax.Array:
        others = adjacency.sum(1) - 1
        return others @ (adjacency @ others) / 2

    def change(self, dyad: DyadView) -> jax.Array:
        def onward(targets: Nodes, sources: Nodes) -> jax.Array:
            return dyad.size(targets) - 1

        ends = [dyad.sum_over_others(end.targets, onward) for end in (dyad.tail, dyad.head)]
        return dyad.tail.out_degree * dyad.head.out_degree + ends[0] + ends[1]


class DirectedFourCycles(LocalTerm):
    def statistic(self, adjacency: Any) -> jax.Array:
        """Closed walks, less those that visit a node twice."""
        paths = adjacency @ adjacency
        mutual = (adjacency * adjacency.T).sum(1)
        return ((paths * paths.T).sum() - 2 * mutual @ mutual + mutual.sum()) / 4

    def change(self, dyad: DyadView) -> jax.Array:
        tail = dyad.tail
        head = dyad.head

        def back(targets: Nodes, sources: Nodes) -> jax.Array:
            return dyad.count_shared(targets, tail.sources)

        through_head = dyad.reverse * dyad.count_shared(head.targets, head.sources)
        return dyad.sum_over_others(head.targets, back) - through_head


@term("cycle")
def cycle(use: Use, k: Any, semi: Any = False) -> Terms:
    network = use.network
    require_unset(semi=semi)
    for length in whole_numbers(k, 2 if network.directed else 3, network.num_nodes):
        name = f"cycle{length}"
        if length > 4:
            raise InputError("statnet counts cycles longer than 4, but jaxdice lacks them.")
        if length == 2:
            yield Mutual(name, True)
        elif length == 3:
            yield Triangles(name, network.directed, not network.directed, True)
        elif network.directed:
            yield DirectedFourCycles(name, True)
        else:  # each has two pairs of opposite nodes
            yield SharedPartners(name, False, Choose(2, 0.5), False)
