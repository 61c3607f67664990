"""The estimators alone, with no model."""

import time

import jax
import numpy as np

import jaxdice
from experiments.benchmarks.measure import Row, keys, on_all_devices, timed_in_turn
from jaxdice.app.configs.variance_config import lognormal
from tests.unbiased.estimators.transcriptions import backward_coupled


def rows():
    yield limit_row("The default estimator", at_most=1.4)
    paper = {"estimator": jaxdice.rbbce, "stopping": jaxdice.power_law(1.1), "batch_size": 10}
    yield limit_row("The paper's RBBCE settings", **paper)
    yield rbbce_row()
    yield study_row("the paper's settings", (jaxdice.rbbce, jaxdice.power_law(1.1)), 10)
    yield study_row("the defaults", jaxdice.averaged_rbbce, 100)


def study_row(name, estimator, batch_size, levels=20, trials=10_000, seeds=5):
    """Against the same number of samples drawn alone, in whichever width of vmap suits them."""
    sigmas, count = np.linspace(0.1, 1.0, levels), 2**23

    def draw(width):
        def total(key):
            return jax.vmap(lognormal, (0, None))(jax.random.split(key, width), 0.5).sum()

        return on_all_devices(lambda rows: jax.lax.map(total, rows), keys(count // width))

    draws = [draw(width) for width in (1024, 16_384)]
    options = {"estimators": {"": estimator}, "num_trials": trials, "batch_size": batch_size}
    times, costs, alone = [], [], []
    for key in keys(seeds)[np.r_[0, :seeds]]:  # the first call compiles
        start = time.perf_counter()
        table = jaxdice.variance_study(key, lognormal, sigmas, progress=False, **options).table
        times.append(time.perf_counter() - start)
        costs.append(times[-1] / trials / sum(row["samples_per_trial"] for row in table))
        # In turn, so that a slow spell of the machine falls on both.
        alone.append(min(timing.seconds for timing in timed_in_turn(draws, 3)) / count)
    return Row(
        f"A study of {levels} levels × {trials:,} trials at {name}, time for each sample",
        f"median {np.median(costs[1:]) * 1e9:.0f} ns, worst {max(costs[1:]) * 1e9:.0f} of {seeds} "
        f"seeds (compile {times[0] - times[1]:.1f} s)",
        f"drawing the samples alone: {np.median(alone[1:]) * 1e9:.0f} ns",
        np.median(np.divide(costs, alone)[1:]),
        at_most=2,
    )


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
