"""The 10 x 30 lattice: the speed of the kernel, and accuracy per second for 1/Z."""

import functools

import jax
import numpy as np

import jaxdice
from experiments.benchmarks import ising_peers, plain_ising
from experiments.benchmarks.measure import Row, keys, on_all_devices, timed

MODEL = jaxdice.ising_lattice((10, 30))
SWEEPS = 30
SCALE = 1 if jax.default_backend() == "cpu" else 64


def rows():
    yield from kernel_rows()
    rng = np.random.default_rng(0)
    random = (rng.uniform(-0.4, 0.4, (10, 30)), rng.uniform(-0.4, 0.4, 560))
    yield accuracy_row("(0.1, 0.1)", (0.1, 0.1), goal=1000)
    yield accuracy_row("(0, 0.4)", (0.0, 0.4))
    yield accuracy_row("random couplings, τ = 0.4", random)


def fastest(chain):
    """Seconds for one chain, at whichever width of vmap suits it best."""
    count = 1024 * SCALE * jax.device_count()
    timings = [
        timed(
            on_all_devices(functools.partial(jax.lax.map, chain, batch_size=width), keys(count)), 2
        )
        for width in (64 * SCALE, 1024 * SCALE)
    ]
    best = min(timings, key=lambda timing: timing.seconds)
    return best._replace(seconds=best.seconds / count)


def assert_unbiased(values):
    values = np.asarray(values, float)
    if abs(values.mean() - 1) > 4 * values.std() / np.sqrt(values.size):
        raise AssertionError(f"a mean of {values.mean()} where 1 is exact")


def kernel_rows():
    theta, count = (0.1, 0.1), 4096 * SCALE
    log_z = MODEL.exact_log_z(theta)
    sampler = MODEL.sampler(SWEEPS, base="uniform", collapse=False)
    options = {"estimator": jaxdice.biased, "batch_size": 1, "devices": jax.devices()}
    ours = timed(
        lambda: jaxdice.reciprocal_z(keys(1)[0], sampler, theta, num_trials=count, **options)
    )
    assert_unbiased(1 / ours.result[0].value(log_scale=log_z))
    per_chain = ours.seconds / count / sampler.chains

    def rate(seconds):
        return f"{300 * SWEEPS / seconds / 1e6:,.0f} million"

    peers = {
        "the plain baseline": (
            15,
            lambda: lambda key: plain_ising.log_weight(key, (0.1, 0.1, 0.1)),
        ),
        "THRML's block Gibbs": (1, lambda: ising_peers.thrml_gibbs(MODEL.bonds, SWEEPS)),
        "TensorFlow Probability's AIS": (1, lambda: ising_peers.tfp_ais(SWEEPS)),
    }
    for name, (goal, make) in peers.items():
        what, own = "Ising AIS, spin updates a second", f"{rate(per_chain)} {ours.note()}"
        try:
            theirs = fastest(make())
        except (ImportError, AttributeError, TypeError) as error:
            yield Row(what, own, f"{name} did not run: {str(error).splitlines()[0][:80]}")
            continue
        if "baseline" in name:
            assert_unbiased(np.exp(theirs.result - log_z))
        against = f"{name}: {rate(theirs.seconds)} {theirs.note()}"
        yield Row(what, own, against, theirs.seconds / per_chain, at_least=goal)


def accuracy_row(name, theta, goal=None):
    log_z = MODEL.exact_log_z(theta)
    alpha, beta = theta
    couplings = (
        (beta, beta)
        if np.ndim(beta) == 0
        else (beta[:290].reshape(10, 29), beta[290:].reshape(9, 30))
    )
    per_sample = fastest(lambda key: plain_ising.log_weight(key, (alpha, *couplings)))
    # The variance comes from a faster sampler of the very same weights, the time from the baseline.
    paper, info = jaxdice.reciprocal_z(
        keys(1, 1)[0],
        MODEL.sampler(SWEEPS, base="uniform", collapse=False, chains=1),
        theta,
        estimator=jaxdice.rbbce,
        stopping=jaxdice.power_law(1.1),
        batch_size=10,
        num_trials=2000,
        devices=jax.devices(),
    )
    theirs = 1 / (
        np.var(paper.value(log_scale=log_z)) * info.num_samples.mean() * per_sample.seconds
    )

    pilot = timed(lambda: jaxdice.tune(keys(1, 2)[0], MODEL, theta, budget=3e5, num_trials=250), 1)
    tuning = pilot.result
    run = functools.partial(
        jaxdice.reciprocal_z, sampler=tuning.sampler, params=theta, devices=jax.devices()
    )
    values, fresh = [], iter(keys(4, 3))

    def draw():
        values.append(run(next(fresh), **tuning.options)[0].value(log_scale=log_z))
        return values[-1]

    timing = timed(draw, 3)
    assert_unbiased(values)
    ours = 1 / (np.var(values) * timing.seconds / tuning.num_trials)
    return Row(
        f"1/Z at {name}: 1 / (relative variance × seconds)",
        f"{ours:,.0f}, at {tuning.schedule.sweeps} sweeps and batch {tuning.batch_size} "
        f"(pilot {pilot.seconds:.1f} s) {timing.note()}",
        f"the paper's settings on the baseline: {theirs:,.1f} {per_sample.note()}",
        float(ours / theirs),
        at_least=goal,
    )
