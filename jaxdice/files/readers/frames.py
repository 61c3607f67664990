"""Tables whose columns have types, as R's data frames do. Nothing about their cells is guessed."""

import datetime
import unicodedata
from typing import Any

from jaxdice.networks.data.network import factor_values

EPOCH = datetime.date(1970, 1, 1)  # from which R counts the days of a date


class Cell(str):
    """The spelling of a typed value, which is `None` if it is missing."""

    value: Any


def has_headings(frame: Any) -> bool:
    return not _is_made_up(frame.columns)


def has_row_names(frame: Any) -> bool:
    return not _is_made_up(frame.index)


def rows_of(frame: Any) -> list[list[str]]:
    """Any headings come first. Any row names are the first column, under no heading."""
    columns = [_cells(frame.iloc[:, k]) for k in range(frame.shape[1])]
    side = [_cells(frame.index.to_series())] if has_row_names(frame) else []
    top = [""] * len(side) + [_spelt(name) for name in frame.columns]
    return [top] * has_headings(frame) + [list(row) for row in zip(*side, *columns, strict=True)]


def _is_made_up(index: Any) -> bool:
    import pandas

    return isinstance(index, pandas.RangeIndex)


def _cells(column: Any) -> list[str]:
    values = factor_values(column.astype(object).where(column.notna(), None), column.dtype)
    cells = {value: _cell(value) for value in set(values)}
    return [cells[value] for value in values]


def _cell(value: Any) -> Cell:
    cell = Cell(_spelt(value))
    cell.value = (value - EPOCH).days if type(value) is datetime.date else value
    return cell


def _spelt(value: Any) -> str:
    plain = int(value) if isinstance(value, float) and value.is_integer() else value
    return "NA" if value is None else unicodedata.normalize("NFC", str(plain).strip())
