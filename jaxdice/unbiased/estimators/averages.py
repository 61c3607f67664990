"""Estimators built on the reciprocal of an average of weights.

IAE         Y_i = 1 / mean(w_0 .. w_i)                       Wei & Murray (2017)
Lyne        Y_i = 1 / mean of the first 2**i weights         Lyne et al. (2015)
multilevel  one antithetic difference on 2**N weights        Blanchet & Glynn (2015)
biased      1 / w_0, with no correction: the reference that the others improve on
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.pytrees import pytree, select
from jaxdice.unbiased import signed
from jaxdice.unbiased.estimators.base import Estimator, Trial, log_excess
from jaxdice.unbiased.signed import Signed
from jaxdice.unbiased.stopping import LONGEST, Stopping, geometric, power_law

SWAMPING_GAP = 60  # a log-weight this far above a mean swamps it, and exp soon overflows float32


class LogMean(NamedTuple):
    """The logarithm of a running mean, with Kahan's compensation for long sums in float32."""

    value: jax.Array
    lost: jax.Array

    @classmethod
    def empty(cls, dtype: jnp.dtype) -> "LogMean":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def include(self, log_weight: jax.Array, count: jax.Array) -> tuple["LogMean", jax.Array]:
        """Take in weight number `count`, from 1. Also return the change in the logarithm."""
        gap = log_weight - self.value
        size = count.astype(log_weight.dtype)
        swamps = (gap > SWAMPING_GAP) | (count == 1)
        change = jnp.where(swamps, gap - jnp.log(size), jnp.log1p(jnp.expm1(gap) / size))
        owed = change + self.lost
        value = self.value + owed
        return LogMean(value, owed - (value - self.value)), change


class Telescope(NamedTuple):
    mean: LogMean
    change: jax.Array  # in the log mean, since the last Y
    correction: Signed


class _IncreasingAverages(Estimator):
    def term_at(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether this weight completes some Y_i, and that i."""
        raise NotImplementedError

    def begin(self, dtype: jnp.dtype, max_records: int) -> tuple[None, Telescope]:
        return None, Telescope(LogMean.empty(dtype), jnp.zeros((), dtype), signed.zero(dtype))

    def step(
        self, trial: Trial, memory: None, carry: Telescope, index: jax.Array, log_weight: jax.Array
    ) -> tuple[Telescope, bool]:
        mean, change = carry.mean.include(log_weight, index + 1)
        change = carry.change + change
        completes, term = self.term_at(index)
        difference = signed.scale(signed.expm1(-change), change - mean.value)
        correction = signed.add(carry.correction, signed.scale(difference, log_excess(trial, term)))
        closed = Telescope(mean, jnp.zeros_like(change), correction)
        return select(completes, closed, Telescope(mean, change, carry.correction)), True

    def finish(self, trial: Trial, memory: None, carry: Telescope) -> Signed:
        return signed.add(signed.positive(-carry.mean.value), carry.correction)


class _Doubling(Estimator):
    def num_weights(self, n: jax.Array) -> jax.Array:
        return jnp.where(n >= 30, LONGEST, jnp.int32(1) << n)

    def largest_n(self, num_weights: int) -> int:
        return num_weights.bit_length() - 1


@pytree
class Iae(_IncreasingAverages):
    def default_stopping(self) -> Stopping:
        return power_law(1.1)

    def term_at(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.bool_(True), index


@pytree
class Lyne(_Doubling, _IncreasingAverages):
    def default_stopping(self) -> Stopping:
        return geometric(0.45)

    def term_at(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (index + 1) & index == 0, jax.lax.population_count(index)


class Halves(NamedTuple):
    first: LogMean
    second: LogMean
    reciprocals: LogMean


@pytree
class Multilevel(_Doubling):
    """The mean of 1/w, plus (1/m - (1/a + 1/b) / 2) / Pr(N = n) for halves a, b of mean m."""

    def default_stopping(self) -> Stopping:
        return geometric(2**-1.5, first=0.1)

    def begin(self, dtype: jnp.dtype, max_records: int) -> tuple[None, Halves]:
        return None, Halves(*[LogMean.empty(dtype)] * 3)

    def step(
        self, trial: Trial, memory: None, carry: Halves, index: jax.Array, log_weight: jax.Array
    ) -> tuple[Halves, bool]:
        half = self.num_weights(trial.n) // 2
        first, _ = carry.first.include(log_weight, index + 1)
        second, _ = carry.second.include(log_weight, index + 1 - half)
        first, second = select(index < half, (first, carry.second), (carry.first, second))
        return Halves(first, second, carry.reciprocals.include(-log_weight, index + 1)[0]), True

    def finish(self, trial: Trial, memory: None, carry: Halves) -> Signed:
        a = carry.first.value
        b = carry.second.value
        # The antithetic difference is -(a - b)^2 / (2 a b (a + b)).
        log_gap = b + signed.expm1(a - b).log_abs
        log_difference = 2 * log_gap - jnp.log(2.0) - a - b - jnp.logaddexp(a, b)
        here, beyond = (trial.stopping.log_survival(trial.n + step) for step in (0, 1))
        log_term = log_difference - here - signed.log1mexp(beyond - here)
        base = signed.positive(carry.reciprocals.value)
        return signed.add(base, Signed(-base.sign, jnp.where(trial.n > 0, log_term, -jnp.inf)))


@pytree
class Biased(Estimator):
    def default_stopping(self) -> Stopping:
        return geometric(0.5)  # never consulted

    def num_weights(self, n: jax.Array) -> jax.Array:
        return jnp.ones_like(n)

    def begin(self, dtype: jnp.dtype, max_records: int) -> tuple[None, Signed]:
        return None, signed.positive(jnp.zeros((), dtype))

    def step(
        self, trial: Trial, memory: None, carry: Signed, index: jax.Array, log_weight: jax.Array
    ) -> tuple[Signed, bool]:
        return carry, False

    def finish(self, trial: Trial, memory: None, carry: Signed) -> Signed:
        return carry


iae = Iae()
lyne = Lyne()
multilevel = Multilevel()
biased = Biased()
