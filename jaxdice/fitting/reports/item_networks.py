"""A row for each pair of an item network: its interval, and its Bayes factor against zero."""

from collections.abc import Callable

import jax
import numpy as np

from jaxdice.core.distributions import declares_support
from jaxdice.draws.against_zero import bayes_factors
from jaxdice.fitting.problem import Problem
from jaxdice.posterior.result import Posterior


def with_pairs(posterior: Posterior, problem: Problem) -> Posterior:
    pairs = problem.model.pairs()
    if not pairs or not posterior.draws.weights().sum() > 0:
        return posterior
    places = [place for place, _, _ in pairs]
    log_prior = _log_prior_by_entry(problem)
    factors = (
        bayes_factors(posterior.draws, log_prior, places) if log_prior else [None] * len(pairs)
    )
    rows = []
    for (place, tail, head), factor in zip(pairs, factors, strict=True):
        summary = posterior.parameters[posterior.names[place]]
        row = {"from": tail, "to": head} | {k: summary[k] for k in ("mean", "sd", "q2.5", "q97.5")}
        if factor is not None:
            row |= {"bayes_factor": factor[0], "is_lower_bound": factor[1]}
        rows.append(row)
    notes = ["Pairs get Bayes factors only if each has an independent prior that allows zero."]
    return posterior.with_details(*notes * (None in factors), pairs=rows)


def _log_prior_by_entry(problem: Problem) -> Callable[[np.ndarray], np.ndarray] | None:
    prior = problem.given_prior
    if not hasattr(prior, "log_prob"):
        return None
    while getattr(prior, "reinterpreted_batch_ndims", 0):  # NumPyro's to_event
        prior = prior.base_dist
    if (
        getattr(prior, "event_shape", None)
        or jax.eval_shape(prior.log_prob, problem.start).shape != problem.start.shape
    ):
        return None

    def log_prior(thetas: np.ndarray) -> np.ndarray:
        is_inside = prior.support(thetas) if declares_support(prior) else True
        return np.where(is_inside, jax.vmap(prior.log_prob)(thetas), -np.inf)

    return log_prior
