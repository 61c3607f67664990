"""Intractable likelihoods inside NumPyro models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxdice
from experiments import many
from experiments.examples import counts
from jaxdice.models.numpyro.plates import as_part
from jaxdice.models.numpyro.sites import run_model
from tests.support import assert_matches

OPTIMISED = True
WAITS = jaxdice.custom_model(
    lambda rate, x: -rate * x, base=lambda rate: dist.Exponential(0.8 * rate)
)
TILTED = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=lambda t: jaxdice.normal(t, 1.2))


def test_numpyros_own_samplers_are_refused():
    def model():
        jaxdice.observe("x", TILTED, numpyro.sample("t", dist.Normal()), 0.5)

    with pytest.raises(jaxdice.InputError, match="fit_numpyro"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1).run(jax.random.key(0))


def discrete():
    jaxdice.observe("x", TILTED, numpyro.sample("t", dist.Bernoulli(0.5)), 0.5)


def masked():
    with numpyro.plate("rows", 2), numpyro.handlers.mask(mask=np.array([True, False])):
        jaxdice.observe("x", TILTED, numpyro.sample("t", dist.Normal()), np.ones(2))


def subsampled():
    with numpyro.plate("rows", 4, subsample_size=2):
        jaxdice.observe("x", TILTED, numpyro.sample("t", dist.Normal()), np.ones(2))


def closed_over():
    slope = numpyro.sample("slope", dist.Normal())
    line = jaxdice.regression(TILTED, lambda t, dose: t + slope * dose, np.ones(2))
    jaxdice.observe("x", line, numpyro.sample("t", dist.Normal()), np.ones(2))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (discrete, "discrete"),
        (masked, "masked"),
        (subsampled, "subsample"),
        (closed_over, "through theta"),
    ],
)
def test_what_would_not_be_exact_is_refused(model, cause):
    with pytest.raises(jaxdice.InputError, match=cause):
        jaxdice.fit_numpyro(model)


def test_nested_plates_give_each_observation_its_own_parameters():
    data, by_row = np.arange(6.0).reshape(2, 3), np.array([[0.5], [-1.0]])

    def model():
        with numpyro.plate("columns", 3), numpyro.plate("rows", 2):
            jaxdice.observe("x", TILTED, by_row, data)

    (site,) = run_model(model, None).observed
    part = as_part(site)
    assert part.wrap(TILTED).log_density(part.arrange(by_row), part.data) == pytest.approx(
        np.sum(by_row * data - data**2 / 2)
    )


@pytest.mark.slow
def test_several_likelihoods_give_their_conjugate_posterior_on_the_constrained_scale():
    known = jaxdice.custom_model(
        lambda r, x: -r * x, base=dist.Exponential(1.0), log_z=lambda r: -jnp.log(r)
    )

    def model(waits, *, arrivals):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.deterministic("double", 2 * rate)
        with numpyro.plate("waits", 3):
            jaxdice.observe("first", WAITS, rate, waits[:3])
        jaxdice.observe("second", jaxdice.iid(WAITS, 2), rate, waits[3:5])
        jaxdice.observe("third", known, rate, waits[5])
        numpyro.sample("arrivals", dist.Poisson(rate), obs=arrivals)

    waits = np.array([0.3, 1.2, 0.7, 2.0, 0.1, 0.9])
    posterior = jaxdice.fit_numpyro(model, waits, arrivals=1)
    rate, both = 2 + waits.sum(), np.array([1, 2])
    exact, log_evidence = stats.gamma(9, scale=1 / rate), np.log(40320 / rate**9)
    assert posterior.names == ("rate", "double")
    assert_matches(
        posterior,
        {"mean": both * exact.mean(), "sd": both * exact.std(), "log_evidence": log_evidence},
    )


@pytest.mark.slow
def test_a_hierarchy_agrees_with_numpyros_nuts_on_the_summed_z():
    data = counts.simulated_groups(20, 6)
    posterior = jaxdice.fit_numpyro(counts.hierarchical, *data, ess=400)
    found = many.errors_from_chains(posterior, many.numpyro_answer(counts.hierarchical, *data))
    assert posterior.trustworthy and len(posterior.names) == 24
    assert found["mean in MCSEs"] < 4 and found["sd"] < 0.15


@pytest.mark.slow
def test_a_site_whose_z_is_given_is_checked_beside_one_whose_z_is_not():
    def log_density(t, x):
        return t * x - x**2 / 2

    estimated = jaxdice.custom_model(log_density, base=jaxdice.normal(0, 2))
    wrong = jaxdice.custom_model(log_density, base=jaxdice.normal(0, 2), log_z=lambda t: t**2)

    def model():
        t = numpyro.sample("t", dist.Normal())
        jaxdice.observe("a", estimated, t, 0.5)
        jaxdice.observe("b", wrong, t, 0.5)

    assert jaxdice.fit_numpyro(model, ess=200).details["checks"]["given log Z"] == "failed"
