"""The form of a dyad-dependent term, and users' own.

A term gives its statistic on a whole network, and its change when a tie is added. Terms compare by
value, so that equal models share compiled code.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdice.core.pytrees import as_float
from jaxdice.core.user_code import detach_overrides, detached, is_users_class
from jaxdice.networks.terms.view import Reach


@dataclasses.dataclass(frozen=True)
class Term(abc.ABC):
    """A statistic of an ERGM. Subclass it as a frozen dataclass, and pass it in `terms=`.

    Attributes:
        name: of the coefficient.
        directed: that of the network. The model sets it.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Hubs(jaxdice.Term):
        ...     least: int
        ...     def statistic(self, adjacency):
        ...         return (adjacency.sum(axis=1) >= self.least).sum()
        >>> network = jaxdice.florentine_business()
        >>> model = jaxdice.ergm(network, "hubs", terms={"hubs": Hubs("hubs", 4)})
        >>> model.statistics(network).tolist()
        [4.0]
    """

    name: str
    directed: bool = dataclasses.field(default=False, kw_only=True)
    reach: ClassVar[Reach] = Reach.ALL

    def __init_subclass__(cls) -> None:
        detach_overrides(cls)

    @property
    def is_users(self) -> bool:
        """Whether it runs code that a user wrote."""
        return isinstance(self, CustomTerm) or is_users_class(type(self))

    @abc.abstractmethod
    def statistic(self, adjacency: Float[Array, "nodes nodes"]) -> Float[Array, ""]:
        """Of a matrix of 0 and 1, which is symmetric if the network is undirected."""

    def gain(
        self, adjacency: Float[Array, "nodes nodes"], i: jax.Array, j: jax.Array
    ) -> Float[Array, ""]:
        """What adding the absent tie from i to j adds to the statistic. Override it for speed."""
        added = adjacency.at[i, j].set(1)
        added = added if self.directed else added.at[j, i].set(1)
        return as_float(self.statistic(added)) - as_float(self.statistic(adjacency))

    def change(self, dyad: Any) -> jax.Array:
        """`gain`, from the dense kernel's view of the network."""
        i = dyad.tail_index[0]
        j = dyad.head_index[0]
        gains = jax.vmap(lambda y: self.gain(y, i, j), -1)(dyad.adjacency(self.directed))
        return jnp.asarray(gains, jnp.float32)[None]


@dataclasses.dataclass(frozen=True)
class CustomTerm(Term):
    of_network: Callable[[jax.Array], jax.Array]
    of_tie: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None

    @detached
    def statistic(self, adjacency: jax.Array) -> jax.Array:
        return jnp.asarray(self.of_network(adjacency), adjacency.dtype)

    @detached
    def gain(self, adjacency: jax.Array, i: jax.Array, j: jax.Array) -> jax.Array:
        return (super().gain if self.of_tie is None else self.of_tie)(adjacency, i, j)


def exercised(term: Term, num_nodes: int) -> tuple[jax.Array, jax.Array]:
    """Call all that a user may have written, so that it can be traced."""
    adjacency = jnp.zeros((num_nodes, num_nodes))
    return term.statistic(adjacency), term.gain(adjacency, jnp.int32(0), jnp.int32(1))


def ergm_term(
    name: str,
    statistic: Callable[[jax.Array], jax.Array],
    *,
    change: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None = None,
) -> Term:
    """Your own term, for the `terms` argument of `ergm` and `fit_ergm`.

    Args:
        name: of the coefficient.
        statistic: a JAX function of the adjacency matrix.
        change: `change(adjacency, i, j)`, the gain from adding the absent tie from i to j. It is
            faster than the default, which takes the difference of two statistics.

    Examples:
        >>> hubs = jaxdice.ergm_term("hubs", lambda y: (y.sum(axis=1) >= 4).sum())
        >>> network = jaxdice.florentine_business()
        >>> jaxdice.ergm(network, "hubs", terms={"hubs": hubs}).statistics(network).tolist()
        [4.0]
    """
    return CustomTerm(name, statistic, change)
