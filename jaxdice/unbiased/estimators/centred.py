"""Estimators that expand 1/Z about a centre c, which comes from an independent pilot."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import Scalar
from jaxdice.unbiased import signed
from jaxdice.unbiased.estimators.base import Estimator, Trial
from jaxdice.unbiased.signed import Signed


class Series(NamedTuple):
    product: Signed
    total: Signed


class Centred(Estimator):
    """`step` sees log(w / c)."""

    name: ClassVar[str]
    pilot_weights: ClassVar[int]  # that a study draws for each centre
    log_centre: Scalar | None

    @staticmethod
    @abc.abstractmethod
    def centre(pilot_log_weights: jax.Array) -> jax.Array:
        """log c, from weights with the batch size that the estimate will use."""

    def check_options(self) -> None:
        if self.log_centre is None:
            name = f"jaxdice.{self.name}"
            raise InputError(
                f"{name} needs a centre from an independent pilot: use "
                f"{name}.with_options(log_centre={name}.centre(pilot_log_weights))."
            )

    def log_origin(self, first_log_weight: jax.Array) -> jax.Array:
        return jnp.asarray(self.log_centre, first_log_weight.dtype)

    def begin(self, dtype: jnp.dtype, max_records: int) -> tuple[None, Series]:
        one = signed.positive(jnp.zeros((), dtype))
        return None, Series(one, one)

    def finish(self, trial: Trial, memory: None, carry: Series) -> Signed:
        return carry.total


def lacks_centre(estimator: object) -> bool:
    return isinstance(estimator, Centred) and estimator.log_centre is None
