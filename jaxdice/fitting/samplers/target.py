"""The posterior density up to the evidence, estimated without bias."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Key

from jaxdice.core.labels import Labels, in_order, is_series, plain_values
from jaxdice.core.pytrees import (
    PyTree,
    Scalar,
    as_traceable,
    full_precision,
    pytree,
    require_count,
    static,
)
from jaxdice.fitting.samplers.likelihood import EstimateInfo, Likelihood, RouletteLikelihood
from jaxdice.models.model import Model, require_model
from jaxdice.models.priors.default import sampler_prior
from jaxdice.models.priors.prior import Prior
from jaxdice.unbiased.estimators.base import Estimator, as_estimator
from jaxdice.unbiased.estimators.rbbce import averaged_rbbce
from jaxdice.unbiased.roulette.source import WeightSource
from jaxdice.unbiased.signed import Signed, fail_where
from jaxdice.unbiased.status import Status
from jaxdice.unbiased.stopping import Stopping


@pytree
class Target:
    """`target(key, theta)` estimates prior(theta) p*(data | theta) / Z(theta)."""

    prior: Prior
    likelihood: Likelihood
    names: Labels | None = static(default=None)  # of theta's entries

    def by_name(self, values: Any, what: str) -> Any:
        """A Series with a value for each entry of theta, as a vector."""
        if not is_series(values):
            return values
        return plain_values(in_order(values, self.names, what, "the model's parameters"))

    @full_precision
    def __call__(
        self, key: Key[Array, ""], theta: PyTree, *, where: Scalar = True
    ) -> tuple[Signed, EstimateInfo]:
        """Outside the prior, or where `where` is false, it is zero and costs no samples."""
        theta = as_traceable(self.by_name(theta, "theta"))
        log_prior = self.prior(theta)
        log_known = log_prior + self.likelihood.log_data(theta)
        is_zero = (log_prior == -jnp.inf) | (log_known == -jnp.inf) | jnp.logical_not(where)
        is_broken = ~is_zero & ~jnp.isfinite(log_known)
        factor, info = self.likelihood.factor(key, theta, ~is_zero & ~is_broken)
        log_abs = jnp.where(is_zero, -jnp.inf, log_known + factor.log_abs)
        estimate = Signed(jnp.where(is_zero, 0, factor.sign).astype(log_abs.dtype), log_abs)
        status = jnp.where(is_broken, Status.NAN_DENSITY.value, info.status)
        status = jnp.where(is_zero, Status.OK.value, status).astype(jnp.int32)
        return fail_where(status != 0, estimate), EstimateInfo(status, info.num_samples)


def unbiased_posterior(
    model: Model,
    data: PyTree,
    *,
    prior: Any = None,
    sampler: WeightSource | None = None,
    estimator: Estimator | Callable[..., Signed] | None = None,
    stopping: Stopping | None = None,
    batch_size: int = 100,
    num_trials: int = 1,
    chunk_size: int | None = None,
) -> Target:
    """The target of a pseudo-marginal sampler. Each estimate averages `num_trials` trials.

    `sampler` is `model.sampler()` by default. The other options are those of `reciprocal_z`.

    Examples:
        >>> model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> target = jaxdice.unbiased_posterior(model, 0.0, prior=jaxdice.uniform(-0.5, 0.5))
        >>> estimate, info = target(jax.random.key(0), 0.0)
        >>> round(float(estimate.value()), 1)  # the density of N(0, 1) at 0
        0.4
    """
    require_model(model)
    require_count("batch_size", batch_size)
    require_count("num_trials", num_trials)
    estimator = as_estimator(averaged_rbbce if estimator is None else estimator)
    likelihood = RouletteLikelihood(
        model.log_density_of(model.as_state(data)),
        model.sampler() if sampler is None else sampler,
        estimator,
        estimator.default_stopping() if stopping is None else stopping,
        batch_size,
        num_trials,
        chunk_size,
    )
    names = model.parameter_names()
    return Target(sampler_prior(model, prior), likelihood, names)
