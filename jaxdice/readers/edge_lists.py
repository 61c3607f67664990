"""Edge lists: one tie to a row."""

from collections.abc import Collection

from jaxdice.core.errors import shown
from jaxdice.readers.tables import Row, Table, as_number, header_key, is_missing
from jaxdice.readers.ties import Listing, Tie, is_tie, node_id

_HEADINGS = [
    pair.split("/")
    for pair in """
    source/target from/to sender/receiver ego/alter tail/head src/dst src/dest src/tgt
    source/destination origin/destination node1/node2 nodea/nodeb vertex1/vertex2 actor1/actor2
    id1/id2 name1/name2 sourceid/targetid fromid/toid fromnode/tonode fromnodeid/tonodeid
    sourcenode/targetnode
    """.split()  # noqa: SIM905
]
# These may as well be the names of two nodes.
_WEAK_HEADINGS = [("v1", "v2"), ("x1", "x2"), ("i", "j"), ("u", "v"), ("start", "end")]
_WEIGHT_HEADINGS = {"weight", "weights", "value", "w", "strength", "count", "tie", "freq", "n"}


def find_header(table: Table) -> tuple[int, int, int] | None:
    """The row with known headings, and its columns of tails and of heads."""
    for number, row in enumerate(table.rows[:10]):
        keys = [header_key(cell) for cell in row.cells]
        for tail, head in _HEADINGS:
            if tail in keys and head in keys and len(keys) >= table.width - 1:
                return number, keys.index(tail), keys.index(head)
    return None


def read_edge_list(
    table: Table, *, directed: bool, header: bool | None, known_ids: Collection[str]
) -> Listing:
    found = None if header is False else find_header(table)
    if found:
        table = table.without_first(found[0])
    first, notes = table.rows[0], table.notes
    width = max(table.width, len(first.cells)) if found else table.width
    if width < 2:
        raise table.fault(first, "an edge list needs two columns, split by commas, tabs or spaces.")
    if header is None:
        header = bool(found) or _guess_header(table, known_ids, notes)
    headings = [""] * (width - len(first.cells)) + first.cells[:width] if header else [""] * width
    if found:
        ends = [column + width - len(first.cells) for column in found[1:]]
    else:
        ends = [1, 2] if header and not headings[0] and width > 2 else [0, 1]  # after row names
    rows = table.rows[header:]
    weight = _weight_column(table, rows, headings, ends, notes)

    ties = []
    for row in rows:
        cells, place = table.padded(row, width), f"{table.path}, line {row.line}"
        tail, head = (node_id(cells[column]) for column in ends)
        if header and cells == headings:
            continue  # from files that were joined end to end
        if any(is_missing(end) and end not in known_ids for end in (tail, head)):
            raise table.fault(
                row,
                "one end of the tie is missing. Fill it in or remove the line; list isolates in a "
                "node table (nodes=).",
            )
        if weight is None or is_tie(as_number(cells[weight]), place, cells[weight]):
            ties.append(Tie(tail, head, place))
    if skipped := weight is not None and len(rows) - len(ties):
        notes.append(f"{skipped} rows of {table.path} have weight 0, and are not ties.")
    return Listing(ties, directed, None, {}, notes)


def _guess_header(table: Table, known_ids: Collection[str], notes: list[str]) -> bool:
    first, others = table.rows[0], table.rows[1:]
    ends = [node_id(cell) for cell in first.cells[:2]]
    if others and (not ends[0] or len(first.cells) < table.width):
        return all(as_number(cell) is None for cell in first.cells[1:]) and table.width > 2
    seen = {node_id(cell) for row in others for cell in row.cells[:2]}
    if not others or any(end in seen or end in known_ids for end in ends):
        return False
    are_words = all(as_number(end) is None for end in ends)
    if are_words and (
        known_ids
        or tuple(map(header_key, ends)) in _WEAK_HEADINGS
        or any(_heads_numbers(table, column) for column in range(table.width))
    ):
        notes.append(f"Line {first.line} of {table.path} was read as a header.")
        return True
    if are_words:
        notes.append(
            f"Line {first.line} of {table.path} was read as a tie between {shown(ends[0])} and "
            f"{shown(ends[1])}, who have no others. If it is a header, pass header=True."
        )
    return False


def _heads_numbers(table: Table, column: int) -> bool:
    heading, *cells = (row.cells[column] for row in table.rows[:200] if column < len(row.cells))
    return as_number(heading) is None and all(as_number(cell) is not None for cell in cells)


def _weight_column(
    table: Table, rows: list[Row], headings: list[str], ends: list[int], notes: list[str]
) -> int | None:
    others = [column for column in range(len(headings)) if column not in ends]
    weights = [column for column in others if header_key(headings[column]) in _WEIGHT_HEADINGS]
    if not any(headings) and others:
        thirds = [row.cells[2] for row in rows if len(row.cells) > 2]
        weights = [2] if any(as_number(cell) is not None for cell in thirds) else []
        for row in rows if not weights else []:
            if "'weight'" in " ".join(row.cells[2:]):  # as NetworkX writes its edge lists
                weights = [3]
                row.cells[3:] = [" ".join(row.cells[3:]).strip("{}")]
    ignored = [headings[c] or f"column {c + 1}" for c in others if c not in weights[:1] and c > 0]
    if ignored:
        notes.append(f"In {table.path}, these are ignored: {', '.join(map(shown, ignored[:10]))}.")
    return weights[0] if weights and weights[0] < len(headings) else None
