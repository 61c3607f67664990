"""Several networks, panels, estimated decays and bounds on degrees, on public data.

    python -m experiments.designs DIR [CASE ...]

DIR holds reference.json and the public networks in data/. A case is "households", or the number of
a published estimate, from 0. The results are in docs/speed.md and docs/accuracy.md.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxdice
from experiments.sizes import REFERENCE_PRIOR, errors, run_command

DESIGNS = {"households": {"by": "household"}, "samplk_waves": {"waves": "wave"}}


def options_of(folder, name):
    nodes = {"samplk_waves": "samplk3"}.get(name, name)
    options = {"nodes": folder / "data" / f"{nodes}_nodes.csv"} | DESIGNS.get(name, {})
    return folder / "data" / f"{name}_edges.csv", options, name.startswith("samplk")


def whole_command(folder, name, formula, *more):
    """From an empty compilation cache."""
    edges, options, directed = options_of(folder, name)
    words = ["fit", "ergm", edges, "--formula", formula, *more, *["--directed"] * directed]
    words += [word for key, value in options.items() for word in (f"--{key}", value)]
    with tempfile.TemporaryDirectory() as cache:
        posterior, seconds, _ = run_command(words, cache)
    print(f"  ESS {posterior.ess.min():.0f} in {seconds:.0f} s, by {posterior.details['route']};")
    print(f"  trustworthy: {posterior.trustworthy}", *posterior.warnings, flush=True)
    return posterior


def households(folder, truth):
    print("households:", truth["model"])
    posterior = whole_command(folder, "households", truth["model"], "--prior", REFERENCE_PRIOR)
    print(" ", errors(posterior, truth), flush=True)


def published(folder, case):
    constraints = case.get("constraints")
    print(f"{case['network']}: {case['formula']}", constraints or "")
    edges, options, directed = options_of(folder, case["network"])
    data = jaxdice.read_network(edges, directed=directed, **options)
    model = jaxdice.ergm(data, case["formula"], constraints=constraints)
    assert list(model.parameter_names()) == case["names"]
    start = time.perf_counter()
    optimum = jaxdice.maximum_likelihood(model, data, progress=False)
    gap = np.abs((np.asarray(optimum.theta) - case["coef"]) / case["se"]).max()
    print(
        f"  the estimate is within {gap:.2f} standard errors, in {time.perf_counter() - start:.0f} "
        f"s; converged: {optimum.converged}",
        flush=True,
    )
    limits = ["--ess", 1000, *(["--constraints", constraints] if constraints else [])]
    posterior = whole_command(folder, case["network"], case["formula"], *limits)
    print("  means", posterior.mean.round(3), "sds", posterior.sd.round(3), posterior.log_evidence)


def main(folder, *chosen):
    jaxdice.setup()
    jax.config.update("jax_enable_x64", True)
    folder = Path(folder)
    studies = json.loads((folder / "reference.json").read_text())["studies"]
    estimates = studies["maximum_likelihood"]
    for case in chosen or ["households", *range(len(estimates))]:
        if case == "households":
            households(folder, studies["households"])
        else:
            published(folder, estimates[int(case)])


if __name__ == "__main__":
    main(*sys.argv[1:])
