"""Node attributes as a term sees them: numbers, or levels in order."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, listed, shown, suggestion
from jaxdice.models.ergm.networks.network import Code, Network

_R_MARKS = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"


class Attribute(NamedTuple):
    name: str
    values: list


class Caution(NamedTuple):
    """What a builder of terms tells the user."""

    text: str


class Reference(NamedTuple):
    """The levels that a term leaves out, so that its coefficients are relative to them."""

    term: str
    levels: tuple[str, ...]


class Ranked(NamedTuple):
    """A choice of the commonest levels, or of the rarest."""

    is_largest: bool
    number: int = 1
    is_left_out: bool = False

    def positions(self, sizes: np.ndarray) -> tuple[int, ...]:
        order = np.argsort(-sizes if self.is_largest else sizes, kind="stable")
        return tuple((-1 if self.is_left_out else 1) * (int(k) + 1) for k in order[: self.number])


def table_of(columns: Mapping[str, Sequence], size: int, labels: Sequence[str] = ()) -> Network:
    """For arithmetic on any columns: nodes that have them for attributes, and no ties."""
    names = tuple(labels) or tuple(map(str, range(1, size + 1)))
    return Network(np.zeros((0, 0), bool), False, names, columns)


def attribute(network: Network, attr: Any) -> Attribute:
    """From a name, several names whose values are joined, or the result of arithmetic."""
    if isinstance(attr, Attribute):
        _require_complete(network, *attr)
        return attr
    if not isinstance(attr, tuple) or len(attr) == 1:
        name = attr[0] if isinstance(attr, tuple) else attr
        return Attribute(str(name), attribute_values(network, name))
    columns = [map(level_name, attribute_values(network, name)) for name in attr]
    return Attribute(".".join(map(str, attr)), list(map(".".join, zip(*columns, strict=True))))


def attribute_values(network: Network, name: Any) -> list:
    values = _column(network, name)
    _require_complete(network, name, values)
    return values


def is_absent(value: Any) -> bool:
    return value is None or str(value) == "<NA>" or (isinstance(value, float) and math.isnan(value))


def _column(network: Network, name: Any) -> list:
    alike = [own for own in network.attributes if own.casefold() == str(name).casefold()]
    if name not in network.attributes and len(alike) != 1:
        advice = suggestion(str(name), network.attributes)
        source = "" if network.attributes else " Supply a node table with nodes=."
        raise InputError(f"The nodes have no attribute {shown(name)}. {advice}{source}")
    key = name if name in network.attributes else alike[0]
    if key in network.doubts:
        raise InputError(network.doubts[key])
    return [x.item() if isinstance(x, np.generic) else x for x in network.attributes[key]]


def _require_complete(network: Network, name: str, values: list) -> None:
    for label, value in zip(network.labels, values, strict=True):
        if is_absent(value):
            raise InputError(
                f"Attribute {shown(name)} is missing for node {shown(label)}. Fill it in, or leave "
                "that node out."
            )


def is_lacking_outside(network: Network, members: np.ndarray, name: str) -> bool:
    """Whether some node of the other mode has no such value as this mode's are."""
    column = np.array(_column(network, name), object)
    are_numbers = all(isinstance(value, int | float) for value in column[members])
    return any(
        is_absent(value) or (are_numbers and isinstance(value, str)) for value in column[~members]
    )


def one_mode(network: Network, members: np.ndarray, names: Iterable[str]) -> Network:
    """Its nodes with these attributes, and no ties."""
    nodes = np.flatnonzero(members).tolist()
    columns = {name: _column(network, name) for name in names}
    own = {name: [column[node] for node in nodes] for name, column in columns.items()}
    return table_of(own, len(nodes), [network.labels[node] for node in nodes])


def lent_to_all(own: Attribute, members: np.ndarray) -> Attribute:
    """From one mode's values. The other mode is lent one, which no term reads."""
    places = np.maximum(np.cumsum(members) - 1, 0)
    return Attribute(own.name, [own.values[place] for place in places])


def within(network: Network, members: np.ndarray | None, attr: Any) -> Any:
    """`attr`, for one mode. The other mode may lack values."""
    if members is None or isinstance(attr, Attribute):
        return attr
    names = attr if isinstance(attr, tuple) else (attr,)
    return lent_to_all(attribute(one_mode(network, members, names), attr), members)


def numbers(network: Network, attr: Any) -> tuple[str, np.ndarray]:
    name, values = attribute(network, attr)
    for label, value in zip(network.labels, values, strict=True):
        if not isinstance(value, int | float) or not abs(value) < 1e15:
            advice = (
                "Its mark may set off thousands or decimals. Write thousands with no mark, and "
                "decimals with a point and not three digits."
                if re.fullmatch(r"-?\d+([,.]\d+)+", str(value))
                else "For categories, use nodefactor or nodematch."
            )
            raise InputError(
                f"Attribute {shown(name)} must be a number below 1e15, but is {shown(value)} for "
                f"node {shown(label)}. {advice}"
            )
    return name, np.array(values, float)


def columns_of_numbers(network: Network, attr: Any) -> list[tuple[str, np.ndarray]]:
    """Several, if the attribute is a matrix, as from `poly`."""
    name, values = attribute(network, attr)
    if not isinstance(values[0], list):
        return [numbers(network, Attribute(name, values))]
    columns = enumerate(zip(*values, strict=True), 1)
    return [numbers(network, Attribute(f"{name}.{k}", list(column))) for k, column in columns]


class Factor(NamedTuple):
    name: str
    of_node: np.ndarray  # the name of each node's level
    levels: list[str]
    in_r: list[str]  # as R sorts them in an English locale
    members: np.ndarray | None = None  # the nodes that it is about, if not all

    def chosen(self, selection: Any) -> list[str]:
        if isinstance(selection, Ranked):
            sizes = [np.sum(self.has(level)) for level in self.levels]
            selection = selection.positions(np.array(sizes))
        return pick(self.levels, selection, f"levels of {shown(self.name)}")

    def has(self, level: str) -> np.ndarray:
        return (self.of_node == level) & (True if self.members is None else self.members)

    def groups(self, chosen: list[str]) -> np.ndarray:
        """Each node's place among these levels, from 1. It is 0 for any other."""
        place = {level: number for number, level in enumerate(chosen, 1)}
        groups = np.array([place.get(level, 0) for level in self.of_node.tolist()])
        return groups * (True if self.members is None else self.members)

    def cautions(self, selection: Any) -> list[Caution]:
        ours = self.chosen(selection)
        theirs = self._replace(levels=self.in_r).chosen(selection)
        if set(ours) == set(theirs):
            return []
        return [
            Caution(
                f"R in an English locale sorts the levels of {shown(self.name)} otherwise, so "
                f"statnet would keep {listed(theirs)} where this keeps {listed(ours)}. To "
                "match it, name them in levels=."
            )
        ]


def factor(network: Network, attr: Any, members: np.ndarray | None = None) -> Factor:
    name, values = attribute(network, within(network, members, attr))
    names = np.array([level_name(value) for value in values])
    kept = [value for node, value in enumerate(values) if members is None or members[node]]
    if all(isinstance(value, int | float) for value in kept):
        levels = list(dict.fromkeys(map(level_name, sorted(kept))))
        return Factor(name, names, levels, levels, members)
    levels = sorted(set(map(level_name, kept)), key=lambda text: (text.casefold(), text.swapcase()))
    return Factor(name, names, levels, sorted(levels, key=_collated), members)


def pick(levels: Sequence[str], selection: Any, what: str) -> list[str]:
    """By statnet's rules: all, by name, by position, by positions to leave out, or by logicals."""
    picks = selection if isinstance(selection, tuple) else (selection,)
    kinds = set(map(type, picks))
    # A number may be named without the zeros that lead it in the file.
    spelt = {level.lstrip("0") or "0": level for level in levels if level.isdigit()}
    spelt |= {level: level for level in levels}
    if selection is None:
        chosen = list(levels)
    elif kinds == {bool}:
        chosen = [level for place, level in enumerate(levels) if picks[place % len(picks)]]
    elif kinds == {str} and set(picks) <= spelt.keys():
        chosen = [spelt[name] for name in picks]
    elif kinds == {int} and all(0 < place <= len(levels) for place in picks):
        chosen = [levels[place - 1] for place in picks]
    elif kinds == {int} and all(0 < -place <= len(levels) for place in picks):
        chosen = [level for place, level in enumerate(levels, 1) if -place not in picks]
    else:
        raise InputError(
            f"levels must be TRUE, quoted {what}, positions from 1 to {len(levels)}, or negative "
            "positions to leave out."
        )
    if not chosen:
        raise InputError(f"None of the {what} is left to estimate. Remove the term.")
    return list(dict.fromkeys(chosen))


def level_name(value: Any) -> str:
    if isinstance(value, Code):
        return value.text
    if isinstance(value, bool):
        return str(value).upper()
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _collated(text: str) -> tuple:
    """Marks before digits before letters; then accents, and then case, break ties."""
    split = unicodedata.normalize("NFD", text)
    bare = "".join(sign for sign in split if not unicodedata.combining(sign)).casefold()
    places = [(1, ord(sign)) if sign.isalnum() else (0, _R_MARKS.find(sign)) for sign in bare]
    return places, split.casefold(), text.swapcase()
