"""Square matrices, with labels along the top, the side, both or neither."""

from typing import NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.network import check_nodes
from jaxdice.readers.tables import Table, as_number, is_missing
from jaxdice.readers.ties import node_id


class Matrix(NamedTuple):
    values: np.ndarray  # NaN where missing
    labels: list[str] | None


def looks_like_matrix(table: Table) -> bool:
    inner = {cell for row in table.rows[1:200] for cell in row.cells[1:]}
    numbers = {as_number(cell) for cell in inner if not is_missing(cell) and cell != "-"}
    if None in numbers or not numbers:
        return False
    if table.width > 3:
        return numbers <= {0, 1} or abs(len(table.rows) - table.width) <= 1
    return numbers <= {0, 1} and len(table.rows) == table.width


def read_matrix(table: Table) -> Matrix:
    rows, width = table.rows, table.width
    check_nodes(width - 1)
    first = rows[0].cells
    corner_is_label = len(first) < width or (
        as_number(first[0]) is None and not is_missing(first[0])
    )
    side = [row.cells[0] for row in rows[1:]]
    has_side = _are_labels(side) and (
        len(rows) == width - 1
        or corner_is_label
        or [node_id(cell) for cell in first[1:]] == [node_id(cell) for cell in side]
        or not first[0]
        or any(as_number(cell) is None and not is_missing(cell) for cell in side)
    )
    size = width - has_side
    has_top = len(rows) == size + 1 and _are_labels(first[-size:])
    body = rows[has_top:]
    if len(body) != size:
        raise InputError(
            f"{table.path} has {len(body)} rows and {size} columns of values, but an adjacency "
            'matrix is square. If it is an edge list, pass format="edges".'
        )
    values = np.empty((size, size))
    for i, row in enumerate(body):
        cells = table.padded(row, width)[has_side:]
        known = {
            cell: np.nan if is_missing(cell) or cell == "-" else as_number(cell)
            for cell in set(cells)
        }
        for cell in (cell for cell, number in known.items() if number is None):
            raise table.fault(row, f"{shown(cell)} is not a number. Code ties as 0 and 1.")
        values[i] = [known[cell] for cell in cells]

    top = [node_id(cell) for cell in first[-size:]] if has_top else None
    labels = [node_id(row.cells[0]) for row in body] if has_side else top
    if labels and len(set(labels)) < size:
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{table.path}: the label {shown(repeated)} appears twice. Rename one.")
    if top and labels and top != labels:
        if set(top) == set(labels):
            values = values[:, [top.index(label) for label in labels]]
        elif labels == [str(k + int(labels[0] == "1")) for k in range(size)]:
            labels = top  # the side holds row numbers
        elif not all(map(_is_renamed, top, labels)):
            raise InputError(
                f"{table.path}: rows and columns have different labels. An adjacency matrix has "
                "the same nodes along both."
            )
    return Matrix(values, labels)


def _are_labels(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) > 0 or any(
        as_number(cell) is None and not is_missing(cell) and cell != "-" for cell in cells
    )


def _is_renamed(column: str, row: str) -> bool:
    """As R does to a column's name, or a change of case."""
    column, row = ("".join(filter(str.isalnum, label)).lower() for label in (column, row))
    return column in (row, f"x{row}", f"v{row}")
