"""A network's weights, passed as theta, are shared by the lanes and never copied into each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdice

KEY = jax.random.key(0)
THETA = {"W": jax.random.normal(KEY, (4, 200)) / 2, "V": jax.random.normal(KEY, (200, 200)) / 14}
THETA_BYTES = 4 * 204 * 200


def log_density(theta, x):
    return jnp.tanh(jnp.tanh(x @ theta["W"]) @ theta["V"]).mean() - x @ x / 2


MODEL = jaxdice.custom_model(log_density, base=jaxdice.normal(jnp.zeros(4), 1.0))


def reciprocal(theta, source=None):
    source = source or MODEL.sampler(1)
    return jaxdice.reciprocal_z(KEY, source, theta, batch_size=8, num_trials=4)[0].log_abs


def at_two_thetas(theta):
    return jax.vmap(reciprocal)(jax.tree.map(lambda x: jnp.stack([x, 2 * x]), theta))


def largest_array(program):
    """In bytes, over every step of the traced program."""
    sizes = [0]
    for equation in program.eqns:
        sizes += [4 * x.aval.size for x in equation.outvars]
        sizes += map(largest_array, jax.extend.core.jaxprs_in_params(equation.params))
    return max(sizes)


@jaxdice.pytree
class Copying(jaxdice.WeightSource):
    """As the manual describes a source: every argument has a row for each lane."""

    def draw(self, keys, prepared, strata):
        return jax.vmap(MODEL.sampler(1).forward)(keys, prepared)[0][:, None]


@pytest.mark.parametrize(
    "function",
    [
        reciprocal,
        at_two_thetas,
        lambda theta: reciprocal(theta, lambda key, theta: MODEL.sampler(1)(key, theta)),
        lambda theta: reciprocal(theta, jaxdice.iid(MODEL, 2).sampler(1)),
        jax.grad(lambda theta: jaxdice.log_z(KEY, MODEL, theta, schedule=1, num_trials=32)),
    ],
    ids=["ais", "vmap", "function", "iid", "gradient"],
)
def test_no_array_holds_a_copy_of_theta_for_each_lane(function):
    assert largest_array(jax.make_jaxpr(function)(THETA).jaxpr) < 12 * THETA_BYTES


def test_sharing_changes_no_estimate():
    copying = jax.make_jaxpr(lambda theta: reciprocal(theta, Copying()))(THETA)
    assert largest_array(copying.jaxpr) > 200 * THETA_BYTES
    doubled = jax.tree.map(lambda x: 2 * x, THETA)
    expected = [reciprocal(theta, Copying()) for theta in (THETA, doubled)]
    np.testing.assert_allclose(at_two_thetas(THETA), expected, rtol=1e-5)
