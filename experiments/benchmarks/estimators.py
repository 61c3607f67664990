"""The estimators alone, with no model."""

import jax
import numpy as np

import jaxdice
from experiments.benchmarks.measure import Row, keys, on_all_devices, timed_in_turn
from jaxdice.studies.variance_config import lognormal
from tests.estimators.transcriptions import backward_coupled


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
    batched = jax.vmap(lambda row: jaxdice.rbbce(key, row, law, n=n).value())

    def loop():
        rows = np.exp(log_weights)
        return np.array([backward_coupled(row[::-1], lambda i: i**-1.1)[0] for row in rows])

    ours, theirs = timed_in_turn(
        [on_all_devices(batched, jax.numpy.asarray(log_weights)), loop], 11
    )
    np.testing.assert_allclose(ours.result, theirs.result, rtol=1e-3, atol=1e-3)
    return Row(
        f"{trials:,} RBBCE trials on given weights, N = {n}",
        f"{ours.seconds * 1e3:.1f} ms {ours.note()}",
        f"a NumPy loop of Algorithm 2, one core: {theirs.seconds * 1e3:,.0f} ms",
        theirs.seconds / ours.seconds,
        at_least=50,
    )
