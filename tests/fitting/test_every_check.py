"""For each check in the list, a real fit on a planted fault that fails it."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdice
from experiments import slips
from jaxdice.fitting import driver, freezing
from jaxdice.fitting.weights import fresh
from jaxdice.fitting.weights.effort import Effort
from tests.fitting.planted import Planted, fit_planted
from tests.support import assert_matches

OPTIMISED = True
slow = pytest.mark.slow
FLAT = jaxdice.custom_model(lambda t, x: 0 * x, base=jaxdice.uniform(0, 1), log_z=lambda t: 0.0)
# These have real fits of their own, in test_planted_faults, test_own_models and test_precision.
ELSEWHERE = {"necks", "zero weights", "base's constant", "rounding"}


def fit_quietly(model, data, start=0.0, **options):
    with warnings.catch_warnings(action="ignore"):
        options = {"prior": jaxdice.normal(), "ess": 200} | options
        return jaxdice.fit(model, data, initial_theta=start, **options)


def gaussian(t, x):
    return -jnp.exp(t) * x**2 / 2


def on_a_circle(key):
    point = jax.random.normal(key, (2,))
    return point / jnp.linalg.norm(point)


def off_the_circle(monkeypatch):
    base = jaxdice.Distribution(on_a_circle, lambda x: 0.0)
    return fit_quietly(jaxdice.custom_model(lambda t, x: t * x[0], base=base), np.ones(2))


def constant_that_moves(monkeypatch):
    def base(t):
        return jaxdice.Distribution(on_a_circle, lambda x: t)

    return fit_quietly(jaxdice.custom_model(lambda t, x: t * x[0], base=base), np.eye(2)[0])


def greedy_kernel(monkeypatch):
    def greedy(key, x, log_density):
        other = x + jax.random.normal(key)
        return jnp.where(log_density(other) > log_density(x), other, x)

    model = jaxdice.custom_model(gaussian, base=jaxdice.normal(0, 1.5), kernel=greedy)
    return fit_quietly(model, 1.0, prior=jaxdice.normal(0, 0.1))


def light_tails(monkeypatch):
    model = jaxdice.custom_model(lambda t, x: -jnp.log1p((x - t) ** 2), base=jaxdice.normal(0, 3))
    return fit_quietly(model, 0.0, route="fresh")


def wrong_log_z(monkeypatch):
    model = jaxdice.custom_model(gaussian, base=jaxdice.normal(0, 2), log_z=lambda t: -t / 2)
    return fit_quietly(model, 1.0, prior=jaxdice.normal(0, 0.3))


def support_that_moves_far_from_the_start(monkeypatch):
    def base(t):
        return jaxdice.uniform(0.0, jnp.maximum(t, 1))

    model = jaxdice.iid(jaxdice.custom_model(lambda t, x: -(t**2) * x / 100, base=base), 100)
    return fit_quietly(model, np.linspace(0.01, 0.99, 100), prior=jaxdice.normal(2, 0.1))


def too_many_modes(monkeypatch):
    model = jaxdice.custom_model(
        lambda t, x: x * jnp.cos(t),
        base=jaxdice.uniform(0, 9),
        log_z=lambda t: jnp.log(jnp.expm1(9 * jnp.cos(t)) / jnp.cos(t)),
    )
    return fit_quietly(jaxdice.iid(model, 9), np.full(9, 8.5), prior=jaxdice.normal(0, 100))


def noise_that_the_pilot_missed(monkeypatch):
    monkeypatch.setattr(fresh, "search_effort", lambda model, *_, **__: Effort(model, noise=0.2))
    return fit_planted(noise=3.0)


def spike(theta):
    """A proposal that fits the spike hardly ever draws the slab."""
    return jnp.logaddexp(*jax.scipy.stats.norm.logpdf(theta, 0, jnp.array([0.01, 2.0])))


def cliff(monkeypatch):
    def prior(t):
        return -(t**2) / 2 - 5000 * (t > 2.5)

    return fit_quietly(FLAT, 0.5, prior=prior, method="nuts")


def chains_in_two_modes(monkeypatch):
    arguments = slips.sign_symmetry(prior_mean=0.0)[0]
    known = dataclasses.replace(slips.SQUARE, log_z=lambda t: np.log(2 * np.pi) / 2)
    model = jaxdice.iid(known, 25)
    return fit_quietly(model, arguments["data"], 1.0, method="nuts", max_seconds=25)


def stand_in_that_is_too_narrow(monkeypatch):
    def spoiled(*arguments):
        surface = frozen_surface(*arguments)
        log_z = surface.log_z.corrected(np.zeros(2), 3000 * np.eye(2))
        return dataclasses.replace(surface, log_z=log_z)

    frozen_surface = freezing.frozen_surface
    monkeypatch.setattr(freezing, "frozen_surface", spoiled)
    return jaxdice.fit(**slips.quartic(100)[0], method="nuts", ess=100)


def planted(*route, **faults):
    return lambda monkeypatch: fit_planted(*route, **faults)


FAULTS = [
    ("data", off_the_circle),
    ("base's density", constant_that_moves),
    ("kernel", greedy_kernel),
    ("base's reach", light_tails),
    ("given log Z", wrong_log_z),
    ("fixed support", support_that_moves_far_from_the_start),
    ("modes of theta", too_many_modes),
    ("simulate", planted("bridged", slope=0.7)),
    ("simulate", planted("bridged", hidden=Planted(slope=0.5))),
    ("simulate", planted("scored", slope=0.7)),
    ("missed modes", planted("scored", missed=8.0)),
    ("missed modes", planted("scored", hidden=Planted(missed=8.0))),
    ("missed modes", planted(missed=8.0)),
    ("missed modes", planted("bridged", missed=8.0)),
    ("missed modes", planted(hidden=Planted(missed=8.0))),
    ("missed modes", planted("bridged", hidden=Planted(missed=8.0))),
    ("longer annealing", planted(unseen=0.5)),
    ("longer annealing", planted("bridged", unseen=0.5)),
    ("longer annealing", planted("scored", unseen=0.5)),
    ("longer annealing", planted("bridged", hidden=Planted(unseen=0.5))),
    ("burn-in", planted("scored", datum=2.0, barrier=1.5)),
    ("failed estimates", planted(nan_above=3.5)),
    ("divergences", cliff),
    ("negative mass", noise_that_the_pilot_missed),
    ("R-hat", chains_in_two_modes),
    ("tail of the weights", planted("bridged", prior=spike)),
    ("effective trials", planted("bridged", tiny_chance=0.005)),
    ("correction's weights", stand_in_that_is_too_narrow),
    ("effective sample size", noise_that_the_pilot_missed),
]


@slow
@pytest.mark.parametrize(("name", "fit"), FAULTS, ids=[name for name, _ in FAULTS])
def test_a_planted_fault_fails_its_check(name, fit, monkeypatch):
    monkeypatch.setattr(driver, "_ATTEMPTS", 1)  # a second attempt would mend some
    posterior = fit(monkeypatch)
    assert posterior.details["checks"][name] == "failed" and not posterior.trustworthy


@pytest.mark.parametrize("route", ["fresh", "scored", pytest.param("bridged", marks=slow)])
def test_the_sound_twin_is_right_and_every_route_lists_those_checks(route):
    posterior = fit_planted(route, ess=4000)
    log_evidence = stats.norm.logpdf(1, 0, 2**0.5)
    assert_matches(posterior, {"mean": 0.5, "sd": 0.5**0.5, "log_evidence": log_evidence})
    outcomes = posterior.details["checks"]
    assert set(outcomes) == {name for name, _ in FAULTS} | ELSEWHERE
    assert outcomes["missed modes"] == outcomes["longer annealing"] == "passed"
    assert "; R-hat (the draws are independent)" in repr(posterior)


def test_with_a_known_z_nothing_passes_that_had_nothing_to_check():
    outcomes = fit_quietly(FLAT, 0.5).details["checks"]
    assert set(outcomes) == {name for name, _ in FAULTS} | ELSEWHERE
    for name in ("negative mass", "zero weights", "missed modes", "kernel"):
        assert outcomes[name] == "not run: Z is known"


@slow
@pytest.mark.parametrize(
    ("model", "fault"),
    [(Planted(unseen=0.5), "4 times as long"), (Planted(missed=8.0), "misses a mode")],
)
def test_an_optimiser_checks_its_weights_too(model, fault):
    with pytest.warns(UserWarning, match=fault):
        best = jaxdice.maximum_likelihood(model, 1.0, initial_theta=0.0)
    assert not best.converged


@jaxdice.pytree
class Correlated(jaxdice.Model):
    """Two Gaussians that theta couples. The first alone shows its size, but not its sign."""

    first: float | None = None  # if it is given, only the second varies

    def log_density(self, theta, state):
        return theta * state[0] * state[1] - state @ state / 2

    def sampler(self, schedule=10):
        def log_density(params, x):
            state = x if self.first is None else x.at[0].set(self.first)
            return self.log_density(params, state) - (self.first is not None) * x[0] ** 2 / 2

        return jaxdice.ais(log_density, base=jaxdice.normal(jnp.zeros(2), 3.0), schedule=schedule)

    def simulate(self, keys, thetas, states, sweeps):
        raise NotImplementedError

    def known_log_z(self, theta):
        if self.first is None:
            return jnp.log(2 * np.pi) - jnp.log1p(-(theta**2)) / 2
        return (np.log(2 * np.pi) + (theta**2 - 1) * self.first**2) / 2

    def is_linear(self):
        return True

    def missing_part(self, data):
        return Planted(hidden=Correlated(data)).missing_part(jnp.array([data, 0.0]))


@slow
def test_missing_data_can_give_a_linear_model_two_modes_and_both_are_found():
    posterior = fit_quietly(Correlated(), 5.0, 0.9, prior=jaxdice.uniform(-1, 1), ess=4000)
    thetas = np.linspace(-1, 1, 20_001)[1:-1]
    exact = slips.on_grid(stats.norm.logpdf(5, 0, (1 - thetas**2) ** -0.5) - np.log(2), thetas)
    assert_matches(posterior, exact)
    assert posterior.details["checks"]["modes of theta"] == "passed"
