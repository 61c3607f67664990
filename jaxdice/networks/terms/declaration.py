"""`@term` gives a term its name in a formula. The catalogue is the sum of these declarations."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from jaxdice.networks.data.network import Network

T = TypeVar("T", bound=Callable)
Networks = Literal["any", "undirected", "directed", "two-mode"]


class Declaration(NamedTuple):
    name: str
    networks: Networks
    side: str
    mode: int | None
    build: Callable


class Use(NamedTuple):
    """Of a declared term, on one network."""

    network: Network
    name: str
    side: str
    mode: int | None

    @property
    def members(self) -> np.ndarray | None:
        """The nodes of its mode, if it has one."""
        second = self.network.second_mode
        return None if self.mode is None or second is None else second == (self.mode == 2)


CATALOGUE: dict[str, Declaration] = {}  # by name, and by alias


def term(
    name: str,
    *aliases: str,
    networks: Networks = "any",
    side: str = "total",
    mode: int | None = None,
) -> Callable[[T], T]:
    """Declare a `LocalTerm`, or a function that yields covariates and terms.

    The function, or the class's `build`, takes a `Use` and then the formula's arguments, with
    statnet's names, order and defaults. A `side` of "in" or "out" is for directed networks, and a
    `mode` of 1 or 2 for two-mode ones.
    """
    networks = "two-mode" if mode else networks if side == "total" else "directed"

    def declare(declared: T) -> T:
        declaration = Declaration(name, networks, side, mode, getattr(declared, "build", declared))
        CATALOGUE.update(dict.fromkeys((name, *aliases), declaration))
        return declared

    return declare
