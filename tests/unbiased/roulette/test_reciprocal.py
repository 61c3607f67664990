import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdice
from jaxdice import Status
from jaxdice.unbiased.estimators.rbbce import Rbbce
from jaxdice.unbiased.roulette import tiers
from jaxdice.unbiased.roulette.group import folds_in_turn
from tests.support import z_score

KEY = jax.random.key(0)
PAPER = jaxdice.power_law(1.1)
TRIALS = 10_000


def lognormal(key, params):
    """With mean exp(log_z). A share of its draws is replaced by `fault`."""
    sigma, log_z, fault, share = params
    noise, coin = jax.random.normal(key, (2,))
    return jnp.where(
        jax.scipy.stats.norm.cdf(coin) < share, fault, log_z + sigma * noise - sigma**2 / 2
    )


def run(sigma=1.0, log_z=0.0, fault=0.0, share=0.0, key=KEY, **options):
    options = {"estimator": jaxdice.rbbce, "stopping": PAPER, "num_trials": TRIALS} | options
    return jaxdice.reciprocal_z(key, lognormal, (sigma, log_z, fault, share), **options)


@pytest.mark.parametrize(
    ("estimator", "stopping"),
    [
        (jaxdice.rbbce, PAPER),
        (jaxdice.fce, PAPER),
        (functools.partial(jaxdice.fce, burn_in=3), PAPER),
        (jaxdice.iae, PAPER),
        (None, None),
        (jaxdice.lyne, None),
    ],
    ids=["rbbce", "fce", "burn_in", "iae", "default", "lyne"],
)
def test_estimates_are_unbiased_and_few_samples_are_wasted(estimator, stopping):
    results = [
        run(log_z=3.0, key=key, estimator=estimator, stopping=stopping, batch_size=10)
        for key in jax.random.split(KEY, 2)
    ]
    values = np.concatenate([estimate.value(log_scale=3.0) for estimate, _ in results])
    assert abs(z_score(values, 1)) < 4
    for _, info in results:
        assert (
            info.num_samples.sum()
            <= info.num_computed.sum() * 1.001
            <= 1.5 * info.num_samples.sum()
        )


def test_the_same_check_rejects_the_biased_estimator():
    estimate, info = run(estimator=jaxdice.biased, batch_size=10)
    assert z_score(estimate.value(), 1) > 20
    assert np.all(info.num_samples == 10)


@pytest.mark.slow
def test_the_default_is_near_the_delta_method_limit():
    results = [run(key=key, estimator=None, stopping=None) for key in jax.random.split(KEY, 8)]
    values = np.concatenate([estimate.value() for estimate, _ in results]).astype(float)
    cost = np.mean([info.num_samples for _, info in results])
    assert values.var() * cost / (np.e - 1) <= 1.4
    assert np.mean(values < 0) < 0.001


@pytest.mark.slow
def test_under_vmap_samples_really_computed_are_counted_and_few_are_wasted():
    computed = []

    def counted(keys):
        computed.append(keys.size // 2)
        return np.zeros(keys.shape[:-1], np.float32)

    def at(key, sigma):
        def sampler(key, _):  # closes over a traced value
            zero = jax.pure_callback(
                counted, jnp.float32(0), jax.random.key_data(key), vmap_method="expand_dims"
            )
            return zero + lognormal(key, (sigma, sigma, 0.0, 0.0))

        options = {"estimator": jaxdice.rbbce, "stopping": PAPER, "batch_size": 10}
        return jaxdice.reciprocal_z(key, sampler, None, num_trials=100, **options)

    sigmas = jnp.linspace(0.1, 1, 100)
    estimate, info = jax.block_until_ready(
        jax.jit(jax.vmap(at))(jax.random.split(KEY, 100), sigmas)
    )
    assert sum(computed) == pytest.approx(float(info.num_computed.sum()), rel=1e-3)
    assert sum(computed) <= 1.5 * info.num_samples.sum()
    np.testing.assert_array_equal(info.num_samples, 10 * (info.n + 1))
    assert abs(z_score(estimate.value(log_scale=sigmas[:, None]).ravel(), 1)) < 4

    alone, _ = run(
        sigmas[7].item(), sigmas[7].item(), key=jax.random.split(KEY, 100)[7], batch_size=10
    )
    np.testing.assert_allclose(estimate.value()[7], alone.value()[:100], rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_chunk_and_buffer_size_change_only_rounding(monkeypatch):
    usual, info = run(batch_size=3)
    monkeypatch.setattr(tiers, "BUFFER_SIZE", 500)
    assert np.sum(info.n > 1000) > 0  # so some trials outgrow the buffer, and are replayed
    small, small_info = run(batch_size=3, chunk_size=37)
    np.testing.assert_allclose(small.value(), usual.value(), rtol=1e-3, atol=1e-3)
    np.testing.assert_array_equal(small_info.num_samples, info.num_samples)


def test_it_runs_inside_scan_with_a_stopping_law_for_each_lane():
    def step(_, key):
        def with_law(first):
            law = jaxdice.power_law(2.0, first=first)
            return run(key=key, estimator=jaxdice.iae, stopping=law, num_trials=None)[1].n

        return None, jax.vmap(with_law)(jnp.array([0.1, 0.9]))

    n = jax.lax.scan(step, None, jax.random.split(KEY, 400))[1]
    assert np.all(np.abs(z_score(n > 0, np.array([0.1, 0.9]))) < 4)


@pytest.mark.parametrize("log_z", [-10_000.0, 10_000.0])
def test_float32_is_right_at_huge_log_z(log_z):
    estimate, _ = run(log_z=log_z, batch_size=10)
    assert abs(z_score(estimate.value(log_scale=log_z), 1)) < 4


@pytest.mark.parametrize(
    ("fault", "status"),
    [(np.nan, Status.NAN_WEIGHT), (np.inf, Status.INFINITE_WEIGHT), (-np.inf, Status.ZERO_WEIGHT)],
)
def test_bad_weights_are_reported_and_spoil_no_other_trial(fault, status):
    clean, _ = run(batch_size=1)
    estimate, info = run(fault=fault, share=0.01, batch_size=1)
    failed = np.asarray(info.status != Status.OK)
    assert 100 < failed.sum() < 1000
    assert np.all(info.status[failed] == status) and "weight" in status.message
    assert np.isnan(estimate.sign[failed]).all() and np.isnan(estimate.log_abs[failed]).all()
    np.testing.assert_allclose(estimate.value()[~failed], clean.value()[~failed], rtol=1e-4)


def test_where_false_draws_nothing():
    estimate, info = run(where=False)
    assert np.all(info.status == Status.SKIPPED) and np.isnan(estimate.log_abs).all()
    assert info.num_computed.sum() == 0


def test_an_astronomical_n_is_reported_and_not_capped():
    estimate, info = run(
        stopping=jaxdice.geometric(1 - 2.0**-24, first=1.0), estimator=jaxdice.lyne
    )
    assert np.mean(info.status == Status.TOO_LONG) > 0.99
    assert np.isnan(estimate.log_abs[info.status == Status.TOO_LONG]).all()


def test_new_parameters_seeds_batch_sizes_and_laws_do_not_recompile(caplog):
    run(batch_size=2)
    key, law = jax.random.key(5), jaxdice.power_law(1.5, first=0.5)
    with jax.log_compiles():
        run(sigma=0.3, key=key, batch_size=7, stopping=law)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_memory_does_not_grow_with_the_batch_and_slowly_with_the_trials():
    def working_bytes(num_trials):
        call = jax.jit(
            lambda size: run(batch_size=size, num_trials=num_trials, estimator=jaxdice.iae)
        )
        return call.lower(1).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(1_000_000) < 200e6


def test_bad_arguments_name_the_fix():
    with pytest.raises(jaxdice.InputError, match="one scalar"):
        jaxdice.reciprocal_z(KEY, lambda key, _: jax.random.normal(key, (3,)), None)
    with pytest.raises(jaxdice.InputError, match="batch_size"):
        run(batch_size=0)
    with pytest.raises(jaxdice.InputError, match="estimator"):
        run(estimator="rbbce")
    with pytest.raises(jaxdice.BiasedGradientError):
        jax.grad(lambda sigma: run(sigma)[0].log_abs.sum())(1.0)


@jaxdice.pytree
class Sorting(Rbbce):
    """XLA cannot compile a sort into a scalar loop, so its folds advance in step."""

    def step(self, trial, memory, carry, index, log_weight):
        return Rbbce.step(
            self, trial, memory, carry, index, jnp.sort(log_weight + jnp.arange(2))[0]
        )


@pytest.mark.slow
def test_folds_in_step_agree_with_the_shortcut_and_with_its_fallback():
    assert folds_in_turn(jaxdice.rbbce, PAPER) and not folds_in_turn(Sorting(), PAPER)
    for sigma in (1.0, 12.0):  # the second is often out of the shortcut's range
        (quick, info), (slow, slow_info) = (
            run(sigma, estimator=estimator, batch_size=1)
            for estimator in (jaxdice.rbbce, Sorting())
        )
        np.testing.assert_array_equal(info.num_samples, slow_info.num_samples)
        is_close = np.isclose(quick.value(log_scale=-slow.log_abs), slow.sign, rtol=1e-2)
        assert is_close.mean() > 0.999  # the rest cancel to nearly zero
