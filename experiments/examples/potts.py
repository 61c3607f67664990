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
    return {"coupling": agreements, "field": (x == 0).sum()}


def sweep(key, natural, x):
    """Gibbs on the black squares of a chequerboard, and then on the white ones."""
    squares = np.indices(x.shape).sum(axis=0) % 2
    for colour, subkey in enumerate(jax.random.split(key)):
        padded = jnp.pad(jax.nn.one_hot(x, 3), [(1, 1), (1, 1), (0, 0)])
        neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        logits = natural["coupling"] * neighbours + natural["field"] * (np.arange(3) == 0)
        x = jnp.where(squares == colour, jax.random.categorical(subkey, logits), x)
    return x


def fit(**options):
    uniform = jaxdice.categorical(jnp.zeros((*DATA.shape, 3)))
    model = jaxdice.exponential_family(statistics, base=uniform, sweep=sweep)
    return jaxdice.fit(model, DATA, prior=PRIOR, **options)


def exact():
    """Z by enumerating all 531,441 states."""
    states = np.indices((3,) * DATA.size, np.int8).reshape(*DATA.shape, -1)
    columns = np.column_stack(list(jax.vmap(statistics, -1)(states).values()))
    values, counts = np.unique(columns, axis=0, return_counts=True)
    observed = np.array(list(statistics(DATA).values()))

    def log_joint(thetas):
        log_z = logsumexp(thetas @ values.T, b=counts, axis=1)
        return PRIOR.log_prob(thetas).sum(axis=1) + thetas @ observed - log_z

    return jaxdice.quadrature(log_joint, [-6, -6], [6, 6], points=80)


if __name__ == "__main__":
    print(fit())
    print("enumeration (mean, sd, log evidence):", *exact()[:3])
