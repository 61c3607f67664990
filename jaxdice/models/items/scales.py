"""From the cells of a column to its item's levels, in rising order.

A declaration settles them. Otherwise they are a binary coding, or a run of whole numbers.
"""

import collections
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, listed, shown, suggestion
from jaxdice.core.labels import Labels, as_labels, repeats
from jaxdice.core.text import MISSING
from jaxdice.models.missing_codes import MissingCodes

# The first of each pair becomes 0.
_CODINGS = (("0", "1"), ("-1", "1"), ("1", "2"), ("no", "yes"), ("false", "true"))
_SPELLINGS = {"n": "no", "y": "yes", "f": "false", "t": "true"}
_WHOLE = re.compile(r"-?\d+")
_NONE = "none"  # a level of many scales, and how Python writes a missing value
_OR_CODE = "declare a code for a missing answer with missing_codes="


class Item(NamedTuple):
    name: str
    labels: Labels  # of its levels


class Column(NamedTuple):
    name: str
    words: np.ndarray  # in one spelling each, and empty if missing
    places: Sequence[str]  # of its rows, for messages

    @property
    def answers(self) -> set[str]:
        return set(self.words.tolist()) - {""}

    def first_of(self, words: Iterable[str]) -> str:
        row = int(np.isin(self.words, list(words)).argmax())
        return f"{shown(self.words[row])} in {self.places[row]}"


class Declared(NamedTuple):
    """The levels that a user gave: scales for whichever items they fit, and those of one item."""

    shared: list[Labels]
    by_item: dict[str, Labels]

    @property
    def words(self) -> set[str]:
        scales = [*self.shared, *self.by_item.values()]
        return {spelt(label) for scale in scales for label in scale}


def spelt(cell: Any, codes: MissingCodes | None = None) -> str:
    """One spelling for each answer. A missing one is empty."""
    word = " ".join(str(cell).lower().replace("−", "-").split())
    is_absent = cell is None or cell is np.ma.masked or word in MISSING
    if is_absent or (codes and word.split(" in cell ")[0] in codes):
        return ""
    try:
        return f"{float(word.replace(',', '.')) + 0:g}"
    except ValueError:
        return _SPELLINGS.get(word, word)


def coding_of(words: Iterable[str]) -> Labels:
    """The binary one that covers most of these answers."""
    counts = collections.Counter(words)
    return max(_CODINGS, key=lambda pair: sum(counts[word] for word in pair))


def as_declared(levels: Any) -> Declared:
    """From one scale, a dict of scales by item, or a list of those."""
    entries = [] if levels is None else [levels]
    if _is_list(levels) and all(_is_list(x) or isinstance(x, Mapping) for x in levels):
        entries = list(levels)
    shared = [as_scale(entry) for entry in entries if not isinstance(entry, Mapping)]
    named = [pair for entry in entries if isinstance(entry, Mapping) for pair in entry.items()]
    return Declared(shared, {str(name): as_scale(scale) for name, scale in named})


def as_scale(levels: Any) -> Labels:
    labels = as_labels(levels) if _is_list(levels) else ()
    words = list(map(spelt, labels))
    if len(words) < 2 or "" in words or repeats(words):
        raise InputError(
            f"A scale in levels=[...] is {shown(levels)}. List two or more different answers, in "
            "rising order, and none that means a missing answer."
        )
    limits.check_limit("Levels of an item", len(labels), limits.LEVELS, "Merge some of them.")
    return labels


def items_of(
    columns: list[Column], declared: Declared, codes: MissingCodes, ordinal: bool
) -> tuple[list[Item], list[str]]:
    """Each column's item, and what to tell of how they were read."""
    names = [column.name for column in columns]
    for name in (name for name in declared.by_item if name not in names):
        raise InputError(
            f"There is no item {shown(name)} for levels=[...]. {suggestion(name, names)}"
        )
    scales = {column.name: _declared_scale(column, declared) for column in columns}
    if declared.shared and not any(scales.values()):
        raise InputError(
            f"No item is on the scale {listed(declared.shared[0])}. The answers to "
            f"{shown(names[0])} are {listed(sorted(columns[0].answers), 12)}. Give levels=[...] in "
            "the same spelling."
        )
    others = [_without_none(column) for column in columns if scales[column.name] is None]
    chosen = set().union(*(column.answers for column in others))
    guessed = {x.name: _guessed_scale(x, chosen, codes, ordinal) for x in others}
    items = [Item(name, scales[name] or guessed[name]) for name in names]
    for item in (item for item in items if len(item.labels) > 2 and not ordinal):
        raise InputError(
            f"The item {shown(item.name)} has {len(item.labels)} levels. Pass ordinal=True."
        )
    return items, [*_doubts_of_minus_one(guessed, codes), *_notes_of_guesses(guessed)]


def scores_of(column: Column, item: Item) -> np.ndarray:
    """With -1 for a missing answer."""
    scores = {spelt(label): score for score, label in enumerate(item.labels)}
    if odd := column.answers - {_NONE} - scores.keys():
        raise InputError(
            f"The column {shown(column.name)} has {column.first_of(odd)}, which is not among its "
            f"levels: {listed(item.labels, 12)}. Correct it, add it to levels=[...], or "
            f"{_OR_CODE}."
        )
    return np.array([scores.get(word, -1) for word in column.words.tolist()], np.int8)


def _is_list(value: Any) -> bool:
    """A set has no order."""
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping | set | frozenset)


def _without_none(column: Column) -> Column:
    return column._replace(words=np.where(column.words == _NONE, "", column.words))


def _declared_scale(column: Column, declared: Declared) -> Labels | None:
    if column.name in declared.by_item:
        return declared.by_item[column.name]
    strays = {scale: column.answers - set(map(spelt, scale)) for scale in declared.shared}
    nearest = min(strays, key=lambda scale: len(strays[scale]), default=None)
    if nearest is None or not strays[nearest] - {_NONE}:
        return nearest
    is_binary = column.answers <= set(coding_of(column.answers))
    # A scale that has some of its answers is taken to be meant, so the others are named as slips.
    return None if is_binary or strays[nearest] == column.answers else nearest


def _guessed_scale(column: Column, chosen: set[str], codes: MissingCodes, ordinal: bool) -> Labels:
    """`chosen` are the answers to all such items."""
    answers = column.answers
    coding = coding_of(column.words.tolist())
    is_signed = coding[0] == "-1" and ordinal and "0" in chosen
    if len(answers) < 2 or (answers <= set(coding) and not is_signed):
        return coding if answers <= set(coding) else (*answers, "")
    name = shown(column.name)
    if not ordinal or len(answers) > limits.LEVELS:
        odd = answers - set(coding)
        raise InputError(
            f"The column {name} has {len(answers)} different values, such as "
            f"{column.first_of(odd)}. "
            + (
                f"An item has at most {limits.LEVELS}. Leave it out with ignore=, or merge some."
                if len(answers) > limits.LEVELS
                else "A binary item's answers are yes/no, TRUE/FALSE, 0/1, 1/2 or -1/1. For a "
                "longer scale, pass ordinal=True. Or else leave it out with ignore=, or "
                f"{_OR_CODE}."
            )
        )
    if words := {word for word in answers if not _WHOLE.fullmatch(word)}:
        raise InputError(
            f"The column {name} has {column.first_of(words)}, which is no whole number. If its "
            f"answers are {listed(sorted(answers), 12)}, give their order with levels=[...]. Or "
            f"else leave it out with ignore=, or {_OR_CODE}."
        )
    numbers = sorted(map(int, answers))
    if codes.declared is None:
        codes.settle(numbers, f"the column {name}")
    for low, high in itertools.pairwise(numbers):
        if high - low > 2 or (high - low == 2 and str(low + 1) not in chosen):
            stray = high if numbers.index(high) >= len(numbers) / 2 else low
            raise InputError(
                f"In the column {name}, nobody answers between {low} and {high}, and there is "
                f"{column.first_of([str(stray)])}. If that is a level, list them all with "
                f"levels=[...]. If not, correct it, or {_OR_CODE}."
            )
    return as_scale(range(numbers[0], numbers[-1] + 1))


def _doubts_of_minus_one(guessed: dict[str, Labels], codes: MissingCodes) -> list[str]:
    """Among items that say no with another number, -1 is likely to mean no answer."""
    signed = [name for name, labels in guessed.items() if labels == ("-1", "1")]
    lowest = {labels[0] for labels in guessed.values()}
    if not signed or not {"0", "1"} & lowest or codes.declared == frozenset():
        return []
    doubt = (
        f"In {listed(signed)}, -1 may mean no, or may stand for a missing answer, since other "
        "items say no otherwise. If it is missing, declare it with missing_codes=. If it means "
        "no, pass missing_codes=[]."
    )
    if codes.declared is None:
        raise InputError(doubt)
    return [doubt]


def _notes_of_guesses(guessed: dict[str, Labels]) -> list[str]:
    """A level that nobody chose leaves no trace at the end of a scale, and a slip makes one."""
    by_scale = collections.defaultdict(list)
    for name, labels in guessed.items():
        by_scale[labels].append(name)
    long = [labels for labels in by_scale if len(labels) > 2]
    usual = max(long, key=lambda labels: len(by_scale[labels]), default=None)
    notes = []
    for labels, names in by_scale.items():
        which = "every item" if len(names) == len(guessed) else listed(names)
        is_binary = labels in _CODINGS
        if labels == ("1", "2"):
            notes.append(f"In {which}, 1 was read as no and 2 as yes.")
        elif not is_binary and labels != usual:
            notes.append(
                f"In {which}, answers run from {labels[0]} to {labels[-1]}, which other items' do "
                f"not. They were read as {len(labels)} levels. If nobody chose some level, list "
                f"them all with levels=[...]. If an end is no answer, {_OR_CODE}."
            )
        elif not is_binary and int(labels[0]) > 1:
            notes.append(
                f"In {which}, the lowest answer is {labels[0]}, which was read as the lowest "
                "level. If nobody chose a lower one, list them all with levels=[...]."
            )
    return notes
