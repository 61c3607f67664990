"""Terms of the two arcs between a pair of nodes."""

import math
from typing import Any

import jax
import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.networks.data.factors import factor
from jaxdice.networks.terms import options
from jaxdice.networks.terms.declaration import Use, term
from jaxdice.networks.terms.local import ByNode, LocalTerm, Terms, by_node
from jaxdice.networks.terms.options import UNSET
from jaxdice.networks.terms.view import DyadView, Reach


@term("mutual", networks="directed")
class Mutual(LocalTerm):
    groups: ByNode | None = None  # if given, only pairs within a group count, and not group 0
    reach = Reach.DEGREES

    @classmethod
    def build(
        cls,
        use: Use,
        same: Any = None,
        by: Any = None,
        diff: Any = False,
        keep: Any = None,
        levels: Any = UNSET,
    ) -> Terms:
        if same is None and by is None:
            yield cls(use.name, True)
            return
        if same is not None and by is not None:
            raise InputError("Give same or by, and not both.")
        trait = factor(use.network, by if same is None else same)
        selection = keep if levels is UNSET else levels
        if same is None:
            for level in trait.chosen(selection):
                counted = by_node(trait.has(level))
                yield MutualAtNodes(f"{use.name}.by.{trait.name}.{level}", True, counted)
            return
        stem = f"{use.name}.same.{trait.name}" if diff else f"{use.name}.{trait.name}"
        for label, groups in options.groupings(stem, trait, selection, diff):
            yield cls(label, True, by_node(groups))

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        both = adjacency * adjacency.T
        if self.groups is None:
            return both.sum() / 2
        is_in = np.equal.outer(self.groups, np.arange(1, max(self.groups) + 1)).astype(np.int8)
        return ((both @ is_in) * is_in).sum() / 2

    def change(self, dyad: DyadView) -> jax.Array:
        if self.groups is None:
            return dyad.reverse
        tail, head = dyad.at_ends(self.groups)
        return dyad.reverse * ((tail == head) & (tail > 0))

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray | None:
        return math.comb(members, 2) * densities**2 if self.groups is None else None


class MutualAtNodes(LocalTerm):
    """Each mutual pair counts once for each of its nodes that is counted."""

    counted: ByNode
    reach = Reach.DEGREES

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return (adjacency * adjacency.T).sum(1) @ np.array(self.counted, np.int8)

    def change(self, dyad: DyadView) -> jax.Array:
        tail, head = dyad.at_ends(self.counted)
        return dyad.reverse * (tail + head)


@term("asymmetric", networks="directed")
class Asymmetric(LocalTerm):
    reach = Reach.DEGREES

    @classmethod
    def build(
        cls, use: Use, attr: Any = None, diff: Any = False, keep: Any = None, levels: Any = UNSET
    ) -> Terms:
        selection = keep if levels is UNSET else levels
        yield from options.matching(use.network, cls(use.name, True), attr, selection, diff)

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return adjacency.sum() - (adjacency * adjacency.T).sum()

    def change(self, dyad: DyadView) -> jax.Array:
        return 1 - 2 * dyad.reverse

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        return math.perm(members, 2) * densities * (1 - densities)
