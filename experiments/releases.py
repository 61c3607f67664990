"""Whole calls in this checkout, beside those in another, such as the last release.

    python -m experiments.releases DIR OTHER [CASE[:SEEDS] ...]

DIR holds reference.json and the public data. Each case gets a process for each checkout, with no
compilation cache. Seed 0 runs twice, and the difference is the time spent compiling. With "plain"
for OTHER, this checkout without `jaxdice.setup()` is compared with itself with it.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent.parent
CASES = (
    "florentine",
    "quartic_30",
    "quartic_300",
    "inventory",
    "adhd",
    "lazega_gwesp",
    "mesa_three",
)


def prepared(folder, name):
    """A function from a seed to a posterior, and the right answer."""
    import jaxdice
    from experiments import many, sizes

    if name in many.CASES:
        return many.CASES[name](folder)
    if name == "quartic_30":
        return many.quartic(30)(folder)
    truth = sizes.references(folder)["florentine_two_star" if name == "florentine" else name]
    edges, nodes = sizes.network_files(folder, truth)
    network = jaxdice.read_network(edges, nodes=nodes)
    prior = jaxdice.normal(0, 10)
    return lambda seed: jaxdice.fit_ergm(network, truth["model"], prior=prior, seed=seed), truth


def measure(folder, name, seeds, has_setup):
    import jax

    import jaxdice

    if has_setup:
        jaxdice.setup()
    jax.config.update("jax_enable_compilation_cache", False)
    fit, truth = prepared(folder, name)
    seconds, errors = [], []
    for seed in (0, *range(seeds)):
        start = time.perf_counter()
        posterior = fit(seed)
        seconds.append(time.perf_counter() - start)
        error = np.hypot(posterior.mcse, truth.get("mcse", 0))
        errors.append(np.abs((posterior.mean - truth["mean"]) / error).max())
        assert posterior.trustworthy, posterior.warnings
    print(json.dumps({"compile": seconds[0] - seconds[1], "calls": seconds[1:], "z": max(errors)}))


def in_process(checkout, *arguments):
    script = [sys.executable, "-P", __file__, "--measure", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(script, env=environment))


def compare(folder, other, name, seeds=5):
    is_plain = other == "plain"
    theirs = in_process(HERE if is_plain else other, folder, name, seeds, 1)
    ours = in_process(HERE, folder, name, seeds, int(not is_plain))
    for what, summary in (
        ("compiling", lambda row: row["compile"]),
        ("median call", lambda row: np.median(row["calls"])),
        ("worst call", lambda row: max(row["calls"])),
    ):
        new, old = summary(ours), summary(theirs)
        print(f"{name}, {what}: {new:.2f} s against {old:.2f} s, {new / old:.2f}x")
    print(f"{name}, worst mean: {ours['z']:.1f} MCSE against {theirs['z']:.1f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        measure(Path(sys.argv[2]), sys.argv[3], *map(int, sys.argv[4:]))
    else:
        for name, *seeds in (entry.split(":") for entry in sys.argv[3:] or CASES):
            compare(sys.argv[1], sys.argv[2], name, *map(int, seeds))
