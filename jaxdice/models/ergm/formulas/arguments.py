"""The value of a term's argument, from a fixed table of arithmetic and functions."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.formulas.formula import Applied, Argument, Name
from jaxdice.models.ergm.networks.attributes import (
    Attribute,
    attribute_values,
    is_lacking_outside,
    lent_to_all,
    level_name,
    one_mode,
)
from jaxdice.models.ergm.networks.network import Network


class _Function(NamedTuple):
    compute: Callable[..., Any]
    counts: tuple[int, ...] = (1,)  # of operands
    takes_text: bool = False


def _range(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    if not abs(last.item() - first.item()) <= limits.NODES:
        raise InputError("Give a short range, such as 2:4.")
    step = 1 if last >= first else -1
    return np.arange(first.item(), last.item() + step * 1e-9, step)


def _as_text(values: np.ndarray) -> np.ndarray:
    return np.array([level_name(value) for value in np.ravel(values).tolist()])


def _compared(compare: Callable[..., Any]) -> _Function:
    def compute(*sides: np.ndarray) -> Any:
        is_text = any(side.dtype.kind == "U" for side in sides)
        return compare(*(map(_as_text, sides) if is_text else sides))

    return _Function(compute, (2,), True)


_FUNCTIONS = {
    "+": _Function(lambda a, b=0: a + b, (1, 2)),
    "-": _Function(lambda a, b=None: -a if b is None else a - b, (1, 2)),
    "*": _Function(np.multiply, (2,)),
    "/": _Function(np.divide, (2,)),
    "^": _Function(np.power, (2,)),
    ":": _Function(_range, (2,)),
    "<": _Function(np.less, (2,)),
    ">": _Function(np.greater, (2,)),
    "<=": _Function(np.less_equal, (2,)),
    ">=": _Function(np.greater_equal, (2,)),
    "==": _compared(np.equal),
    "!=": _compared(np.not_equal),
    "%in%": _compared(np.isin),
    "&": _Function(np.logical_and, (2,)),
    "|": _Function(np.logical_or, (2,)),
    "!": _Function(np.logical_not),
    "log": _Function(lambda x, base=np.e: np.log(x) / np.log(base), (1, 2)),
    **{name: _Function(getattr(np, name)) for name in ("log2", "log10", "log1p", "exp", "sqrt")},
    **{name: _Function(getattr(np, name)) for name in ("abs", "floor", "round", "mean", "median")},
    "ceiling": _Function(np.ceil),
    "sd": _Function(lambda x: np.std(x, ddof=1)),
    "scale": _Function(lambda x: (x - x.mean()) / x.std(ddof=1)),
    "pmin": _Function(np.minimum, (2,)),
    "pmax": _Function(np.maximum, (2,)),
    "as.numeric": _Function(np.positive),
    "ifelse": _Function(np.where, (3,), True),
    **dict.fromkeys(("I", "factor", "as.factor"), _Function(np.asarray, (1,), True)),
}


def value_within(argument: Argument, network: Network, members: np.ndarray | None) -> Any:
    """For a term of one mode: arithmetic on an attribute that the other lacks sees only this."""
    tree = argument.tree
    if members is not None and isinstance(tree, Applied) and tree.function != "c":
        names = [name.text for name in _names(tree)]
        if any(is_lacking_outside(network, members, name) for name in names):
            return lent_to_all(value_of(argument, one_mode(network, members, names)), members)
    return value_of(argument, network)


def value_of(argument: Argument, network: Network) -> Any:
    """A number, string, logical or `None`; a tuple of those; or an `Attribute` from arithmetic."""
    tree = argument.tree
    if not isinstance(tree, Applied):
        return tree.text if isinstance(tree, Name) else tree
    try:
        if tree.function == "c" and all(isinstance(part, Name) for part in tree.operands):
            return tuple(part.text for part in tree.operands)
        with np.errstate(all="ignore"):
            values = _computed(tree, network)
        is_by_node = any(_names(tree))
    except RecursionError:
        raise InputError("The arithmetic is too long. Add it to the nodes as a column.") from None
    if is_by_node:
        if values.shape != (network.num_nodes,):
            raise InputError(f"{shown(argument.text)} must give one value for each node.")
        return Attribute(argument.text, values.tolist())
    # In R, I() picks a level by its value, and not by its position.
    values = _as_text(values) if tree.function == "I" else values
    plain = [_plain(value) for value in values.ravel().tolist()]
    return plain[0] if values.ndim == 0 else tuple(plain)


def _names(tree: Any) -> Iterator[Name]:
    if isinstance(tree, Name):
        yield tree
    for operand in tree.operands if isinstance(tree, Applied) else ():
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
    if tree.function != "c" and tree.function not in _FUNCTIONS:
        known = ", ".join(name for name in ["c", *_FUNCTIONS] if name[0].isalpha())
        raise InputError(f"A formula has no function {shown(tree.function)}. It has {known}.")
    operands = [_computed(operand, network) for operand in tree.operands]
    if tree.function == "c":
        is_text = any(operand.dtype.kind == "U" for operand in operands)
        return np.concatenate([_as_text(x) if is_text else x.ravel() for x in operands])
    compute, counts, takes_text = _FUNCTIONS[tree.function]
    try:
        if len(operands) not in counts:
            raise ValueError
        return np.asarray(compute(*(x if takes_text else _numbers(x) for x in operands)))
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
