"""Edge lists, with one tie or dyad to a row."""

from collections.abc import Collection

from jaxdice.files.readers.cells import as_number, header_key
from jaxdice.files.readers.edge_columns import split_edge_list
from jaxdice.files.readers.request import Request
from jaxdice.files.readers.tables import Table
from jaxdice.files.readers.tie_columns import choose_ties, lists_every_pair
from jaxdice.files.readers.ties import Listing, direction_doubt, ids_by_part, ids_of, natural_order

_DIRECTIONS = {"directed", "undirected", "mutual"}  # as Gephi writes them
_OF_ARCS = frozenset(("sender", "nominator", "nominee"))  # headings that speak of a direction


def read_edge_list(table: Table, request: Request, known_ids: Collection[str]) -> Listing:
    ties, columns, notation, notes = split_edge_list(table, request, known_ids)
    directions = _take_directions(columns)
    chosen = choose_ties(ties, columns, request, notation=notation)
    kept = chosen.ties
    directed = request.directed
    if directions:
        directed, declared = request.direction("directed" in directions)
        notes += declared
    if directions and directed:
        rows = zip(chosen.rows, chosen.ties, strict=True)
        kept = kept + [tie.reversed() for row, tie in rows if directions[row] != "directed"]

    doubt = None
    if not directed and not directions:
        is_sent = not _OF_ARCS.isdisjoint(map(header_key, table.rows[0].cells))
        doubt = direction_doubt(kept, request.path, are_nominations=is_sent)
    listing = Listing(kept, directed, is_open=True, group=chosen.group, direction_doubt=doubt)

    # A row without a tie still shows that its nodes exist, unless they are another group's.
    ids = ids_of(kept if chosen.group else ties)
    listing = listing._replace(strangers=frozenset(ids_of(ties) - ids))
    if not known_ids:
        numbers = [number for number in map(as_number, ids) if number is not None]
        notes += request.codes.settle(numbers, f"the ids of {request.path}")
    if any(tie.part for tie in ties):
        parts = ids_by_part(kept if chosen.group else ties)
        return listing._replace(parts=parts).noting(*notes, *chosen.notes)
    if request.absent is None and (absent := ids - ids_of(kept)):
        notes.append(
            f"{len(absent)} nodes of {request.path} have no row in the chosen network, and count "
            'as isolates. If they were not in it, pass absent="outside".'
        )
    shows_isolates = ids != ids_of([tie for tie in kept if tie.weight != 0]) or (
        chosen.has_weights and lists_every_pair(kept)
    )
    nodes = sorted(ids, key=natural_order) if shows_isolates else None
    return listing._replace(nodes=nodes).noting(*notes, *chosen.notes)


def _take_directions(columns: dict[str, list[str]]) -> list[str]:
    for heading, cells in columns.items():
        if cells and {cell.lower() for cell in cells} <= _DIRECTIONS:
            return [cell.lower() for cell in columns.pop(heading)]
        if heading.lower() == "directed" and {cell.lower() for cell in cells} <= {"true"}:
            return ["directed"] * max(len(columns.pop(heading)), 1)  # also with no tie
    return []
