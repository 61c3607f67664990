"""Fits with many observations or many parameters, against their reference answers.

    python -m experiments.many DIR [CASE[:SEEDS] ...]

DIR holds reference.json and the public data in data/. The results are in docs/speed.md and
docs/accuracy.md. A case's first seed also compiles.
"""

import json
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxdice
from experiments import slips
from experiments.examples import counts


def errors(posterior, truth):
    gaps = np.abs(posterior.mean - truth["mean"])
    found = {
        "mean in sds": (gaps / truth["sd"]).max(),
        "sd": np.abs(posterior.sd / truth["sd"] - 1).max(),
    }
    if "mcse" in truth:
        found["mean in MCSEs"] = (gaps / np.hypot(posterior.mcse, truth["mcse"])).max()
    if (evidence := posterior.log_evidence) and "log_evidence" in truth:
        found["evidence in ses"] = (
            abs(evidence["estimate"] - truth["log_evidence"]) / evidence["se"]
        )
    return found


ADHD_PRIOR_SDS = [3] * 18 + [1] * 153  # of its reference


def reference(folder, name):
    entries = json.loads((folder / "reference.json").read_text())["posteriors"]
    return next(entry for entry in entries if entry["name"] == name)


def of_counts(name):
    def case(folder):
        arguments = getattr(counts, name)(folder / "data" / f"{name}.csv")
        return lambda seed: jaxdice.fit(**arguments, seed=seed, ess=2000), reference(folder, name)

    return case


def quartic(size):
    def case(folder):
        arguments, exact = slips.quartic(size)
        return lambda seed: jaxdice.fit(**arguments, seed=seed), exact._asdict() | {"mcse": 0}

    return case


def adhd(**options):
    def case(folder):
        table = pd.read_csv(folder / "data" / "adhd.csv").drop(columns="group")
        settings = {"prior": jaxdice.normal(0, np.array(ADHD_PRIOR_SDS)), "ess": 1000, **options}
        fit = lambda seed: jaxdice.fit_ising_network(table, seed=seed, **settings)  # noqa: E731
        return fit, reference(folder, "adhd")

    return case


def simulated_items(size, respondents, rng):
    """Thresholds and pairs, and answers from long Gibbs chains."""
    pairs = np.triu(rng.normal(0, 0.15, (size, size)) + 0.7 * (rng.random((size, size)) < 0.1), 1)
    couplings, answers = pairs + pairs.T, rng.integers(0, 2, (respondents, size))
    thresholds = rng.normal(-0.5, 0.5, size) - couplings.sum(axis=1) / 2.5
    for item in np.tile(np.arange(size), 1000):
        answers[:, item] = (
            rng.logistic(size=respondents) < thresholds[item] + answers @ couplings[item]
        )
    return np.append(thresholds, pairs[np.triu_indices(size, 1)]), answers


def thirty_items(folder):
    truth, answers = simulated_items(30, 500, np.random.default_rng(0))

    def covered(posterior):
        low, high = posterior.quantile([0.025, 0.975])
        return {"covered": np.mean((low < truth) & (truth < high))}

    return lambda seed: jaxdice.fit_ising_network(
        answers, seed=seed, ess=1000, max_seconds=1800
    ), covered


def numpyro_answer(model, *args, draws=2500):
    """From NumPyro's own NUTS, for each entry of each site."""
    nuts = MCMC(
        NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=draws, progress_bar=False
    )
    nuts.run(jax.random.key(0), *args, is_summed=True)
    return {
        f"{name}{list(index) if index else ''}": np.asarray(values[(slice(None), *index)], float)
        for name, values in nuts.get_samples().items()
        for index in np.ndindex(values.shape[1:])
    }


def errors_from_chains(posterior, chains):
    values = np.column_stack([chains[name] for name in posterior.names])
    mcse = values.std(axis=0) / np.sqrt(effective_sample_size(values[None]))
    return errors(posterior, {"mean": values.mean(axis=0), "sd": values.std(axis=0), "mcse": mcse})


def hierarchical(folder):
    data = counts.simulated_groups()
    chains = numpyro_answer(counts.hierarchical, *data, draws=10_000)
    fit = lambda seed: jaxdice.fit_numpyro(counts.hierarchical, *data, seed=seed, ess=2000)  # noqa: E731
    return fit, lambda posterior: errors_from_chains(posterior, chains)


CASES = {
    "inventory": of_counts("inventory"),
    "biochemists": of_counts("biochemists"),
    **{f"quartic_{size}": quartic(size) for size in (300, 3000, 30_000)},
    "hierarchical": hierarchical,
    "adhd": adhd(),
    "adhd_estimated": adhd(route="estimated", max_seconds=1800),
    "thirty_items": thirty_items,
}


def run_case(folder, name, seeds):
    (fit, truth), rows = CASES[name](folder), []
    for seed in range(seeds):
        start = time.perf_counter()
        posterior = fit(seed)
        row = {
            "seconds": time.perf_counter() - start,
            "sampling": posterior.details["sampling_seconds"],
        }
        row |= {"ess": posterior.ess.min(), "trustworthy": posterior.trustworthy}
        rows.append(row | (truth(posterior) if callable(truth) else errors(posterior, truth)))
        cells = ", ".join(f"{key} {value:.4g}" for key, value in rows[-1].items())
        print(f"  {name}, seed {seed}: {cells}", *posterior.warnings, flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name}: {posterior.details['method']}; the process has used {peak:.1f} GB")
    print(
        pd.DataFrame(rows, dtype=float).agg(["min", "median", "max"]).round(3).to_string(),
        flush=True,
    )


if __name__ == "__main__":
    jaxdice.setup()
    for chosen in sys.argv[2:] or CASES:
        chosen, _, count = chosen.partition(":")
        run_case(Path(sys.argv[1]), chosen, int(count or 5))
