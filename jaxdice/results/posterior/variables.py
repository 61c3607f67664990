"""The variables of an exported posterior: one for each parameter, or arrays with named axes."""

import collections
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, listed, shown
from jaxdice.core.text import plain

AXES = ("chain", "draw")
_ENTRY = re.compile(r"(?P<stem>[^\[\]]+)\[(?P<index>[^\[\]]+)\]")


class Variable(NamedTuple):
    columns: Any  # of theta, in the variable's shape
    coords: dict[str, list]  # by axis, in order


def flat_variables(names: Sequence[str]) -> dict[str, Variable]:
    return {name: Variable(column, {}) for column, name in enumerate(safe_names(names))}


def array_variables(
    names: Sequence[str],
    pairs: Sequence[dict],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Sequence],
) -> dict[str, Variable]:
    """Entries such as "w[0]" and "w[1]" become one array, if they fill it. So do the pairs of an
    item network, which come last."""
    others = names[: len(names) - len(pairs)]
    entries: dict[str, dict[tuple, int]] = collections.defaultdict(dict)
    for column, name in enumerate(others):
        found = _ENTRY.fullmatch(name)
        stem, index = found.groups() if found and found["stem"] not in names else (name, None)
        entries[stem][() if index is None else tuple(map(_label, index.split(", ")))] = column
    variables: list[tuple[str, Variable]] = []
    for stem, by_index in entries.items():
        array = _gathered(stem, by_index)
        apart = [(names[column], Variable(column, {})) for column in by_index.values()]
        variables += [(stem, array)] if array else apart
    if pairs:
        columns = np.arange(len(others), len(names))
        variables.append(("coupling", Variable(columns, {"pair": list(names[len(others) :])})))
    stems, arrays = zip(*variables, strict=True)
    return _relabelled(dict(zip(safe_names(stems), arrays, strict=True)), dims, coords)


def safe_names(given: Sequence[str]) -> list[str]:
    """NetCDF forbids "/" and a name of only dots, and ArviZ reserves the names of its axes."""
    names: list[str] = []
    for name in given:
        name = plain(name).replace("/", "_")
        while name in (*names, *AXES) or not name.strip("."):
            name += "_"
        names.append(name)
    return names


def _label(text: str) -> int | str:
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]*", text) else text


def _gathered(stem: str, entries: dict[tuple, int]) -> Variable | None:
    labels = [list(dict.fromkeys(axis)) for axis in zip(*entries, strict=False)]
    grid = list(itertools.product(*labels))
    if set(grid) != set(entries):
        return None
    columns = np.reshape([entries[index] for index in grid], list(map(len, labels)))
    (name,) = safe_names([stem])
    return Variable(columns, {f"{name}_dim_{axis}": ticks for axis, ticks in enumerate(labels)})


def _relabelled(
    variables: dict[str, Variable],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Sequence],
) -> dict[str, Variable]:
    arrays = [name for name, variable in variables.items() if variable.coords]
    for name, axes in dims.items():
        if name not in arrays:
            raise InputError(f"dims names {shown(name)}, but the arrays are {listed(arrays)}.")
        columns, labelled = variables[name]
        if isinstance(axes, str) or len(axes) != len(labelled):
            raise InputError(f"dims needs a list of {len(labelled)} names for {shown(name)}.")
        variables = variables | {
            name: Variable(columns, dict(zip(axes, labelled.values(), strict=True)))
        }
    sizes = [
        (axis, len(x)) for variable in variables.values() for axis, x in variable.coords.items()
    ]
    for axis, labels in coords.items():
        if {size for name, size in sizes if name == axis} != {len(labels)}:
            known = [f"{name} ({size})" for name, size in dict.fromkeys(sizes)]
            raise InputError(
                f"coords has {len(labels)} labels for {shown(axis)}, but the axes and their "
                f"lengths are {listed(known, 20)}. Name an array's axes in dims."
            )
    return {
        name: Variable(columns, {axis: list(coords.get(axis, x)) for axis, x in labelled.items()})
        for name, (columns, labelled) in variables.items()
    }
