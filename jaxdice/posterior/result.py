"""The result of a run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.text import plain, table
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.resample import plain_draws
from jaxdice.posterior.verdict import faults_in

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Signed draws of theta, with a verdict. Every summary here accounts for signs and weights."""

    names: tuple[str, ...]
    draws: Draws
    trustworthy: bool
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = dataclasses.field(default_factory=dict)  # method, settings, timing

    @functools.cached_property
    def parameters(self) -> dict[str, dict[str, float]]:
        return {name: self.draws.describe(index) for index, name in enumerate(self.names)}

    @property
    def mean(self) -> np.ndarray:
        return self._column("mean")

    @property
    def sd(self) -> np.ndarray:
        return self._column("sd")

    @property
    def mcse(self) -> np.ndarray:
        return self._column("mcse")

    @property
    def ess(self) -> np.ndarray:
        return self._column("ess")

    @property
    def log_evidence(self) -> dict[str, float] | None:
        """Its "estimate" and "se". Markov chains give none."""
        return self.draws.log_evidence()

    def quantile(self, levels: Any) -> np.ndarray:
        """With parameters on the last axis."""
        columns = np.moveaxis(self.draws.theta, -1, 0)
        values = [self.draws.quantiles(column, np.ravel(levels)) for column in columns]
        return np.stack(values, axis=-1).reshape(*np.shape(levels), -1)

    def expectation(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """The posterior mean of a function of the theta vector."""
        values = np.array([function(theta) for theta in self.draws.flat_theta], float)
        return self.draws.expectation(values.reshape(*self.draws.sign.shape, *values.shape[1:]))

    def sample(self, count: int, *, seed: int = 0) -> np.ndarray:
        """Plain draws (count, parameters), which need no signs or weights."""
        rng = np.random.default_rng(seed)
        return rng.permutation(plain_draws(self.draws, count, rng))

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return {
            "format_version": FORMAT_VERSION,
            "kind": "posterior",
            "parameters": self.parameters,
            "log_evidence": self.log_evidence,
            "positive_fraction": self.draws.positive_fraction(),
            "negative_mass": self.draws.negative_mass(),
            "num_draws": self.draws.sign.size,
            "trustworthy": self.trustworthy,
            "warnings": list(self.warnings),
            "details": self.details,
        }

    def __repr__(self) -> str:
        exact = self.details.get("exact")
        rows: list[dict] = [
            dict(parameter=name, **values) for name, values in self.parameters.items()
        ]
        for index, row in enumerate(rows):
            row["ess"] = int(np.nan_to_num(row["ess"]))
            if exact:
                row |= {"exact mean": exact["mean"][index], "exact sd": exact["sd"][index]}
        lines = [table(rows), ""]
        if evidence := self.log_evidence:
            beside = f" (exact {exact['log_evidence']:.3f})" if exact else ""
            lines.append(
                f"log evidence: {evidence['estimate']:.3f} +- {evidence['se']:.3f}{beside}"
            )
        lines.append(f"positive estimates: {self.draws.positive_fraction():.2%}")
        lines.append(f"trustworthy: {'yes' if self.trustworthy else 'NO'}")
        return "\n".join(lines + [f"warning: {plain(warning)}" for warning in self.warnings])

    def with_details(self, *warnings: str, **details: Any) -> "Posterior":
        return dataclasses.replace(
            self, warnings=(*self.warnings, *warnings), details={**self.details, **details}
        )

    def _column(self, field: str) -> np.ndarray:
        return np.array([values[field] for values in self.parameters.values()])


def judged(names: tuple[str, ...], draws: Draws, faults: list[str], **details: Any) -> Posterior:
    """A posterior whose verdict adds what the draws show to the faults already known."""
    faults = [*faults, *faults_in(draws)]
    return Posterior(names, draws, not faults, tuple(faults), details)


def summarise(theta: Any, sign: Any, *, log_weight: Any = None, names: Any = None) -> Posterior:
    """Summarise your own run. The verdict covers the draws, but not missed modes.

    Args:
        theta: (draws, parameters), or (chains, draws, parameters).
        sign: of the estimate that goes with each draw.
        log_weight: for importance sampling; leave it out for Markov chains.
    """
    theta, sign = np.asarray(theta, float), np.asarray(sign, float)
    theta = theta[..., None] if theta.shape == sign.shape else theta
    if sign.ndim not in (1, 2) or theta.shape[:-1] != sign.shape or sign.shape[-1] < 2:
        raise InputError(
            f"theta has shape {theta.shape} and sign {sign.shape}. They must be (draws, "
            "parameters) and (draws,), or both have a first axis of chains."
        )
    if log_weight is not None:
        log_weight = np.atleast_2d(np.asarray(log_weight, float).reshape(sign.shape))
    if not np.isin(sign, (-1, 0, 1)).all() or (
        log_weight is not None and not np.all(log_weight < np.inf)
    ):
        raise InputError("Some signs or weights are NaN or invalid. Look at the estimates' status.")
    sign = np.atleast_2d(sign)
    labels = tuple(names or (f"theta[{index}]" for index in range(theta.shape[-1])))
    if len(set(labels)) != theta.shape[-1]:
        raise InputError(f"names must hold {theta.shape[-1]} different names.")
    return judged(labels, Draws(theta.reshape(*sign.shape, -1), sign, log_weight), [])
