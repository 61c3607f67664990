"""UCINET's DL files, for which no library is kept."""

import re
from collections.abc import Iterator

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.readers.matrices import Matrix, matrix_listing
from jaxdice.readers.ties import Listing, Request, as_weight, numbered, parsed

UCINET = re.compile(
    r"\A\s*dl(?=[\s,]).*?^\s*data\s*:|\A\s*dl[\s,].*\bdata\s*:",
    re.IGNORECASE | re.DOTALL | re.MULTILINE,
)
_SECTION = re.compile(
    r"\b((?:row|col|column|matrix|level)\s+)?labels\s*:|\bdata\s*:", re.IGNORECASE
)
_FORMATS = {
    **{name: name for name in ("fullmatrix", "upperhalf", "lowerhalf")},
    **{name + mode: name + mode for name in ("edgelist", "nodelist") for mode in "12"},
    **{"fm": "fullmatrix", "uh": "upperhalf", "lh": "lowerhalf", "el1": "edgelist1"},
    **{"el2": "edgelist2", "nl1": "nodelist1", "nl2": "nodelist2"},
}


def read_ucinet(text: str, request: Request) -> Listing:
    return parsed("UCINET DL", request.path, lambda: _listing(text, request))


def _listing(text: str, request: Request) -> Listing:
    marks = list(_SECTION.finditer(text))
    marks = marks[: 1 + next(k for k, mark in enumerate(marks) if mark[0][:4].lower() == "data")]
    ends = [mark.start() for mark in marks[1:]] + [len(text)]
    parts = {
        mark[0][:3].lower(): text[mark.end() : end] for mark, end in zip(marks, ends, strict=True)
    }
    head = text[: marks[-1].start()].lower()

    def setting(name: str, default: str = "") -> str:
        found = re.search(rf"\b{name}\b\s*=?\s*(\w+)", head[: marks[0].start()]) or re.search(
            rf"\b{name}\s*=\s*(\w+)", head
        )
        return found[1] if found else default

    def labels(*names: str) -> list[str]:
        words = next((_words(parts[name]) for name in names if name in parts), [])
        return [] if words[:1] == ["embedded"] else words

    layout = setting("format", "fullmatrix")
    if layout not in _FORMATS:
        raise InputError(f"the format {shown(layout)} is not read. {suggestion(layout, _FORMATS)}")
    layout, is_two_mode = _FORMATS[layout], bool(setting("nr"))
    shape = tuple(int(setting(name) or setting("n")) for name in ("nr", "nc"))
    rows, columns = (
        labels("row", "lab", *["col"] * (not is_two_mode))[: shape[0]],
        labels("col")[: shape[1]],
    )
    is_two_mode = is_two_mode and not (rows and rows == columns)
    numbered(sum(shape) if is_two_mode else shape[0])
    count = int(setting("nm", "1"))
    names = [*labels("mat", "lev"), *numbered(count)[len(labels("mat", "lev")) :]][:count]
    chosen = request.choose("relations", {name: number for number, name in enumerate(names)})
    columns = columns if is_two_mode else rows
    is_embedded = bool(re.search(r"labels\s*[=:]?\s*embedded", head))
    if "list" in layout:
        block = re.split(r"^\s*[!|]\s*$", parts["dat"], flags=re.MULTILINE)[chosen]
        values = _from_lists(block, layout, shape, rows, columns, is_embedded)
    else:
        has_diagonal = not re.search(r"diagonal\s*=?\s*absent", head)
        words = iter(_words(re.sub(r"^\s*[!|]\s*$", "", parts["dat"], flags=re.MULTILINE)))
        matrices = [_from_cells(words, layout, shape, has_diagonal, is_embedded) for _ in names]
        if next(words, None) is not None:
            raise InputError("it holds more values than its size calls for. Correct that size.")
        values, side, top = matrices[chosen]
        rows, columns = side or rows, top or columns
    if layout.endswith("half"):
        request.direction(False)
    elif "list" in layout and not is_two_mode and not request.directed:
        values = np.fmax(values, values.T) if _is_listed_once(values) else values
    rows = [*rows, *numbered(shape[0])[len(rows) :]] if rows else []
    columns = [*columns, *numbered(shape[1], 1 + shape[0])[len(columns) :]] if columns else []
    return matrix_listing(
        Matrix(values, rows or None, columns or None), request, is_two_mode=is_two_mode
    )


def _is_listed_once(values: np.ndarray) -> bool:
    """A list that gives some pairs both ways and others one way has a direction."""
    return not (np.nan_to_num(values) * np.nan_to_num(values.T)).any()


def _words(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', text)]


def _number(word: str | None) -> float:
    if word is None:
        raise InputError("it holds fewer values than its size calls for. Correct that size.")
    if (number := as_weight(word)) is None:
        raise InputError(f"{shown(word)} is not a number. Code ties as 0 and 1.")
    return np.nan if number >= 1e37 else number  # UCINET's mark of a missing value


def _from_cells(
    words: Iterator[str], layout: str, shape: tuple, has_diagonal: bool, is_embedded: bool
) -> Matrix:
    top = [next(words) for _ in range(shape[1] * is_embedded)]
    values, side = np.zeros(shape, np.float32), []
    for i in range(shape[0]):
        side += [next(words)] if is_embedded else []
        columns = {"upperhalf": range(i, shape[1]), "lowerhalf": range(i + 1)}.get(layout)
        for j in columns or range(shape[1]):
            values[i, j] = _number(next(words, None)) if has_diagonal or i != j else 0
    return Matrix(values + values.T if layout.endswith("half") else values, side, top)


def _from_lists(
    block: str, layout: str, shape: tuple, rows: list[str], columns: list[str], is_embedded: bool
) -> np.ndarray:
    """Labels that are met for the first time are added to `rows` and `columns`."""

    def place(word: str, names: list[str], size: int) -> int:
        if is_embedded and word not in names:
            names.append(word)
        number = names.index(word) if is_embedded else int(word) - 1
        if not 0 <= number < size:
            raise InputError(f"the node {shown(word)} is beyond the {size} declared. Correct it.")
        return number

    values = np.zeros(shape, np.float32)
    for first, *others in filter(None, map(_words, block.split("\n"))):
        row, is_pair = place(first, rows, shape[0]), layout.startswith("edge")
        for other in others[:1] if is_pair else others:
            values[row, place(other, columns, shape[1])] = (
                _number([*others, "1"][1]) if is_pair else 1
            )
    return values
