"""A run that 0.5.0 or earlier began keeps the default prior, and the coordinates, of its steps."""

import dataclasses

from jaxdice.core.distributions import normal
from jaxdice.fitting.problem import Problem
from jaxdice.models.priors.decays import with_decays
from jaxdice.models.priors.prior import DEFAULT_PRIOR_SD, as_prior, describe_prior


def as_begun(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    """The problem that those releases made, and a note if its prior is not today's."""
    problem = dataclasses.replace(problem, may_standardise=False)
    if not problem.is_prior_default:
        return problem, ()
    sds = problem.model.prior_sds()
    prior = normal(0.0, DEFAULT_PRIOR_SD if sds is None else sds)
    prior = with_decays(prior, problem.names, problem.model.decays())
    if (text := describe_prior(prior)) == problem.details["prior"]:
        return problem, ()
    problem = dataclasses.replace(
        problem,
        prior=as_prior(prior),
        given_prior=prior,
        is_prior_default=False,
        details=problem.details | {"prior": text},
    )
    return problem, (kept_prior_note(text),)


def kept_prior_note(prior: str) -> str:
    return (
        f"This run began before jaxdice 0.6.0, and keeps the prior of that time, {prior}. For "
        "today's default, choose another out=, or pass overwrite=True."
    )
