"""From text to rows of cells, whatever the separator, with titles and blank lines set aside."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown
from jaxdice.core.text import MISSING
from jaxdice.readers.decoding import PathLike, read_sheet

_SEPARATORS = ("\t", ";", ",", "|", " ")  # the earlier wins a tie: a decimal comma is no separator
_SAMPLE_ROWS = 300
_MAX_TITLE_ROWS = 10
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Thousands are certain if their mark is no decimal mark, comes twice, or precedes the other mark.
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}(?=[ '\xa0\u202f]|[,.][0-9]{3}[,.])(?P<mark>\D)[0-9]{3}"
    r"(?:(?P=mark)[0-9]{3})*(?:(?!(?P=mark))[,.][0-9]+)?"
)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_LOGICALS = {"true": 1.0, "false": 0.0}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    path: PathLike
    rows: list[Row]
    width: int  # of a typical row
    notes: list[str]
    separator: str = ","

    def fault(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {problem}")

    def without_first(self, count: int) -> "Table":
        """Drop title rows, and say so, in case one was meant as data."""
        notes = [
            f"Line {row.line} of {self.path} was read as a title: "
            f"{shown(' '.join(row.cells).strip())}."
            for row in self.rows[:count]
        ]
        return self._replace(rows=self.rows[count:], notes=self.notes + notes)

    def padded(self, row: Row, width: int) -> list[str]:
        if any(row.cells[width:]):
            raise self.fault(
                row,
                f"there are {len(row.cells)} values where {width} were expected. Put quotes "
                "around a value that contains the separator.",
            )
        return row.cells[:width] + [""] * (width - len(row.cells))


def as_number(cell: str) -> float | None:
    """Also with a decimal comma, clear marks for thousands, a typographic minus, or as TRUE."""
    text = cell.replace("−", "-")
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["mark"], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else _LOGICALS.get(cell.lower())


def unclear_number(cells: Iterable[str], separator: str) -> str | None:
    """A cell such as 1,250, in a column that does not show whether that is about 1 or 1000."""
    with_comma = [cell for cell in cells if "," in cell and as_number(cell) is not None]
    unclear = [cell for cell in with_comma if _THOUSANDS_OR_DECIMALS.fullmatch(cell)]
    has_decimal_comma = any(
        cell not in unclear and not _GROUPED.fullmatch(cell) for cell in with_comma
    )
    return None if separator == ";" or has_decimal_comma else next(iter(unclear), None)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def header_key(cell: str) -> str:
    return re.sub(r"[\W_]+", "", cell).lower()


def parse_table(text: str, path: PathLike, *, max_cells: int) -> Table:
    declared = re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE)
    if declared and declared[1] in _SEPARATORS:
        separator, text = declared[1], text[declared.end() :]
    else:
        head = text[: text.find("\n", 500_000) + 1 or None]
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(head, candidate))
    if text.count("\n" if separator == " " else separator) > 2 * max_cells:
        raise _too_large(path, max_cells)
    rows, cells = [], 0
    try:
        for row in _rows(text, separator):
            rows.append(row)
            if (cells := cells + len(row.cells)) > max_cells:
                raise _too_large(path, max_cells)
    except csv.Error as error:
        line = rows[-1].line + 1 if rows else 1
        raise InputError(f"{path}, from line {line}: {error}. Check the quotes there.") from None
    if not rows:
        raise InputError(f"{path} holds no data. Check that it is the right file.")

    width = _usual_width(rows)
    body = [row.cells for row in rows if len(row.cells) == width]
    margin = next(k for k in range(width) if any(cells[k] for cells in body))
    while not any(cells[width - 1] for cells in body):
        width -= 1
    rows = [
        Row(
            line,
            (cells if any(cells[width:]) else cells[:width])[
                0 if any(cells[:margin]) else margin :
            ],
        )
        for line, cells in rows
    ]
    table = Table(path, rows, width - margin, [], separator)
    titles = itertools.takewhile(
        lambda row: _is_title(row, table.width), rows[:-1][:_MAX_TITLE_ROWS]
    )
    return table.without_first(len(list(titles)))


def read_table(path: PathLike, text: str | None = None) -> Table:
    text = read_sheet(path) if text is None else text
    return parse_table(text, path, max_cells=limits.TABLE_CELLS)


def _too_large(path: PathLike, max_cells: int) -> InputError:
    return InputError(f"{path} is past the limit of {max_cells:,} values. Fit a part of the data.")


def _rows(text: str, separator: str) -> Iterator[Row]:
    if separator == " ":
        text = text.replace("\t", " ").replace("\xa0", " ")
    # A comment has a space or another mark after its first one; "#12" may be a name.
    lines = (
        "\n" if re.match(r"\s*(?:[#%](?:[\s#%]|$)|```)", line) else line
        for line in io.StringIO(text)
    )
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            if any("\n" in cell for cell in cells) and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
            yield Row(reader.line_num, cells)


def _usual_width(rows: list[Row]) -> int:
    counts = collections.Counter(len(row.cells) for row in reversed(rows[:_SAMPLE_ROWS]))
    return counts.most_common(1)[0][0]


def _regularity(text: str, separator: str) -> float:
    """The share of rows that this separator splits into the same number of cells."""
    try:
        rows = list(itertools.islice(_rows(text, separator), _SAMPLE_ROWS))
    except csv.Error:
        return 0.1 * (separator in text)
    if not rows or (width := _usual_width(rows)) == 1:
        return 0.0
    share = sum(len(row.cells) == width for row in rows) / len(rows)
    # Spaces also occur inside values and after other separators, so they must win clearly.
    return share / 2 if separator == " " else share


def _is_title(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if all(as_number(cell) is not None or is_missing(cell) for cell in filled):
        return False
    if len(filled) == 1:
        return width > 1 and (bool(row.cells[0]) or len(row.cells) != width)
    return len(row.cells) not in (width, width - 1)  # R leaves the row names without a heading
