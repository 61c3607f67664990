"""Ties as a file lists them, before they are matched to a set of nodes."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.core.text import plain
from jaxdice.models.ergm.network import Network, check_nodes
from jaxdice.readers.decoding import PathLike
from jaxdice.readers.tables import as_number, is_missing

T = TypeVar("T")
EVERY_RELATION = "all"
_ANSWERS = {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}


class Tie(NamedTuple):
    tail: str
    head: str
    place: str
    is_observed: bool = True  # if not, the dyad is missing


class Listing(NamedTuple):
    ties: list[Tie]
    directed: bool
    nodes: list[str] | None = None  # `None` if the file cannot show isolates
    attributes: Mapping[str, Sequence[Any]] = {}
    notes: Sequence[str] = ()
    second_mode: frozenset[str] | None = None
    is_positional: bool = False  # whether its nodes are known only by their order
    is_open: bool = False  # whether a node table may add to its nodes


class Request(NamedTuple):
    """What the user said of a file."""

    path: PathLike
    directed: bool
    relation: str | None

    def choose(self, what: str, options: Mapping[str, T]) -> T:
        """The only option, or the one that `relation` names, by name or by number from 1."""
        if len(options) == 1:
            return next(iter(options.values()))
        numbered = {str(number): name for number, name in enumerate(options, 1)}
        folded = {name.casefold(): name for name in options} | {name: name for name in options}
        for name in (self.relation, (self.relation or "").casefold()):
            if chosen := (numbered | folded).get(name or ""):
                return options[chosen]
        lack = "" if self.relation is None else f", and none is {shown(self.relation)}"
        raise InputError(
            f"{self.path} holds {len(options)} {what}: {', '.join(map(shown, list(options)[:20]))}"
            f"{lack}. Choose one with relation=."
        )

    def direction(self, is_directed: bool) -> tuple[bool, list[str]]:
        """Honour a direction that the file declares."""
        if self.directed and not is_directed:
            raise InputError(
                f"{self.path} declares an undirected network. Leave out directed=True."
            )
        is_news = is_directed and not self.directed
        return is_directed, [
            f"{self.path} declares a directed network, and is read as one."
        ] * is_news

    def direction_of_arcs(self, ties: list[Tie]) -> tuple[bool, list[str]]:
        """Programs without undirected ties save each as two arcs."""
        pairs = {tie[:2] for tie in ties}
        if self.directed or any((head, tail) not in pairs for tail, head in pairs):
            return self.direction(True)
        note = (
            f"Every arc in {self.path} is mutual, so it is read as undirected. If it is not, "
            "pass directed=True."
        )
        return False, [note] * bool(ties)


def node_id(cell: object) -> str:
    """Spreadsheets turn 7 into 7.0."""
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", str(cell).strip())


def numbered(count: int, first: int = 1) -> list[str]:
    check_nodes(count)
    return [str(number + first) for number in range(count)]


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


def as_weight(cell: object) -> float | None:
    """NaN if it is missing, and `None` if it is no number or answer."""
    text = str(cell).strip()
    return np.nan if is_missing(text) else _ANSWERS.get(text.lower(), as_number(text))


def weighed(tail: str, head: str, place: str, weight: object) -> list[Tie]:
    """A weight of 1 is a tie, one of 0 is none, and a missing one is a missing dyad."""
    number = as_weight(weight)
    if number is not None and np.isnan(number):
        return [Tie(tail, head, place, False)] * (tail != head)
    if number not in (0, 1):
        raise InputError(
            f"{place}: the tie has weight {plain(weight) if number is None else f'{number:g}'}. "
            "Ties are binary: keep those that count, and remove the weights."
        )
    return [Tie(tail, head, place)] * (number == 1)


def parsed(kind: str, path: PathLike, parse: Callable[[], T]) -> T:
    """A parser fails on bad input with almost any exception."""
    try:
        return parse()
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except Exception as error:
        raise InputError(
            f"{path} is not valid {kind}: {shown(error, 200)}. Export it again, or as an edge list."
        ) from None


def listing_of(network: Network, path: PathLike, *, is_positional: bool) -> Listing:
    names, ties = list(network.labels), []
    for dyads, is_observed in ((network.adjacency, True), (network.missing, False)):
        if dyads is not None:
            once = np.argwhere(dyads if network.directed else np.triu(dyads))
            ties += [Tie(names[i], names[j], str(path), is_observed) for i, j in once]
    second = network.second_mode
    modes = None if second is None else frozenset(np.array(names)[second].tolist())
    return Listing(ties, network.directed, names, {}, (), modes, is_positional)


def adjacency_of(
    ties: list[Tie], labels: list[str], directed: bool
) -> tuple[np.ndarray, list[str]]:
    """The matrix, and notes on ties that were listed more than once."""
    check_nodes(len(labels))
    index = {label: number for number, label in enumerate(labels)}
    listed, repeats = np.zeros((len(labels), len(labels)), bool), []
    for tie in ties:
        for end in (end for end in tie[:2] if end not in index):
            raise InputError(
                f"{tie.place}: the id {shown(end)} is unknown: it is not among the nodes. Add it "
                f"to the node table, or correct it. {suggestion(end, labels).split(' Valid:')[0]}"
            )
        if tie.tail == tie.head:
            raise InputError(f"{tie.place}: {shown(tie.tail)} has a self-loop. Remove that tie.")
        if listed[index[tie.tail], index[tie.head]]:
            repeats.append(tie.place)
        listed[index[tie.tail], index[tie.head]] = True
    notes = [
        f"{len(repeats)} repeated ties count once each; the first is at {p}." for p in repeats[:1]
    ]
    if directed:
        return listed, notes
    if both_ways := int((listed & listed.T).sum()) // 2:
        notes.append(
            f"{both_ways} ties are listed in both directions, and each counts as one tie. If ties "
            "have a direction, pass directed=True."
        )
    return listed | listed.T, notes
