"""How often a sound model is flagged, on each route. At most 2% of fits may be.

    python -m experiments.false_alarms [CASE[:SEEDS] ...]

Seeds count from 0. The results are in docs/accuracy.md.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxdice
from experiments import many, slips
from experiments.examples import bingham, counts


def of_network(network, formula):
    return {"model": jaxdice.ergm(network, formula), "data": network, "prior": jaxdice.normal(0, 2)}


def florentine():
    return of_network(jaxdice.florentine_business(), "edges + kstar(2)")


def sparse():
    return of_network(nx.gnm_random_graph(14, 22, seed=0), "edges + gwdegree(0.5, TRUE)")


def missing_ties(formula):
    ties = nx.to_numpy_array(nx.gnm_random_graph(14, 22, seed=0))
    ties[0, 1:] = ties[1:, 0] = np.nan
    network = jaxdice.as_network(ties)
    return lambda: of_network(network, formula) | {"prior": jaxdice.normal()}


def five_items():
    answers = many.simulated_items(5, 200, np.random.default_rng(0))[1]
    return lambda **options: jaxdice.fit_ising_network(answers, **options)


def sphere():
    nudge = jaxdice.metropolis(
        lambda key, x: bingham.on_sphere(x + 0.7 * jax.random.normal(key, (3,)))
    )
    one = jaxdice.custom_model(bingham.log_density, base=bingham.base, kernel=nudge)
    return slips.arguments(one, bingham.observations()[:15], jnp.zeros(2))


def few_counts():
    return slips.arguments(counts.ONE, 1.0 * np.random.default_rng(0).poisson(2, 15), jnp.zeros(2))


def quartic(size):
    return lambda: slips.quartic(size)[0]


CASES = {
    "known": (lambda: of_network(jaxdice.florentine_business(), "edges"), {}),
    "known_smooth": (five_items, {}),
    "known_nuts": (five_items, {"method": "nuts"}),
    "fresh_network": (florentine, {}),
    "fresh_quartic": (quartic(30), {}),
    "fresh_sphere": (sphere, {}),
    "fresh_counts": (few_counts, {}),
    "fresh_missing": (missing_ties("edges + gwesp(0.25, TRUE)"), {"route": "fresh"}),
    "mcmc": (florentine, {"method": "mcmc"}),
    "pools": (quartic(300), {}),
    "pools_nuts": (quartic(300), {"method": "nuts"}),
    "scores": (sparse, {"route": "scored"}),
    "scores_missing": (missing_ties("edges + gwdegree(0.5, TRUE)"), {"route": "scored"}),
    "bridges": (sparse, {"route": "bridged"}),
    "bridges_missing": (missing_ties("edges + gwdegree(0.5, TRUE)"), {"route": "bridged"}),
}


def count_alarms(name, count=100):
    make, options = CASES[name]
    problem, began = make(), time.perf_counter()
    fit = problem if callable(problem) else lambda **more: jaxdice.fit(**problem, **more)
    alarms = repeats = 0
    for seed in range(count):
        try:
            posterior = fit(seed=seed, ess=400, **options)
        except jaxdice.RefusalError as refusal:
            faults = [refusal]
        else:
            faults = [] if posterior.trustworthy else posterior.warnings
            repeats += posterior.details["attempts"] > 1
        alarms += bool(faults)
        for fault in faults[:1]:
            print(f"  {name}, seed {seed}: {fault}", flush=True)
    seconds = time.perf_counter() - began
    print(
        f"{name}: {alarms} of {count} flagged, {repeats} began again; {seconds:.0f} s", flush=True
    )
    return alarms <= 0.02 * count


if __name__ == "__main__":
    jaxdice.setup()
    warnings.simplefilter("ignore", UserWarning)
    chosen = (entry.split(":") for entry in sys.argv[1:] or CASES)
    sys.exit(sum(not count_alarms(name, *map(int, count)) for name, *count in chosen))
