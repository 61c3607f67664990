"""An observed network: binary ties, with node attributes and tie covariates."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown
from jaxdice.core.fingerprints import fingerprint
from jaxdice.core.pytrees import with_nan_for_masked


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """`adjacency[i, j]` is true if there is a tie from i to j. A missing attribute is `None`."""

    adjacency: np.ndarray
    directed: bool
    labels: tuple[str, ...]
    attributes: Mapping[str, Sequence] = dataclasses.field(default_factory=dict)
    tie_covariates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def num_nodes(self) -> int:
        return len(self.labels)

    @property
    def num_ties(self) -> int:
        return int(self.adjacency.sum()) // (1 if self.directed else 2)

    def describe(self) -> str:
        isolates = np.sum(~(self.adjacency.any(axis=0) | self.adjacency.any(axis=1)))
        direction = "directed" if self.directed else "undirected"
        return f"{self.num_nodes} nodes, {self.num_ties} ties, {isolates} isolates, {direction}"

    def fingerprint(self) -> str:
        """The same for the same ties among the same nodes, in whatever order they were listed."""
        connected = np.flatnonzero(self.adjacency.any(axis=0) | self.adjacency.any(axis=1))
        order = sorted(connected, key=lambda node: self.labels[node])
        ties = self.adjacency[np.ix_(order, order)]
        return fingerprint(ties.tobytes(), repr((self.num_nodes, self.directed)).encode())


def check_nodes(count: int) -> None:
    limits.check_limit("Nodes", count, limits.NODES, "Fit a part of the network.")


def as_network(
    source: Any,
    *,
    directed: bool | None = None,
    attributes: Mapping[str, Any] | None = None,
    tie_covariates: Mapping[str, Any] | None = None,
) -> Network:
    """From a NetworkX graph, an adjacency matrix, or a `Network`.

    Args:
        directed: by default, that of the graph; an array is undirected.
        attributes: more node attributes, each in node order.
        tie_covariates: matrices for `edgecov`. Those in `graph.graph` are found too.

    Examples:
        >>> jaxdice.as_network([[0, 1], [0, 0]], directed=True, attributes={"age": [7, 9]}).num_ties
        1
    """
    if isinstance(source, Network):
        network = source
    elif hasattr(source, "is_directed"):
        network = _from_graph(source)
    else:
        network = from_matrix(source, directed=bool(directed))
    if directed is not None and directed != network.directed:
        kind = "directed" if network.directed else "undirected"
        raise InputError(f"The network is {kind}. Convert it, or leave the direction unset.")
    if network.num_nodes < 2:
        raise InputError(f"A network needs at least 2 nodes, and this one has {network.num_nodes}.")
    given = {
        str(name): list(values)
        for name, values in dict({} if attributes is None else attributes).items()
    }
    for name, values in given.items():
        if len(values) != network.num_nodes:
            raise InputError(
                f"Attribute {shown(name)} has {len(values)} values for {network.num_nodes} nodes."
            )
    return dataclasses.replace(
        network,
        attributes={**network.attributes, **given},
        tie_covariates={**network.tie_covariates, **(tie_covariates or {})},
    )


def from_matrix(source: Any, *, directed: bool, labels: Sequence[str] | None = None) -> Network:
    try:
        check_nodes(max(np.shape(source), default=0))
        dense = source.toarray() if hasattr(source, "toarray") else source
        matrix = with_nan_for_masked(dense)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            "A network is a NetworkX graph or a square matrix of 0 and 1. "
            "For a file, use jaxdice.read_network."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"An adjacency matrix must be square, but its shape is {matrix.shape}.")
    names = tuple(map(str, range(len(matrix)) if labels is None else labels))
    matrix = np.where(np.eye(len(matrix), dtype=bool) & np.isnan(matrix), 0, matrix)

    def first(faults: np.ndarray) -> list[tuple[str, float]]:
        return [
            (f"row {shown(names[i])}, column {shown(names[j])}", matrix[i, j])
            for i, j in np.argwhere(faults)[:1]
        ]

    for place, _ in first(np.isnan(matrix)):
        raise InputError(
            f"The tie at {place} is missing. Every tie must be observed: fill it in, or leave out "
            "one of its nodes."
        )
    for place, _ in first(np.diag(np.diag(matrix) != 0)):
        raise InputError(f"There is a self-loop at {place}. Set the diagonal to 0.")
    for place, value in first((matrix != 0) & (matrix != 1)):
        raise InputError(
            f"The tie at {place} has weight {value:g}. Ties are binary: choose a threshold and "
            "code them as 0 and 1."
        )
    for place, _ in first((matrix != matrix.T) & (not directed)):
        raise InputError(
            f"The matrix is asymmetric at {place}. If ties have a direction, pass directed=True; "
            "otherwise make the matrix symmetric."
        )
    return Network(matrix == 1, directed, names)


def _from_graph(graph: Any) -> Network:
    check_nodes(len(graph))
    index = {node: number for number, node in enumerate(graph.nodes)}
    matrix = np.zeros((len(index), len(index)))
    for tail, head, weight in graph.edges(data="weight", default=1):
        tie = f"The tie from {shown(tail)} to {shown(head)}"
        if tail == head:
            raise InputError(f"Node {shown(tail)} has a self-loop. Remove it.")
        if weight != 1:
            raise InputError(
                f"{tie} has weight {shown(weight)}. Ties are binary: keep those that count, and "
                "remove their 'weight' attribute."
            )
        if matrix[index[tail], index[head]]:
            raise InputError(f"{tie} appears more than once. Ties are binary: keep one.")
        matrix[index[tail], index[head]] = 1
        if not graph.is_directed():
            matrix[index[head], index[tail]] = 1
    names = dict.fromkeys(name for _, data in graph.nodes(data=True) for name in data)
    return Network(
        matrix == 1,
        graph.is_directed(),
        tuple(map(str, index)),
        {str(name): [graph.nodes[node].get(name) for node in index] for name in names},
        {
            str(name): value
            for name, value in graph.graph.items()
            if getattr(value, "shape", None) == matrix.shape
        },
    )
