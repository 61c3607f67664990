"""Read log-weights that another program produced."""

import io
import math

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.readers.decoding import PathLike, decode, read_bytes
from jaxdice.readers.tables import as_number, is_missing, parse_table

_SPECIAL = {
    "inf": np.inf,
    "+inf": np.inf,
    "-inf": -np.inf,
    "infinity": np.inf,
    "-infinity": -np.inf,
}


def read_log_weights(path: PathLike, *, column: str | None = None) -> np.ndarray:
    """From `.npy`, or text with one column or one row. `column` picks one of several by heading."""
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        return _from_npy(data, path)
    text = decode(data, path)
    # A lone column with decimal commas would otherwise look like two columns of whole numbers.
    sample = text[:100_000].split("\n")[1:-1]
    if sample and all(as_number(line.strip()) is not None for line in sample if line.strip()):
        text = "sep=;" + text if text.startswith("\n") else "sep=;\n" + text
    table = parse_table(text, path, max_cells=limits.FILE_BYTES // 8)
    rows, width, pick = table.rows, table.width, 0
    while (
        len(rows) > 1
        and width == 1
        and _value(rows[0].cells[0]) is None
        and _value(rows[1].cells[0]) is None
    ):
        rows = rows[1:]
    headings = rows[0].cells if any(_value(cell) is None for cell in rows[0].cells) else []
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
    values = [_value(cell) for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
        raise InputError(
            f"{path}: {shown(cell)} is not a number (entry {values.index(None) + 1}). Correct it."
        )
    return np.array(values, float)


def _value(cell: str) -> float | None:
    return np.nan if is_missing(cell) else _SPECIAL.get(cell.lower(), as_number(cell))


def _from_npy(data: bytes, path: PathLike) -> np.ndarray:
    reader = np.lib.format
    try:
        stream = io.BytesIO(data)
        is_first = reader.read_magic(stream) == (1, 0)
        shape, _, dtype = (
            reader.read_array_header_1_0 if is_first else reader.read_array_header_2_0
        )(stream)
        if dtype.kind not in "iuf" or math.prod(shape) * dtype.itemsize > len(data):
            raise ValueError("it is cut short, or does not hold real numbers")
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"{path} cannot be read as .npy: {shown(error, 200)}. Save it again."
        ) from None
    return np.atleast_1d(values.astype(float).squeeze())
