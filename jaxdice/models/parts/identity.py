"""What tells a model from another, besides a walk over its fields. See `models/fingerprints.py`."""

from typing import Any, Self

import jax

from jaxdice.models.parts.core import Core


class Identity(Core):
    def without_labels(self) -> Self:
        """For data that have been read. Models that differ only in labels then share programs."""
        return self

    def has_plain_weights(self) -> bool:
        """Whether it was built to use the paper's AIS, if its compared fields do not show that."""
        return False

    def users_code_results(self) -> list | None:
        """Of a call of each user's function in its density. By default its weights call them."""
        return None

    def fingerprint_by_label(self) -> str | None:
        """A fingerprint of the model that is the same in whatever order its nodes were listed."""
        return None

    def unordered_fingerprint(self, data: Any) -> str | None:
        """A fingerprint of the data that is the same in whatever order its parts were listed."""
        return None

    def dyad_fingerprints(self, data: Any) -> list[str]:
        """For a network: of which dyads are fixed, and of any data's ties and missing dyads. Two
        fits are of the same data only if they share one."""
        return []

    def defining_arrays(self) -> list[Any]:
        """Those that releases up to 0.5.0 hashed, by which their stored runs are known. A model
        need not list any: its identity follows from all its fields."""
        return jax.tree.leaves(self)
