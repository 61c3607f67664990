"""A 3-state Potts model on a 3 x 4 lattice, with a field on the first state."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import jaxdice

PRIOR = jaxdice.normal(0.0, 1.0)
DATA = np.array([[0, 0, 1, 1], [0, 0, 1, 2], [0, 2, 2, 2]])


def statistics(x):
    agreements = (x[1:] == x[:-1]).sum() + (x[:, 1:] == x[:, :-1]).sum()
    return jnp.stack([agreements, (x == 0).sum()])


def log_density(theta, x):
    return jnp.stack([theta["coupling"], theta["field"]]) @ statistics(x)


def base(theta):
    return jaxdice.categorical(jnp.zeros((*DATA.shape, 3)).at[..., 0].set(theta["field"]))


def fit(**options):
    model = jaxdice.custom_model(log_density, base=base, kernel=jaxdice.gibbs(3))
    start = {"coupling": 0.0, "field": 0.0}
    return jaxdice.fit(model, DATA, prior=PRIOR, initial_theta=start, **options)


def exact():
    """Z by enumerating all 531,441 states."""
    states = np.indices((3,) * DATA.size, np.int8).reshape(*DATA.shape, -1)
    values, counts = np.unique(jax.vmap(statistics, -1)(states), axis=0, return_counts=True)

    def log_joint(thetas):
        log_z = logsumexp(thetas @ values.T, b=counts, axis=1)
        return PRIOR.log_prob(thetas).sum(axis=1) + thetas @ statistics(DATA) - log_z

    return jaxdice.quadrature(log_joint, [-6, -6], [6, 6], points=80)


if __name__ == "__main__":
    print(fit())
    print("enumeration (mean, sd, log evidence):", *exact()[:3])
