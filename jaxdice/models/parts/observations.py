"""The independent observations in a state, and any part of them that is unobserved."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.pytrees import PyTree, repeat
from jaxdice.models.parts.core import Core

if TYPE_CHECKING:
    from jaxdice.models.model import Model


class Group(NamedTuple):
    """Independent observations from one model."""

    model: "Model"
    params: PyTree  # with a leading axis of observations, of length 1 if they share them
    states: PyTree  # with a leading axis of observations, or `None`
    size: int

    @property
    def is_shared(self) -> bool:
        return all(len(leaf) == 1 for leaf in jax.tree.leaves(self.params))


class MissingPart(NamedTuple):
    """The likelihood of incomplete data is the Z of `model` over that of the whole."""

    state: PyTree  # with the missing entries at some value
    model: "Model"  # of those entries alone, with the same density
    labels: list[tuple[str, ...]]  # of each
    log_odds: Callable[[np.ndarray, Any], np.ndarray]  # of each, given theta and a state's others
    observed_design: Callable[[], tuple | None]  # `conditional_design`, for the other entries
    as_observed: Callable[[Any], Any]  # gives any state's missing entries the values of `state`


class Observations(Core):
    def log_factors(self, theta: PyTree, state: PyTree) -> jax.Array:
        """`log_density`, with one term for each independent factor of Z."""
        return jnp.reshape(self.log_density(theta, state), (1,))

    def groups(self, theta: PyTree, state: PyTree = None) -> list[Group]:
        """The independent observations that make up a state. By default it is one."""
        return [Group(cast("Model", self), repeat(theta, 1), repeat(state, 1), 1)]

    def missing_part(self, data: Any) -> MissingPart | None:
        """If the data are incomplete. Then `as_state` should refuse them."""
        return None
