"""A file of respondents by binary items."""

from collections.abc import Iterable

from jaxdice.core.errors import InputError
from jaxdice.models.ising.responses import Responses, as_responses, is_answer, require_distinct
from jaxdice.readers.decoding import PathLike
from jaxdice.readers.tables import read_table


def read_responses(path: PathLike, ignore: Iterable[str], drop_incomplete: bool) -> Responses:
    table = read_table(path)
    first, width, notes = table.rows[0], table.width, table.notes
    rows, names = table.rows, [f"item{number + 1}" for number in range(width)]
    second = rows[min(1, len(rows) - 1)].cells
    # A first cell that is no answer may be a respondent's name, if the next row's is none either.
    cells = zip(reversed(first.cells), reversed(second), strict=False)
    if any(not is_answer(own) and is_answer(below) for own, below in cells) or not any(
        cell and is_answer(cell) for cell in first.cells
    ):
        # R gives its row names no heading.
        names = ["", *first.cells] if len(first.cells) == width - 1 else table.padded(first, width)
        rows = rows[1:]
    columns = list(zip(*(table.padded(row, width) for row in rows), strict=True))
    if columns and not names[0] and len(set(columns[0])) == len(rows):
        names, columns = names[1:], columns[1:]
    try:
        require_distinct(names := [name or f"item{k + 1}" for k, name in enumerate(names)])
        found = as_responses(
            dict(zip(names, columns, strict=False)),
            ignore=ignore,
            drop_incomplete=drop_incomplete,
            places=[f"line {row.line}" for row in rows],
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return found._replace(notes=(*notes, *found.notes))
