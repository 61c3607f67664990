"""SMC and tuned schedules, against exact Z."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import comb, logsumexp

import jaxdice
from jaxdice.unbiased.annealing import smc
from tests.support import assert_matches, z_score

OPTIMISED = True
SPINS = 6
TUNED = jaxdice.schedule(60, tuned=True)
PATH = {
    "base": jaxdice.bernoulli(jnp.zeros(SPINS), values=(-1, 1)),
    "kernel": jaxdice.gibbs((-1, 1)),
}


def curie_weiss(beta, x):
    """It orders at beta = 1."""
    return beta * (x.sum() ** 2 - SPINS**2) / (2 * SPINS)


def log_z(beta):
    ups = np.arange(SPINS + 1)
    energies = ((2 * ups - SPINS) ** 2 - SPINS**2) / (2 * SPINS)
    return logsumexp(np.multiply.outer(beta, energies), b=comb(SPINS, ups), axis=-1)


def over_z(source, beta, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.exp(jax.jit(jax.vmap(source, (0, None)))(keys, beta) - log_z(beta))


def small_smc():
    return jaxdice.smc(curie_weiss, **PATH, schedule=4, num_particles=6)


def test_smc_is_unbiased():
    assert abs(z_score(over_z(small_smc(), 2.0, 40_000), 1)) < 4


def test_resampling_that_favours_the_best_particle_fails_that_check(monkeypatch):
    monkeypatch.setattr(smc.jax.nn, "softmax", lambda x: jnp.exp(2 * (x - x.max())))
    jax.clear_caches()
    assert z_score(over_z(small_smc(), 2.0, 40_000), 1) > 4


@pytest.mark.slow
def test_smc_loses_particles_outside_the_support_without_bias():
    source = jaxdice.smc(
        lambda edge, x: jnp.where(x > edge, -(x**2) / 2, -jnp.inf),
        base=jaxdice.normal(),
        schedule=2,
        num_particles=3,
    )
    weights = np.exp(jax.vmap(source, (0, None))(jax.random.split(jax.random.key(0), 9999), 0.0))
    assert np.any(weights == 0) and abs(z_score(weights, np.sqrt(np.pi / 2))) < 4


@pytest.mark.slow
def test_across_a_transition_a_tuned_schedule_halves_the_variance_at_the_same_cost():
    tuned = jaxdice.ais(curie_weiss, **PATH, schedule=TUNED)
    frozen = tuned.schedule_at(16.0)
    assert np.all(np.diff(frozen.knots) > 0) and frozen.knots[16] < 0.25
    linear, better = (
        over_z(jaxdice.ais(curie_weiss, **PATH, schedule=own), 16.0, 20_000) for own in (60, frozen)
    )
    assert abs(z_score(better, 1)) < 4 and better.var() < linear.var() / 2


@pytest.mark.slow
def test_a_study_charges_each_source_for_its_particles_and_its_pilot():
    sources = {
        "AIS": jaxdice.ais(curie_weiss, **PATH, schedule=60),
        "SMC": jaxdice.smc(curie_weiss, **PATH, schedule=TUNED, num_particles=8),
    }
    betas = np.array([2.0, 16.0])
    options = {"estimators": {"1/w": jaxdice.biased}, "num_trials": 400, "batch_size": 16}
    study = jaxdice.variance_study(jax.random.key(0), sources, betas, log_z=log_z(betas), **options)
    table = study.to_pandas().set_index(["estimator", "level"])
    costs = table.samples_per_trial
    assert costs["AIS, 1/w", 2.0] == 16
    assert costs["SMC, 1/w", 2.0] == pytest.approx(16 + 4 * 128 * 64 / 61 / 400, rel=1e-4)
    assert table.relative_rmse["SMC, 1/w", 16.0] < table.relative_rmse["AIS, 1/w", 16.0]


@pytest.mark.slow
def test_a_fit_tunes_its_schedule_where_that_pays():
    x = np.ones(SPINS)
    posterior = jaxdice.fit(
        jaxdice.custom_model(curie_weiss, **PATH),
        x,
        prior=jaxdice.normal(40.0, 3.0),
        initial_theta=40.0,
        route="fresh",
    )
    exact = jaxdice.quadrature(
        lambda t: jax.scipy.stats.norm.logpdf(t[:, 0], 40, 3) - log_z(t[:, 0]), [20], [60]
    )
    assert_matches(posterior, exact)
    assert posterior.details["schedule_is_tuned"]


def test_bad_arguments_name_the_fix():
    with pytest.raises(jaxdice.InputError, match="num_particles"):
        jaxdice.smc(curie_weiss, **PATH, num_particles=0)
    with pytest.raises(jaxdice.InputError, match="schedule_at"):
        jaxdice.ising_lattice((3, 3)).sampler(TUNED)
    with pytest.raises(jaxdice.InputError, match="tuned"):
        jaxdice.schedule(5, power=2, tuned=True)
