"""Posteriors of network models, beside ergmx's approximate exchange algorithm."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import networkx as nx
import numpy as np

import jaxdice
from experiments.benchmarks.measure import Row

TWO_STAR = "edges + kstar(2)"
GWESP = "edges + nodematch('Office') + nodematch('Practice') + gwesp(0.5, fixed=TRUE)"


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


def rows(data):
    if importlib.util.find_spec("ergmx") is None:
        yield Row("ERGM posteriors", "", "ergmx is not installed")
        return
    yield from florentine_rows()
    yield Row("Lazega with gwesp", "", "no --data was given") if data is None else lazega_row(data)


def florentine_rows():
    florentine = jaxdice.florentine_business()
    theirs = peer(florentine, TWO_STAR, range(5))
    ours = own_fits(florentine, TWO_STAR, range(5), ess=10_000)
    yield rate_row(f"Florentine `{TWO_STAR}`", *ours, "at its defaults", theirs, 50)

    seconds = cold_command(florentine)
    yield Row(
        "The same, whole command from a cold start to ESS 10,000",
        f"{seconds:.0f} s, with compilation and figures",
        f"the same, at that rate: {10_000 / theirs:.0f} s",
        10_000 / theirs / seconds,
        at_least=3,
    )


def lazega_row(data):
    lazega = jaxdice.read_network(data / "lazega_edges.csv", nodes=data / "lazega_nodes.csv")
    theirs = peer(lazega, GWESP, range(3), aux_iters=30_000)
    with jax.enable_x64():
        ours = own_fits(lazega, GWESP, range(3), ess=2000)
    return rate_row("Lazega with gwesp", *ours, "with `aux_iters=30000`", theirs, 10)


def own_fits(network, formula, seeds, ess):
    """A fit for each seed, and the compile time: what the set-up gains when it is repeated."""
    cold = jaxdice.fit_ergm(network, formula, ess=200, seed=seeds[0])
    fits = [jaxdice.fit_ergm(network, formula, ess=ess, seed=seed) for seed in seeds]
    if warnings := [fit.warnings for fit in fits if not fit.trustworthy]:
        raise AssertionError(warnings)
    cold_set_up, set_up = (
        fit.details["seconds"] - fit.details["sampling_seconds"] for fit in (cold, fits[0])
    )
    return fits, cold_set_up - set_up


def rate_row(name, fits, compiling, peer_settings, theirs, goal):
    ess = np.array([fit.ess.min() for fit in fits])
    sampling, whole = (
        np.array([fit.details[key] for fit in fits]) for key in ("sampling_seconds", "seconds")
    )
    rate = ess.sum() / sampling.sum()
    return Row(
        f"{name}, effective draws a second",
        f"{rate:,.1f} while sampling ({min(ess / sampling):,.0f} to {max(ess / sampling):,.0f} "
        f"over {len(fits)} seeds); {ess.sum() / whole.sum():,.1f} over whole fits to ESS "
        f"{ess.mean():,.0f} (compile {compiling:.0f} s)",
        f"`ergmx.bergm` {peer_settings}: {theirs:.2f}",
        rate / theirs,
        at_least=goal,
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
