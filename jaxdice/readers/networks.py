"""Read a network from the files that people have.

Whatever a file declares is honoured, or the file is refused with the option that settles it.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.models.ergm.conversion import as_network
from jaxdice.models.ergm.network import Network
from jaxdice.readers import declarations, edge_lists, graph_formats, matrices, pajek, ucinet
from jaxdice.readers.decoding import PathLike, read_sheets
from jaxdice.readers.dyad_values import positions, read_dyad_values
from jaxdice.readers.node_tables import read_nodes, without_titles
from jaxdice.readers.tables import Table, read_table
from jaxdice.readers.ties import (
    Listing,
    Request,
    adjacency_of,
    doubtful_ids,
    natural_order,
    node_id,
    numbered,
)

# Those that are known by their first lines, with their readers.
_MARKED: dict[str, tuple[re.Pattern, Callable[[str, Request], Listing]]] = {
    "graphml": (graph_formats.GRAPHML, graph_formats.read_graphml),
    "gexf": (graph_formats.GEXF, graph_formats.read_gexf),
    "mtx": (matrices.MATRIX_MARKET, matrices.read_matrix_market),
    "dl": (ucinet.UCINET, ucinet.read_ucinet),
    "gml": (graph_formats.GML, graph_formats.read_gml),
    "pajek": (pajek.PAJEK, pajek.read_pajek),
}
FORMATS = ("auto", "edges", "nominations", "matrix", "two-mode", *_MARKED)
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
    missing: PathLike | None = None,
    fixed: PathLike | None = None,
    bipartite: str | None = None,
    relation: str | None = None,
) -> Network:
    """Read a network in any of the usual formats. Look at the result's `notes`.

    Args:
        nodes: a table of all nodes, isolates included, with their attributes.
        format: if the contents do not settle it: "edges", "nominations", "matrix" or "two-mode".
        header: whether an edge list starts with a header, if that cannot be told from the file.
        tie_covariates: for `edgecov`, a matrix or a list of dyads and values for each name.
        missing: a list or matrix of the dyads that were not observed.
        fixed: likewise, of those that the model holds as they are, such as structural zeros.
        bipartite: the attribute that gives each node's mode.
        relation: which of a file's networks, relations, sheets or tie columns to read.

    Examples:
        >>> np.savetxt("ties.csv", [["from", "to"], ["Ann", "Bo"], ["Bo", "Cy"]], "%s", ",")
        >>> jaxdice.read_network("ties.csv", directed=True).describe()
        '3 nodes, 2 ties, 0 isolates, directed'
    """
    if format not in FORMATS:
        raise InputError(f"There is no format {shown(format)}. {suggestion(format, FORMATS)}")
    node_table = None if nodes is None else without_titles(read_table(nodes))
    request = Request(path, directed, None if relation is None else str(relation))
    listing = _listing(request, format, header, node_table)
    tied = {end for tie in listing.ties for end in tie[:2]}
    if node_table is not None:
        listing = _with_table(listing, node_table, tied, path)
    notes = [*listing.notes, *[_NO_ISOLATES] * (listing.nodes is None)]
    labels = sorted(tied, key=natural_order) if listing.nodes is None else listing.nodes
    observed, unobserved = ([t for t in listing.ties if t.is_observed == seen] for seen in (1, 0))
    adjacency, repeats = adjacency_of(observed, labels, listing.directed)
    if len(labels) < 2:
        raise InputError(f"{path} gives {len(labels)} nodes, and a network needs at least 2.")
    network = Network(
        adjacency,
        listing.directed,
        tuple(labels),
        listing.attributes,
        notes=(*notes, *doubtful_ids(labels, tied), *repeats),
        missing=adjacency_of(unobserved, labels, listing.directed)[0] if unobserved else None,
        second_mode=np.isin(labels, list(listing.second_mode)) if listing.second_mode else None,
    )
    network = as_network(network, bipartite=bipartite)
    files = {"missing": missing, "fixed": fixed}
    dyads: dict = {k: read_dyad_values(file, network, False) for k, file in files.items() if file}
    covariates = {
        k: read_dyad_values(file, network, True) for k, file in (tie_covariates or {}).items()
    }
    return as_network(network, tie_covariates=covariates, **dyads)


def _listing(request: Request, format: str, header: bool | None, nodes: Table | None) -> Listing:
    sheets = read_sheets(request.path)
    text = request.choose("sheets", sheets)
    request = request._replace(relation=None) if len(sheets) > 1 else request
    for name, (mark, read) in _MARKED.items():
        if format == name or (format == "auto" and mark.search(text[:500_000])):
            return read(text, request)
    table = read_table(request.path, text)
    kind = _kind_of_table(table, text, header) if format == "auto" else format
    if kind == "nominations":
        return edge_lists.read_nominations(table, request, header)
    if kind != "edges":
        matrix = matrices.read_matrix(table, is_two_mode=kind == "two-mode")
        listing = matrices.matrix_listing(matrix, request, is_two_mode=kind == "two-mode")
        return listing._replace(notes=table.notes)
    rows = [] if nodes is None else nodes.rows[1:]
    known = {node_id(cell) for row in rows for cell in row.cells[:2] if cell}
    directed, notes = declarations.declared_direction(text, request)
    header = (
        False
        if header is None and declarations.is_declared(text) and not edge_lists.find_header(table)
        else header
    )
    columns = edge_lists.find_columns(table, header, known)
    listing = edge_lists.read_edge_list(columns, request._replace(directed=directed))
    listing = listing._replace(notes=[*notes, *listing.notes])
    return declarations.with_declared_nodes(listing, text, request, nodes is not None)


def _kind_of_table(table: Table, text: str, header: bool | None) -> str:
    if matrices.has_matching_labels(table):
        return "matrix"
    if edge_lists.find_header(table) or declarations.is_declared(text):
        return "edges"
    is_binary = all(cell in ("0", "1", "") for row in table.rows[1:] for cell in row.cells[1:])
    if header is not False and not is_binary and edge_lists.nomination_columns(table):
        return "nominations"
    return "matrix" if matrices.looks_like_matrix(table) else "edges"


def _with_table(listing: Listing, table: Table, tied: set[str], path: PathLike) -> Listing:
    """With the nodes, order and attributes of a node table."""
    own = listing.nodes or []
    ids, attributes, notes = read_nodes(table, () if listing.is_positional else own or tied)
    listing = listing._replace(notes=[*listing.notes, *table.notes, *notes])
    if listing.is_open:
        positions(ids, [label for label in own if label not in tied], table.path)
        return listing._replace(nodes=ids, attributes=attributes)
    if len(own) != len(ids):
        raise InputError(
            f"{path} has {len(own)} nodes, and the node table {len(ids)}. Give the table one row "
            "for each node."
        )
    are_numbered = own in (numbered(len(own), first) for first in (0, 1))
    if listing.is_positional or (are_numbered and not set(own) & set(ids)):
        rename, second = dict(zip(own, ids, strict=True)), listing.second_mode
        ties = [tie._replace(tail=rename[tie.tail], head=rename[tie.head]) for tie in listing.ties]
        listing = listing._replace(
            ties=ties, second_mode=second and frozenset(map(rename.__getitem__, second))
        )
        own = ids
    order = positions(own, ids, path)
    kept = {name: [column[k] for k in order] for name, column in listing.attributes.items()}
    return listing._replace(nodes=ids, attributes=kept | attributes)
