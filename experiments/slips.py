"""Small models of a user's own, sound or with one slip each, and their exact posteriors.

Each function gives the arguments of `jaxdice.fit`, and the exact answer.
"""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxdice
from jaxdice.results.posterior.quadrature import ExactPosterior

GRID = np.linspace(-5, 5, 1001)


def on_grid(log_joint, thetas):
    """For one parameter, however many modes it has."""
    weights, step = special.softmax(log_joint), thetas[1] - thetas[0]
    mean = weights @ thetas
    sd = np.sqrt(weights @ (thetas - mean) ** 2)
    return ExactPosterior(mean[None], sd[None], special.logsumexp(log_joint) + np.log(step), [], [])


def arguments(one, data, start, prior_mean=0.0):
    prior = jaxdice.normal(prior_mean, 1.0)
    return {
        "model": jaxdice.iid(one, len(data)),
        "data": data,
        "prior": prior,
        "initial_theta": start,
    }


def quartic_log_density(theta, x):
    return theta[1] * x - jnp.exp(theta[0]) * x**4


def quartic_base(theta):
    width = jnp.exp(-theta[0] / 4)
    return jaxdice.normal(0.3 * theta[1] * width**2, 0.7 * width)


QUARTIC = jaxdice.custom_model(quartic_log_density, base=quartic_base)


def quartic_data(theta, size, rng):
    mass = np.cumsum(special.softmax(theta[1] * GRID - np.exp(theta[0]) * GRID**4))
    return np.interp(rng.random(size), mass, GRID + (GRID[1] - GRID[0]) / 2)


@functools.cache
def quartic(size):
    data = quartic_data((0.0, 0.5), size, np.random.default_rng(0))

    def log_joint(thetas):
        stiffness, tilt = np.exp(thetas[:, :1]), thetas[:, 1:]
        log_z = special.logsumexp(tilt * GRID - stiffness * GRID**4, axis=1, b=GRID[1] - GRID[0])
        log_data = (tilt * data.sum() - stiffness * np.sum(data**4))[:, 0]
        return log_data - size * log_z + stats.norm.logpdf(thetas).sum(axis=1)

    return arguments(QUARTIC, data, jnp.zeros(2)), jaxdice.quadrature(log_joint, [-3, -3], [3, 3])


SQUARE = jaxdice.custom_model(
    lambda t, x: -((x - t**2) ** 2) / 2, base=lambda t: jaxdice.normal(t**2, 1.2)
)


def sign_symmetry(size=25, prior_mean=-0.3):
    """The mean is theta squared, and the fit starts in the lesser mode."""
    data, thetas = np.random.default_rng(1).normal(3, 1, size), np.linspace(-3, 3, 6001)
    log_joint = stats.norm.logpdf(data, thetas[:, None] ** 2).sum(1) + stats.norm.logpdf(
        thetas, prior_mean
    )
    return arguments(SQUARE, data, 1.0, prior_mean), on_grid(log_joint, thetas)


TRUNCATED = jaxdice.custom_model(
    lambda t, x: jnp.where(x > 1, -((x - t) ** 2) / 2, -jnp.inf),
    base=lambda t: jaxdice.normal(t, 1.3),
)


def truncated(size=20):
    """Most of the base's samples lie outside the support."""
    data, thetas = stats.truncnorm.rvs(0.5, np.inf, 0.5, size=size, random_state=2), GRID
    log_z = special.log_ndtr(thetas - 1)
    log_data = stats.norm.logpdf(data, thetas[:, None]).sum(axis=1)
    exact = on_grid(log_data - size * log_z + stats.norm.logpdf(thetas), thetas)
    return arguments(TRUNCATED, data, 0.0), exact


def moving_support(size=120):
    """Uniform below exp(theta)."""
    one = jaxdice.custom_model(
        lambda t, x: jnp.where((x > 0) & (x < jnp.exp(t)), 0.0, -jnp.inf),
        base=lambda t: jaxdice.uniform(0.0, 1.1 * jnp.exp(t)),
    )
    data = np.random.default_rng(3).uniform(0, 2, size)
    thetas = np.log(data.max()) + (np.arange(8000) + 0.5) * 4e-3 / size
    return arguments(one, data, 1.0), on_grid(-size * thetas + stats.norm.logpdf(thetas), thetas)
