"""The estimators alone, with no model."""

import time

import jax
import numpy as np

import jaxdice
from experiments.benchmarks.measure import Row, keys, on_all_devices, timed
from tests.estimators.transcriptions import backward_coupled


def lognormal(key, sigma):
    return sigma * jax.random.normal(key) - sigma**2 / 2


def rows(_):
    yield limit_row("The default estimator", at_most=1.4)
    paper = {"estimator": jaxdice.rbbce, "stopping": jaxdice.power_law(1.1), "batch_size": 10}
    yield limit_row("The paper's RBBCE settings", **paper)
    yield rbbce_row()


def limit_row(name, at_most=None, **options):
    estimate, info = jaxdice.reciprocal_z(
        keys(1)[0], lognormal, 1.0, num_trials=500_000, devices=jax.devices(), **options
    )
    values = np.asarray(estimate.value(), float)
    product = values.var() * np.mean(np.asarray(info.num_samples))
    return Row(
        f"{name}: variance × samples, lognormal weights with σ = 1",
        f"{product:.3f}; mean {values.mean():.4f} ± {values.std() / len(values) ** 0.5:.4f}; "
        f"{np.mean(values < 0):.3%} negative",
        f"the delta-method limit: {np.e - 1:.3f}",
        product / (np.e - 1),
        at_most=at_most,
    )


def rbbce_row(trials=10_000, n=100):
    log_weights = np.random.default_rng(0).standard_normal((trials, n + 1))
    law, key = jaxdice.power_law(1.1), keys(1)[0]
    batched = jax.vmap(lambda row: jaxdice.rbbce(key, row, law).value())
    ours = timed(on_all_devices(batched, jax.numpy.asarray(log_weights)), 11)
    start = time.perf_counter()
    expected = [backward_coupled(row[::-1], lambda i: i**-1.1)[0] for row in np.exp(log_weights)]
    seconds = time.perf_counter() - start
    np.testing.assert_allclose(ours.result, expected, rtol=1e-3, atol=1e-3)
    return Row(
        f"{trials:,} RBBCE trials on given weights, N = {n}",
        f"{ours.seconds * 1e3:.1f} ms {ours.note()}",
        f"a NumPy loop of Algorithm 2, one core: {seconds * 1e3:,.0f} ms",
        seconds / ours.seconds,
        at_least=50,
    )
