import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxdice
from jaxdice.models.priors.prior import as_prior, prior_draws, require_one_order

THETA = {"tilt": jnp.array(0.5), "shape": jnp.array([1.0, -2.0])}


def test_a_scalar_numpyro_prior_covers_a_dict_as_ours_does():
    wanted = stats.norm.logpdf([0.5, 1, -2], 0, 2).sum()
    for prior in (dist.Normal(0, 2), jaxdice.normal(0, 2), dict.fromkeys(THETA, dist.Normal(0, 2))):
        assert as_prior(prior)(THETA) == pytest.approx(wanted)
        draws = prior_draws(prior, THETA, np.random.default_rng(0), 2000)
        np.testing.assert_allclose(draws.std(axis=0), [2, 2, 2], rtol=4 / np.sqrt(2 * 2000))


@pytest.mark.parametrize("make", [dist.Normal, jaxdice.normal])
def test_a_prior_wider_than_its_parameter_is_refused(make):
    wide = make(np.zeros(3), 1.0)
    for prior, theta in ((wide, jnp.array(0.0)), ({"a": wide}, {"a": jnp.zeros(1)})):
        with pytest.raises(jaxdice.InputError, match="counted several times"):
            as_prior(prior)(theta)


def test_a_prior_that_is_nan_outside_its_support_is_zero_there():
    assert as_prior(lambda t: jnp.log(t) - t)(jnp.array(-1.0)) == -np.inf


def test_a_vector_prior_follows_sorted_keys_and_is_refused_where_the_order_is_in_doubt():
    uneven = jaxdice.normal(np.array([1.0, -2.0, 0.5]), 1.0)
    assert as_prior(uneven)(THETA) == pytest.approx(3 * stats.norm.logpdf(0))
    with pytest.raises(jaxdice.InputError, match="shape, tilt"):
        require_one_order(uneven, THETA)
    require_one_order(uneven, dict(sorted(THETA.items())))
    require_one_order(jaxdice.normal(np.ones(3), 1.0), THETA)
