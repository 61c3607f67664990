"""A model's default prior, on its coefficients as they stand."""

from typing import Any

from jaxdice.core.distributions import Transformed
from jaxdice.core.pytrees import PyTree
from jaxdice.models.model import Model
from jaxdice.models.priors.decays import with_decays
from jaxdice.models.priors.named import prior_by_name
from jaxdice.models.priors.prior import Prior, as_prior


def default_prior(model: Model, theta: PyTree | None) -> Any:
    """Without a theta, the covariates of a regression cannot be seen."""
    prior = with_decays(model.default_prior(), model.parameter_names() or (), model.decays())
    matrix = model.standardisation(theta)
    return prior if matrix is None else Transformed.of(prior, matrix, is_inverse=True)


def sampler_prior(model: Model, prior: Any) -> Prior:
    """For a sampler that is made before any theta is known."""
    prior = default_prior(model, None) if prior is None else prior
    return as_prior(prior_by_name(prior, model.parameter_names()))
