"""The value of a term's argument, which may be arithmetic on attributes."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.formulas.formula import Applied, Argument, Name
from jaxdice.models.ergm.formulas.functions import FUNCTIONS, as_text
from jaxdice.models.ergm.networks.attributes import (
    Attribute,
    Ranked,
    attribute_values,
    is_lacking_outside,
    lent_to_all,
    one_mode,
    table_of,
)
from jaxdice.models.ergm.networks.network import Network

_RANKS = {"LARGEST": True, "SMALLEST": False}


class Sides(NamedTuple):
    """Of a tilde. A dot is `None`."""

    left: Any
    right: Any


def value_within(argument: Argument, network: Network, members: np.ndarray | None) -> Any:
    """For a term of one mode: arithmetic on an attribute that the other lacks sees only this."""
    tree = argument.tree
    is_arithmetic = isinstance(tree, Applied) and tree.function not in ("c", "~", "function")
    if members is not None and is_arithmetic and _ranked(tree) is None:
        names = [name.text for name in _names(tree)]
        if any(is_lacking_outside(network, members, name) for name in names):
            return lent_to_all(value_of(argument, one_mode(network, members, names)), members)
    return value_of(argument, network)


def value_of(argument: Argument, network: Network) -> Any:
    """A number, string, logical or `None`; a tuple of those; or an `Attribute` from arithmetic."""
    tree = argument.tree
    if (ranked := _ranked(tree)) is not None:
        return ranked
    if not isinstance(tree, Applied):
        return tree.text if isinstance(tree, Name) else tree
    if tree.function == "function":
        return functools.partial(_called, tree)
    if tree.function == "~":
        texts = argument.text.split("~", 1)
        sides = (
            value_of(Argument(*side), network) for side in zip(tree.operands, texts, strict=True)
        )
        return Sides(*(None if side == "." else side for side in sides))
    try:
        if tree.function == "c" and all(isinstance(part, Name) for part in tree.operands):
            return tuple(part.text for part in tree.operands)
        with np.errstate(all="ignore"):
            values = _computed(tree, network)
        is_by_node = any(_names(tree))
    except RecursionError:
        raise InputError("The arithmetic is too long. Add it to the nodes as a column.") from None
    if is_by_node:
        if values.shape[:1] != (network.num_nodes,):
            raise InputError(f"{shown(argument.text)} must give one value for each node.")
        return Attribute(argument.text, values.tolist())
    # In R, I() picks a level by its value, and not by its position.
    values = as_text(values) if tree.function == "I" else values
    plain = [_plain(value) for value in values.ravel().tolist()]
    return plain[0] if values.ndim == 0 else tuple(plain)


def _ranked(tree: Any) -> Ranked | None:
    """statnet's LARGEST and SMALLEST, perhaps with a number, and perhaps left out."""
    if isinstance(tree, Name):
        return Ranked(_RANKS[tree.text]) if tree.text in _RANKS else None
    if not isinstance(tree, Applied) or len(tree.operands) != 1:
        return None
    if tree.function in _RANKS and type(tree.operands[0]) is int:
        return Ranked(_RANKS[tree.function], tree.operands[0])
    inner = _ranked(tree.operands[0]) if tree.function == "-" else None
    return inner and inner._replace(is_left_out=True)


def _called(function: Applied, values: np.ndarray) -> np.ndarray:
    variable, body = function.operands
    with np.errstate(all="ignore"):
        computed = _computed(body, table_of({variable.text: values.tolist()}, len(values)))
    return np.broadcast_to(computed, values.shape)


def _names(tree: Any) -> Iterator[Name]:
    if isinstance(tree, Name):
        yield tree
    if isinstance(tree, Applied):
        for operand in (*tree.operands, *dict(tree.keywords).values()):
            yield from _names(operand)


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _computed(tree: Any, network: Network) -> np.ndarray:
    if isinstance(tree, Name):
        return np.array(attribute_values(network, tree.text))
    if not isinstance(tree, Applied):
        if tree is None:
            raise InputError("NULL cannot be part of a calculation.")
        return np.array(tree)
    if tree.function != "c" and tree.function not in FUNCTIONS:
        known = ", ".join(name for name in ["c", *FUNCTIONS] if name[0].isalpha())
        raise InputError(f"A formula has no function {shown(tree.function)}. It has {known}.")
    operands = [_computed(operand, network) for operand in tree.operands]
    if tree.function == "c":
        is_text = any(operand.dtype.kind == "U" for operand in operands)
        if not operands or tree.keywords:
            raise InputError("c() needs one or more values, with no names.")
        return np.concatenate([as_text(x) if is_text else x.ravel() for x in operands])
    compute, counts, takes_text, parameters = FUNCTIONS[tree.function]
    for name in (name for name, _ in tree.keywords if name not in parameters):
        raise InputError(
            f"{shown(tree.function)} has no argument {shown(name)} here. Leave it out."
        )
    try:
        if len(operands) + len(tree.keywords) not in counts:
            raise ValueError
        named = {k.replace(".", "_"): _numbers(_computed(x, network)) for k, x in tree.keywords}
        return np.asarray(compute(*(x if takes_text else _numbers(x) for x in operands), **named))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{shown(tree.function)} has the wrong number, kind or length of operands."
        ) from None


def _numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise TypeError
    return values.astype(float)
