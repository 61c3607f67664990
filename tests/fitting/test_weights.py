"""The fit's roulette against the estimator that users call, and its fresh weights."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.fitting.problem import make_problem
from jaxdice.fitting.weights.effort import Effort
from jaxdice.fitting.weights.fresh import FreshWeights
from jaxdice.unbiased.roulette import host as roulette
from tests.support import z_score


@given(st.integers(1, 40), st.sampled_from([0.0, 0.3, 3.0, 300.0]), st.integers(0, 2**16))
def test_it_is_averaged_rbbce(length, sd, seed):
    log_weights = np.random.default_rng(seed).normal(500, sd, 40).round(1)  # with ties
    found = roulette.reciprocals(log_weights[:length, None], np.array([length]), 0.6)
    with jax.enable_x64():
        law = jaxdice.power_law(2.0, first=0.6)
        wanted = jaxdice.averaged_rbbce(jax.random.key(0), log_weights, law, n=length - 1)
    assert found.sign.item() == wanted.sign.item()
    assert found.log_abs.item() == pytest.approx(wanted.log_abs.item(), abs=1e-7)


@pytest.mark.parametrize(("assumed", "is_unbiased"), [(0.7, True), (1.0, False)])
def test_it_is_unbiased_only_under_its_own_law(assumed, is_unbiased):
    rng = np.random.default_rng(0)
    repeats = 1 + roulette.stopping_times(rng, 100_000, 0.7)
    log_weights = rng.normal(-0.125, 0.5, (repeats.sum(), 1))
    found = roulette.reciprocals(log_weights, repeats, assumed)
    assert (abs(z_score(found.sign * np.exp(found.log_abs), 1)) < 4) == is_unbiased


def test_stopping_times_keep_their_law_where_uniforms_are_drawn_again():
    times, lengths = roulette.stopping_times(np.random.default_rng(0), 10**7, 0.7), [1, 20, 30, 200]
    assert np.all(np.abs(z_score(times[:, None] >= lengths, 0.7 / np.square(lengths))) < 4)


def test_a_failed_weight_marks_its_own_theta_and_a_trial_with_none_is_zero():
    log_weights = np.array([[0, 0, 0, 0], [0, np.nan, np.inf, -np.inf], [1, 1, 1, 1]])
    found = roulette.reciprocals(log_weights, np.array([2, 0, 1]), 0.7)
    assert found.status.tolist() == [[0, 4, 3, 2], [0] * 4, [0] * 4]
    assert found.sign[:, 0].tolist() == [1, 0, 1] and found.log_abs[2, 0] == -1


def test_fresh_weights_are_unbiased_and_distinct_however_long_a_trial_is():
    model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
    weights = FreshWeights(make_problem(model, 0.0, None, 0.0), Effort(model))
    thetas, repeats = np.array([[0.0, 1.0], [9.0, 9.0], [-1.0, 0.5]]), np.array([700, 0, 300])
    log_weights = weights.draw(np.random.default_rng(0), thetas[..., None], repeats)
    log_z = np.repeat(thetas**2 + np.log(2 * np.pi), repeats, axis=0) / 2
    assert len(np.unique(log_weights)) > 0.99 * log_weights.size
    for trial in np.split(np.exp(log_weights - log_z), [700]):
        assert np.all(np.abs(z_score(trial, 1)) < 4)
