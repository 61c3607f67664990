"""Is a trustworthy fit right, and what do the checks of a model cost?

    python -m experiments.calibration [CHECK[:COUNT] ...]

The results are in docs/accuracy.md. Z is always estimated.
"""

import functools
import itertools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxdice
from experiments import false_alarms, slips
from jaxdice.core.runs.journal import Journal

CHECKING = ("checking the model", "search for modes")  # stages


def ergm_simulator(nodes=7):
    """Exact draws, by enumerating every network."""
    ends = np.array(list(itertools.combinations(range(nodes), 2)))
    ties = (np.arange(2 ** len(ends))[:, None] >> np.arange(len(ends)) & 1).astype(np.int8)
    degrees = ties @ np.eye(nodes, dtype=np.int8)[ends].sum(axis=1, dtype=np.int8)
    edges, stars = ties.sum(axis=1), (degrees * (degrees - 1) // 2).sum(axis=1)
    codes = 1000 * edges + stars
    kinds, sizes = np.unique(codes, return_counts=True)

    def simulate(theta, rng):
        scores = theta[0] * (kinds // 1000) + theta[1] * (kinds % 1000) + np.log(sizes)
        kind = rng.choice(kinds, p=special.softmax(scores))
        network = np.zeros((nodes, nodes), int)
        network[tuple(ends.T)] = ties[rng.choice(np.flatnonzero(codes == kind))]
        return network + network.T

    return (
        jaxdice.ergm(np.zeros((nodes, nodes), int), "edges + kstar(2)"),
        simulate,
        [-0.5, 0],
        [1, 0.2],
    )


def lattice_simulator():
    model = jaxdice.ising_lattice((6, 6))

    def simulate(theta, rng):
        return model.transfer_samples(jax.random.key(rng.integers(2**31)), theta, 1)[0]

    return model, simulate, [0, 0.15], [0.2, 0.15]


def custom_simulator():
    return (
        jaxdice.iid(slips.QUARTIC, 20),
        lambda t, rng: slips.quartic_data(t, 20, rng),
        [0, 0],
        [1, 1],
    )


def calibration(simulator, count=200):
    """Draw theta from the prior and data from theta. Its rank in the posterior is then uniform."""
    (model, simulate, mean, sd), rng, ranks = simulator(), np.random.default_rng(0), []
    options = {
        "prior": jaxdice.normal(np.array(mean), np.array(sd)),
        "ess": 200,
        "route": "estimated",
    }
    for seed in range(count):
        theta = rng.normal(mean, sd)
        posterior = jaxdice.fit(
            model, simulate(theta, rng), initial_theta=jnp.zeros(2), seed=seed, **options
        )
        if posterior.trustworthy:
            ranks.append(posterior.draws.expectation(posterior.draws.theta < theta))
        else:
            print(f"  data set {seed}: {posterior.warnings[0]}", flush=True)
    chances = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    covered = np.mean(np.abs(np.array(ranks) - 0.5) < 0.475, axis=0)
    print(f"flagged {count - len(ranks)} of {count}; uniform ranks have p = {np.round(chances, 3)}")
    print(f"95% intervals cover {covered.round(3)}")
    return min(chances) > 0.005


def cost(count=5):
    """The model checks' time over the rest's, in default fits. Only the first of each compiles."""
    seconds, step, worst = {}, Journal.step, 0

    def timed(self, stage, compute):
        record = step(self, stage, compute)
        seconds[stage.name] = seconds.get(stage.name, 0) + float(record["seconds"])
        return record

    Journal.step = timed
    for name in ("fresh_quartic", "fresh_sphere", "fresh_counts"):
        arguments, ratios = false_alarms.CASES[name][0](), []
        for seed in (0, *range(count)):
            seconds.clear()
            jaxdice.fit(**arguments, seed=seed)
            checks = sum(seconds[name] for name in CHECKING)
            ratios.append(checks / (sum(seconds.values()) - checks))
        print(
            f"{name}: compiling {ratios[0]:.2f}; then median "
            f"{np.median(ratios[1:]):.2f}, worst {max(ratios[1:]):.2f}",
            flush=True,
        )
        worst = max(worst, ratios[0], np.median(ratios[1:]))
    Journal.step = step
    return worst <= 0.25


CHECKS = {
    "cost": cost,
    "ergm": functools.partial(calibration, ergm_simulator),
    "lattice": functools.partial(calibration, lattice_simulator),
    "custom": functools.partial(calibration, custom_simulator),
}

if __name__ == "__main__":
    jaxdice.setup()
    warnings.simplefilter("ignore", UserWarning)
    failures = 0
    for chosen in sys.argv[1:] or CHECKS:
        name, *size = chosen.split(":")
        began = time.perf_counter()
        failures += not (is_met := CHECKS[name](*map(int, size)))
        print(
            f"{name}: {'met' if is_met else 'NOT met'}, in {time.perf_counter() - began:.0f} s\n",
            flush=True,
        )
    sys.exit(failures)
