"""A Bingham distribution on the sphere, p(x) ~ exp(-a x1^2 - b x2^2), from 100 observations."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import i0e

import jaxdice

PRIOR_SD = 5.0


def log_density(theta, x):
    return -(x[..., :2] ** 2) @ theta


def on_sphere(vector):
    return vector / jnp.linalg.norm(vector, axis=-1, keepdims=True)


def simulate(theta, count, rng):
    """By rejection from the uniform distribution, for theta >= 0."""
    candidates = np.asarray(on_sphere(rng.standard_normal((100 * count, 3))))
    return candidates[-rng.exponential(size=len(candidates)) < log_density(theta, candidates)][
        :count
    ]


def base(theta):
    """The direction of a Gaussian vector, squeezed along the same axes."""
    exponents = jnp.append(theta, 0)
    precision = 1 + exponents - exponents.min()
    return jaxdice.Distribution(
        lambda key: on_sphere(jax.random.normal(key, (3,)) / jnp.sqrt(precision)),
        lambda x: jnp.log(precision.prod() / (x**2 @ precision) ** 3) / 2 - jnp.log(4 * jnp.pi),
    )


def fit(data, **options):
    nudge = jaxdice.metropolis(lambda key, x: on_sphere(x + 0.7 * jax.random.normal(key, (3,))))
    model = jaxdice.iid(jaxdice.custom_model(log_density, base=base, kernel=nudge), len(data))
    return jaxdice.fit(
        model, data, prior=jaxdice.normal(0.0, PRIOR_SD), initial_theta=jnp.zeros(2), **options
    )


def exact(data):
    """The integral round the axis is a Bessel function, which leaves one over the height."""
    heights, weights = np.polynomial.legendre.leggauss(64)

    def log_joint(thetas):
        a, b = thetas.T[:, :, None] * (1 - heights**2)
        log_z = np.log(2 * np.pi * (np.exp(-np.minimum(a, b)) * i0e((a - b) / 2)) @ weights)
        log_prior = stats.norm.logpdf(thetas, 0, PRIOR_SD).sum(axis=1)
        return log_prior + log_density(thetas.T, data).sum(axis=0) - len(data) * log_z

    return jaxdice.quadrature(log_joint, [-10, -10], [20, 20])


def observations():
    return simulate(np.array([3.0, 1.0]), 100, np.random.default_rng(0))


if __name__ == "__main__":
    print(fit(observations()))
    print("quadrature (mean, sd, log evidence):", *exact(observations())[:3])
