"""The protocol that every model follows, built in or not."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, Scalar, as_arrays
from jaxdice.roulette.source import WeightSource


class Model(abc.ABC):
    """An unnormalised density p*(state | theta). Subclasses are pytrees.

    Three methods are required. The others make the automatic fit faster or more watchful.
    Where arguments are plural, each has a leading axis of lanes.
    """

    @abc.abstractmethod
    def log_density(self, theta: PyTree, state: PyTree) -> jax.Array:
        """log p*(state | theta)."""

    @abc.abstractmethod
    def sampler(self, schedule: Any = 10) -> WeightSource:
        """Weights with mean Z(theta). `schedule` is a number of sweeps or a schedule."""

    @abc.abstractmethod
    def simulate(self, keys: jax.Array, thetas: PyTree, states: PyTree, sweeps: Scalar) -> PyTree:
        """Advance a Markov chain for p(. | theta) in each lane."""

    def log_factors(self, theta: PyTree, state: PyTree) -> jax.Array:
        """`log_density`, with one term for each independent factor of Z."""
        return jnp.reshape(self.log_density(theta, state), (1,))

    def as_state(self, data: PyTree) -> PyTree:
        """Check observed data, and put it in the form of a state."""
        return as_arrays(data)

    def initial_theta(self) -> PyTree:
        """Where a fit starts. It also gives theta its structure."""
        raise InputError("This model has no starting point for theta. Pass initial_theta=.")

    def parameter_names(self) -> tuple[str, ...] | None:
        """A name for each entry of theta. By default they come from its structure."""
        return None

    def conditional_design(self, state: PyTree) -> tuple[Any, Any] | None:
        """For binary states: rows whose product with theta is an entry's conditional log-odds,
        and the entries as 0 or 1. They define the pseudo-likelihood."""
        return None

    def adapt(self, thetas: PyTree, states: PyTree) -> Self:
        """The same model, with bases fitted to states that were simulated at these thetas."""
        return self

    def alternatives(self) -> list[Self]:
        """The same model with other bases, for a pilot to choose among."""
        return []

    def extreme_states(self, state: PyTree) -> list[PyTree]:
        """Starts, besides the data, for the chains that look for missed modes."""
        return []

    def log_z_witness(
        self, keys: jax.Array, thetas: PyTree, states: PyTree, schedule: Any
    ) -> jax.Array | None:
        """From each state, a value (lanes, factors) that exceeds log Z by c with probability
        below exp(-c). One that lies far above the estimate of log Z exposes a missed mode."""
        return None

    def exact_samples(self, keys: jax.Array, thetas: PyTree) -> PyTree:
        """One exact draw from p(. | theta) in each lane."""
        raise InputError(
            "This model has no exact sampler. Use a pseudo-marginal sampler, or "
            "approximate_exchange."
        )

    def sweep_cost(self) -> float:
        """Roughly how many nanoseconds one sweep of one sample takes. It sizes units of work."""
        return 1_000.0


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a jaxdice model, but it is {type(model).__name__}. Make one with "
            "jaxdice.custom_model, jaxdice.ergm or jaxdice.ising_lattice."
        )
