"""Ten times the trials, the values of theta, or the sites."""

import jax
import numpy as np

import jaxdice
from experiments.benchmarks.measure import Row, keys, on_all_devices, timed_in_turn


def program(trials=100, thetas=20, shape=(10, 30)):
    sampler = jaxdice.ising_lattice(shape).sampler(2)

    def at(row):
        return jaxdice.reciprocal_z(row[0], sampler, row[1], batch_size=10, num_trials=trials)[0]

    count = thetas * jax.device_count()
    rows = (keys(count), np.linspace([0, 0], [0.2, 0.2], count))
    return jax.jit(on_all_devices(jax.vmap(at), rows))


def rows():
    larger = {
        "trials": {"trials": 1000},
        "values of θ": {"thetas": 200},
        "sites": {"shape": (30, 100)},
    }
    programs = [program(**size) for size in larger.values()]
    usual, *timings = timed_in_turn([program(), *programs])
    for name, compiled, timing in zip(larger, programs, timings, strict=True):
        working_bytes = compiled.lower().compile().memory_analysis().temp_size_in_bytes
        yield Row(
            f"Ten times the {name}",
            f"{timing.seconds:.2f} s, {working_bytes / 1e6:.0f} MB of working memory "
            f"a device {timing.note()}",
            f"100 trials, 20 θ a device, 10 × 30 sites: {usual.seconds:.2f} s",
            timing.seconds / usual.seconds,
            at_most=12,
        )
