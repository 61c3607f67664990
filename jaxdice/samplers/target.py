"""The posterior density up to the evidence, estimated without bias."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.distributions import Prior, as_prior
from jaxdice.core.pytrees import PyTree, Scalar, pytree, require_count, static
from jaxdice.core.signed import Signed, fail_where
from jaxdice.core.status import Status
from jaxdice.core.stopping import Stopping
from jaxdice.estimators.base import Estimator, as_estimator
from jaxdice.estimators.rbbce import averaged_rbbce
from jaxdice.models.model import Model, require_model
from jaxdice.roulette.reciprocal import reciprocal_z
from jaxdice.roulette.source import WeightSource


class EstimateInfo(NamedTuple):
    status: jax.Array
    num_samples: jax.Array


@pytree
class Target:
    """`target(key, theta)` estimates prior(theta) p*(data | theta) / Z(theta)."""

    model: Model
    data: PyTree
    prior: Prior
    sampler: WeightSource
    estimator: Estimator
    stopping: Stopping
    batch_size: Scalar
    num_trials: int = static(default=1)
    chunk_size: int | None = static(default=None)

    def __call__(
        self, key: jax.Array, theta: PyTree, *, where: Scalar = True
    ) -> tuple[Signed, EstimateInfo]:
        """Outside the prior, or where `where` is false, it is zero and costs no samples."""
        log_prior = self.prior(theta)
        log_known = log_prior + self.model.log_density(theta, self.data)
        is_zero = (log_prior == -jnp.inf) | (log_known == -jnp.inf) | jnp.logical_not(where)
        is_broken = ~is_zero & ~jnp.isfinite(log_known)
        trials, info = reciprocal_z(
            key,
            self.sampler,
            theta,
            estimator=self.estimator,
            stopping=self.stopping,
            batch_size=self.batch_size,
            num_trials=self.num_trials,
            where=~is_zero & ~is_broken,
            chunk_size=self.chunk_size,
        )
        mean = trials.mean()  # before any absolute value is taken
        log_abs = jnp.where(is_zero, -jnp.inf, log_known + mean.log_abs)
        estimate = Signed(jnp.where(is_zero, 0, mean.sign).astype(log_abs.dtype), log_abs)
        status = jnp.where(is_broken, Status.NAN_DENSITY.value, info.status.max())
        status = jnp.where(is_zero, Status.OK.value, status)
        return fail_where(status != 0, estimate), EstimateInfo(status, info.num_samples.sum())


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
    """
    require_model(model)
    require_count("batch_size", batch_size)
    require_count("num_trials", num_trials)
    estimator = as_estimator(averaged_rbbce if estimator is None else estimator)
    return Target(
        model,
        model.as_state(data),
        as_prior(prior),
        model.sampler() if sampler is None else sampler,
        estimator,
        estimator.default_stopping() if stopping is None else stopping,
        batch_size,
        num_trials,
        chunk_size,
    )
