"""Read log-weights that another program produced."""

import os
import re

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.readers.decoding import NPY, PathLike, read_bytes, read_npy, read_sheet
from jaxdice.readers.tables import as_number, is_missing, parse_table, unclear_number

_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+|-?\d.*")  # a spreadsheet's, or a slip in a number
_SPECIAL = {
    "inf": np.inf,
    "+inf": np.inf,
    "-inf": -np.inf,
    "infinity": np.inf,
    "-infinity": -np.inf,
}


def read_log_weights(path: PathLike, *, column: str | None = None) -> np.ndarray:
    """From `.npy`, or text with one column or one row. `column` picks one of several by heading."""
    if os.path.exists(path) and (data := read_bytes(path)).startswith(NPY):
        return np.atleast_1d(read_npy(data, path).astype(float).squeeze())
    text = read_sheet(path)
    # A lone column with decimal commas would otherwise look like two columns of whole numbers.
    sample = text[:100_000].split("\n")[1:-1]
    if sample and all(as_number(line.strip()) is not None for line in sample if line.strip()):
        text = "sep=;" + text if text.startswith("\n") else "sep=;\n" + text
    table = parse_table(text, path, max_cells=limits.FILE_BYTES // 8)
    rows, width, pick = table.rows, table.width, 0
    while (
        len(rows) > 1
        and width == 1
        and any(_value(row.cells[0]) is not None for row in rows[2:12])
        and _value(rows[0].cells[0]) is None
        and _value(rows[1].cells[0]) is None
        and not _ERROR.fullmatch(rows[1].cells[0])
    ):
        rows = rows[1:]
    words = [cell for cell in rows[0].cells if _value(cell) is None and not _ERROR.fullmatch(cell)]
    headings = rows[0].cells if words else []
    headings = [""] * (width - len(headings)) + headings if headings else []
    rows = rows[bool(headings) :]
    if column is not None:
        if column not in headings:
            raise InputError(
                f"{path} has no column {shown(column)}. {suggestion(column, headings)}"
            )
        pick = headings.index(column)
    elif width == 2 and headings and not headings[0]:
        pick = 1  # after row names
    elif width > 1 and len(rows) > 1:
        raise InputError(f"{path} has {width} columns. Name the log-weights with column=.")
    cells = [table.padded(row, max(width, pick + 1))[pick] for row in rows]
    if len(rows) == 1 and column is None:
        cells = rows[0].cells
    if unclear := unclear_number(cells[:1000], table.separator if '"' not in text else ","):
        raise InputError(
            f"{path}: the comma in {shown(unclear)} may mark thousands or decimals. Remove it, or "
            "write a point."
        )
    values = [_value(cell) for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
        raise InputError(
            f"{path}: {shown(cell)} is not a number (entry {values.index(None) + 1}). Correct it."
        )
    return np.array(values, float)


def _value(cell: str) -> float | None:
    return np.nan if is_missing(cell) else _SPECIAL.get(cell.lower(), as_number(cell))
