"""An Equinox or Flax module serves as theta as it is."""

import equinox as eqx
import jax
import numpy as np
import pytest
from flax import nnx

import jaxdice
from tests.support import z_score

KEY = jax.random.key(0)
ONE = np.ones(1, np.float32)
# A normal whose mean is the module's output, so that log Z is half its square.
MODEL = jaxdice.custom_model(lambda net, x: net(ONE)[0] * x - x**2 / 2, base=jaxdice.normal(0, 2))
MODULES = {
    "equinox": lambda: eqx.nn.MLP(1, 1, 1, 1, activation=jax.nn.softplus, key=KEY),
    "nnx": lambda: nnx.Linear(1, 1, rngs=nnx.Rngs(0)),
}


@pytest.mark.parametrize("library", MODULES)
@pytest.mark.slow
def test_estimates_and_gradients(library):
    net = MODULES[library]()
    value, slopes = eqx.filter_value_and_grad(lambda net: net(ONE)[0] ** 2 / 2)(net)
    estimates, _ = jaxdice.reciprocal_z(KEY, MODEL.sampler(0), net, num_trials=200)
    assert abs(z_score(estimates.value(log_scale=value) * np.sqrt(2 * np.pi), 1)) < 4

    found = jaxdice.grad_log_z(KEY, MODEL, net, schedule=0, num_trials=200)
    assert jax.tree.structure(found) == jax.tree.structure(slopes)
    assert all(np.abs(z) < 4 for z in jax.tree.leaves(jax.tree.map(z_score, found, slopes)))
    of_loss = eqx.filter_grad(
        lambda net: jaxdice.log_z(KEY, MODEL, net, schedule=0, num_trials=200)
    )
    for one, many in zip(jax.tree.leaves(of_loss(net)), jax.tree.leaves(found), strict=True):
        np.testing.assert_allclose(one, many.mean(axis=0), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("library", MODULES)
def test_fits(library):
    net, prior = MODULES[library](), jaxdice.normal(0.0, 0.3)
    posterior = jaxdice.fit(MODEL, 0.5, prior=prior, initial_theta=net, ess=200)
    assert posterior.trustworthy and any("bias" in name for name in posterior.names)
    best = jaxdice.maximum_a_posteriori(MODEL, 0.5, prior=prior, initial_theta=net)
    assert jax.tree.structure(best.theta) == jax.tree.structure(net)
    assert 0 < best.theta(ONE)[0] < 0.5
