"""A problem in the coordinates of its standardised model, and its results in the user's units.

In calendar years, a trend and its intercept correlate to within 1e-7 of 1. In float32, no sampler
could follow that ridge.
"""

import dataclasses

import numpy as np

from jaxdice.core.distributions import Normal, Transformed
from jaxdice.fitting.problem import Problem, make_problem
from jaxdice.models.priors.standardising import has_far_origin
from jaxdice.results.posterior.result import Posterior


def standardised(problem: Problem) -> Problem:
    """Under the default prior or none, and under a normal one if a covariate's origin is far off.
    Any other prior has edges or modes that are best sought along the user's own axes."""
    theta = problem.unravel(problem.start)
    prior = problem.given_prior
    if not problem.may_standardise or not isinstance(prior, Normal | Transformed):
        return problem
    if (matrix := problem.given_model.standardisation(theta)) is None:
        return problem
    if isinstance(prior, Transformed):
        prior = prior.inner
    elif problem.has_prior:
        if not has_far_origin(matrix):
            return problem
        prior = Transformed.of(prior, matrix)
    start = problem.unravel(np.linalg.solve(matrix, problem.start))
    standard = make_problem(
        problem.given_model.standardised(theta), problem.given_data, prior, start
    )
    return dataclasses.replace(
        standard,
        names=problem.names,
        is_start_given=problem.is_start_given,
        cautions=problem.cautions,
        details=problem.details,
        has_prior=problem.has_prior,
        is_prior_default=problem.is_prior_default,
        to_given=matrix,
    )


def in_given_units(posterior: Posterior, to_given: np.ndarray | None) -> Posterior:
    if to_given is None:
        return posterior
    draws = posterior.draws
    return dataclasses.replace(posterior, draws=draws.with_theta(draws.theta @ to_given.T))
