"""Fits of a user's model: several modes, truncation, slips, and the retry."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import stats

import jaxdice
from experiments import slips
from jaxdice.core.runs import journal
from jaxdice.fitting.checks.missed_modes import missed_modes
from jaxdice.fitting.problem import make_problem
from jaxdice.fitting.samplers.proposal import Proposal, even_mixture
from jaxdice.fitting.sampling.far_draws import thinned
from jaxdice.fitting.weights import fresh
from jaxdice.fitting.weights.effort import Effort
from jaxdice.unbiased.roulette.host import Estimates
from tests.support import assert_matches, watch_attempts

OPTIMISED = True
slow = pytest.mark.slow


@slow
def test_two_modes_get_their_shares_and_the_summary_lists_every_check():
    arguments, exact = slips.sign_symmetry()
    posterior = jaxdice.fit(**arguments)
    assert_matches(posterior, exact)
    outcomes = posterior.details["checks"]
    for name in ("data", "base's constant", "base's reach", "kernel", "modes of theta"):
        assert outcomes[name] == "passed"
    assert all(text == "passed" or text.startswith("not run: ") for text in outcomes.values())


@slow
def test_a_run_within_its_budget_does_not_depend_on_the_clock(monkeypatch):
    arguments = slips.sign_symmetry()[0] | {"ess": 500, "max_seconds": 400}
    quick, ticks = jaxdice.fit(**arguments), itertools.count(step=4.0)
    monkeypatch.setattr(journal.time, "monotonic", lambda: next(ticks))
    slowed = jaxdice.fit(**arguments)
    assert slowed.details["seconds"] > 60
    np.testing.assert_array_equal(slowed.draws.theta, quick.draws.theta)


@slow
def test_chains_jump_between_modes():
    arguments, exact = slips.sign_symmetry()
    posterior = jaxdice.fit(**arguments, method="mcmc", ess=1000)
    assert posterior.trustworthy and abs(posterior.mean - exact.mean) < 4 * posterior.mcse


@slow
@pytest.mark.parametrize("case", [slips.truncated, slips.moving_support])
def test_truncated_models_get_their_exact_posterior(case):
    arguments, exact = case()
    assert_matches(jaxdice.fit(**arguments, ess=3000), exact)


@slow
def test_a_batch_that_is_often_zero_is_flagged_and_then_enlarged(monkeypatch):
    arguments, exact = slips.truncated(1)
    monkeypatch.setattr(
        fresh, "search_effort", lambda model, *_, **__: Effort(model, 0, 16, noise=0.2)
    )
    posterior = jaxdice.fit(**arguments)
    assert posterior.details["attempts"] > 1 and posterior.details["batch_size"] > 16
    lost = posterior.details.get("zero_weight_bias", 0)
    assert posterior.trustworthy == (lost <= 1e-3)
    assert abs(posterior.mean - exact.mean) < 4 * posterior.mcse + 4 * lost * exact.sd


@jaxdice.pytree
class Hidden(jaxdice.Model):
    """A Gaussian. Its weights are unbiased, but with few sweeps much of Z lies in rare ones."""

    def log_density(self, theta, state):
        return theta * state - state**2 / 2

    def sampler(self, schedule=10):
        return RareWeights(getattr(schedule, "sweeps", schedule))

    def simulate(self, keys, thetas, states, sweeps):
        return thetas + jax.vmap(jax.random.normal)(keys)


@jaxdice.pytree
class RareWeights(jaxdice.WeightSource):
    sweeps: int

    def draw(self, keys, theta, strata):
        chance, seen = jnp.where(self.sweeps < 8, 2.0**-23, 0.9), jax.nn.sigmoid(-theta)
        is_found = jax.vmap(jax.random.uniform)(keys) < chance
        log_z = theta**2 / 2 + np.log(2 * np.pi) / 2
        return (log_z + jnp.log(seen + is_found * (1 - seen) / chance))[:, None]


@slow
def test_too_little_annealing_fails_its_check_and_another_attempt_mends_it(monkeypatch):
    monkeypatch.setattr(
        fresh, "search_effort", lambda model, *_, **__: Effort(model, 2, 4, noise=0.2)
    )
    attempts = watch_attempts(monkeypatch)
    posterior = jaxdice.fit(Hidden(), 1.0, prior=jaxdice.normal(), initial_theta=0.0)
    assert [checks["longer annealing"] for checks in attempts] == ["failed", "passed"]
    assert posterior.details["attempts"] == 2 and posterior.details["sweeps"] == 8
    log_evidence = stats.norm.logpdf(1, 0, 2**0.5)
    assert_matches(posterior, {"mean": 0.5, "sd": 0.5**0.5, "log_evidence": log_evidence})


def test_a_mode_that_one_observation_in_250_misses_fails_the_check():
    excess = np.random.default_rng(0).normal(-3, 2.5, (1, 64, 250))
    assert not missed_modes(excess, "").fault
    excess[:, :, 77] += 10
    assert "observation 77" in missed_modes(excess, "").fault


@slow
def test_a_prior_that_is_nan_outside_its_support_gives_no_false_alarm():
    one = jaxdice.custom_model(
        lambda t, x: -t * x, base=lambda t: dist.Exponential(0.8 * t, validate_args=False)
    )
    data, prior = np.array([2.0, 0.5, 4.0]), lambda t: jnp.log(t) - t  # Gamma(2, 1)
    posterior = jaxdice.fit(jaxdice.iid(one, 3), data, prior=prior, initial_theta=1.0)
    exact = stats.gamma(5, scale=1 / 7.5)
    assert_matches(
        posterior, {"mean": exact.mean(), "sd": exact.std(), "log_evidence": np.log(24 / 7.5**5)}
    )


@slow
def test_a_fit_and_an_optimiser_name_a_base_without_its_constant():
    base = jaxdice.Distribution(lambda key: 2 * jax.random.normal(key), lambda x: -(x**2) / 8)
    arguments = slips.arguments(
        jaxdice.custom_model(slips.quartic_log_density, base=base), np.ones(3) / 2, jnp.zeros(2)
    )
    with pytest.warns(UserWarning, match="log_prob"):
        posterior = jaxdice.fit(**arguments, ess=200)
    assert not posterior.trustworthy and "log_prob" in posterior.warnings[0]
    with pytest.warns(UserWarning, match="log_prob"):
        assert not jaxdice.maximum_a_posteriori(**arguments, num_steps=10).converged


@pytest.mark.parametrize("make", [optax.lbfgs, optax.polyak_sgd])
def test_an_optimiser_that_needs_the_loss_is_refused_with_the_reason(make):
    with pytest.raises(jaxdice.InputError, match="exact loss"):
        jaxdice.maximum_likelihood(slips.SQUARE, 1.0, initial_theta=1.0, optimiser=make())


@pytest.mark.parametrize("inside", [lambda x: x >= 0, lambda x: x > 0])
def test_a_draw_that_rounds_onto_the_edge_of_the_base_has_no_weight(inside):
    class AtItsEdge(dist.Exponential):
        def sample(self, key, sample_shape=()):
            return jnp.zeros(sample_shape)

    source = jaxdice.ais(
        lambda t, x: jnp.where(inside(x), -x, -jnp.inf), base=AtItsEdge(1.0), schedule=0
    )
    assert source(jax.random.key(0), 0.0) == -np.inf


@slow
def test_a_refusal_names_tails_that_are_too_light():
    one = jaxdice.custom_model(lambda t, x: -jnp.log1p((x - t) ** 2), base=jaxdice.normal(0.0, 2.0))
    with pytest.raises(jaxdice.RefusalError, match="tails are too light"):
        jaxdice.fit(jaxdice.iid(one, 20), np.zeros(20), initial_theta=0.0, max_seconds=0.1)


def test_a_far_draw_is_thinned_only_if_its_true_weight_is_negligible():
    problem, rng = make_problem(**slips.quartic(30)[0]), np.random.default_rng(0)
    # So narrow that a draw with real mass is far too.
    proposal = even_mixture([Proposal(np.array([-0.5, 0.45]), 1e-4 * np.eye(2))])
    thetas = np.vstack([[-8, -4], [0, 0], proposal.sample(rng, 62)[0]])
    log_abs = np.append([1e6, -27], np.full(62, -25.0))
    found = Estimates(np.ones(64), log_abs, np.zeros(64, int), np.ones(64))
    kept = thinned(problem, proposal, thetas, found, rng)
    assert kept.sign.tolist() == [0] + [1] * 63
    np.testing.assert_array_equal(kept.log_abs[1:], log_abs[1:])
