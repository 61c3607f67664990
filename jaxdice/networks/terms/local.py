"""The form of a built-in term that depends on other dyads.

It is a frozen dataclass, with a statistic and its change. The rest follows from its fields' types.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Self, dataclass_transform, get_type_hints

import jax
import numpy as np

from jaxdice.networks.terms.counts import AtLeast, OfCount
from jaxdice.networks.terms.declaration import Use
from jaxdice.networks.terms.layers import Constant, Layer
from jaxdice.networks.terms.term import Term
from jaxdice.networks.terms.view import DyadView

ByNode = Annotated[tuple[float, ...], "by node"]  # a tuple, since terms are hashed
ByDyad = Annotated[Constant, "by dyad"]


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class LocalTerm(Term):
    """Its change reads only the nodes near the tie, so every kernel can run it. Its statistic also
    takes a NumPy or a SciPy sparse array. A smaller `reach` lets more dyads be updated at once."""

    directed: bool = dataclasses.field()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True)(cls)

    @classmethod
    def build(cls, use: Use) -> Iterator["LocalTerm"]:
        """Override it if the term takes arguments in a formula."""
        yield cls(use.name, use.network.directed)

    @abc.abstractmethod
    def change(self, dyad: DyadView) -> jax.Array: ...

    def mean(self, members: int, nodes: int, densities: np.ndarray) -> np.ndarray | None:
        """In a random graph on some of the nodes, with the others isolated, if that is known."""
        return None

    @property
    def most_gained(self) -> int:
        """By how much a degree that it reads may exceed that in the network."""
        return 0

    @property
    def function(self) -> OfCount | None:
        """Of the degrees or the shared partners, if it sums one."""
        for name, kind in _field_types(type(self)).items():
            if kind is OfCount:
                return getattr(self, name)
            if kind in (LocalTerm, Parts):
                return (getattr(self, name)[0] if kind == Parts else getattr(self, name)).function
        return None

    def with_function(self, function: OfCount) -> Self:
        return self._replaced({OfCount: lambda _: function}, lambda x: x.with_function(function))

    def on_nodes(self, nodes: np.ndarray) -> Self:
        """The same term, for a network of only these nodes."""
        rules: dict[Any, Callable] = {
            ByNode: lambda values: tuple(values[node] for node in nodes.tolist()),
            ByDyad: lambda matrix: Constant(matrix.values[np.ix_(nodes, nodes)]),
            Layer: lambda layer: layer.on_nodes(nodes),
        }
        return self._replaced(rules, lambda term: term.on_nodes(nodes))

    def _replaced(self, rules: dict[Any, Callable], of_term: Callable) -> Self:
        """Each field that is not `None` follows the rule for its type, if there is one."""
        rules = rules | {kind | None: rule for kind, rule in rules.items()}
        rules |= {LocalTerm: of_term, Parts: lambda terms: tuple(map(of_term, terms))}
        changes = {
            name: rules[kind](value)
            for name, kind in _field_types(type(self)).items()
            if kind in rules and (value := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **changes)


Parts = tuple[LocalTerm, ...]
Terms = Iterator[LocalTerm]


@functools.cache
def _field_types(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def by_node(values: np.ndarray | None) -> Any:
    """Whole numbers, or `None`, for a field."""
    return None if values is None else tuple(values.astype(int).tolist())


def shape_of(term: Term) -> tuple[int, ...]:
    """Of its statistic, which is a vector if its decay is estimated."""
    function = term.function if isinstance(term, LocalTerm) else None
    return (function.size,) if isinstance(function, AtLeast) else ()
