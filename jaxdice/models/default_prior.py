"""A model's default prior, on its coefficients as they stand."""

from typing import Any

from jaxdice.core.decay_priors import with_decays
from jaxdice.core.distributions import Transformed
from jaxdice.core.named_priors import prior_by_name
from jaxdice.core.priors import Prior, as_prior
from jaxdice.core.pytrees import PyTree
from jaxdice.models.model import Model


def default_prior(model: Model, theta: PyTree | None) -> Any:
    """Without a theta, the covariates of a regression cannot be seen."""
    prior = with_decays(model.default_prior(), model.parameter_names() or (), model.decays())
    matrix = model.standardisation(theta)
    return prior if matrix is None else Transformed.of(prior, matrix, is_inverse=True)


def sampler_prior(model: Model, prior: Any) -> Prior:
    """For a sampler that is made before any theta is known."""
    prior = default_prior(model, None) if prior is None else prior
    return as_prior(prior_by_name(prior, model.parameter_names()))
