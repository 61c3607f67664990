"""Do the errors of scored trials cover an exact answer? A network model with 8 coefficients.

    python -m experiments.coverage [FIRST_SEED LAST_SEED]

Ties lie within groups of five nodes, so Z is a product of sums over 1,024 networks. The results are
in docs/accuracy.md.
"""

import functools
import itertools
import sys

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxdice

GROUPS, SIZE, PRIOR_SD = 8, 5, 2.0
FORMULA = (
    "edges + nodecov('age') + absdiff('age') + nodematch('sex') + nodefactor('sex')"
    " + nodefactor('rare') + gwesp(0.5, fixed=TRUE) + gwdegree(0.5, fixed=TRUE)"
)
TRUE_THETA = np.array([-1.0, 0.4, -0.5, 0.8, 0.3, -1.5, 0.6, 0.0])


def statistics_of_group(age, is_male, is_rare):
    """Of every network on its nodes, from the terms' definitions. Also those networks."""
    upper = np.triu(np.ones((SIZE, SIZE), bool), 1)
    ties = np.zeros((2 ** upper.sum(), SIZE, SIZE))
    ties[:, upper] = list(itertools.product((0, 1), repeat=upper.sum()))
    networks = ties + ties.mT
    by_dyad = [np.ones(upper.shape), np.add.outer(age, age), abs(np.subtract.outer(age, age))]
    by_dyad += [np.equal.outer(is_male, is_male)]
    by_dyad += [np.add.outer(1.0 * flag, flag) for flag in (is_male, is_rare)]

    def geometric(counts):
        return np.exp(0.5) * (1 - (1 - np.exp(-0.5)) ** counts)

    columns = [(ties * values).sum(axis=(1, 2)) for values in by_dyad]
    columns += [(ties * geometric(networks @ networks)).sum(axis=(1, 2))]
    return np.column_stack([*columns, geometric(networks.sum(axis=2)).sum(axis=1)]), networks


@functools.cache
def study():
    """A simulated network, its statistics, and those of every network in each group."""
    rng, nodes = np.random.default_rng(0), GROUPS * SIZE
    traits = rng.normal(size=nodes).round(1), rng.random(nodes) < 0.5, np.arange(nodes) % 17 == 3
    adjacency, observed, tables = np.zeros((nodes, nodes)), 0, []
    for group in np.split(np.arange(nodes), GROUPS):
        table, networks = statistics_of_group(*(values[group] for values in traits))
        drawn = rng.choice(len(table), p=softmax(table @ TRUE_THETA))
        adjacency[np.ix_(group, group)] = networks[drawn]
        observed, tables = observed + table[drawn], [*tables, table]
    attributes = {"age": traits[0], "sex": np.where(traits[1], "m", "f"), "rare": 1 * traits[2]}
    groups = np.arange(nodes) // SIZE
    fixed = np.not_equal.outer(groups, groups)
    return jaxdice.as_network(adjacency, attributes=attributes, fixed=fixed), observed, tables


def exact(count):
    """By importance sampling with the exact Z."""
    _, observed, tables = study()
    rng = np.random.default_rng(1)

    def log_joint(thetas):
        log_z = sum(logsumexp((thetas @ table.T).astype(np.float32), axis=1) for table in tables)
        return thetas @ observed - log_z + stats.norm.logpdf(thetas, 0, PRIOR_SD).sum(axis=1)

    mean, covariance = TRUE_THETA, 0.5 * np.eye(len(TRUE_THETA))
    for size in (4000, 4000, 4000, 4000, count):
        proposal = stats.multivariate_t(mean, covariance, df=10, seed=rng)
        thetas = proposal.rvs(size)
        log_weights = np.concatenate(list(map(log_joint, np.split(thetas, size // 500))))
        log_weights -= proposal.logpdf(thetas)
        weights = softmax(log_weights if size == count else 0.7 * log_weights)
        mean, covariance = weights @ thetas, np.cov(thetas.T, aweights=weights)
    return jaxdice.summarise(thetas, np.ones(count), log_weight=log_weights)


def fit(seed, **options):
    prior = jaxdice.normal(0, PRIOR_SD)
    options = {"ess": 1000, "route": "scored", "progress": False} | options
    return jaxdice.fit_ergm(study()[0], FORMULA, prior=prior, seed=seed, **options)


def summaries(posterior):
    """By name, the values and their errors."""
    evidence, pairs = posterior.log_evidence, np.triu_indices(len(posterior.names), 1)
    return {
        "mean": (posterior.mean, posterior.mcse),
        "sd": (posterior.sd, posterior.sd_mcse),
        "2.5% point": (posterior.quantile(0.025), posterior.quantile_mcse(0.025)),
        "correlation": (posterior.correlation[pairs], posterior.correlation_mcse[pairs]),
        "log evidence": (np.array([evidence["estimate"]]), np.array([evidence["se"]])),
    }


def main(first=0, last=99):
    jaxdice.setup()
    truth = summaries(exact(200_000))
    scores, flagged = {name: [] for name in truth}, 0
    for seed in range(first, last + 1):
        posterior = fit(seed)
        flagged += not posterior.trustworthy
        if not posterior.trustworthy:
            print(f"seed {seed}:", *posterior.warnings, flush=True)
        for name, (values, errors) in summaries(posterior).items():
            scores[name].append((values - truth[name][0]) / errors)
    print(f"{flagged} of {last + 1 - first} fits were flagged. Within 2 MCSE:")
    for name, rows in scores.items():
        covered = (np.abs(rows) < 2).sum(axis=0)
        print(f"{name}: {covered.tolist()}; the worst is {np.abs(rows).max():.1f} MCSE off")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
