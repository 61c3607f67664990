"""A `Network` from the objects of NetworkX, igraph, pandas, SciPy and NumPy."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.network import (
    Network,
    check_nodes,
    from_matrix,
    from_two_mode_matrix,
    with_dyads,
    with_modes,
)


def as_network(
    source: Any,
    *,
    directed: bool | None = None,
    attributes: Mapping[str, Any] | None = None,
    tie_covariates: Mapping[str, Any] | None = None,
    missing: Any = None,
    fixed: Any = None,
    bipartite: str | None = None,
) -> Network:
    """From a NetworkX or igraph graph, a dense or sparse matrix, a DataFrame, or a `Network`.

    NaN in a matrix is a missing tie, and a matrix that is not square is a two-mode network.
    Whatever pandas labels is matched to the nodes by label.

    Args:
        directed: by default, that of the graph; a matrix is undirected.
        attributes: more node attributes, each in node order.
        tie_covariates: matrices for `edgecov`. Those in `graph.graph` are found too.
        missing: the dyads that were not observed: a matrix, or a list of pairs of nodes.
        fixed: likewise, those that the model holds as they are, such as structural zeros.
        bipartite: the attribute that gives each node's mode.

    Examples:
        >>> arcs = [[0, 1, 0], [0, 0, np.nan], [1, 0, 0]]
        >>> jaxdice.as_network(arcs, directed=True, attributes={"age": [7, 9, 8]}).describe()
        '3 nodes, 2 ties, 0 isolates, directed, 1 dyads missing'
    """
    if isinstance(source, Network):
        network = source
    elif hasattr(source, "is_directed"):
        network = _from_igraph(source) if hasattr(source, "vs") else _from_graph(source)
    elif _is_frame(source):
        network = _from_frame(source, bool(directed))
    else:
        network = from_matrix(_as_matrix(source), directed=bool(directed))
    if directed is not None and directed != network.directed:
        kind = "directed" if network.directed else "undirected"
        raise InputError(f"The network is {kind}. Convert it, or leave the direction unset.")
    if network.num_nodes < 2:
        raise InputError(f"A network needs at least 2 nodes, and this one has {network.num_nodes}.")
    labels = network.labels
    given = dict({} if attributes is None else attributes).items()
    covariates = {name: _by_dyad(x, network, name) for name, x in (tie_covariates or {}).items()}
    network = dataclasses.replace(
        network,
        attributes={**network.attributes, **{str(k): _by_node(v, labels, k) for k, v in given}},
        tie_covariates={**network.tie_covariates, **covariates},
    )
    if bipartite is not None:
        network = with_modes(network, bipartite)
    return with_dyads(network, _dyads(missing, network, "missing"), _dyads(fixed, network, "fixed"))


def _is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "iloc")


def _as_matrix(source: Any) -> np.ndarray:
    try:
        check_nodes(max(np.shape(source), default=0))
        if _is_frame(source):
            return source.to_numpy(float, na_value=np.nan)
        matrix = np.asanyarray(source.toarray() if hasattr(source, "toarray") else source)
        matrix = np.asarray(matrix) if isinstance(matrix, np.matrix) else matrix
        return matrix if matrix.dtype.kind in "biuf" else matrix.astype(float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            "A network is a NetworkX or igraph graph, or a matrix of 0 and 1. For a file or a list "
            "of ties, use jaxdice.read_network."
        ) from None


def _names(index: Any) -> list[str] | None:
    """`None` for the row numbers that pandas makes up."""
    names = list(map(str, index))
    return None if names == list(map(str, range(len(names)))) else names


def _from_frame(frame: Any, directed: bool) -> Network:
    values, rows, columns = _as_matrix(frame), _names(frame.index), _names(frame.columns)
    is_square = values.shape[0] == values.shape[1]
    if is_square and (rows is None or columns is None):
        numbers = list(map(str, range(len(values))))
        if set(rows or columns or []) != set(numbers):
            return from_matrix(values, directed=directed, labels=rows or columns)
    rows, columns = list(map(str, frame.index)), list(map(str, frame.columns))
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise InputError("A label appears twice in the frame's rows or columns. Rename one.")
    if _names(rows) is None and _names(columns) is None and not is_square:
        return from_two_mode_matrix(values, directed=directed, labels=None)
    if not set(rows) & set(columns) and not directed:
        return from_two_mode_matrix(values, directed=False, labels=rows + columns)
    # A cross-tabulation leaves out the nodes that send or receive nothing.
    place = {label: number for number, label in enumerate(dict.fromkeys(rows + columns))}
    square = np.zeros((len(place),) * 2)
    square[np.ix_([place[row] for row in rows], [place[column] for column in columns])] = values
    return from_matrix(square, directed=directed, labels=list(place))


def _order(index: Any, labels: Sequence[str], name: str) -> Any:
    """Where each node is along a pandas axis."""
    place = {str(label): number for number, label in enumerate(index)}
    if all(label in place for label in labels) and len(place) == len(index):
        return [place[label] for label in labels]
    are_numbered = _names(labels) is None
    if _names(index) is None or (are_numbered and not place.keys() & set(labels)):
        return slice(None)
    absent = next((label for label in labels if label not in place), labels[0])
    raise InputError(
        f"{shown(name)} is matched to the nodes by label, but has no single entry for "
        f"{shown(absent)}. Index it by node, or pass its .values in node order."
    )


def _by_node(values: Any, labels: Sequence[str], name: str) -> list:
    values = list(
        values.iloc[_order(values.index, labels, name)] if hasattr(values, "iloc") else values
    )
    if len(values) != len(labels):
        raise InputError(
            f"Attribute {shown(name)} has {len(values)} values for {len(labels)} nodes."
        )
    return values


def _by_dyad(values: Any, network: Network, name: str) -> Any:
    """A two-mode network's matrix may have a row for each node of the first mode."""
    labels, second = np.array(network.labels), network.second_mode
    is_across = second is not None and np.shape(values) == (np.sum(~second), np.sum(second))
    sides: Any = (~second, second) if second is not None and is_across else (slice(None),) * 2
    if _is_frame(values):
        rows = _order(values.index, labels[sides[0]].tolist(), name)
        values = values.iloc[
            rows, _order(values.columns, labels[sides[1]].tolist(), name)
        ].to_numpy()
    values = values.toarray() if hasattr(values, "toarray") else values
    if not is_across:
        return values
    square = np.zeros((len(labels),) * 2)
    square[np.ix_(*sides)] = values
    return square + square.T


def _dyads(given: Any, network: Network, name: str) -> np.ndarray | None:
    if given is None:
        return None
    size, is_listed = network.num_nodes, not hasattr(given, "shape")
    given = list(given) if is_listed else _by_dyad(given, network, name)
    if np.shape(given) == (size, size) and not (is_listed and size == 2):
        if not np.isin(given, (0, 1)).all():
            raise InputError(f"The matrix for {name}= must hold only 0 and 1.")
        return np.asarray(given, bool)
    place, dyads = (
        {label: k for k, label in enumerate(network.labels)},
        np.zeros((size, size), bool),
    )
    for pair in given:
        if np.shape(pair) != (2,) or not all(str(end) in place for end in pair):
            raise InputError(
                f"{name}= must be a {size} x {size} matrix or pairs of nodes, but holds "
                f"{shown(pair)}."
            )
        dyads[place[str(pair[0])], place[str(pair[1])]] = True
    return dyads


def _from_igraph(graph: Any) -> Network:
    import networkx as nx

    copy = nx.MultiDiGraph() if graph.is_directed() else nx.MultiGraph()
    copy.add_nodes_from(range(graph.vcount()))
    copy.add_edges_from((*tie.tuple, tie.attributes()) for tie in graph.es)
    network = _from_graph(copy)
    attributes = {name: graph.vs[name] for name in graph.vs.attributes()}
    names = tuple(map(str, attributes.get("name", ())))
    labels = names if len(set(names)) == network.num_nodes else network.labels
    network = dataclasses.replace(network, labels=labels, attributes=attributes)
    # igraph declares a two-mode graph by a logical attribute of this name.
    is_two_mode = set(map(type, attributes.get("type", ()))) == {bool} and not network.directed
    return with_modes(network, "type") if is_two_mode else network


def _from_graph(graph: Any) -> Network:
    check_nodes(len(graph))
    index = {node: number for number, node in enumerate(graph.nodes)}
    matrix = np.zeros((len(index), len(index)), bool)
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
        matrix[index[tail], index[head]] = True
        if not graph.is_directed():
            matrix[index[head], index[tail]] = True
    names = dict.fromkeys(name for _, data in graph.nodes(data=True) for name in data)
    return Network(
        matrix,
        graph.is_directed(),
        tuple(map(str, index)),
        {str(name): [graph.nodes[node].get(name) for node in index] for name in names},
        {
            str(name): value
            for name, value in graph.graph.items()
            if getattr(value, "shape", None) == matrix.shape
        },
    )
