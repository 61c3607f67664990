"""A route to Z: a tuned estimate of the likelihood, with the checks that suit it."""

import abc
from typing import Any, NamedTuple

import numpy as np

from jaxdice.posterior.draws import Draws
from jaxdice.posterior.verdict import Check
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal


class Run(NamedTuple):
    method: str
    draws: Draws
    status_counts: np.ndarray
    num_samples: int
    seconds: float


class Route(abc.ABC):
    @abc.abstractmethod
    def sample(self, method: str, ess: float, budget: Budget) -> Run:
        """Draws of theta, until `ess` is reached or only the time for `check` is left."""

    @abc.abstractmethod
    def check(self, draws: Draws, journal: Journal) -> list[Check]:
        """Look for what the estimates of Z missed, where the draws lie."""

    @abc.abstractmethod
    def details(self) -> dict[str, Any]:
        """For the summary: the name of the `route`, and its settings."""

    def strengthened(self) -> "Route | None":
        """The same route with more annealing, for another attempt."""
        return None
