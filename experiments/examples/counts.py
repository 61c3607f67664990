"""COM-Poisson models of many counts, p(y) ~ lambda^y / (y!)^nu, with Z estimated.

    python experiments/examples/counts.py

Run so, it fits a hierarchical regression of simulated counts in NumPyro.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln

import jaxdice

COUNTS = np.arange(120.0)  # enough terms to sum Z, for the answers that the fits are held to


def log_density(params, count):
    log_lambda, log_nu = params
    return count * log_lambda - jnp.exp(log_nu) * gammaln(count + 1)


def base(params):
    """A geometric distribution of about the right mean, whose tail is the heavier."""
    nu = jnp.exp(params[1])
    mean = jnp.exp(jnp.minimum(params[0] / nu, 5)) + 0.4 / nu
    # Where lambda is below 1, the mean stays finite as nu goes to 0.
    mean = jnp.minimum(mean, 0.2 + 1 / jnp.expm1(jnp.maximum(-params[0], 1e-3)))
    rate = jnp.log1p(1 / mean)
    return jaxdice.Distribution(
        lambda key: jnp.floor(jax.random.exponential(key) / rate),
        lambda count: -rate * count - jnp.log1p(mean),
    )


ONE = jaxdice.custom_model(log_density, base=base)


def inventory(path):
    """The arguments of `jaxdice.fit`, for the sales of Shmueli et al. (2005)."""
    sales = np.loadtxt(path, skiprows=1)
    start, prior = jnp.zeros(2), jaxdice.normal(0.0, 1.0)
    return {
        "model": jaxdice.iid(ONE, len(sales)),
        "data": sales,
        "prior": prior,
        "initial_theta": start,
    }


def biochemists(path):
    """The same for the articles of Long's (1990) students."""
    rows = np.genfromtxt(path, delimiter=",", names=True, dtype=None)
    columns = [rows["fem"] == "Women", rows["mar"] == "Married", rows["kid5"], rows["phd"] - 3]
    design = np.column_stack([np.ones(len(rows)), *columns, np.log1p(rows["ment"]) - 2])
    model = jaxdice.regression(ONE, lambda theta, row: (row @ theta[:-1], theta[-1]), design)
    start, prior = jnp.zeros(7), jaxdice.normal(0.0, 1.0)
    return {"model": model, "data": 1.0 * rows["art"], "prior": prior, "initial_theta": start}


def hierarchical(group, dose, counts, *, is_summed=False):
    """With `is_summed`, it is a model that NumPyro's own NUTS can fit."""
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    scale = numpyro.sample("scale", dist.HalfNormal(0.5))
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    nu = numpyro.sample("nu", dist.LogNormal(0, 0.5))
    with numpyro.plate("groups", group.max() + 1):
        effect = numpyro.sample("effect", dist.Normal(0, 1))
    params = (mean + scale * effect[group] + slope * dose, jnp.log(nu))
    with numpyro.plate("observations", len(counts)):
        if is_summed:
            log_z = jax.nn.logsumexp(log_density(params, COUNTS[:40, None]), axis=0)
            numpyro.factor("counts", log_density(params, counts) - log_z)
        else:
            jaxdice.observe("counts", ONE, params, counts)


def simulated_groups(groups=20, each=15):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), each)
    dose = rng.standard_normal(len(group))
    params = (0.5 + 0.3 * rng.standard_normal(groups)[group] + 0.2 * dose, np.log(0.8))
    scores = log_density(params, COUNTS[:, None]) + rng.gumbel(size=(len(COUNTS), len(group)))
    return group, dose, COUNTS[np.argmax(scores, axis=0)]


if __name__ == "__main__":
    print(jaxdice.fit_numpyro(hierarchical, *simulated_groups()))
