"""Terms that sum a function of the number of shared partners, over ties or over dyads.

In a directed network, k is a partner of (i, j) by one of statnet's five types:

    OTP  i -> k -> j        OSP  i -> k <- j        RTP  i <-> k <-> j
    ITP  i <- k <- j        ISP  i <- k -> j
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from scipy import sparse

from jaxdice.networks.terms.counts import AtLeast, OfCount
from jaxdice.networks.terms.dyads import Dyad, NodeSet, Reach
from jaxdice.networks.terms.local_terms import ByNode, LocalTerm, picked

TYPES = ("OTP", "ITP", "RTP", "OSP", "ISP")


@dataclasses.dataclass(frozen=True)
class SharedPartners(LocalTerm):
    of_partners: OfCount
    edgewise: bool
    type: str = "OTP"
    counted: ByNode | None = None  # 1 for the nodes of one mode, whose pairs alone count
    reach: ClassVar[Reach] = Reach.ALL

    def statistic(self, adjacency: Any) -> jax.Array:
        both = adjacency * adjacency.T if self.type == "RTP" else adjacency
        first = both.T if self.type in ("ITP", "ISP") else both
        values = first @ (both.T if self.type in ("ITP", "OSP") else both)
        if isinstance(self.of_partners, AtLeast):
            return self._tallied(sparse.csr_array(values), sparse.csr_array(adjacency))
        at_zero = self._at_zero
        if sparse.issparse(values):
            values.data = self.of_partners(values.data) - at_zero
        else:
            values = self.of_partners(values) - at_zero
        if self.edgewise:
            total = (adjacency * values).sum() + at_zero * adjacency.sum()
        else:
            own = np.array(self.counted or (1,) * adjacency.shape[0], np.int8)
            total = ((values @ own - values.diagonal()) * own).sum()
            total += at_zero * math.perm(int(own.sum()), 2)
        return total if self.directed else total / 2

    def change(self, dyad: Dyad) -> jax.Array:
        if self.type in ("OTP", "ITP"):
            return self._two_path_change(dyad)
        tail = dyad.tail
        head = dyad.head

        def of_type(targets: NodeSet, sources: NodeSet) -> NodeSet:
            if self.type == "RTP":
                return dyad.both(targets, sources)
            return targets if self.type == "OSP" else sources

        def gain(end: Any, others: NodeSet) -> jax.Array:
            """`end` gains a partner, which it then shares with each of `others`."""
            own = of_type(end.targets, end.sources)
            step = self._step(dyad, lambda *sets: (own, of_type(*sets)))
            if not self.edgewise:
                return 2 * dyad.sum_over_others(others, step)
            sums = [dyad.sum_over_shared(others, tied, step) for tied in (end.targets, end.sources)]
            return sums[0] + sums[1]

        sets = [of_type(end.targets, end.sources) for end in (tail, head)]
        if self.type == "RTP":
            gained = dyad.reverse * (gain(tail, sets[1]) + gain(head, sets[0]))
        else:
            gained = gain(tail, head.sources) if self.type == "OSP" else gain(head, tail.targets)
        return gained + self._own(dyad, *sets) if self.edgewise else gained

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray | None:
        chances = densities ** (4 if self.type == "RTP" else 2)
        at_zero = self._at_zero
        each = self.of_partners.binomial_mean(max(members - 2, 0), chances)
        if self.edgewise:
            total = math.perm(members, 2) * each * densities
        else:
            total = math.perm(members, 2) * (each - at_zero) + math.perm(nodes, 2) * at_zero
        return total / (1 if self.directed else 2) if self.counted is None else None

    @property
    def function(self) -> OfCount:
        return self.of_partners

    def with_function(self, function: OfCount) -> Self:
        return dataclasses.replace(self, of_partners=function)

    def on_nodes(self, nodes: np.ndarray) -> Self:
        return dataclasses.replace(self, counted=picked(self.counted, nodes))

    def _tallied(self, partners: sparse.csr_array, ties: sparse.csr_array) -> Any:
        """On the host, for a function that is zero where a pair has no partner."""
        pairs = (partners * ties if self.edgewise else partners).tocoo()
        own = np.array(self.counted or (1,) * ties.shape[0])
        weights = own[pairs.row] * own[pairs.col] * (pairs.row != pairs.col)
        return self.of_partners.total(pairs.data, weights / (2 - self.directed))

    @property
    def _at_zero(self) -> float:
        return self.of_partners.at_zero()

    def _two_path_change(self, dyad: Dyad) -> jax.Array:
        tail = dyad.tail
        head = dyad.head
        from_tail = self._step(dyad, lambda targets, sources: (tail.targets, sources))
        to_head = self._step(dyad, lambda targets, sources: (targets, head.sources))
        if not self.edgewise:
            onward = dyad.sum_over_others(head.targets, from_tail)
            back = dyad.sum_over_others(tail.sources, to_head)
            counted = (1, 1) if self.counted is None else dyad.at_ends(self.counted)
            return counted[0] * onward + counted[1] * back
        if self.directed and self.type == "OTP":
            onward = dyad.sum_over_shared(tail.targets, head.targets, from_tail)
            back = dyad.sum_over_shared(tail.sources, head.sources, to_head)
            return self._own(dyad, tail.targets, head.sources) + onward + back
        return self._own(dyad, tail.sources, head.targets) + dyad.sum_over_shared(
            tail.sources, head.targets, lambda *sets: from_tail(*sets) + to_head(*sets)
        )

    def _own(self, dyad: Dyad, first: NodeSet, second: NodeSet) -> jax.Array:
        return dyad.of_count(self.of_partners, dyad.count_shared(first, second))

    def _step(self, dyad: Dyad, pair: Callable[..., tuple]) -> Callable[..., jax.Array]:
        """From a third node's targets and sources, to the gain for the two sets of `pair`."""
        return lambda *sets: dyad.of_count(self.of_partners.step, dyad.count_shared(*pair(*sets)))
