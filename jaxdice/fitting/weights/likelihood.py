"""The likelihood: one Z over another. The numerator is exact unless something is unobserved."""

from typing import NamedTuple

import numpy as np

from jaxdice.fitting.problem import Problem
from jaxdice.fitting.weights.weights import Weights
from jaxdice.unbiased.roulette.host import Estimates
from jaxdice.unbiased.status import Status


class Likelihood(NamedTuple):
    denominator: Weights
    numerator: Weights | None = None  # of the missing part

    @property
    def all_weights(self) -> list[Weights]:
        return [weights for weights in self if weights is not None]

    @property
    def is_exact(self) -> bool:
        return self.denominator.schedule is None

    def strengthened(self, failed: set[str]) -> "Likelihood":
        return Likelihood(*(weights.strengthened(failed) for weights in self.all_weights))

    def estimate(self, rng: np.random.Generator, thetas: np.ndarray) -> Estimates:
        """Prior times likelihood, without bias. Thetas are (trials, size), or (trials, count,
        size) if those of a trial share their weights."""
        problem = self.denominator.problem
        flat = thetas.reshape(-1, thetas.shape[-1])
        log_known = problem.log_known(flat).reshape(len(thetas), -1)
        is_inside = np.isfinite(log_known)
        is_wanted = is_inside.any(axis=1)
        # A theta outside the prior may break the model, so one inside takes its place.
        visited = np.where(is_inside.reshape(-1, 1), flat, flat[is_inside.argmax()])
        visited = visited.reshape(*log_known.shape, -1)
        reciprocals = self.denominator.reciprocals(rng, visited, is_wanted)
        log_weights = None
        if self.numerator is not None:
            log_weights = np.zeros(log_known.shape)
            log_weights[is_wanted] = self.numerator.draw(rng, visited, is_wanted.astype(int))
        return combined(problem, thetas, log_known, reciprocals, log_weights)


def combined(
    problem: Problem,
    thetas: np.ndarray,
    log_known: np.ndarray,
    reciprocals: Estimates,
    log_numerator: np.ndarray | None,
) -> Estimates:
    """From the estimates of 1/Z, and any missing part's log-weights, each (trials, count)."""
    sign, log_abs, status, num_samples = reciprocals
    is_inside = np.isfinite(log_known)
    if log_numerator is not None:
        log_prior = problem.log_terms(thetas.reshape(-1, thetas.shape[-1]))[0].reshape(sign.shape)
        log_known = np.add(log_prior, log_numerator, out=log_known.copy(), where=is_inside)
        status = np.where(log_numerator < np.inf, status, Status.NAN_WEIGHT)
    outside = np.where(log_known == -np.inf, Status.OK, Status.NAN_DENSITY)
    status = np.where(is_inside, status, outside)
    is_sound = is_inside & (status == Status.OK)
    log_abs = np.add(log_known, log_abs, out=np.full(sign.shape, -np.inf), where=is_sound)
    sign = sign * (log_abs > -np.inf)
    shape = thetas.shape[:-1]
    return Estimates(
        sign.reshape(shape), log_abs.reshape(shape), status.reshape(shape), num_samples
    )
