"""Edge lists, with one tie or dyad to a row, and nomination tables, with one node to a row."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.readers.tables import Row, Table, as_number, header_key, is_missing
from jaxdice.readers.ties import (
    EVERY_RELATION,
    Listing,
    Request,
    Tie,
    as_weight,
    natural_order,
    node_id,
    weighed,
)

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
_RELATION_HEADINGS = {
    *("relation", "relationship", "type", "edgetype", "tietype", "kind", "layer", "network"),
    *("wave", "interaction"),
}
_DIRECTIONS = {"directed": True, "undirected": False, "mutual": False}


class Columns(NamedTuple):
    """An edge list's cells, without its titles and header."""

    table: Table
    headings: list[str]
    ends: list[int]

    @property
    def others(self) -> list[int]:
        """Without row names."""
        is_name = lambda column: column == 0 and not self.headings[0]  # noqa: E731
        return [k for k in range(len(self.headings)) if k not in self.ends and not is_name(k)]

    def values(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.table.rows]

    def pairs(self) -> list[tuple[str, str]]:
        tails, heads = (map(node_id, self.values(column)) for column in self.ends)
        return list(zip(tails, heads, strict=True))


def find_header(table: Table) -> tuple[int, int, int] | None:
    """The row with known headings, and its columns of tails and of heads."""
    for number, row in enumerate(table.rows[:10]):
        keys = [header_key(cell) for cell in row.cells]
        for tail, head in _HEADINGS:
            if tail in keys and head in keys and len(keys) >= table.width - 1:
                return number, keys.index(tail), keys.index(head)
    return None


def find_columns(table: Table, header: bool | None, known_ids: Collection[str]) -> Columns:
    found = None if header is False else find_header(table)
    if found:
        table = table.without_first(found[0])
    first, notes = table.rows[0], list(table.notes)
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
    rows = []
    for row in table.rows[header:]:
        if "{" in "".join(row.cells[2:3]) and not header:  # as NetworkX writes its edge lists
            weight = re.search(r"'weight': *([^,}]+)", " ".join(row.cells[2:]))
            row, headings = (
                Row(row.line, [*row.cells[:2], weight[1] if weight else "1"]),
                ["", "", ""],
            )
        cells = table.padded(row, len(headings))
        if header and cells == headings:
            continue  # from files that were joined end to end
        if any(is_missing(cells[k]) and cells[k] not in known_ids for k in ends):
            raise table.fault(
                row,
                "one end of the tie is missing. Fill it in or remove the line; list isolates in a "
                "node table (nodes=).",
            )
        rows.append(Row(row.line, cells))
    rows = [Row(line, [*cells, "1"][: len(headings)]) for line, cells in rows]
    return Columns(table._replace(rows=rows, notes=notes), headings, ends)


def read_edge_list(columns: Columns, request: Request) -> Listing:
    table, headings, notes = columns.table, columns.headings, list(columns.table.notes)
    kinds = {k: {cell.lower() for cell in columns.values(k)} for k in columns.others}
    direction = next((k for k in kinds if kinds[k] and kinds[k] <= _DIRECTIONS.keys()), None)
    others = [column for column in columns.others if column != direction]
    layer, kept = _layer(columns, others, request)
    weight = _tie_column(columns, [k for k in others if k != layer], request, layer is not None)
    if ignored := [headings[k] or f"column {k + 1}" for k in others if k not in (layer, weight)]:
        notes.append(f"In {table.path}, these are ignored: {', '.join(map(shown, ignored[:10]))}.")
    directed = request.directed
    if direction is not None:
        directed, declared = request.direction("directed" in kinds[direction])
        notes += declared
    ties, absent, ids = [], set(), {end for pair in columns.pairs() for end in pair}
    for row, (tail, head), is_kept in zip(table.rows, columns.pairs(), kept, strict=True):
        place = f"{table.path}, line {row.line}"
        found = (
            weighed(tail, head, place, 1 if weight is None else row.cells[weight])
            if is_kept
            else []
        )
        if direction is not None and directed and not _DIRECTIONS[row.cells[direction].lower()]:
            found += [tie._replace(tail=head, head=tail) for tie in found]
        absent |= {(head, tail)} if is_kept and not found else set()
        ties += found
    for tie in (tie for tie in ties if tie[:2] in absent and not directed):
        raise InputError(
            f"{tie.place}: the same pair has no tie the other way round. If ties have a direction, "
            "pass directed=True; otherwise make the two rows agree."
        )
    # A row without a tie still shows that its nodes exist.
    has_others = bool(ids - {end for tie in ties for end in tie[:2]}) or _is_complete(columns)
    nodes = (
        sorted(ids, key=natural_order)
        if (has_others and weight is not None) or not all(kept)
        else None
    )
    return Listing(ties, directed, nodes, {}, notes, is_open=True)


def _layer(columns: Columns, others: list[int], request: Request) -> tuple[int | None, list[bool]]:
    """A column that names each row's relation, and which rows are wanted."""
    for column in others:
        values = columns.values(column)
        is_named = (
            header_key(columns.headings[column]) in _RELATION_HEADINGS and len(set(values)) > 1
        )
        if (is_named or request.relation in values) and request.relation != EVERY_RELATION:
            what = f"relations in its column {shown(columns.headings[column] or column + 1)}"
            options = {name: name for name in values}
            if request.relation is None:
                raise InputError(
                    f"{request.path} holds {len(options)} {what}: "
                    f"{', '.join(map(shown, list(options)[:20]))}. Choose one with relation=, or "
                    f'merge them with relation="{EVERY_RELATION}".'
                )
            chosen = request.choose(what, options)
            return column, [value == chosen for value in values]
    return None, [True] * len(columns.table.rows)


def _tie_column(
    columns: Columns, others: list[int], request: Request, is_settled: bool
) -> int | None:
    """The column that says whether a row is a tie."""
    headings = columns.headings
    if not any(headings):
        is_weight = bool(others) and any(
            as_number(x) is not None for x in columns.values(others[0])
        )
        return others[0] if is_weight else None
    weights = {column: list(map(as_weight, columns.values(column))) for column in others}
    binary = {
        headings[column]: column
        for column, values in weights.items()
        if 0 in values and all(x is not None and (x in (0, 1) or np.isnan(x)) for x in values)
    }
    named = [column for column in others if header_key(headings[column]) in _WEIGHT_HEADINGS]
    by_name = {headings[column].casefold(): column for column in others}
    if not is_settled and (request.relation or "").casefold() in by_name.keys() - {""}:
        return by_name[str(request.relation).casefold()]
    if named or not binary or request.relation == EVERY_RELATION:
        return named[0] if named else None
    if len(binary) == 1 and _is_complete(columns):
        return next(iter(binary.values()))
    raise InputError(
        f"In {request.path}, {', '.join(map(shown, binary))} may say whether each row is a tie. "
        f'Name the column that does with relation=, or pass relation="{EVERY_RELATION}" if every '
        "row is one."
    )


def _is_complete(columns: Columns) -> bool:
    """Whether it has a row for every pair of its nodes."""
    pairs = {frozenset(pair) for pair in columns.pairs() if pair[0] != pair[1]}
    size = len({end for pair in pairs for end in pair})
    return len(pairs) == size * (size - 1) // 2 > 1


def nomination_columns(table: Table) -> list[int]:
    """Two or more whose headings differ only in a number, such as friend1 and friend2."""
    cells = table.rows[0].cells
    stems = [re.fullmatch(r"(\D+?)\d+", header_key(cell)) for cell in cells]
    names = [stem[1] if stem else None for stem in stems]
    counts = {name: names.count(name) for name in names if name not in (None, names[0], "v", "x")}
    repeated = [name for name, count in counts.items() if count > 1]
    return [k for k, name in enumerate(names) if name in repeated]


def read_nominations(table: Table, request: Request, header: bool | None) -> Listing:
    """The first column names who nominates."""
    columns = [] if header is False else nomination_columns(table)
    rows, headings = table.rows[bool(columns or header) :], table.rows[0].cells
    if columns:
        groups: dict[str, list[int]] = {}
        for column in columns:
            groups.setdefault(header_key(headings[column]).rstrip("0123456789"), []).append(column)
        columns = request.choose("sets of nominations", groups)
    first = int(bool(columns) and not headings[0] and 1 not in columns)  # after row names
    egos, ties = [node_id([*row.cells, ""][first]) for row in rows], []
    for ego, row in zip(egos, rows, strict=True):
        if is_missing(ego):
            raise table.fault(row, "it does not say who nominates. Fill that in.")
        cells = table.padded(row, len(headings)) if columns else row.cells
        for alter in (node_id(cells[k]) for k in columns or range(1, len(cells))):
            if not is_missing(alter) and (alter != "0" or alter in egos):  # 0 often means nobody
                ties.append(Tie(ego, alter, f"{table.path}, line {row.line}"))
    nodes = list(dict.fromkeys([*egos, *(tie.head for tie in ties)]))
    notes = list(table.notes)
    if silent := nodes[len(set(egos)) :]:
        notes.append(
            f"{len(silent)} nominees, such as {shown(silent[0])}, have no row in {table.path}, and "
            "count as naming nobody. If they did not answer, list their dyads in missing=."
        )
    return Listing(ties, request.directed, nodes, {}, notes, is_open=True)


def _guess_header(table: Table, known_ids: Collection[str], notes: list[str]) -> bool:
    first, others = table.rows[0], table.rows[1:]
    ends = [node_id(cell) for cell in first.cells[:2]]
    if others and (not ends[0] or len(first.cells) < table.width):
        are_numbers = first.cells == ["", *map(str, range(table.width - 1))]  # as pandas has them
        are_words = all(as_number(cell) is None for cell in first.cells[1:])
        return (are_numbers or are_words) and table.width > 2
    seen = {node_id(cell) for row in others for cell in row.cells[:2]}
    if not others or any(end in seen or end in known_ids for end in ends):
        return False
    are_words = all(as_number(end) is None for end in ends)
    may_be_header = are_words or ends == ["0", "1"]
    if (may_be_header and known_ids) or (
        are_words
        and (
            tuple(map(header_key, ends)) in _WEAK_HEADINGS
            or any(_heads_numbers(table, column) for column in range(table.width))
        )
    ):
        notes.append(f"Line {first.line} of {table.path} was read as a header.")
        return True
    if may_be_header:
        notes.append(
            f"Line {first.line} of {table.path} was read as a tie between {shown(ends[0])} and "
            f"{shown(ends[1])}, who have no others. If it is a header, pass header=True."
        )
    return False


def _heads_numbers(table: Table, column: int) -> bool:
    heading, *cells = (row.cells[column] for row in table.rows[:200] if column < len(row.cells))
    return as_number(heading) is None and all(as_number(cell) is not None for cell in cells)
