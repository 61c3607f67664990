"""Matrices, with labels along the top, the side, both or neither."""

import io
import re
from typing import NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.network import check_nodes, from_matrix, from_two_mode_matrix
from jaxdice.readers.tables import Table, as_number, is_missing
from jaxdice.readers.ties import Listing, Request, listing_of, node_id, numbered, parsed

MATRIX_MARKET = re.compile(r"\A\s*%+MatrixMarket\b", re.IGNORECASE)
_UNCLEAR = ("", "-")  # people write them for no tie, and for no answer


class Matrix(NamedTuple):
    values: np.ndarray  # NaN where missing
    rows: list[str] | None = None
    columns: list[str] | None = None  # equal to `rows`, unless they are other nodes


def has_matching_labels(table: Table) -> bool:
    side = [row.cells[0] for row in table.rows[1:]]
    return (
        len(side) > 2 and table.rows[0].cells[-len(side) :] == side and len(side) == table.width - 1
    )


def looks_like_matrix(table: Table) -> bool:
    rows = enumerate(table.rows[1:200], 1)
    inner = {cell for i, row in rows for j, cell in enumerate(row.cells) if j not in (0, i)}
    numbers = {as_number(cell) for cell in inner if not _is_blank(cell)}
    if None in numbers or not numbers:
        return False
    if table.width > 3:
        return numbers <= {0, 1} or abs(len(table.rows) - table.width) <= 1
    every = {
        as_number(cell) for row in table.rows[1:] for cell in row.cells[1:] if not _is_blank(cell)
    }
    return every <= {0, 1} and (
        len(table.rows) == table.width or (table.width == 3 and not table.rows[0].cells[0])
    )


def read_matrix(table: Table, *, size: int | None = None, is_two_mode: bool = False) -> Matrix:
    """`size` is the number of nodes, if it is known."""
    rows, width = table.rows, table.width
    check_nodes(width - 1)
    first, side = rows[0].cells, [row.cells[0] for row in rows[1:]]
    is_bare = len(rows) == width == size or (
        as_number(first[0]) is not None and not all(map(_may_be_label, first + side))
    )
    has_side = (
        not is_bare
        and _are_labels(side)
        and (
            len(rows) == width - 1
            or len(first) < width
            or not first[0]
            or any(map(_is_word, [first[0], *side]))
            or list(map(node_id, first[1:])) == list(map(node_id, side))
            or len(side) > 2
        )
    )
    count = width - has_side
    is_heading = _are_labels(first[-count:]) and (
        count > 2 or len(rows) == count + 1 or not first[0] or _is_word(first[-1])
    )
    has_top = (
        not is_bare
        and len(rows) > 1
        and is_heading
        and (len(rows) != count or _is_word(first[-1]) or (has_side and not first[0]))
    )
    body = rows[has_top:]
    top = [node_id(cell) for cell in first[-count:]] if has_top else None
    labels = [node_id(row.cells[0]) for row in body] if has_side else None
    is_square = len(body) == count and not is_two_mode
    values = np.empty((len(body), count))
    for i, row in enumerate(body):
        cells = table.padded(row, width)[has_side:]
        own = top.index(labels[i]) if top and labels and labels[i] in top else i
        if not is_square:
            own = -1
        elif _is_word(cells[own]):
            cells[own] = "0"  # such as an X on the diagonal
        known = {cell: np.nan if _is_blank(cell) else as_number(cell) for cell in set(cells)}
        for cell in (cell for cell, number in known.items() if number is None):
            raise table.fault(row, f"{shown(cell)} is not a number. Code ties as 0 and 1.")
        if any(cell in _UNCLEAR for j, cell in enumerate(cells) if j != own):
            raise table.fault(row, "a cell is empty. Write 0 for no tie, or NA if it is missing.")
        values[i] = [known[cell] for cell in cells]
    for names in (names for names in (labels, top) if names and len(set(names)) < len(names)):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{table.path}: the label {shown(repeated)} appears twice. Rename one.")
    if is_square:
        return _aligned(Matrix(values, labels or top, top or labels), table)
    shared = set(labels or ()) & set(top or ())
    if not is_two_mode and (
        any(map(_is_word, shared))
        or (not top and abs(len(body) - count) == 1 and not np.diag(values).any() and len(body) > 4)
    ):
        raise InputError(
            f"{table.path} has {len(body)} rows and {count} columns of values, but an adjacency "
            'matrix is square. If it is a two-mode network, pass format="two-mode"; if it is an '
            'edge list, pass format="edges".'
        )
    return Matrix(values, labels, top)


def matrix_listing(matrix: Matrix, request: Request, *, is_two_mode: bool = False) -> Listing:
    values, rows, columns = matrix

    def convert() -> Listing:
        if values.shape[0] == values.shape[1] and not is_two_mode:
            names = rows or numbered(len(values))
            network = from_matrix(values, directed=request.directed, labels=names)
            return listing_of(network, request.path, is_positional=rows is None)
        names = [*(rows or []), *(columns or [])]
        is_named = len(set(names)) == sum(values.shape)
        names = names if is_named else numbered(sum(values.shape))
        network = from_two_mode_matrix(values, directed=request.directed, labels=names)
        return listing_of(network, request.path, is_positional=not is_named)

    return parsed("matrix", request.path, convert)


def read_matrix_market(text: str, request: Request) -> Listing:
    from scipy.io import mminfo, mmread

    def parse() -> Listing:
        data = MATRIX_MARKET.sub("%%MatrixMarket", text).rstrip().encode() + b"\n"
        rows, columns, *_, symmetry = mminfo(io.BytesIO(data))
        check_nodes(max(rows, columns))
        if symmetry != "general":
            request.direction(False)
        matrix = mmread(io.BytesIO(data))
        return matrix_listing(
            Matrix(matrix.astype(np.float32).toarray() if hasattr(matrix, "toarray") else matrix),
            request,
        )

    return parsed("Matrix Market", request.path, parse)


def _aligned(matrix: Matrix, table: Table) -> Matrix:
    values, labels, top = matrix
    if not top or not labels or top == labels:
        return matrix
    if set(top) == set(labels):
        return Matrix(values[:, [top.index(label) for label in labels]], labels, labels)
    if labels == numbered(len(labels), int(labels[0] == "1")):
        return Matrix(values, top, top)  # the side holds row numbers
    if all(map(_is_renamed, top, labels)):
        return Matrix(values, labels, labels)
    raise InputError(
        f"{table.path}: rows and columns have different labels. Give both the same nodes or, if "
        'it is a two-mode network, pass format="two-mode".'
    )


def _is_blank(cell: str) -> bool:
    return is_missing(cell) or cell == "-"


def _is_word(cell: str) -> bool:
    return as_number(cell) is None and not _is_blank(cell)


def _may_be_label(cell: str) -> bool:
    return (as_number(cell) or 0.0).is_integer()


def _are_labels(cells: list[str]) -> bool:
    are_distinct = len(set(cells)) == len(cells) > 0 and not any(map(_is_blank, cells))
    return are_distinct or sum(map(_is_word, cells)) > 1


def _is_renamed(column: str, row: str) -> bool:
    """As R does to a column's name, or a change of case."""
    column, row = ("".join(filter(str.isalnum, label)).lower() for label in (column, row))
    return column in (row, f"x{row}", f"v{row}")
