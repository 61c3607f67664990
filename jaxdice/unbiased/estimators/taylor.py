"""The Taylor-series estimator of Chopin, Crucinio & Singh (2024).

1/Z = (1/c) sum_k (1 - Z/c)^k, and a product of k factors (1 - w_i/c) is unbiased for term k. The
N + 1 weights give terms 1 to N + 1, so term k is divided by Pr(N >= k - 1). The series needs
Z < 2c, and a finite variance needs about c >= E[w^2] / E[w]. So c must come from an independent
pilot at the same parameters.
"""

import jax
from jax.scipy.special import logsumexp

from jaxdice.core.pytrees import Scalar, pytree, require_count, static
from jaxdice.unbiased import signed
from jaxdice.unbiased.estimators.base import Trial
from jaxdice.unbiased.estimators.centred import Centred, Series
from jaxdice.unbiased.signed import Signed
from jaxdice.unbiased.stopping import Stopping, geometric


@pytree
class Taylor(Centred):
    name = "taylor"
    pilot_weights = 10

    log_centre: Scalar | None = None
    rotations: int = static(default=16)

    def check_options(self) -> None:
        require_count("rotations", self.rotations)
        super().check_options()

    @staticmethod
    def centre(pilot_log_weights: jax.Array) -> jax.Array:
        """log(E[w^2] / E[w]), from weights with the batch size that the estimate will use."""
        return logsumexp(2 * pilot_log_weights) - logsumexp(pilot_log_weights)

    def default_stopping(self) -> Stopping:
        return geometric(0.3, first=0.15)

    def num_rotations(self) -> int:
        return self.rotations

    def step(
        self, trial: Trial, memory: None, carry: Series, index: jax.Array, log_weight: jax.Array
    ) -> tuple[Series, bool]:
        factor = signed.expm1(log_weight)
        product = Signed(-carry.product.sign * factor.sign, carry.product.log_abs + factor.log_abs)
        term = signed.scale(product, -trial.stopping.log_survival(index))
        return Series(product, signed.add(carry.total, term)), True


taylor = Taylor()
