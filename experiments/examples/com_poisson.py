"""COM-Poisson regression of the number of takeover bids (data: Jaggia & Thosar 1993).

python experiments/examples/com_poisson.py takeover_bids.csv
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


def problem(path):
    """The arguments of `jaxdice.fit`. A config can name this function, too."""
    firms = np.genfromtxt(path, delimiter=",", names=True)
    covariates = {name: firms[name] for name in ("whtknght", "size")}
    return {
        "model": jaxdice.regression(jaxdice.custom_model(log_density, base=base), link, covariates),
        "data": firms["numbids"],
        "prior": jaxdice.normal(0.0, 1.0),
        "initial_theta": {"b": jnp.zeros(2), "r": jnp.zeros(2)},
    }


if __name__ == "__main__":
    print(jaxdice.fit(**problem(sys.argv[1])))
