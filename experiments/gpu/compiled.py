"""Compile the main entry points for an H100, with no card, and hold them to limits.

    pip install jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12
    python -m experiments.gpu.compiled SPECIFICATION [NAME ...]

SPECIFICATION is XLA's description of the card, a GpuTargetConfigProto as text.
A loop of unknown length, or a branch, costs a round trip to the host at each
step. The limits are on how many of those a program has, on how deep they nest, and on its memory.
"""

import contextlib
import importlib.util
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxdice

H100 = SimpleNamespace(core_count=132, memory_stats=lambda: {"bytes_limit": 63e9})
SEEDS = np.zeros((8, 2), np.uint32)


def study(estimator, batch_size):
    """One block of 20 levels x 1,000,000 trials."""
    from jaxdice.app.configs.variance_config import lognormal
    from jaxdice.unbiased.studies import variance

    levels = np.linspace(0.1, 1, 20)
    (method,) = variance._methods(lognormal, levels[0], {"": estimator}, batch_size).values()
    run = variance._row_runner(variance._trials_in_row(method, 10**6, len(levels)), None)
    return run, (levels, method), SEEDS


def ising():
    source = jaxdice.ising_lattice((10, 30)).sampler(30)

    def run(seed, theta):
        key = jax.random.wrap_key_data(seed)
        return jaxdice.reciprocal_z(key, source, theta, num_trials=256)

    return run, SEEDS[0], np.array([0.1, 0.1])


def of_network(function):
    from experiments.gpu import network

    def run(seed, theta):
        return function(network, jax.random.wrap_key_data(seed), theta)

    return run, SEEDS[0], jax.eval_shape(network.weights)


def pools():
    from jaxdice.fitting.problem import make_problem
    from jaxdice.fitting.surrogate.pools import pooling_at
    from jaxdice.fitting.weights.pools import PoolWeights
    from jaxdice.models.pools import pooled_log_weights

    table = np.random.default_rng(0).integers(0, 5, (362, 17))
    problem = make_problem(jaxdice.ising_network(table, ordinal=True), table)
    pooling = PoolWeights(problem, pooling_at(problem, problem.start), 64)._wide_pooling
    thetas = np.zeros((1, 64, len(problem.start)))
    return pooled_log_weights, pooling, (SEEDS[:1], thetas)


def chain():
    """Of the paper's Figure 2."""
    from jaxdice.fitting.samplers.metropolis import MetropolisState
    from jaxdice.fitting.sampling.chains import _advance_ahead

    model = jaxdice.ising_lattice((10, 30))
    options = {"estimator": jaxdice.rbbce, "stopping": jaxdice.power_law(1.1), "batch_size": 10}
    options |= {"sampler": model.plain_sampler(30), "num_trials": 2}
    target = jaxdice.unbiased_posterior(model, np.ones((10, 30)), **options)
    algorithm = jaxdice.pseudo_marginal_mh(target, step_size=0.01)
    state = MetropolisState(np.zeros((1, 2)), np.ones(1), np.zeros(1))
    return _advance_ahead, algorithm, (np.zeros((1, 200, 2), np.uint32), state)


def reciprocal(network, key, theta):
    return jaxdice.reciprocal_z(key, network.MODEL.sampler(10), theta, batch_size=64, num_trials=16)


# Each with its most loops of unknown length and branches, their greatest depth, and megabytes.
PROGRAMS = {
    "study": (lambda: study(jaxdice.averaged_rbbce, 100), 40, 5, 6000),
    "ising": (ising, 24, 5, 3000),
    "network": (lambda: of_network(reciprocal), 16, 5, 500),
    "gradient": (lambda: of_network(lambda network, *rest: network.gradient(*rest)), 3, 2, 50),
    "pools": (pools, 4, 4, 3000),
    "chain": (chain, 16, 6, 1000),
}


def compiled(specification, function, *arguments):
    card = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=specification
    )
    on_card = jax.NamedSharding(jax.sharding.Mesh(np.array(card.devices), ("card",)), jax.P())

    def described(array):
        return array.update(sharding=on_card)

    arguments = jax.eval_shape(lambda x: x, arguments)

    return jax.jit(function).lower(*jax.tree.map(described, arguments)).compile()


def round_trips(text):
    """The count of loops of unknown length and of branches, and how deep they nest."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def of(name):
        count = depth = 0
        for line in bodies[name].splitlines():
            is_loop = " while(" in line and "known_trip_count" not in line
            waits = is_loop or " conditional(" in line
            called = re.findall(
                r"(?:body|calls|to_apply|branch_computations)=\{?((?:%[\w.-]+(?:, )?)+)", line
            )
            inner = [of(each) for names in called for each in re.findall(r"%[\w.-]+", names)]
            count += waits + sum(found[0] for found in inner)
            depth = max(depth, waits + max((found[1] for found in inner), default=0))
        return count, depth

    return of(re.search(r"^ENTRY (%\S+)", text, re.M)[1])


@contextlib.contextmanager
def as_on_an_h100():
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch("jax.local_devices", lambda **_: [H100]),
    ):
        yield


def main(specification, *names):
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"{'program':10}{'round trips':>14}{'depth':>14}{'megabytes':>14}   (limits)")
    over = []
    for name in names or PROGRAMS:
        build, *limits = PROGRAMS[name]
        with as_on_an_h100():
            program = compiled(Path(specification).read_text(), *build())
        found = (
            *round_trips(program.as_text()),
            program.memory_analysis().temp_size_in_bytes / 1e6,
        )
        cells = (f"{value:,.0f} ({limit:,})" for value, limit in zip(found, limits, strict=True))
        print(f"{name:10}" + "".join(f"{cell:>14}" for cell in cells), flush=True)
        # Each of these has a loop over weights or sweeps, so to find none is a fault of the search.
        if not found[0] or np.any(np.greater(found, limits)):
            over.append(name)
    return f"Outside their limits: {', '.join(over)}." if over else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
