"""From a table of binary answers to the posterior of its Ising network, and a row for each pair."""

from typing import Any

import jax
import numpy as np

from jaxdice.core.distributions import normal
from jaxdice.fitting.problem import Problem
from jaxdice.models.ising.item_base import ItemBase
from jaxdice.models.ising.items import ItemNetwork, pseudo_likelihood_estimate
from jaxdice.models.ising.responses import Responses
from jaxdice.models.repeated import iid
from jaxdice.posterior.against_zero import bayes_factor
from jaxdice.posterior.result import Posterior

_THRESHOLD_SD, _PAIR_SD = 3.0, 1.0


def network_arguments(responses: Responses) -> dict[str, Any]:
    """Those of `fit`, with the default prior."""
    answers, items, _ = responses
    start = pseudo_likelihood_estimate(answers)
    return {
        "model": iid(ItemNetwork(ItemBase.fitted_to(answers), items), len(answers)),
        "data": answers,
        "prior": normal(0.0, np.where(np.arange(len(start)) < len(items), _THRESHOLD_SD, _PAIR_SD)),
        "initial_theta": start,
    }


def with_pairs(posterior: Posterior, problem: Problem) -> Posterior:
    pairs = problem.model.pairs()
    if not pairs or not posterior.draws.weights().sum() > 0:
        return posterior
    at_zero, rows = _densities_at_zero(problem), []
    for place, tail, head in pairs:
        own = posterior.parameters[posterior.names[place]]
        row = {"from": tail, "to": head} | {k: own[k] for k in ("mean", "sd", "q2.5", "q97.5")}
        if at_zero is not None and at_zero[place] > 0:
            factor, is_bound = bayes_factor(posterior.draws, place, at_zero[place])
            row |= {"bayes_factor": factor, "is_lower_bound": is_bound}
        rows.append(row)
    notes = ["Pairs get Bayes factors only if each has an independent prior that allows zero."]
    return posterior.with_details(*notes * any("bayes_factor" not in r for r in rows), pairs=rows)


def _densities_at_zero(problem: Problem) -> np.ndarray | None:
    prior, zeros = problem.given_prior, np.zeros(len(problem.start))
    if not hasattr(prior, "log_prob") or getattr(prior, "event_shape", None):
        return None
    log_densities = jax.device_get(prior.log_prob(zeros))
    return np.exp(log_densities) if np.shape(log_densities) == zeros.shape else None
