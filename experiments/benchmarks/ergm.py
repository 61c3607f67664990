"""Posteriors of network models, beside ergmx's approximate exchange algorithm."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx
import numpy as np

import jaxdice
from experiments.benchmarks.measure import Row

TWO_STAR = "edges + kstar(2)"


def as_graph(network):
    graph = nx.from_numpy_array(network.adjacency, edge_attr=None)
    for name, values in network.attributes.items():
        nx.set_node_attributes(graph, dict(enumerate(values)), name)
    return graph


def peer(network, formula, seeds, **options):
    """Effective draws a second, of the slowest parameter, over whole calls."""
    import ergmx

    start = time.perf_counter()
    fits = [ergmx.bergm(as_graph(network), formula, seed=seed, **options) for seed in seeds]
    return sum(min(fit.ess.values()) for fit in fits) / (time.perf_counter() - start)


def rows():
    if importlib.util.find_spec("ergmx") is None:
        yield Row("ERGM posteriors", "", "ergmx is not installed")
        return
    florentine, seeds = jaxdice.florentine_business(), range(5)
    theirs = peer(florentine, TWO_STAR, seeds)
    rates, times = [], []
    for seed in (0, *seeds):  # the first call compiles
        start = time.perf_counter()
        fit = jaxdice.fit_ergm(florentine, TWO_STAR, ess=10_000, seed=seed)
        times.append(time.perf_counter() - start)
        rates.append(fit.ess.min() / times[-1])
        if not fit.trustworthy:
            raise AssertionError(fit.warnings)
    yield Row(
        f"Florentine `{TWO_STAR}`, effective draws a second over whole calls",
        f"median {np.median(rates[1:]):,.0f}, worst {min(rates[1:]):,.0f} of 5 seeds "
        f"(compile {times[0] - times[1]:.0f} s)",
        f"`ergmx.bergm` at its defaults: {theirs:.0f}",
        np.median(rates[1:]) / theirs,
        at_least=50,
    )
    seconds = cold_command(florentine)
    yield Row(
        "The same, whole command from a cold start to ESS 10,000",
        f"{seconds:.0f} s, with compilation and figures",
        f"the same, at that rate: {10_000 / theirs:.0f} s",
        10_000 / theirs / seconds,
        at_least=3,
    )


def cold_command(network):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "ties.txt"), network.adjacency, "%d")
        command = [sys.executable, "-m", "jaxdice", "fit", "ergm", Path(folder, "ties.txt")]
        command += ["--formula", TWO_STAR, "--ess", "10000", "--out", Path(folder, "out")]
        empty_cache = {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | empty_cache, check=True, capture_output=True)
        return time.perf_counter() - start
