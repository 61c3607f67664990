"""Bayes factors against a parameter being zero: its prior density there over its posterior density
(Dickey 1971)."""

import numpy as np

from jaxdice.posterior.draws import Draws

_BANDWIDTH = 0.4  # in sds
_LEAST_NEAR = 10  # effective draws


def bayes_factor(draws: Draws, parameter: int, prior_density: float) -> tuple[float, bool]:
    """Also whether it is only a lower bound, as when hardly any draw lies near zero.

    The density is a Gaussian's times a smooth correction (Hjort & Glad 1995), which a wide kernel
    estimates with little bias.
    """
    values = draws.theta[..., parameter]
    mean, sd = float(draws.expectation(values)), np.sqrt(draws.variance(values))
    near = float(draws.expectation(np.exp(-((values / sd / _BANDWIDTH) ** 2) / 2)))
    fewest = _LEAST_NEAR / max(min(draws.ess(values), values.size), 1)
    if not near > fewest:  # the density falls toward zero, so this overstates it
        return float(prior_density * _BANDWIDTH * sd * np.sqrt(2 * np.pi) / fewest), True
    widening = 1 + _BANDWIDTH**2
    of_gaussian = np.exp(-((mean / sd) ** 2) / 2 * (1 - 1 / widening)) * np.sqrt(widening)
    return float(prior_density * _BANDWIDTH * sd * np.sqrt(2 * np.pi) / (near * of_gaussian)), False
