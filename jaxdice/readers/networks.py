"""Read a network from the files that people have."""

from collections.abc import Mapping

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.models.ergm.network import Network, as_network, from_matrix
from jaxdice.readers import graph_formats
from jaxdice.readers.decoding import PathLike, read_text
from jaxdice.readers.edge_lists import find_header, read_edge_list
from jaxdice.readers.matrices import looks_like_matrix, read_matrix
from jaxdice.readers.node_tables import read_nodes, without_titles
from jaxdice.readers.tables import Table, parse_table
from jaxdice.readers.ties import Listing, Tie, adjacency_of, doubtful_ids, natural_order, node_id

FORMATS = ("auto", "edges", "matrix", "graphml", "gml", "pajek")
_NO_ISOLATES = (
    "An edge list cannot show isolates, and they change the answer. If the network has any, list "
    "all of its nodes in a table and pass nodes=."
)


def read_network(
    path: PathLike,
    *,
    nodes: PathLike | None = None,
    directed: bool = False,
    format: str = "auto",
    header: bool | None = None,
    tie_covariates: Mapping[str, PathLike] | None = None,
) -> Network:
    """Read an edge list, an adjacency matrix, GraphML, GML or Pajek. Look at the result's `notes`.

    Args:
        nodes: a table of all nodes, isolates included, with their attributes.
        header: whether an edge list starts with a header, if that cannot be told from the file.
        tie_covariates: for `edgecov`, a matrix file for each name.

    Examples:
        >>> np.savetxt("ties.csv", [["from", "to"], ["Ann", "Bo"], ["Bo", "Cy"]], "%s", ",")
        >>> jaxdice.read_network("ties.csv", directed=True).describe()
        '3 nodes, 2 ties, 0 isolates, directed'
    """
    if format not in FORMATS:
        raise InputError(f"There is no format {shown(format)}. {suggestion(format, FORMATS)}")
    node_table = None if nodes is None else without_titles(_table(nodes))
    listing, is_positional = _listing(path, format, directed, header, node_table)
    tied = {end for tie in listing.ties for end in tie[:2]}
    labels, attributes, notes = listing.nodes, listing.attributes, listing.notes
    if node_table is not None:
        found = read_nodes(node_table, () if is_positional else labels or tied)
        notes = notes + node_table.notes
        if labels is not None:
            listing, attributes = _matched(listing, found.ids, is_positional, path)
        labels, attributes = found.ids, attributes | found.attributes
    elif labels is None:
        labels, notes = sorted(tied, key=natural_order), [*notes, _NO_ISOLATES]
    notes = notes + doubtful_ids(labels, tied)
    adjacency, repeats = adjacency_of(listing, labels)
    covariates = {name: _covariate(file, labels) for name, file in (tie_covariates or {}).items()}
    if len(labels) < 2:
        raise InputError(f"{path} gives {len(labels)} nodes, and a network needs at least 2.")
    return as_network(
        Network(
            adjacency, listing.directed, tuple(labels), attributes, covariates, (*notes, *repeats)
        )
    )


def _table(path: PathLike, text: str | None = None) -> Table:
    text = read_text(path) if text is None else text
    return parse_table(text, path, max_cells=limits.TABLE_CELLS)


def _listing(
    path: PathLike, format: str, directed: bool, header: bool | None, node_table: Table | None
) -> tuple[Listing, bool]:
    """The ties, and whether the nodes are known only by position."""
    text = read_text(path)
    kind = graph_formats.detect(text) or format if format == "auto" else format
    if kind in ("graphml", "gml", "pajek"):
        return graph_formats.read_graph(text, kind, path, directed=directed), False
    table = _table(path, text)
    if kind == "edges" or (kind == "auto" and (find_header(table) or not looks_like_matrix(table))):
        rows = [] if node_table is None else node_table.rows[1:]
        known = {node_id(cell) for row in rows for cell in row.cells[:2] if cell}
        return read_edge_list(table, directed=directed, header=header, known_ids=known), False
    values, labels = read_matrix(table)
    names = labels or [str(number + 1) for number in range(len(values))]
    try:
        network = from_matrix(values, directed=directed, labels=names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    once = network.adjacency if directed else np.triu(network.adjacency)
    ties = [Tie(names[i], names[j], str(path)) for i, j in np.argwhere(once)]
    return Listing(ties, directed, names, {}, table.notes), labels is None


def _matched(
    listing: Listing, ids: list[str], is_positional: bool, path: PathLike
) -> tuple[Listing, dict]:
    """For a file with its own nodes: its ties and attributes, by the ids of the node table."""
    own = listing.nodes or []
    are_numbered = own in ([str(k + first) for k in range(len(own))] for first in (0, 1))
    if len(own) != len(ids):
        raise InputError(
            f"{path} has {len(own)} nodes, and the node table {len(ids)}. Give the table one row "
            "for each node."
        )
    if is_positional or (are_numbered and not set(own) & set(ids)):
        rename = dict(zip(own, ids, strict=True))
        ties = [Tie(rename[tie.tail], rename[tie.head], tie.place) for tie in listing.ties]
        return listing._replace(ties=ties), listing.attributes
    order = _positions(own, ids, path)
    return listing, {
        name: [column[k] for k in order] for name, column in listing.attributes.items()
    }


def _positions(own: list[str], wanted: list[str], path: PathLike) -> list[int]:
    place = {label: number for number, label in enumerate(own)}
    for label in (label for label in wanted if label not in place):
        raise InputError(
            f"The id {shown(label)} is unknown in {path}. Use the same ids in all files."
        )
    return [place[label] for label in wanted]


def _covariate(path: PathLike, labels: list[str]) -> np.ndarray:
    values, own = read_matrix(_table(path))
    if own is not None:
        order = _positions(own, labels, path)
        return values[np.ix_(order, order)]
    if len(values) != len(labels):
        raise InputError(
            f"{path} has {len(values)} rows for {len(labels)} nodes. Give one for each."
        )
    return values
