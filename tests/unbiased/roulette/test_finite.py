import jax
import numpy as np
import pytest

import jaxdice

KEY = jax.random.key(0)


def test_the_mean_is_right_within_its_error_where_plain_reciprocals_are_not():
    log_weights = 700 + np.random.default_rng(0).normal(-0.125, 0.5, 20_000)
    result = jaxdice.debias(KEY, log_weights, batch_size=1)
    assert abs(np.exp(result.mean.log_abs + 700) - 1) < 4 * result.relative_se
    assert np.exp(700 - log_weights).mean() - 1 > 10 * result.relative_se
    assert result.negative_share == np.mean(result.estimates.sign < 0) > 0
    assert result.relative_bias < 1e-100


def test_a_trial_that_does_not_fit_is_kept_and_reported():
    log_weights = np.random.default_rng(0).standard_normal(10)
    law = jaxdice.geometric(0.999)
    result = jaxdice.debias(KEY, log_weights, estimator=jaxdice.iae, stopping=law)
    assert result.truncated_trials == len(result.estimates.sign) == 2
    assert result.truncation_probability == pytest.approx(0.999**10)
    assert result.reused_weights == 10 and result.relative_bias > 0.01


@pytest.mark.parametrize(
    ("log_weights", "cause"),
    [([0.0] * 5, "fewer than"), ([0.0] * 20 + [np.nan], "entry 21"), (range(50), "sorted")],
)
def test_unusable_weights_are_refused(log_weights, cause):
    with pytest.raises(jaxdice.InputError, match=cause):
        jaxdice.debias(KEY, list(log_weights))


def test_zero_weights_add_no_bias_even_where_whole_batches_are_zero():
    rng = np.random.default_rng(0)
    log_weights = np.where(rng.random(40_000) < 0.2, rng.normal(-0.045, 0.3, 40_000), -np.inf)
    found = jaxdice.debias(jax.random.key(0), log_weights, batch_size=2)  # 64% of batches are zero
    assert abs(0.2 * found.mean.value() - 1) < 4 * found.relative_se < 0.1
