"""The fixed table of R's operators and functions that a formula may use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError
from jaxdice.models.ergm.networks.attributes import level_name


class Function(NamedTuple):
    compute: Callable[..., Any]
    counts: tuple[int, ...] = (1,)  # of operands
    takes_text: bool = False
    parameters: tuple[str, ...] = ()  # by which operands may be named


def _range(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    if not abs(last.item() - first.item()) <= limits.NODES:
        raise InputError("Give a short range, such as 2:4.")
    step = 1 if last >= first else -1
    return np.arange(first.item(), last.item() + step * 1e-9, step)


def as_text(values: np.ndarray) -> np.ndarray:
    return np.array([level_name(value) for value in np.ravel(values).tolist()])


def _compared(compare: Callable[..., Any]) -> Function:
    def compute(*sides: np.ndarray) -> Any:
        is_text = any(side.dtype.kind == "U" for side in sides)
        return compare(*(map(as_text, sides) if is_text else sides))

    return Function(compute, (2,), True)


def _cut(x: np.ndarray, breaks: np.ndarray, right: Any = 1, include_lowest: Any = 0) -> np.ndarray:
    """The number of each value's interval, by which statnet names it."""
    if breaks.size == 1:
        margin = np.ptp(x) / 1000
        breaks = np.linspace(x.min(), x.max(), int(np.clip(breaks.item(), 2, limits.NODES)) + 1)
        breaks[[0, -1]] += [-margin, margin]
    breaks = np.sort(breaks)
    numbers = np.searchsorted(breaks, x, "left" if right else "right")
    if include_lowest:
        numbers = np.where(np.isin(x, breaks), np.clip(numbers, 1, len(breaks) - 1), numbers)
    return np.where((numbers > 0) & (numbers < len(breaks)), numbers, np.nan)


def _polynomials(x: np.ndarray, degree: Any = 1, raw: Any = 0) -> np.ndarray:
    """A column for each degree. Unless `raw`, they are orthonormal, and orthogonal to 1."""
    if not 1 <= degree < len(np.unique(x)):
        raise InputError("The degree of poly must be at least 1, and below the number of values.")
    if raw:
        return np.vander(x, int(degree) + 1, increasing=True)[:, 1:]
    columns, triangle = np.linalg.qr(np.vander(x - x.mean(), int(degree) + 1, increasing=True))
    return (columns * np.sign(np.diag(triangle)))[:, 1:]


FUNCTIONS = {
    "+": Function(lambda a, b=0: a + b, (1, 2)),
    "-": Function(lambda a, b=None: -a if b is None else a - b, (1, 2)),
    "*": Function(np.multiply, (2,)),
    "/": Function(np.divide, (2,)),
    "^": Function(np.power, (2,)),
    ":": Function(_range, (2,)),
    "<": Function(np.less, (2,)),
    ">": Function(np.greater, (2,)),
    "<=": Function(np.less_equal, (2,)),
    ">=": Function(np.greater_equal, (2,)),
    "==": _compared(np.equal),
    "!=": _compared(np.not_equal),
    "%in%": _compared(np.isin),
    "&": Function(np.logical_and, (2,)),
    "|": Function(np.logical_or, (2,)),
    "!": Function(np.logical_not),
    "log": Function(lambda x, base=np.e: np.log(x) / np.log(base), (1, 2), False, ("x", "base")),
    **{name: Function(getattr(np, name)) for name in ("log2", "log10", "log1p", "exp", "sqrt")},
    **{name: Function(getattr(np, name)) for name in ("abs", "floor", "round", "mean", "median")},
    "ceiling": Function(np.ceil),
    "sd": Function(lambda x: np.std(x, ddof=1)),
    "scale": Function(lambda x: (x - x.mean()) / x.std(ddof=1)),
    "pmin": Function(np.minimum, (2,)),
    "pmax": Function(np.maximum, (2,)),
    "as.numeric": Function(np.positive),
    "cut": Function(_cut, (2, 3, 4), False, ("x", "breaks", "right", "include.lowest")),
    "poly": Function(_polynomials, (1, 2, 3), False, ("x", "degree", "raw")),
    "ifelse": Function(np.where, (3,), True),
    **dict.fromkeys(("I", "factor", "as.factor"), Function(np.asarray, (1,), True)),
}
