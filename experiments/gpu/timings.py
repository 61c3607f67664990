"""The timed jobs. Each leaves compiling out, unless its name says otherwise."""

import functools
import tempfile
import time

import jax
import numpy as np
import pandas as pd

import jaxdice
from experiments import sizes
from experiments.benchmarks import ising_peers
from experiments.benchmarks.measure import keys, on_all_devices, timed, timed_in_turn
from experiments.gpu import network
from experiments.gpu.figures import Figure
from jaxdice.app.configs.variance_config import lognormal
from jaxdice.core.execution.devices import is_cpu, lanes_factor
from jaxdice.core.runs.compiling import seconds_compiling

SEEDS = 5
ITERATIONS = 100_000  # of the paper's chains


def without_compiling(work):
    """The seconds of one call, and its result."""
    began = time.perf_counter() - seconds_compiling()
    result = work()
    return time.perf_counter() - seconds_compiling() - began, result


def fastest(draw, widths, count):
    """The seconds for one key, at whichever width of vmap suits `draw` best."""

    def of_width(width):
        total = lambda key: jax.vmap(draw)(jax.random.split(key, width)).sum()  # noqa: E731
        rows = jax.device_count() * max(count // width // jax.device_count(), 1)
        run = on_all_devices(functools.partial(jax.lax.map, total), keys(rows))
        return timed(run, 3).seconds / (rows * width)

    return min(map(of_width, widths))


def study(setting):
    """20 levels x 1,000,000 trials. A CPU runs a twentieth of them, at the same cost a sample."""
    trials = setting.size(50_000 if is_cpu() else 1_000_000, 64)
    sigmas = np.linspace(0.1, 1.0, 20)
    widths = [width * lanes_factor() for width in setting.size((1024, 16_384), (1024,))]
    alone = fastest(lambda key: lognormal(key, 0.5), widths, setting.size(128, 2) * widths[-1])
    methods = {"the defaults": (jaxdice.averaged_rbbce, 100)}
    methods["the paper's law"] = ((jaxdice.rbbce, jaxdice.power_law(1.1)), 10)
    for name, (estimator, batch_size) in list(methods.items())[: setting.size(2, 1)]:
        options = {"estimators": {"": estimator}, "num_trials": trials, "batch_size": batch_size}
        costs = []
        for key in keys(SEEDS)[np.r_[0, :SEEDS]]:  # the first call compiles
            began = time.perf_counter()
            table = jaxdice.variance_study(key, lognormal, sigmas, **options).table
            samples = trials * sum(row["samples_per_trial"] for row in table)
            costs.append((time.perf_counter() - began) / samples)
        median, worst = np.median(costs[1:]), max(costs[1:])
        yield Figure(f"study at {name}: ns a sample", 1e9 * median, gain=50)
        yield Figure(f"study at {name}: over its samples alone", median / alone, at_most=3)
        yield Figure(f"study at {name}: the same, worst of {SEEDS} seeds", worst / alone)


def ising(setting):
    """30 sweeps of a 10 x 30 lattice from a uniform base, with weights. THRML computes none."""
    model, sweeps = jaxdice.ising_lattice((10, 30)), 30
    source = model.sampler(sweeps, base="uniform", collapse=False)
    count = setting.size(256, 8) * min(lanes_factor(), 64)
    options = {"estimator": jaxdice.biased, "batch_size": 16, "num_trials": count}
    run = functools.partial(jaxdice.reciprocal_z, keys(1)[0], source, (0.1, 0.1), **options)
    updates = 300 * sweeps * 1e-9
    rate = updates * source.chains * 16 * count / timed(lambda: run(devices=jax.devices())).seconds
    yield Figure("Ising AIS: spin updates a ns", rate, at_least=150)
    try:
        chain = ising_peers.thrml_gibbs(model.bonds, sweeps)
    except ImportError:
        return
    widths = [width * min(lanes_factor(), 64) for width in setting.size((64, 1024), (8,))]
    theirs = updates / fastest(chain, widths, widths[-1])
    yield Figure("Ising AIS: over THRML", rate / theirs, at_least=2)


def gradient(setting):
    theta, seeds = network.weights(setting.size(1000, 16)), keys(20)
    functions = (network.gradient, network.gradient_by_hand)
    programs = [jax.jit(function).lower(seeds[0], theta).compile() for function in functions]
    calls = [lambda program=program: [program(key, theta) for key in seeds] for program in programs]
    ours, by_hand = (timing.seconds for timing in timed_in_turn(calls))
    job = "grad(log_z), a million weights"
    yield Figure(f"{job}: time over AIS by hand", ours / by_hand, at_most=2)
    ours, by_hand = map(network.working_bytes, programs)
    yield Figure(f"{job}: memory over AIS by hand", ours / by_hand, at_most=2)


def paper(setting):
    """The chains make a fiftieth of their steps, and their time for a step is scaled up."""

    def run(name, overrides):
        with tempfile.TemporaryDirectory() as folder:
            work = functools.partial(jaxdice.run_config, name, out=folder, overrides=overrides)
            seconds, summary = without_compiling(work)
            members = [f"{folder}/runs/{row['run']}" for row in summary["table"] if "run" in row]
            return seconds, sum(
                jaxdice.load_results(x)["details"]["sampling_seconds"] for x in set(members)
            )

    small = {"levels": [0.1], "num_trials": 8, "estimators": [{"name": "biased", "batch_size": 2}]}
    yield Figure("figure1: seconds", run("figure1", setting.size({}, small))[0], at_most=15)
    steps = setting.size(ITERATIONS // 50, 40)
    small = {
        "sweep": {"estimator.name": ["iae"]},
        "model.simulate.shape": [2, 3],
        "exact.points": 8,
    }
    for name in setting.size(("figure2", "figure3"), ("figure2",)):
        seconds, sampling = run(name, {"chains.iterations": steps} | setting.size({}, small))
        whole = seconds + sampling * (ITERATIONS / steps - 1)
        yield Figure(f"{name}: seconds, scaled up from {steps:,} steps", whole, at_most=180)


def items(setting):
    if setting.is_small:
        table = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (60, 2)))
    else:
        table = pd.read_csv(setting.data / "data" / "wenchuan.csv")
    seconds, posterior = without_compiling(
        lambda: jaxdice.fit_ising_network(table, ordinal=True, ess=400)
    )
    assert posterior.trustworthy, posterior.warnings
    yield Figure("17 Wenchuan items: seconds", seconds, gain=10)


def fits(setting):
    """Beside the same with the accelerator hidden. Compiling counts, since a user waits for it."""
    formula = setting.size("edges + kstar(2)", "edges")
    jobs = {
        "Florentine": functools.partial(jaxdice.fit_ergm, jaxdice.florentine_business(), formula)
    }
    if not setting.is_small:
        truth = sizes.references(setting.data)["mesa_three"]
        edges, nodes = sizes.network_files(setting.data, truth)
        mesa = jaxdice.read_network(edges, nodes=nodes)
        jobs["Mesa"] = functools.partial(jaxdice.fit_ergm, mesa, truth["model"])
        spins = jaxdice.simulate(jaxdice.ising_lattice((50, 50)), np.array([0.0, 0.3]), num_draws=1)
        jobs["a 50 x 50 lattice"] = functools.partial(jaxdice.fit_ising, np.asarray(spins[0]))
    for name, fit in jobs.items():
        began = time.perf_counter()
        posterior = fit(ess=1000)
        assert posterior.trustworthy, posterior.warnings
        yield Figure(f"{name}: seconds, with compiling", time.perf_counter() - began, gain=1 / 1.2)
