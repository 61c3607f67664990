"""Fits from Python, each into the folder `out`."""

import jax.numpy as jnp
import numpy as np

import jaxdice


def custom(out, width=1.0):
    model = jaxdice.custom_model(
        lambda t, x: t * x - jnp.abs(x) ** 3 / 3, base=jaxdice.normal(0.0, 1.5)
    )
    prior = jaxdice.normal(0.0, width)
    return jaxdice.fit(model, 0.6, prior=prior, initial_theta=0.0, ess=300, out=out)


def network(out, ages=(31, 45, 28, 52, 39, 61, 24, 47)):
    ties = np.zeros((8, 8), int)
    ties[[0, 0, 1, 1, 2, 3, 3, 4, 5], [1, 4, 3, 5, 6, 5, 7, 7, 7]] = 1
    attributes = {"age": np.array(ages)}
    formula = "edges + nodecov('age')"
    return jaxdice.fit_ergm(ties + ties.T, formula, attributes=attributes, ess=300, out=out)
