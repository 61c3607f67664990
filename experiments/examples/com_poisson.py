"""COM-Poisson regression of the number of takeover bids.

    python experiments/examples/com_poisson.py [takeover_bids.csv]

Without the file, which holds the data of Jaggia & Thosar (1993), it fits simulated firms.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import gammaln, logit

import jaxdice


def log_density(params, count):
    mu, nu = params
    return nu * (count * jnp.log(mu) - gammaln(count + 1))


def base(params):
    """A logistic of about the right mean and width, cut off at zero and rounded down."""
    mu, nu = params
    centre, width = mu + 0.3 / nu, 0.6 * jnp.sqrt((mu + 0.3 / nu) / nu)
    mass = sigmoid(centre / width)

    def sample(key):
        above = mass * (1 - jax.random.uniform(key))
        return jnp.floor(jnp.maximum(centre - width * logit(jnp.minimum(above, 1 - 1e-7)), 0))

    def log_prob(count):
        low, high = (count - centre) / width, (count + 1 - centre) / width
        return log_sigmoid(high) + log_sigmoid(-low) + jnp.log(-jnp.expm1(-1 / width) / mass)

    return jaxdice.Distribution(sample, log_prob)


def link(theta, firm):
    b, r = theta["b"], theta["r"]
    return jnp.exp(b[0] + b[1] * firm["whtknght"]), jnp.exp(r[0] + r[1] * firm["size"])


def simulated_firms(count=126):
    rng, bids = np.random.default_rng(0), np.arange(60)
    firms = {"whtknght": 1.0 * (rng.random(count) < 0.6), "size": rng.exponential(1.0, count)}
    mu, nu = link({"b": [0.3, 0.5], "r": [0.6, -0.2]}, firms)
    log_densities = log_density((mu[:, None], nu[:, None]), bids)
    return firms | {"numbids": 1.0 * np.argmax(log_densities + rng.gumbel(size=(count, 60)), 1)}


def problem(path=None):
    """The arguments of `jaxdice.fit`. A config can name this function, too."""
    firms = simulated_firms() if path is None else np.genfromtxt(path, delimiter=",", names=True)
    covariates = {name: firms[name] for name in ("whtknght", "size")}
    return {
        "model": jaxdice.regression(jaxdice.custom_model(log_density, base=base), link, covariates),
        "data": firms["numbids"],
        "prior": jaxdice.normal(0.0, 1.0),
        "initial_theta": {"b": jnp.zeros(2), "r": jnp.zeros(2)},
    }


if __name__ == "__main__":
    print(jaxdice.fit(**problem(*sys.argv[1:])))
