"""Whole commands on networks of real size, against their reference posteriors.

    python -m experiments.sizes DIR [CASE ...]

DIR holds reference.json and the public networks in data/. The results are in docs/accuracy.md and
docs/speed.md. The first run of a case starts from an empty compilation cache.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxdice

FIVE, THREE = range(5), range(3)


class Case(NamedTuple):
    seeds: object
    ess: int = 4000
    max_seconds: int = 600


CASES = {
    "mesa_three": Case(FIVE),
    "lazega_gwesp": Case([*range(18), 29, 71]),
    "gangs": Case(FIVE),
    "mesa_five": Case(FIVE),
    "mesa_sixteen": Case(FIVE, 400),
    "magnolia": Case(THREE, 1000, 1800),
    "dixon": Case(THREE, 400, 1800),
}


def references(folder):
    content = json.loads((folder / "reference.json").read_text())
    known = {entry["name"]: entry for entry in content["posteriors"]}
    estimates = content["ergm_4.12"]["maximum_likelihood"]
    dixon = next(entry for entry in estimates if entry["network"] == "faux_dixon_high")
    # ergm's estimate and standard errors stand in for a posterior.
    known["dixon"] = {"data": dixon["network"], "model": dixon["formula"]}
    known["dixon"] |= {"mean": dixon["coef"], "sd": dixon["se"]}
    return known


def run_command(words, cache):
    """The posterior, the seconds, and the peak memory in GB."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jaxdice", *map(str, words), "--quiet", "--out", out]
        environment, start = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}, time.perf_counter()
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
        _, _, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        return jaxdice.load_posterior(out), seconds, usage.ru_maxrss / 1e6


def fit_words(folder, truth):
    edges, nodes = (folder / "data" / f"{truth['data']}_{part}.csv" for part in ("edges", "nodes"))
    words = ["fit", "ergm", edges, "--nodes", nodes, "--formula", truth["model"]]
    return words + ["--directed"] * ("dixon" in truth["data"])


def errors(posterior, truth):
    gaps = np.abs(posterior.mean - truth["mean"])
    found = {"mean in sds": (gaps / truth["sd"]).max()}
    found["sd"] = np.abs(posterior.sd / truth["sd"] - 1).max()
    if "mcse" in truth:
        evidence = posterior.log_evidence
        found["mean in MCSEs"] = (gaps / np.hypot(posterior.mcse, truth["mcse"])).max()
        error = np.hypot(evidence["se"], truth["log_evidence_se"])
        found["evidence in ses"] = abs(evidence["estimate"] - truth["log_evidence"]) / error
    return found


def run_case(folder, name, truth):
    case, rows = CASES[name], []
    with tempfile.TemporaryDirectory() as cache:
        for seed in case.seeds:
            limits = ["--seed", seed, "--ess", case.ess, "--max-seconds", case.max_seconds]
            posterior, seconds, memory = run_command(fit_words(folder, truth) + limits, cache)
            row = {"seconds": seconds, "GB": memory, "ess": posterior.ess.min()}
            row |= {"trustworthy": posterior.trustworthy, **errors(posterior, truth)}
            rows.append(row)
            cells = ", ".join(f"{key} {value:.4g}" for key, value in row.items())
            print(f"  {name}, seed {seed}: {cells}", *posterior.warnings, flush=True)
    for key in rows[0]:
        values = [float(row[key]) for row in rows]
        print(
            f"{name}: {key}: median {np.median(values):.4g}, from {min(values):.4g} to {max(values):.4g}"
        )


if __name__ == "__main__":
    known = references(Path(sys.argv[1]))
    for chosen in sys.argv[2:] or CASES:
        run_case(Path(sys.argv[1]), chosen, known[chosen])
