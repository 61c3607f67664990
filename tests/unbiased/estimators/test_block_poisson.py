import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.unbiased.estimators.block_poisson import BlockPoisson
from tests.support import z_score

KEY = jax.random.key(0)


def often_zero(key, log_z):
    """No estimator that inverts a weight can take these."""
    noise, coin = jax.random.normal(key, (2,))
    return jnp.where(coin > 0, log_z + np.log(2) + 0.3 * noise - 0.045, -jnp.inf)


@jaxdice.pytree
class Clipped(BlockPoisson):
    """It avoids negative factors, as one is tempted to."""

    def step(self, trial, memory, carry, index, log_weight):
        return BlockPoisson.step(self, trial, memory, carry, index, jnp.minimum(log_weight, 0.7))


def z_of(estimator, stopping=None):
    options = {"estimator": estimator, "stopping": stopping, "batch_size": 2, "num_trials": 200_000}
    estimates, _ = jaxdice.reciprocal_z(KEY, often_zero, 30.0, **options)
    return z_score(estimates.value(log_scale=30.0), 1)


@pytest.mark.parametrize("log_centre", [29.8, 30.3])
def test_it_is_unbiased_with_an_imperfect_centre(log_centre):
    assert abs(z_of(jaxdice.block_poisson.with_options(log_centre=log_centre))) < 4


@pytest.mark.slow
def test_it_is_unbiased_under_another_law():
    estimator = jaxdice.block_poisson.with_options(log_centre=30.1)
    assert abs(z_of(estimator, jaxdice.geometric(0.9))) < 4


def test_clipped_weights_fail_that_check():
    assert z_of(Clipped(log_centre=30.0)) > 4


@given(st.lists(st.floats(0.01, 30), min_size=6, max_size=6), st.integers(0, 6), st.floats(1, 9))
def test_under_its_own_law_it_is_the_product_of_its_factors(float64, weights, n, blocks):
    estimator = jaxdice.block_poisson.with_options(log_centre=np.log(2), blocks=blocks)
    found = estimator(KEY, np.log(weights), estimator.default_stopping(), n=n).value()
    factors = 1 + (1 - np.array(weights[:n]) / 2) / blocks
    assert float(found) == pytest.approx(factors.prod() / 2, rel=1e-7, abs=1e-7)


def test_it_asks_for_a_centre():
    with pytest.raises(jaxdice.InputError, match="log_centre"):
        jaxdice.reciprocal_z(KEY, often_zero, 0.0, estimator=jaxdice.block_poisson)
