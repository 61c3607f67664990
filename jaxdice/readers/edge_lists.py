"""Edge lists, with one tie or dyad to a row."""

from collections.abc import Collection

from jaxdice.readers.cells import as_number
from jaxdice.readers.edge_columns import split_edge_list
from jaxdice.readers.request import Request
from jaxdice.readers.tables import Table
from jaxdice.readers.tie_columns import choose_ties, lists_every_pair
from jaxdice.readers.ties import Listing, ids_by_part, ids_of, natural_order

_DIRECTIONS = {"directed", "undirected", "mutual"}  # as Gephi writes them


def read_edge_list(table: Table, request: Request, known_ids: Collection[str]) -> Listing:
    ties, columns, separator, notes = split_edge_list(table, request, known_ids)
    directions = _take_directions(columns)
    chosen = choose_ties(ties, columns, request, separator=separator)
    kept = chosen.ties
    directed = request.directed
    if directions:
        directed, declared = request.direction("directed" in directions)
        notes += declared
    if directions and directed:
        rows = zip(chosen.rows, chosen.ties, strict=True)
        kept = kept + [tie.reversed() for row, tie in rows if directions[row] != "directed"]

    # A row without a tie still shows that its nodes exist, unless they are another group's.
    ids = ids_of(kept if chosen.group else ties)
    if not known_ids:
        numbers = [number for number in map(as_number, ids) if number is not None]
        notes += request.codes.settle(numbers, f"the ids of {request.path}")
    if any(tie.part for tie in ties):
        parts = ids_by_part(kept if chosen.group else ties)
        notes += chosen.notes
        return Listing(kept, directed, notes=notes, is_open=True, group=chosen.group, parts=parts)
    if absent := ids - ids_of(kept):
        notes.append(
            f"{len(absent)} nodes of {request.path} have no row in the chosen network, and count "
            "as isolates. If they were not in it, list those that were in a table and pass nodes=."
        )
    shows_isolates = ids != ids_of([tie for tie in kept if tie.weight != 0]) or (
        chosen.has_weights and lists_every_pair(kept)
    )
    nodes = sorted(ids, key=natural_order) if shows_isolates else None
    notes += chosen.notes
    return Listing(kept, directed, nodes, notes=notes, is_open=True, group=chosen.group)


def _take_directions(columns: dict[str, list[str]]) -> list[str]:
    for heading, cells in columns.items():
        if cells and {cell.lower() for cell in cells} <= _DIRECTIONS:
            return [cell.lower() for cell in columns.pop(heading)]
    return []
