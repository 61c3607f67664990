"""The forward coupled estimator: Algorithm 1 of Wei & Murray (2017).

Two independence Metropolis-Hastings chains share proposals and uniforms, and the second skips the
first step. Y_i - Y_{i-1} is replaced by the difference of their values of 1/w, which is zero for
good once they meet. With a burn-in of T, a trial has N + T + 1 weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.pytrees import pytree, require_count, select, static
from jaxdice.core.random_bits import key_words, threefry, unit_uniform
from jaxdice.unbiased import signed
from jaxdice.unbiased.estimators.base import Estimator, Trial
from jaxdice.unbiased.signed import Signed
from jaxdice.unbiased.stopping import Stopping, power_law


class Chains(NamedTuple):
    leading: jax.Array
    lagging: jax.Array
    total: Signed


def acceptance_uniform(key: jax.Array, index: jax.Array) -> jax.Array:
    """The paper's r^(index - 1)."""
    return unit_uniform(threefry(key_words(key), index, 0)[0])


@pytree
class Fce(Estimator):
    burn_in: int = static(default=0)

    def check_options(self) -> None:
        require_count("burn_in", self.burn_in, least=0)

    def default_stopping(self) -> Stopping:
        # Chains that have met draw no more weights, so a heavy tail costs little.
        return power_law(1.1)

    def num_weights(self, n: jax.Array) -> jax.Array:
        return n + 1 + self.burn_in

    def largest_n(self, num_weights: int) -> int:
        return num_weights - 1 - self.burn_in

    def lookahead(self, position: jax.Array, remaining: jax.Array) -> jax.Array:
        certain = max(self.burn_in + 1, 2) - position
        return jnp.minimum(remaining, jnp.maximum(certain, position // 2))

    def begin(self, dtype: jnp.dtype, max_records: int) -> tuple[None, Chains]:
        return None, Chains(jnp.zeros((), dtype), jnp.zeros((), dtype), signed.zero(dtype))

    def step(
        self, trial: Trial, memory: None, carry: Chains, index: jax.Array, log_weight: jax.Array
    ) -> tuple[Chains, jax.Array]:
        threshold = log_weight - jnp.log(acceptance_uniform(trial.key, index))
        leading = jnp.where(carry.leading < threshold, log_weight, carry.leading)
        lagging = jnp.where((carry.lagging < threshold) & (index > 1), log_weight, carry.lagging)

        term = index - self.burn_in
        difference = signed.scale(signed.expm1(lagging - leading), -lagging)
        total = signed.add(
            carry.total, signed.scale(difference, -trial.stopping.log_survival(term))
        )
        # The first difference takes away Y_0 again when the lagging chain still holds it.
        log_first = trial.stopping.log_survival(1)
        cancels = (term == 1) & (lagging == carry.leading) & (log_first == 0)
        total = select((term <= 0) | cancels, signed.positive(-leading), total)
        return Chains(leading, lagging, total), (index == 0) | (term < 0) | (leading != lagging)

    def finish(self, trial: Trial, memory: None, carry: Chains) -> Signed:
        return carry.total


fce = Fce()
