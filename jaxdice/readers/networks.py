"""Read a network from the files that people have.

Whatever a file declares is honoured, or the file is refused with the option that settles it.
"""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from re import Pattern
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.core.missing_codes import as_codes
from jaxdice.models.ergm.networks.conversion import as_network
from jaxdice.models.ergm.networks.network import Network, with_declared_modes
from jaxdice.readers import declarations, gexf, gml, graphml, matrices, pajek, ucinet
from jaxdice.readers.binary import with_binary_ties
from jaxdice.readers.cells import node_id
from jaxdice.readers.decoding import PathLike
from jaxdice.readers.dyad_values import positions, read_dyad_values
from jaxdice.readers.edge_columns import find_header
from jaxdice.readers.edge_lists import read_edge_list
from jaxdice.readers.node_tables import read_nodes, without_titles
from jaxdice.readers.nominations import nomination_sets, read_nominations
from jaxdice.readers.request import Request
from jaxdice.readers.sheets import read_sheets
from jaxdice.readers.tables import Table, parse_table, read_table
from jaxdice.readers.ties import (
    Listing,
    adjacency_of,
    doubtful_ids,
    ids_of,
    natural_order,
    numbered,
    parsed,
    require_known,
)

# Those that are known by their first lines: the mark, the name in a message, and the reader.
_MARKED: dict[str, tuple[Pattern, str, Callable[[str, Request], Listing]]] = {
    "graphml": (graphml.MARK, "GraphML", graphml.read_graphml),
    "gexf": (gexf.MARK, "GEXF", gexf.read_gexf),
    "mtx": (matrices.MARK, "Matrix Market", matrices.read_matrix_market),
    "dl": (ucinet.MARK, "UCINET DL", ucinet.read_ucinet),
    "gml": (gml.MARK, "GML", gml.read_gml),
    "pajek": (pajek.MARK, "Pajek", pajek.read_pajek),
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
    ends: Sequence[str | int] | None = None,
    min_weight: float | None = None,
    drop_loops: bool = False,
    missing_codes: Iterable[Any] | None = None,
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
        relation: which of a file's networks, relations, waves, groups, sheets or tie columns to
            read. Join several choices with "/". "all" merges them.
        ends: the two columns of an edge list that hold its nodes, by heading or by number from 1.
        min_weight: the least weight that counts as a tie. Lighter ties are dropped.
        drop_loops: drop the ties from a node to itself.
        missing_codes: the values that stand for a missing one, in any of the files. By default a
            likely code is asked about; `[]` says that there is none.

    Examples:
        >>> np.savetxt("ties.csv", [["from", "to"], ["Ann", "Bo"], ["Bo", "Cy"]], "%s", ",")
        >>> jaxdice.read_network("ties.csv", directed=True).describe()
        '3 nodes, 2 ties, 0 isolates, directed'
    """
    if format not in FORMATS:
        raise InputError(f"There is no format {shown(format)}. {suggestion(format, FORMATS)}")
    request = Request(
        path,
        directed=directed,
        relation=None if relation is None else str(relation),
        header=header,
        ends=_checked_ends(ends),
        min_weight=_checked_weight(min_weight),
        drop_loops=drop_loops,
        codes=as_codes(missing_codes),
    )
    node_table = None if nodes is None else without_titles(read_table(nodes))
    listing = with_binary_ties(_listing(request, format, node_table), request)
    if node_table is not None:
        listing = _with_table(listing, node_table, request)
    network = _network(listing, path)
    if bipartite is None:
        network = with_declared_modes(network)
    network = as_network(network, bipartite=bipartite)
    notes = list(network.notes)

    def values_in(file: PathLike, is_covariate: bool = False) -> np.ndarray:
        values, more = read_dyad_values(file, network, request.codes, is_covariate=is_covariate)
        notes.extend(more)
        return values

    network = as_network(
        network,
        missing=values_in(missing) if missing else None,
        fixed=values_in(fixed) if fixed else None,
        tie_covariates={name: values_in(x, True) for name, x in (tie_covariates or {}).items()},
    )
    return dataclasses.replace(network, notes=tuple(notes))


def _checked_ends(ends: Sequence[str | int] | None) -> tuple[str, str] | None:
    if ends is None:
        return None
    if isinstance(ends, str) or len(ends) != 2 or str(ends[0]) == str(ends[1]):
        raise InputError(f"Name two different columns with ends=, not {shown(ends)}.")
    return str(ends[0]), str(ends[1])


def _checked_weight(least: float | None) -> float | None:
    if least is not None and not (isinstance(least, numbers.Real) and 0 < least < np.inf):
        raise InputError(
            f"Give min_weight= a positive number, not {shown(least)}: a weight of 0 is no tie."
        )
    return least


def _network(listing: Listing, path: PathLike) -> Network:
    tied = ids_of(listing.ties)
    labels = sorted(tied, key=natural_order) if listing.nodes is None else listing.nodes
    require_known(listing.ties, labels)
    if len(labels) < 2:
        raise InputError(f"{path} gives {len(labels)} nodes, and a network needs at least 2.")
    observed = [tie for tie in listing.ties if tie.weight == 1]
    unobserved = [tie for tie in listing.ties if np.isnan(tie.weight)]
    adjacency, repeats = adjacency_of(observed, labels, listing.directed)
    notes = [*listing.notes, _NO_ISOLATES] if listing.nodes is None else listing.notes
    return Network(
        adjacency,
        listing.directed,
        tuple(labels),
        listing.attributes,
        notes=(*notes, *doubtful_ids(labels, tied), *repeats),
        missing=adjacency_of(unobserved, labels, listing.directed)[0] if unobserved else None,
        second_mode=np.isin(labels, list(listing.second_mode)) if listing.second_mode else None,
        doubts=listing.doubts,
        has_labels=not listing.is_positional,
    )


def _listing(request: Request, format: str, nodes: Table | None) -> Listing:
    text, request = request.choose("sheets", read_sheets(request.path))
    for name, (mark, kind, read) in _MARKED.items():
        if format == name or (format == "auto" and mark.search(text[:500_000])):
            return parsed(kind, request.path, functools.partial(read, text, request))
    table = parse_table(text, request.path, is_ragged=format == "nominations")
    if format in ("auto", "matrix") and not request.ends and not find_header(table):
        table = matrices.with_labels_first(table)
    kind = _kind_of_table(table, text, request) if format == "auto" else format
    if kind == "nominations":
        return read_nominations(table, request)
    if kind == "edges":
        return _edge_list(table, text, request, nodes)
    is_two_mode = kind == "two-mode"
    matrix = matrices.read_matrix(table, request.codes, is_two_mode=is_two_mode)
    convert = functools.partial(matrices.matrix_listing, matrix, request, is_two_mode=is_two_mode)
    return parsed("matrix", request.path, convert).noting(*table.notes)


def _edge_list(table: Table, text: str, request: Request, nodes: Table | None) -> Listing:
    if len(table.rows) == 1 and table.width > 3 and request.header is None:
        raise table.fault(table.rows[0], "there is a header and no ties. Check the file.")
    rows = [] if nodes is None else nodes.rows[1:]
    known = {node_id(cell) for row in rows for cell in row.cells[:2] if cell}
    directed, notes = declarations.declared_direction(text, request)
    if request.header is None and declarations.is_declared(text) and not find_header(table):
        request = request._replace(header=False)
        table = table._replace(comments=())
    listing = read_edge_list(table, request._replace(directed=directed), known).noting(*notes)
    return declarations.with_declared_nodes(listing, text, request, nodes is not None)


def _kind_of_table(table: Table, text: str, request: Request) -> str:
    if request.ends:
        return "edges"
    if matrices.has_matching_labels(table):
        return "matrix"
    headed = table.with_commented_header()
    if find_header(table) or find_header(headed) or declarations.is_declared(text):
        return "edges"
    is_binary = all(cell in ("0", "1", "") for row in table.rows[1:] for cell in row.cells[1:])
    has_sets = nomination_sets(table.rows[0].cells) or nomination_sets(headed.rows[0].cells)
    if request.header is not False and has_sets and not is_binary:
        return "nominations"
    return "matrix" if matrices.looks_like_matrix(table, request.codes) else "edges"


def _with_table(listing: Listing, table: Table, request: Request) -> Listing:
    """With the nodes, order and attributes of a node table."""
    labels = listing.nodes or []
    tied = ids_of(listing.ties)
    wanted = () if listing.is_positional else labels or tied
    ids, attributes, notes = read_nodes(table, wanted, listing.group, request.codes)
    listing = listing.noting(*notes, *attributes.notes)
    doubts = {name: x for name, x in listing.doubts.items() if name not in attributes.values}
    listing = listing._replace(doubts=doubts | attributes.doubts)
    if listing.is_open:
        positions(ids, [label for label in labels if label not in tied], table.path)
        return listing._replace(nodes=ids, attributes=attributes.values)
    if len(labels) != len(ids):
        raise InputError(
            f"{request.path} has {len(labels)} nodes, and the node table {len(ids)}. Give the "
            "table one row for each node."
        )
    is_apart = not set(labels) & set(ids) or (_count_up(ids) and ids != labels)
    if listing.is_positional or (_count_up(labels) and is_apart):
        listing = _renamed(listing, ids)
        if _count_up(sorted(ids, key=natural_order)) and not _count_up(ids):
            listing = listing.noting(
                f"{request.path} has no labels, so its rows follow those of {table.path}, which "
                "are not in the order of their ids. If its rows follow the ids, sort that table."
            )
    order = positions(listing.nodes or [], ids, request.path)
    kept = {name: [column[k] for k in order] for name, column in listing.attributes.items()}
    return listing._replace(nodes=ids, attributes=kept | attributes.values)


def _count_up(labels: list[str]) -> bool:
    return labels in (numbered(len(labels), first) for first in (0, 1))


def _renamed(listing: Listing, ids: list[str]) -> Listing:
    new = dict(zip(listing.nodes or [], ids, strict=True))
    ties = [tie._replace(tail=new[tie.tail], head=new[tie.head]) for tie in listing.ties]
    second = listing.second_mode and frozenset(new[label] for label in listing.second_mode)
    return listing._replace(ties=ties, nodes=ids, second_mode=second, is_positional=False)
