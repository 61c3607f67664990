"""Checks on the options of statnet's terms."""

from typing import Any

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.networks.data.network import Network

_LARGEST_DECAY = 20
UNSET: Any = object()  # since NULL means something of its own


def require_unset(**options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(
                f"statnet's option {name} is one that jaxdice lacks for this term. Leave it out, "
                "or write the term yourself with jaxdice.ergm_term."
            )


def logical(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be TRUE or FALSE.")
    return value


def one_of(name: str, value: Any, choices: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}.")
    return value


def power(value: Any, least: float) -> float:
    if type(value) not in (int, float) or not least <= value <= 10:
        raise InputError(f"pow must be a number {'above' if least else 'from'} 0, and at most 10.")
    return value


def whole_numbers(value: Any, least: int, most: int) -> tuple[int, ...]:
    numbers = value if isinstance(value, tuple) else (value,)
    if not all(type(number) is int and least <= number <= most for number in numbers):
        raise InputError(f"Give whole numbers from {least} to {most}, as in 2, 2:3 or c(2, 4).")
    return numbers


def is_decay_estimated(decay: Any, fixed: Any) -> bool:
    """If so, the decay may be absent, and otherwise says where the search starts."""
    is_estimated = not logical("fixed", fixed)
    if decay is None and is_estimated:
        return True
    if type(decay) not in (int, float) or not 0 <= decay <= _LARGEST_DECAY:
        raise InputError(f"The decay must be a number from 0 to {_LARGEST_DECAY}.")
    return is_estimated


def mode_members(network: Network, mode: int | None) -> np.ndarray | None:
    """The nodes of mode 1 or 2."""
    second = network.second_mode
    return None if mode is None or second is None else second == (mode == 2)
