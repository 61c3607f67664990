"""A table of respondents by items, with each answer coded as 0 or 1."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, listed, shown, suggestion
from jaxdice.core.labels import is_frame, on_common_rows
from jaxdice.core.missing_codes import MissingCodes, as_codes
from jaxdice.core.text import MISSING

# The first of each pair becomes 0.
_CODINGS = (("0", "1"), ("-1", "1"), ("1", "2"), ("no", "yes"), ("false", "true"))
_SPELLINGS = {"n": "no", "y": "yes", "f": "false", "t": "true", "none": ""}


class Responses(NamedTuple):
    answers: np.ndarray  # (respondents, items)
    items: tuple[str, ...]
    notes: tuple[str, ...]

    def describe(self) -> str:
        return f"{len(self.answers):,} respondents and {len(self.items)} items"


def as_responses(
    table: Any,
    *,
    ignore: Iterable[Any] = (),
    drop_incomplete: bool = False,
    missing_codes: Any = None,
    places: list[str] | None = None,
) -> Responses:
    """`places` name the rows in messages."""
    columns = _without(_columns(table), ignore)
    codes = as_codes(missing_codes)
    if len(columns) < 2 or not all(map(len, columns.values())):
        raise InputError("An Ising network needs at least two items, and some respondents.")
    limits.check_limit("Items", len(columns), limits.ITEMS, "Leave some out with ignore=.")
    words = np.array([[spelt(cell, codes) for cell in column] for column in columns.values()]).T
    items = tuple(columns)
    notes = []
    places = places or [f"row {row}" for row in range(len(words))]
    codings = [_coding(item, column, places) for item, column in zip(items, words.T, strict=True)]
    notes += _doubts_of_minus_one(items, codings, codes)
    if (is_missing := words == "").any():
        row, column = np.argwhere(is_missing)[0]
        incomplete = is_missing.any(axis=1)
        if not drop_incomplete or incomplete.all():
            raise InputError(
                f"The answer to {shown(items[column])} is missing in {places[row]}, and "
                f"{incomplete.sum():,} of the {len(words):,} respondents lack some answer. Leave "
                "them out with drop_incomplete=True, leave the item out with ignore=, or fill "
                "the answers in."
            )
        words = words[~incomplete]
        notes.append(f"{incomplete.sum():,} respondents with a missing answer were left out.")
    for item, column in zip(items, words.T, strict=True):
        if len(set(column)) == 1:
            raise InputError(
                f"Everyone answers {shown(column[0])} to {shown(item)}, so only the prior could "
                "tell its threshold and pairs. Leave it out with ignore=, or add respondents."
            )
    if ranked := [shown(item) for item, own in zip(items, codings, strict=True) if own[1] == "2"]:
        which = "every item" if len(ranked) == len(items) else ", ".join(ranked[:8])
        notes.append(f"In {which}, 1 was read as no and 2 as yes.")
    answers = words == [coding[1] for coding in codings]
    return Responses(answers.astype(np.int8), items, (*notes, *_empty_cells(answers, items)))


def _empty_cells(answers: np.ndarray, items: tuple[str, ...]) -> list[str]:
    sides = (1.0 * answers, 1.0 - answers)
    is_empty = np.any([first.T @ second == 0 for first in sides for second in sides], axis=0)
    pairs = [f"{items[i]}--{items[j]}" for i, j in np.argwhere(np.triu(is_empty, 1))]
    if not pairs:
        return []
    return [
        f"In {listed(pairs)}, nobody gives one of the four pairs of answers, so on one side only "
        "the prior bounds the coupling."
    ]


def _without(columns: dict[str, list], ignore: Any) -> dict[str, list]:
    is_several = isinstance(ignore, Iterable) and not isinstance(ignore, str)
    names = list(map(str, ignore if is_several else [] if ignore is None else [ignore]))
    for name in (name for name in names if name not in columns):
        raise InputError(f"There is no column {shown(name)} to ignore. {suggestion(name, columns)}")
    return {name: column for name, column in columns.items() if name not in names}


def _doubts_of_minus_one(
    items: tuple[str, ...], codings: list[tuple[str, str]], codes: MissingCodes
) -> list[str]:
    """Among items that say no with another number, -1 is likely to mean no answer."""
    signed = [item for item, coding in zip(items, codings, strict=True) if coding[0] == "-1"]
    if not signed or not {"0", "1"} & {no for no, _ in codings} or codes.declared == frozenset():
        return []
    doubt = (
        f"In {listed(signed)}, -1 may mean no, or may stand for a missing answer, since other "
        "items say no otherwise. If it is missing, declare it with missing_codes=. If it means "
        "no, pass missing_codes=[]."
    )
    if codes.declared is None:
        raise InputError(doubt)
    return [doubt]


def spelt(cell: Any, codes: MissingCodes) -> str:
    """One spelling for each answer. A missing one is empty."""
    word = str(cell).strip().lower().replace("−", "-")
    if word in MISSING or cell is np.ma.masked or word.split(" in cell ")[0] in codes:
        return ""
    try:
        return f"{float(word.replace(',', '.')) + 0:g}"
    except ValueError:
        return _SPELLINGS.get(word, word)


def coding_of(words: Iterable[str]) -> tuple[str, str]:
    """The one that covers most of these answers."""
    counts = collections.Counter(words)
    return max(_CODINGS, key=lambda pair: sum(counts[word] for word in pair))


def _columns(table: Any) -> dict[str, list]:
    if is_frame(table):
        named = [(str(name), list(table.iloc[:, k])) for k, name in enumerate(table.columns)]
    elif isinstance(table, Mapping):
        columns, _ = on_common_rows(table)
        named = [(str(name), list(column)) for name, column in columns.items()]
    elif getattr(getattr(table, "dtype", None), "names", None):
        named = [(name, list(table[name])) for name in table.dtype.names]
    else:
        cells = np.ma.asarray(table, object) if np.ma.isMA(table) else np.asarray(table, object)
        if cells.ndim != 2:
            raise InputError(
                "responses must be a table of respondents by items: a DataFrame, a matrix, or a "
                "dict of columns. For a file, use pandas.read_csv."
            )
        named = [(f"item{k + 1}", list(column)) for k, column in enumerate(cells.T)]
    require_distinct([name for name, _ in named])
    if len({len(column) for _, column in named}) > 1:
        raise InputError("The items have different numbers of answers. Give each one for everyone.")
    return dict(named)


def require_distinct(names: list[str]) -> None:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise InputError(f"{count} columns are called {shown(name)}. Give each its own name.")


def _coding(item: str, column: np.ndarray, places: list[str]) -> tuple[str, str]:
    counts = collections.Counter(column[column != ""].tolist())
    coding = coding_of(counts.elements())
    if len(counts) > 1 and (odd := counts.keys() - set(coding)):
        row = int(np.isin(column, list(odd)).argmax())
        raise InputError(
            f"The column {shown(item)} has {len(counts)} different values, such as "
            f"{shown(column[row])} in {places[row]}. An item's answers are yes/no, TRUE/FALSE, "
            "0/1, 1/2 or -1/1. Recode it, leave it out with ignore=, or declare a code for a "
            "missing answer with missing_codes=."
        )
    return coding
