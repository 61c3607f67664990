"""Ties as a file lists them, before they are matched to a set of nodes."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.models.ergm.network import check_nodes


class Tie(NamedTuple):
    tail: str
    head: str
    place: str


class Listing(NamedTuple):
    ties: list[Tie]
    directed: bool
    nodes: list[str] | None  # `None` if the format cannot show isolates
    attributes: dict[str, list[Any]]
    notes: list[str]


def node_id(cell: object) -> str:
    """Spreadsheets turn 7 into 7.0."""
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", str(cell).strip())


def natural_order(label: str) -> tuple[int, str]:
    return (len(label) if label.isdigit() else 1 << 30, label)


def doubtful_ids(labels: list[str], tied: set[str]) -> list[str]:
    """Notes on ids that may be slips, since each one adds a node."""
    first_spelling: dict[str, str] = {}
    notes = []
    for label in labels:
        key = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if first_spelling.setdefault(key, label) != label:
            notes.append(
                f"{shown(first_spelling[key])} and {shown(label)} count as two nodes. If they are "
                "one, spell them alike."
            )
        if key in ("total", "sum", "mean", "average") and label not in tied:
            notes.append(f"{shown(label)} counts as an isolate. If it is no node, remove its row.")
    return notes[:5]


def is_tie(weight: float | None, place: str, written: object) -> bool:
    """A weight of 1 is a tie and one of 0 is none. Anything else is refused."""
    if weight is None or np.isnan(weight):
        raise InputError(
            f"{place}: the tie is missing ({shown(written)}). Every tie must be observed: code it "
            "as 0 or 1, or leave out one of its nodes."
        )
    if weight not in (0, 1):
        raise InputError(
            f"{place}: the tie has weight {weight:g}. Ties are binary: keep those that count, and "
            "remove the weights."
        )
    return weight == 1


def adjacency_of(listing: Listing, labels: list[str]) -> tuple[np.ndarray, list[str]]:
    """The matrix, and notes on ties that were listed more than once."""
    check_nodes(len(labels))
    index = {label: number for number, label in enumerate(labels)}
    listed, repeats = np.zeros((len(labels), len(labels)), bool), []
    for tie in listing.ties:
        for end in (end for end in tie[:2] if end not in index):
            raise InputError(
                f"{tie.place}: the id {shown(end)} is unknown: it is not in the node table. Add it "
                f"there, or correct it. {suggestion(end, labels).split(' Valid:')[0]}"
            )
        if tie.tail == tie.head:
            raise InputError(f"{tie.place}: {shown(tie.tail)} has a self-loop. Remove that tie.")
        if listed[index[tie.tail], index[tie.head]]:
            repeats.append(tie.place)
        listed[index[tie.tail], index[tie.head]] = True
    notes = [
        f"{len(repeats)} repeated ties count once each; the first is at {p}." for p in repeats[:1]
    ]
    if listing.directed:
        return listed, notes
    if both_ways := int((listed & listed.T).sum()) // 2:
        notes.append(
            f"{both_ways} ties are listed in both directions, and each counts as one tie. If ties "
            "have a direction, pass directed=True."
        )
    return listed | listed.T, notes
