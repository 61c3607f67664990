"""What a result shows of a model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.core.pytrees import PyTree
from jaxdice.models.parts.core import Core

Measure = Callable[[Any], np.ndarray]  # from a state to counts of 0, 1, 2, ... and of infinity


@dataclasses.dataclass(frozen=True)
class Labelled:
    """A measure that gives a value for each of these labels."""

    labels: tuple[str, ...]
    of_state: Measure

    def __call__(self, state: Any) -> np.ndarray:
        return self.of_state(state)


class Dyads(NamedTuple):
    """The free dyads of some data."""

    tails: np.ndarray  # labels
    heads: np.ndarray
    ties: np.ndarray  # 0, 1, or NaN if it is missing
    changes: Callable[[Any], np.ndarray]  # from a state, to a row for each
    naturals: Callable[[np.ndarray], np.ndarray]  # from thetas, to what gives those rows' log-odds
    at_risk: np.ndarray  # (dyads, parameters): whether each acts on each
    switches: np.ndarray  # likewise: what switching an indicator adds to it, and else zero


class Report(Core):
    def cautions(self) -> list[str]:
        """What a fit should tell the user about how the model was read."""
        return []

    def phase_advice(self) -> str:
        """What to change, if a fit finds a phase that its weights miss."""
        return "Give each phase a base, or use a model or a prior that avoids the second phase."

    def reference_levels(self) -> dict[str, list[str]]:
        """For each factor, the levels that its coefficients are relative to."""
        return {}

    def pairs(self) -> list[tuple[int, str, str]]:
        """Entries of theta that join two named nodes. Each is tested against zero, and drawn."""
        return []

    def fit_measures(self) -> dict[str, Measure]:
        """For goodness of fit: named functions from a state to counts of 0, 1, 2, ... and lastly
        of infinity."""
        return {}

    def chosen_measures(self, choice: str) -> dict[str, Measure]:
        """Those that a user names, joined by "+"."""
        known = self.fit_measures()
        names = [name.strip() for name in choice.split("+")]
        for name in (name for name in names if name not in known):
            raise InputError(f"This model has no measure {shown(name)}. {suggestion(name, known)}")
        return {name: known[name] for name in names}

    def statistics_measure(self) -> Labelled | None:
        """Its sufficient statistics, if it has a better way to them than a gradient."""
        return None

    def dyads(self, data: Any) -> Dyads:
        raise InputError("This is for a network model. Make one with jaxdice.ergm.")

    def as_data(self, state: PyTree) -> Any:
        """A simulated state, in the form in which data are given."""
        return state

    def state_axes(self) -> dict[str, Sequence]:
        """Names for the first axes of a state, with their labels."""
        return {}
