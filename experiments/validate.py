"""The checks of the automatic fit that take too long for the tests. All use default settings.

    python -m experiments.validate DIR [CHECK ...]

DIR holds reference.json and the public networks in data/. The results are in docs/accuracy.md.
"""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxdice
from experiments.examples import com_poisson, ergm_mle
from tests.support import assert_matches

jax.config.update("jax_enable_x64", True)  # as the command line does
jaxdice.setup()
FOLDER = Path(sys.argv[1])
REFERENCE = json.loads((FOLDER / "reference.json").read_text())
POSTERIORS = {entry["name"]: entry for entry in REFERENCE["posteriors"]}


def files(name):
    return [FOLDER / "data" / f"{name}_{part}.csv" for part in ("edges", "nodes")]


def public_network(name):
    options = {"directed": "dixon" in name, "bipartite": {"davis": "mode"}.get(name)}
    edges, nodes = files(name)
    if name == "faux_mesa_missing":
        nodes = files("faux_mesa_high")[1]
        options["missing"] = FOLDER / "data" / f"{name}_unobserved.csv"
    return jaxdice.read_network(edges, nodes=nodes, **options)


def fit(name, formula, **options):
    return jaxdice.fit_ergm(public_network(name), formula, **options)


def coverage():
    truth = POSTERIORS["florentine_two_star"]
    fits = [fit("flobusiness", truth["model"], seed=seed) for seed in range(100)]
    covered = np.sum([np.abs(f.mean - truth["mean"]) < 2 * f.mcse for f in fits], axis=0)
    print(f"covered {covered} of 100; trustworthy {sum(f.trustworthy for f in fits)}")
    print(f"largest error in an sd: {max(np.abs(f.sd / truth['sd'] - 1).max() for f in fits):.1%}")
    return covered.min() >= 88


def references():
    edges, nodes = files("samplk3")
    sampson = jaxdice.read_network(edges, nodes=nodes, directed=True)
    endive = jaxdice.read_lattice(FOLDER / "data" / "endive_grid.csv")
    fits = {
        "florentine_two_star": fit("flobusiness", "edges + kstar(2)"),
        "sampson_mutual": jaxdice.fit_ergm(sampson, "edges + mutual"),
        "endive": jaxdice.fit_ising(endive),
        "takeover_bids": jaxdice.fit(**com_poisson.problem(FOLDER / "data" / "takeover_bids.csv")),
    }
    for name, posterior in fits.items():
        truth = POSTERIORS[name]
        errors = np.abs(posterior.mean - truth["mean"]) / posterior.mcse
        print(
            f"{name}: means within {errors.max():.1f} MCSE, "
            f"sds within {np.abs(posterior.sd / truth['sd'] - 1).max():.1%}, log evidence "
            f"off by {posterior.log_evidence['estimate'] - truth['log_evidence']:.3f}, "
            f"in {posterior.details['seconds']:.0f} s"
        )
        assert_matches(posterior, truth)
    return True


def maximum_likelihood():
    passed = True
    for case in REFERENCE["published_by_others"]["maximum_likelihood"]:
        if case["se"]:
            directed = case["network"] == "samplk3"
            optimum = ergm_mle.estimate(*files(case["network"]), case["formula"], directed)
            errors = (np.asarray(optimum.theta) - case["coef"]) / case["se"]
            print(
                f"{case['network']}, {case['formula']}: errors in standard errors {errors.round(3)}"
            )
            passed &= optimum.converged and np.abs(errors).max() < 0.2
    return passed


def ergm_estimates():
    """ergm's own, with an offset, missing ties and two modes among them."""
    passed = True
    for case in REFERENCE["ergm_4.12"]["maximum_likelihood"]:
        network, start = public_network(case["network"]), time.perf_counter()
        model = jaxdice.ergm(network, case["formula"], offset=case.get("offset"))
        optimum = jaxdice.maximum_likelihood(model, network)
        errors = np.abs((np.asarray(optimum.theta) - case["coef"]) / case["se"])
        print(
            f"{case['network']}, {case['formula']}: within {errors.max():.3f} standard errors, "
            f"which are within {np.abs(np.asarray(optimum.se) / case['se'] - 1).max():.1%}; "
            f"converged {optimum.converged}, in {time.perf_counter() - start:.0f} s",
            flush=True,
        )
        passed &= optimum.converged and errors.max() < 0.2
    return passed


def hard_case(name, formula):
    """It must end within the default budget, in a result or a refusal."""

    def check():
        start = time.perf_counter()
        try:
            posterior = fit(name, formula)
            print(posterior)
        except jaxdice.RefusalError as refusal:
            print(f"refused: {refusal}")
        return time.perf_counter() - start < 600

    return check


CHECKS = {
    "references": references,
    "coverage": coverage,
    "maximum_likelihood": maximum_likelihood,
    "ergm_estimates": ergm_estimates,
    "triangle": hard_case("flobusiness", "edges + triangle"),
    "kapferer": hard_case("kapferer", "edges + gwesp(0.25, fixed=TRUE)"),
    "dense_phase": hard_case("faux_mesa_high", "edges + triangle"),
}

failures = 0
for name in sys.argv[2:] or CHECKS:
    began = time.perf_counter()
    is_met = CHECKS[name]()
    failures += not is_met
    print(
        f"{name}: {'met' if is_met else 'NOT met'}, in {time.perf_counter() - began:.0f} s\n",
        flush=True,
    )
sys.exit(failures)
