"""Node tables: one node to a row, with its id and attributes."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.network import Code, check_nodes
from jaxdice.readers.tables import Table, as_number, header_key, is_missing, unclear_number
from jaxdice.readers.ties import node_id

_ID_HEADINGS = ("id", "nodeid", "node", "name", "vertexnames", "vertex", "label", "actor")


class Nodes(NamedTuple):
    ids: list[str]
    attributes: dict[str, list[Any]]
    notes: list[str]


def without_titles(table: Table) -> Table:
    """A title with a separator in it can look like a header, until the real one follows."""
    for number, row in enumerate(table.rows[:5]):
        if any(header_key(cell) in _ID_HEADINGS for cell in row.cells[:2]):
            return (
                table.without_first(number)
                if header_key(row.cells[0]) in _ID_HEADINGS[:5]
                else table
            )
        if any(as_number(cell) is not None for cell in row.cells) and all(row.cells):
            break
    return table


def read_nodes(table: Table, tied_ids: Collection[str]) -> Nodes:
    """The id column is the one that holds the most of `tied_ids`."""
    first = table.rows[0].cells
    has_header = (
        node_id(first[0]) not in tied_ids
        and (
            table.width > 1
            or header_key(first[0]) in (*_ID_HEADINGS, "x")
            or _rest_are_numbers(table)
        )
        and not all(as_number(cell) is not None for cell in first)
    )
    rows = table.rows[has_header:]
    check_nodes(len(rows))
    width = max(table.width, len(first))
    headings = [""] * (width - len(first)) + first if has_header else [""] * width
    for name in (name for name in headings if name and headings.count(name) > 1):
        raise table.fault(table.rows[0], f"the column {shown(name)} appears twice. Rename one.")
    columns = list(zip(*(table.padded(row, width) for row in rows), strict=True))
    if not columns:
        raise InputError(f"{table.path} lists no nodes. Give one row for each, isolates included.")

    def merit(column: int) -> tuple:
        key, ids = header_key(headings[column]), set(map(node_id, columns[column]))
        rank = _ID_HEADINGS.index(key) if key in _ID_HEADINGS else len(_ID_HEADINGS)
        covers = 2 * sum(label in ids for label in tied_ids) >= len(tied_ids)
        return covers, -rank, all(label in ids for label in tied_ids), bool(key), -column

    chosen = max(range(width), key=merit)
    ids = [node_id(cell) for cell in columns[chosen]]
    seen: set[str] = set()
    for row, label in zip(rows, ids, strict=True):
        if not label or label in seen:
            problem = f"the id {shown(label)} appears twice" if label else "the id is missing"
            raise table.fault(row, f"{problem}. Give each node one row, with its own id.")
        seen.add(label)
    named = {name: column for name, column in zip(headings, columns, strict=True) if name}
    attributes = {name: _typed(column, table.separator) for name, column in named.items()}
    notes = [
        note
        for name in named
        if name != headings[chosen]
        for note in _look_alikes(name, attributes[name])
    ]
    return Nodes(ids, attributes, notes)


def _rest_are_numbers(table: Table) -> bool:
    return all(as_number(row.cells[0]) is not None for row in table.rows[1:])


def _look_alikes(name: str, values: list[Any]) -> list[str]:
    first_spelling: dict[str, str] = {}
    for value in (value for value in values if isinstance(value, str)):
        other = first_spelling.setdefault(" ".join(value.casefold().split()), value)
        if other != value:
            return [
                f"In the attribute {shown(name)}, {shown(other)} and {shown(value)} count as two "
                "levels. If they are one, spell them alike."
            ]
    return []


def _typed(cells: tuple[str, ...], separator: str) -> list[Any]:
    present = [cell for cell in cells if not is_missing(cell)]
    if all(cell.lower() in ("true", "false") for cell in present):
        return [None if is_missing(cell) else cell.lower() == "true" for cell in cells]
    is_unclear = unclear_number(present, separator) is not None

    # Cell by cell, so that one stray word in a numeric column is the one that gets reported.
    def value(cell: str) -> Any:
        number = as_number(cell)
        if number is None or cell[0].isalpha() or (is_unclear and "," in cell):
            return cell
        return Code(cell) if re.fullmatch(r"0[0-9]+", cell) else number

    return [None if is_missing(cell) else value(cell) for cell in cells]
