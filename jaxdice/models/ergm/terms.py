"""Dyad-dependent terms, with statnet's definitions.

A term gives its statistic on a whole network, and its change when a tie is added. Terms compare by
value, so that equal models share compiled code.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdice.core.pytrees import as_float
from jaxdice.models.ergm.dyads import Dyad, Node, NodeSet, Reach, count_shared


@dataclasses.dataclass(frozen=True)
class Term(abc.ABC):
    """A statistic of an ERGM. Subclass it as a frozen dataclass, and pass it in `terms=`.

    Attributes:
        name: of the coefficient.
        directed: that of the network. The model sets it.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Hubs(jaxdice.Term):
        ...     least: int
        ...     def statistic(self, adjacency):
        ...         return (adjacency.sum(axis=1) >= self.least).sum()
        >>> network = jaxdice.florentine_business()
        >>> model = jaxdice.ergm(network, "hubs", terms={"hubs": Hubs("hubs", 4)})
        >>> model.statistics(network).tolist()
        [4.0]
    """

    name: str
    directed: bool = dataclasses.field(default=False, kw_only=True)
    reach: ClassVar[Reach] = Reach.ALL

    @abc.abstractmethod
    def statistic(self, adjacency: Float[Array, "nodes nodes"]) -> Float[Array, ""]:
        """Of a matrix of 0 and 1, which is symmetric if the network is undirected."""

    def gain(
        self, adjacency: Float[Array, "nodes nodes"], i: jax.Array, j: jax.Array
    ) -> Float[Array, ""]:
        """What adding the absent tie from i to j adds to the statistic. Override it for speed."""
        added = adjacency.at[i, j].set(1)
        added = added if self.directed else added.at[j, i].set(1)
        return as_float(self.statistic(added)) - as_float(self.statistic(adjacency))

    def change(self, dyad: Any) -> jax.Array:
        """`gain`, from a kernel's own view of the network."""
        i, j = dyad.tail_index[0], dyad.head_index[0]
        gains = jax.vmap(lambda y: self.gain(y, i, j), -1)(dyad.adjacency(self.directed))
        return jnp.asarray(gains, jnp.float32)[None]


@dataclasses.dataclass(frozen=True)
class LocalTerm(Term):
    """A built-in term, whose change reads only the nodes near the tie."""

    directed: bool = dataclasses.field()
    reach: ClassVar[Reach] = Reach.DEGREES

    @abc.abstractmethod
    def change(self, dyad: Dyad) -> jax.Array: ...


@dataclasses.dataclass(frozen=True)
class DegreeTerm(LocalTerm):
    """A sum over nodes of some function of the degree: "in", "out" or "total"."""

    side: str
    parameter: float

    @abc.abstractmethod
    def of_degree(self, degree: jax.Array) -> jax.Array: ...

    def step_from(self, degree: jax.Array) -> jax.Array:
        return self.of_degree(degree + 1) - self.of_degree(degree)

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        degrees = self._degree(Node(adjacency.sum(1), adjacency.sum(0), adjacency, adjacency))
        return self.of_degree(degrees).sum()

    def change(self, dyad: Dyad) -> jax.Array:
        ends = {"out": [dyad.tail], "in": [dyad.head], "total": [dyad.tail, dyad.head]}[self.side]
        steps = [self.step_from(self._degree(node)) for node in ends]
        return sum(steps[1:], steps[0])

    def _degree(self, node: Node) -> jax.Array:
        if self.side == "total" and self.directed:
            return node.out_degree + node.in_degree
        return node.in_degree if self.side == "in" else node.out_degree


class Stars(DegreeTerm):
    def of_degree(self, degree: jax.Array) -> jax.Array:
        return _choose(degree, int(self.parameter))

    def step_from(self, degree: jax.Array) -> jax.Array:
        return _choose(degree, int(self.parameter) - 1)


class DegreeCount(DegreeTerm):
    def of_degree(self, degree: jax.Array) -> jax.Array:
        return (degree == self.parameter).astype(degree.dtype)


class Concurrent(DegreeTerm):
    def of_degree(self, degree: jax.Array) -> jax.Array:
        return (degree >= self.parameter).astype(degree.dtype)


class WeightedDegree(DegreeTerm):
    def of_degree(self, degree: jax.Array) -> jax.Array:
        return _geometric_total(degree, self.parameter)

    def step_from(self, degree: jax.Array) -> jax.Array:
        return _geometric_step(degree, self.parameter)


class Mutual(LocalTerm):
    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return (adjacency * adjacency.T).sum() / 2

    def change(self, dyad: Dyad) -> jax.Array:
        return dyad.reverse


class Asymmetric(LocalTerm):
    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return (adjacency * (1 - adjacency.T)).sum()

    def change(self, dyad: Dyad) -> jax.Array:
        return 1 - 2 * dyad.reverse


class TwoPaths(LocalTerm):
    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return adjacency.sum(0) @ adjacency.sum(1) - (adjacency * adjacency.T).sum()

    def change(self, dyad: Dyad) -> jax.Array:
        return dyad.tail.in_degree + dyad.head.out_degree - 2 * dyad.reverse


@dataclasses.dataclass(frozen=True)
class Triangles(LocalTerm):
    """Triangles; in a directed network, transitive triples, cyclic triples, or both."""

    transitive: bool
    cyclic: bool
    reach: ClassVar[Reach] = Reach.NEIGHBOURS

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        paths = _two_paths(adjacency)
        if not self.directed:
            return (paths * adjacency).sum() / 6
        closed, cycles = (paths * adjacency).sum(), (paths * adjacency.T).sum() / 3
        return self.transitive * closed + self.cyclic * cycles

    def change(self, dyad: Dyad) -> jax.Array:
        tail, head = dyad.tail, dyad.head
        shared = [(tail.targets, head.sources)] if self.transitive else []
        if self.directed and self.transitive:
            shared += [(tail.targets, head.targets), (tail.sources, head.sources)]
        if self.directed and self.cyclic:
            shared += [(tail.sources, head.targets)]
        counts = [count_shared(*pair) for pair in shared]
        return sum(counts[1:], counts[0])


@dataclasses.dataclass(frozen=True)
class SharedPartners(LocalTerm):
    """gwesp, over ties, or gwdsp, over dyads. Directed partners are outgoing two-paths."""

    decay: float
    edgewise: bool
    reach: ClassVar[Reach] = Reach.ALL

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        counted = adjacency if self.edgewise else 1 - jnp.eye(len(adjacency), dtype=adjacency.dtype)
        total = (counted * _geometric_total(_two_paths(adjacency), self.decay)).sum()
        return total if self.directed else total / 2

    def change(self, dyad: Dyad) -> jax.Array:
        tail, head = dyad.tail, dyad.head

        def from_tail(targets: NodeSet, sources: NodeSet) -> jax.Array:
            return _geometric_step(count_shared(tail.targets, sources), self.decay)

        def to_head(targets: NodeSet, sources: NodeSet) -> jax.Array:
            return _geometric_step(count_shared(targets, head.sources), self.decay)

        if not self.edgewise:
            onward = dyad.sum_over(dyad.without_ends(head.targets), from_tail)
            return onward + dyad.sum_over(dyad.without_ends(tail.sources), to_head)
        own = _geometric_total(count_shared(tail.targets, head.sources), self.decay)
        if not self.directed:
            both = tail.targets & head.targets
            return own + dyad.sum_over(both, lambda *sets: from_tail(*sets) + to_head(*sets))
        onward = dyad.sum_over(tail.targets & head.targets, from_tail)
        return own + onward + dyad.sum_over(tail.sources & head.sources, to_head)


@dataclasses.dataclass(frozen=True)
class CustomTerm(Term):
    of_network: Callable[[jax.Array], jax.Array]
    of_tie: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return jnp.asarray(self.of_network(adjacency), adjacency.dtype)

    def gain(self, adjacency: jax.Array, i: jax.Array, j: jax.Array) -> jax.Array:
        return (super().gain if self.of_tie is None else self.of_tie)(adjacency, i, j)


def ergm_term(
    name: str,
    statistic: Callable[[jax.Array], jax.Array],
    *,
    change: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None = None,
) -> Term:
    """Your own term, for the `terms` argument of `ergm` and `fit_ergm`.

    Args:
        name: of the coefficient.
        statistic: a JAX function of the adjacency matrix.
        change: `change(adjacency, i, j)`, the gain from adding the absent tie from i to j. It is
            faster than the default, which takes the difference of two statistics.

    Examples:
        >>> hubs = jaxdice.ergm_term("hubs", lambda y: (y.sum(axis=1) >= 4).sum())
        >>> network = jaxdice.florentine_business()
        >>> jaxdice.ergm(network, "hubs", terms={"hubs": hubs}).statistics(network).tolist()
        [4.0]
    """
    return CustomTerm(name, statistic, change)


def _two_paths(adjacency: jax.Array) -> jax.Array:
    return jnp.matmul(adjacency, adjacency, precision="highest")


def _choose(n: jax.Array, k: int) -> jax.Array:
    ways = jnp.ones_like(n)
    for step in range(k):
        ways = ways * (n - step) / (step + 1)
    return ways


def _log_ratio(decay: float) -> float:
    """log(1 - exp(-decay)), held finite so that a count of zero gives a power of one."""
    return math.log1p(-math.exp(-decay)) if decay > 1e-15 else -1e3


def _geometric_step(n: jax.Array, decay: float) -> jax.Array:
    return jnp.exp(n * _log_ratio(decay))


def _geometric_total(n: jax.Array, decay: float) -> jax.Array:
    return -math.exp(decay) * jnp.expm1(n * _log_ratio(decay))
