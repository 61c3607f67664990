"""What every model has."""

import abc
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float, Key

from jaxdice.core.distributions import normal
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, Scalar, as_arrays
from jaxdice.models.priors.prior import DEFAULT_PRIOR_SD
from jaxdice.unbiased.roulette.source import WeightSource


class Core(abc.ABC):
    @abc.abstractmethod
    def log_density(self, theta: PyTree, state: PyTree) -> Float[Array, ""]:
        """log p*(state | theta)."""

    @abc.abstractmethod
    def sampler(self, schedule: Any = 10) -> WeightSource:
        """Weights with mean Z(theta). `schedule` is a number of sweeps or a schedule."""

    @abc.abstractmethod
    def simulate(
        self, keys: Key[Array, " lanes"], thetas: PyTree, states: PyTree, sweeps: Scalar
    ) -> PyTree:
        """Advance a Markov chain for p(. | theta) in each lane."""

    def as_state(self, data: PyTree) -> PyTree:
        """Check observed data, and put it in the form of a state."""
        return as_arrays(data)

    def initial_theta(self) -> PyTree:
        """Where a fit starts. It also gives theta its structure."""
        raise InputError("This model has no starting point for theta. Pass initial_theta=.")

    def parameter_names(self) -> tuple[str, ...] | None:
        """A name for each entry of theta. By default they come from its structure."""
        return None

    def prior_sds(self) -> np.ndarray | None:
        """Those of a normal prior about zero that suits it, if they are not all 10."""
        return None

    def default_prior(self) -> Any:
        """On the coefficients of the standardised model."""
        sds = self.prior_sds()
        return normal(0.0, DEFAULT_PRIOR_SD if sds is None else sds)

    def standardisation(self, theta: PyTree) -> np.ndarray | None:
        """The matrix from the flat coefficients of `standardised` to those of a theta like this
        one. It is `None` if the model has no numeric covariate."""
        return None

    def standardised(self, theta: PyTree) -> Self:
        """The same model, with covariates that have no unit and no origin."""
        return self

    def sweep_cost(self) -> float:
        """Roughly how many nanoseconds one sweep of one sample takes. It sizes units of work."""
        return 1_000.0
