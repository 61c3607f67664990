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
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln, xlog1py, xlogy

from jaxdice.core.pytrees import as_float
from jaxdice.models.ergm.dyads import Dyad, Node, NodeSet, Reach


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
    """A built-in term, whose change reads only the nodes near the tie, through either kernel's
    view. Its statistic also takes a SciPy sparse array."""

    directed: bool = dataclasses.field()
    reach: ClassVar[Reach] = Reach.DEGREES

    @abc.abstractmethod
    def change(self, dyad: Dyad) -> jax.Array: ...

    @abc.abstractmethod
    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        """In a random graph on some of the nodes, with the others isolated."""


@dataclasses.dataclass(frozen=True)
class DegreeTerm(LocalTerm):
    """A sum over nodes of some function of the degree: "in", "out" or "total"."""

    side: str
    parameter: float

    @abc.abstractmethod
    def of_degree(self, degree: Any) -> Any: ...

    def step_from(self, degree: Any) -> Any:
        return self.of_degree(degree + 1) - self.of_degree(degree)

    def statistic(self, adjacency: jax.Array) -> jax.Array:
        degrees = self._degree(Node(adjacency.sum(1), adjacency.sum(0), adjacency, adjacency))
        return self.of_degree(degrees).sum()

    def change(self, dyad: Dyad) -> jax.Array:
        ends = {"out": [dyad.tail], "in": [dyad.head], "total": [dyad.tail, dyad.head]}[self.side]
        steps = [dyad.of_count(self.step_from, self._degree(node)) for node in ends]
        return sum(steps[1:], steps[0])

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        chances = (members - 1) * (2 if self.side == "total" and self.directed else 1)
        isolated = (nodes - members) * self.of_degree(np.zeros(1))
        return members * _binomial_mean(self.of_degree, chances, densities) + isolated

    def _degree(self, node: Node) -> jax.Array:
        if self.side == "total" and self.directed:
            return node.out_degree + node.in_degree
        return node.in_degree if self.side == "in" else node.out_degree


class Stars(DegreeTerm):
    def of_degree(self, degree: Any) -> Any:
        return _choose(degree, int(self.parameter))

    def step_from(self, degree: Any) -> Any:
        return _choose(degree, int(self.parameter) - 1)


class DegreeCount(DegreeTerm):
    def of_degree(self, degree: Any) -> Any:
        return (degree == self.parameter).astype(degree.dtype)


class Concurrent(DegreeTerm):
    def of_degree(self, degree: Any) -> Any:
        return (degree >= self.parameter).astype(degree.dtype)


class WeightedDegree(DegreeTerm):
    def of_degree(self, degree: Any) -> Any:
        return _geometric_total(degree, self.parameter)

    def step_from(self, degree: Any) -> Any:
        return _geometric_step(degree, self.parameter)


class Mutual(LocalTerm):
    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return (adjacency * adjacency.T).sum() / 2

    def change(self, dyad: Dyad) -> jax.Array:
        return dyad.reverse

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        return math.comb(members, 2) * densities**2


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
        closed, cycles = (paths * adjacency).sum(), (paths * adjacency.T).sum() / 3
        return self.transitive * closed + self.cyclic * cycles

    def change(self, dyad: Dyad) -> jax.Array:
        tail, head = dyad.tail, dyad.head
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


@dataclasses.dataclass(frozen=True)
class SharedPartners(LocalTerm):
    """gwesp, over ties, or gwdsp, over dyads. Directed partners are outgoing two-paths."""

    decay: float
    edgewise: bool
    reach: ClassVar[Reach] = Reach.ALL

    def of_partners(self, count: Any) -> Any:
        return _geometric_total(count, self.decay)

    def step_from(self, count: Any) -> Any:
        return _geometric_step(count, self.decay)

    def statistic(self, adjacency: Any) -> jax.Array:
        values = adjacency @ adjacency
        if isinstance(values, jax.Array):
            values = self.of_partners(values)
        else:
            values.data = self.of_partners(values.data)
        total = (adjacency * values).sum() if self.edgewise else values.sum() - values.trace()
        return total if self.directed else total / 2

    def change(self, dyad: Dyad) -> jax.Array:
        tail, head = dyad.tail, dyad.head

        def from_tail(targets: NodeSet, sources: NodeSet) -> jax.Array:
            return dyad.of_count(self.step_from, dyad.count_shared(tail.targets, sources))

        def to_head(targets: NodeSet, sources: NodeSet) -> jax.Array:
            return dyad.of_count(self.step_from, dyad.count_shared(targets, head.sources))

        if not self.edgewise:
            onward = dyad.sum_over_others(head.targets, from_tail)
            return onward + dyad.sum_over_others(tail.sources, to_head)
        own = dyad.of_count(self.of_partners, dyad.count_shared(tail.targets, head.sources))
        if not self.directed:
            return own + dyad.sum_over_shared(
                tail.targets, head.targets, lambda *sets: from_tail(*sets) + to_head(*sets)
            )
        onward = dyad.sum_over_shared(tail.targets, head.targets, from_tail)
        return own + onward + dyad.sum_over_shared(tail.sources, head.sources, to_head)

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray:
        dyads = math.perm(members, 2) / (1 if self.directed else 2)
        each = _binomial_mean(self.of_partners, max(members - 2, 0), densities**2)
        return dyads * each * (densities if self.edgewise else 1)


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


def _binomial_mean(function: Callable[[Any], Any], trials: int, chances: np.ndarray) -> np.ndarray:
    k, p = np.arange(trials + 1.0), chances[:, None]
    ways = gammaln(trials + 1) - gammaln(k + 1) - gammaln(trials - k + 1)
    return np.exp(ways + xlogy(k, p) + xlog1py(trials - k, -p)) @ function(k)


def _choose(n: Any, k: int) -> Any:
    ways = n.__array_namespace__().ones_like(n)
    for step in range(k):
        ways = ways * (n - step) / (step + 1)
    return ways


def _log_ratio(decay: float) -> float:
    """log(1 - exp(-decay)), held finite so that a count of zero gives a power of one."""
    return math.log1p(-math.exp(-decay)) if decay > 1e-15 else -1e3


def _geometric_step(n: Any, decay: float) -> Any:
    return n.__array_namespace__().exp(n * _log_ratio(decay))


def _geometric_total(n: Any, decay: float) -> Any:
    return -math.exp(decay) * n.__array_namespace__().expm1(n * _log_ratio(decay))
