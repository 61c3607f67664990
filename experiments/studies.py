"""Published studies as whole commands, beside R's ergm at its defaults.

    micromamba install r-ergm        # the peer; without Rscript on the path, it is left out
    python -m experiments.studies DIR [CASE[:SEED,SEED...] ...]

DIR holds reference.json and the public networks in data/. Every command starts from an empty
compilation cache. The results are in docs/speed.md and docs/accuracy.md.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

import jaxdice
from experiments.sizes import errors, fit_words, network_files, references, run_command

PEER = Path(__file__).with_name("ergm_defaults.R")
LARGE = {
    "data": "simulated",
    "model": "edges + nodematch('Grade') + nodematch('Race') + nodematch('Sex')"
    " + gwesp(0.25, fixed=TRUE)",
    "true": [-10.8, 2.75, 0.9, 0.75, 2.0],
}


class Case(NamedTuple):
    seeds: int = 5
    max_seconds: int = 600
    seeds_in_r: int = 0  # none where its defaults do not finish


CASES = {
    "printers": Case(seeds_in_r=3),
    "mesa_sixteen": Case(seeds_in_r=1),
    "climate": Case(),
    "dixon": Case(2, 1800),
    "large": Case(2, 1800),
}


def simulate_large(folder, nodes=10_000, sweeps=2000):
    """Write a draw from the model: the end of a chain of some hundred autocorrelation times."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(nodes), "Grade": rng.integers(7, 13, nodes)})
    table["Race"] = rng.choice(list("ABCD"), nodes, p=[0.6, 0.25, 0.1, 0.05])
    table["Sex"] = rng.choice(list("FM"), nodes)
    graph = nx.gnm_random_graph(nodes, nodes, seed=0)
    nx.set_node_attributes(graph, table.set_index("id").to_dict("index"))
    model, theta = jaxdice.ergm(graph, LARGE["model"]), np.array([LARGE["true"]])
    runner = model.chain_runner(model.as_state(graph)).near(theta[0])
    (drawn,) = runner.states(runner.run(rng, runner.at_data(1), theta, sweeps).walkers)
    (folder / "data").mkdir()
    edges, node_file = network_files(folder, LARGE)
    pd.DataFrame(dict(zip(("from", "to"), drawn.nonzero(), strict=True))).query(
        "`from` < to"
    ).to_csv(edges, index=False)
    table.to_csv(node_file, index=False)


def seconds_in_r(folder, truth, seed):
    words = [folder / "data" / truth["data"], truth["model"], truth["directed"], seed]
    start = time.perf_counter()
    command = ["Rscript", PEER, *map(str, words), *truth.get("edgecov", [])]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def run_case(folder, name, truth, seeds):
    case, rows, fits, in_r = CASES[name], [], [], []
    for seed in seeds:
        limits = ["--seed", seed, "--ess", 1000, "--max-seconds", case.max_seconds]
        with tempfile.TemporaryDirectory() as cache:
            posterior, seconds, memory = run_command(fit_words(folder, truth) + limits, cache)
        row = {"seconds": seconds, "GB": memory, "ess": posterior.ess.min()}
        row["trustworthy"] = posterior.trustworthy
        if "mean" in truth:
            row |= errors(posterior, truth)
        if "true" in truth:
            row["truth in sds"] = np.abs((posterior.mean - truth["true"]) / posterior.sd).max()
        if seed < case.seeds_in_r and shutil.which("Rscript"):
            in_r.append(seconds_in_r(folder, truth, seed))
        rows, fits = [*rows, row], [*fits, posterior]
        cells = ", ".join(f"{key} {value:.4g}" for key, value in row.items())
        print(f"  {name}, seed {seed}: {cells}", posterior.log_evidence, flush=True)
        print(*posterior.warnings, sep="\n", end="\n" * bool(posterior.warnings))
    for key in rows[0]:
        low, median, high = np.quantile([float(row[key]) for row in rows], [0, 0.5, 1])
        print(f"{name}: {key}: median {median:.4g}, from {low:.4g} to {high:.4g}", flush=True)
    if in_r:
        ratios = np.array([row["seconds"] for row in rows]) / np.median(in_r)
        print(f"{name}: R takes {np.round(in_r, 1)} s. Ours, over its median:", end=" ")
        print(f"median {np.median(ratios):.2f}, worst {ratios.max():.2f}", flush=True)
    if len(fits) > 1:
        first, second = fits[:2]
        means = np.abs(first.mean - second.mean) / np.hypot(first.mcse, second.mcse)
        sds = np.abs(first.sd / second.sd - 1)
        print(f"{name}: two seeds differ by {means.max():.1f} MCSE, and {sds.max():.1%} in an sd")


def main(folder, *chosen):
    folder = Path(folder)
    known = references(folder)
    for request in chosen or CASES:
        name, _, listed = request.partition(":")
        seeds = [int(seed) for seed in listed.split(",")] if listed else range(CASES[name].seeds)
        if name != "large":
            run_case(folder, name, known[name], seeds)
            continue
        with tempfile.TemporaryDirectory() as own:
            simulate_large(Path(own))
            run_case(Path(own), name, LARGE, seeds)


if __name__ == "__main__":
    main(*sys.argv[1:])
