"""What a result shows of a model, and what tells it from another."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxdice.models.parts.core import Core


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

    def fit_measures(self) -> dict[str, Callable[[Any], np.ndarray]]:
        """For goodness of fit: named functions from a state to counts of 0, 1, 2, ... and lastly
        of infinity."""
        return {}

    def without_labels(self) -> Self:
        """For data that have been read. Models that differ only in labels then share programs."""
        return self

    def defining_arrays(self) -> list[Any]:
        """Those that tell this model from another of its kind, when a run is resumed."""
        return jax.tree.leaves(self)

    def unordered_fingerprint(self, data: Any) -> str | None:
        """A fingerprint of the data that is the same in whatever order its parts were listed."""
        return None

    def dyad_fingerprints(self, data: Any) -> list[str]:
        """For a network: of which dyads are fixed, and of any data's ties and missing dyads. Two
        fits are of the same data only if they share one."""
        return []
