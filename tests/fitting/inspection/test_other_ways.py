"""Checks of a model whose first way to look fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdice

OPTIMISED = True


def outcome(model, name, theta=0.0):
    return jaxdice.check_model(model, theta).checks[name]


@pytest.mark.parametrize(("slip", "wanted"), [(0.0, "passed"), (0.5, "failed"), (-0.5, "failed")])
def test_a_given_log_z_is_checked_far_from_the_base(slip, wanted):
    model = jaxdice.custom_model(
        lambda t, x: t[0] * x - x**2 / 2,
        base=jaxdice.normal(),
        log_z=lambda t: (t[0] ** 2 + np.log(2 * np.pi)) / 2 + t[1],
    )
    assert outcome(model, "given log Z", np.array([12.0, slip])) == wanted


@pytest.mark.slow
@pytest.mark.parametrize(("slip", "wanted"), [(0.0, "passed"), (1.0, "failed")])
def test_the_constant_of_a_skewed_base_is_checked_in_many_dimensions(slip, wanted):
    base = jaxdice.Distribution(
        lambda key: jax.random.exponential(key, (60,)),
        lambda x: jnp.where((x >= 0).all(), slip - x.sum(), -jnp.inf),
    )
    model = jaxdice.custom_model(lambda t, x: -(1 + t) * x.sum(), base=base)
    assert outcome(model, "base's constant") == wanted


@pytest.mark.slow
def test_a_constant_that_cannot_be_checked_is_not_passed():
    def sample(key):
        """Each odd entry is near the square of the one before."""
        first, noise = jax.random.normal(key, (2, 10))
        return jnp.array([first, first**2 + 0.03 * noise])

    def log_prob(x):
        density = jax.scipy.stats.norm.logpdf
        return (density(x[0]) + density(x[1], x[0] ** 2, 0.03)).sum()

    model = jaxdice.custom_model(
        lambda t, x: log_prob(x), base=jaxdice.Distribution(sample, log_prob)
    )
    report = jaxdice.check_model(model, 0.0)
    assert report.checks["base's constant"].startswith("not run") and not report.ok


def test_the_base_of_smc_is_checked_too():
    @jaxdice.pytree
    class WithParticles(jaxdice.Model):
        def log_density(self, theta, state):
            return theta * state - state**2 / 2

        def sampler(self, schedule=10):
            base = jaxdice.Distribution(jax.random.normal, lambda x: -(x**2) / 2)
            return jaxdice.smc(self.log_density, base=base, schedule=schedule)

        def simulate(self, keys, thetas, states, sweeps):
            return thetas + jax.vmap(jax.random.normal)(keys)

    assert outcome(WithParticles(), "base's constant") == "failed"
