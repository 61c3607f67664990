"""What a user may ask of the automatic fit."""

import dataclasses

import numpy as np

from jaxdice.core.errors import InputError, suggestion
from jaxdice.core.execution.memory import memory_limit
from jaxdice.core.pytrees import require

DEFAULT_ESS = 4000
DEFAULT_SECONDS = 600.0
AUTOMATIC_METHODS = ("auto", "importance", "nuts", "mcmc")
ANCHORED_ROUTES = ("anchored", "pooled", "scored", "bridged")
ROUTES = ("auto", "estimated", "fresh", *ANCHORED_ROUTES)


@dataclasses.dataclass(frozen=True)
class FitOptions:
    ess: float = DEFAULT_ESS
    max_seconds: float = DEFAULT_SECONDS
    method: str = "auto"
    route: str = "auto"
    max_memory_gb: float | None = None
    first_ess: float | None = None  # of a run that has since been asked for more
    seeks_peak: bool = False  # and not the posterior

    @property
    def planned_ess(self) -> float:
        """What the weights are sized for. It stays, so that stored steps keep their meaning."""
        return self.first_ess or self.ess

    def __post_init__(self) -> None:
        require("ess", self.ess, lambda a: (a > 0) & np.isfinite(a), "positive and finite")
        require("max_seconds", self.max_seconds, lambda a: a > 0, "positive")
        memory_limit(self.max_memory_gb)
        for name, valid in (("method", AUTOMATIC_METHODS), ("route", ROUTES)):
            if (given := getattr(self, name)) not in valid:
                raise InputError(f"There is no {name} {given!r}. {suggestion(str(given), valid)}")
        if self.method == "nuts" and self.route in ("fresh", "scored", "bridged"):
            raise InputError("NUTS needs a known Z or pools. Leave route or method unset.")
        if self.method == "mcmc" and self.route in ANCHORED_ROUTES:
            raise InputError(
                "Anchored weights serve importance sampling. Leave route or method unset."
            )
