"""Each slip is named, and sound models of every kind of state pass."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import jaxdice
from experiments.examples import bingham
from jaxdice import Distribution, custom_model, normal


def gaussian(t, x):
    return -jnp.exp(t) * jnp.sum(x**2) / 2


def linear(t, x):
    return t * jnp.sum(x)


def draws(sd, size=3):
    return lambda key: sd * jax.random.normal(key, (size,))


def wide():
    return normal(jnp.zeros(2), 4.0)


def greedy(key, x, log_density):
    other = x + jax.random.normal(key, x.shape)
    return jnp.where(log_density(other) > log_density(x), other, x)


def uncorrected_langevin(key, x, log_density):
    return x + 0.6 * jax.grad(log_density)(x) + 1.2**0.5 * jax.random.normal(key, x.shape)


def fair_coins(key):
    return jax.random.bernoulli(key, shape=(40,)).astype(int)


def two_wells(t, x):
    return jnp.logaddexp(gaussian(t, x), gaussian(t, x - jnp.array([9.0, -7, 8, 6, -9])))


slow = pytest.mark.slow
SLIPS = [
    (
        "log_prob",
        lambda: custom_model(gaussian, base=Distribution(draws(1.0), lambda x: -(x**2) / 2)),
    ),
    (
        "tails are too light",
        lambda: custom_model(lambda t, x: -jnp.log1p(x**2), base=normal(0, 2)),
    ),
    ("Z is infinite", lambda: custom_model(lambda t, x: -(x**2) + 0.01 * x**4, base=normal())),
    ("misses a mode", lambda: custom_model(two_wells, base=normal(jnp.zeros(5), 1.2))),
    ("kernel does not", lambda: custom_model(gaussian, base=wide(), kernel=greedy)),
    ("log_z differs", lambda: custom_model(gaussian, base=normal(0, 1.3), log_z=lambda t: -t / 2)),
]
RARER_SLIPS = [
    (
        "log_prob",
        lambda: custom_model(
            gaussian, base=Distribution(draws(2.0), lambda x: norm.logpdf(x, 0, 4))
        ),
    ),
    (
        "log_prob",
        lambda: custom_model(linear, base=Distribution(fair_coins, lambda x: -39 * jnp.log(2.0))),
    ),
    (
        "log_prob",
        lambda: custom_model(
            lambda t, x: t * x - x**2,
            base=Distribution(
                lambda key: jax.random.poisson(key, 2.0),
                lambda x: dist.Poisson(2.0).log_prob(x) + 2,
            ),
        ),
    ),
    (
        "changes with theta",  # on a sphere, where the constant itself cannot be checked
        lambda: custom_model(
            lambda t, x: t * x[0],
            base=lambda t: Distribution(
                lambda key: bingham.on_sphere(draws(1.0)(key)), lambda x: t
            ),
        ),
    ),
    (
        "misses a mode",
        lambda: custom_model(
            lambda t, x: -4 * x.sum() + 4.2 * x.sum() ** 2 / 30,
            base=jaxdice.bernoulli(jnp.full(30, -3.5)),
        ),
    ),
    ("cuts off", lambda: custom_model(gaussian, base=jaxdice.uniform(-2.0, 2.0))),
    ("kernel does not", lambda: custom_model(gaussian, base=wide(), kernel=uncorrected_langevin)),
    (
        "kernel does not",
        lambda: custom_model(
            linear, base=jaxdice.bernoulli(jnp.zeros(6), values=(-1, 1)), kernel=jaxdice.gibbs(2)
        ),
    ),
]


@pytest.mark.parametrize(
    ("fault", "make"), [*SLIPS, *(pytest.param(*s, marks=slow) for s in RARER_SLIPS)]
)
def test_a_slip_is_named(fault, make):
    report = jaxdice.check_model(make(), 0.0)
    assert not report.ok and len(report.warnings) == 1 and fault in report.warnings[0], report


def dynamic_hmc(log_density):
    return blackjax.dynamic_hmc(log_density, 0.2, jnp.array([0.5, 3.0]))


SOUND = {
    "random walk": lambda: custom_model(gaussian, base=wide(), kernel=jaxdice.random_walk(1.0)),
    "half line": lambda: custom_model(
        lambda t, x: -2 * x, base=Distribution(jax.random.exponential, lambda x: -x)
    ),
    "truncated": lambda: custom_model(
        lambda t, x: jnp.where(x.sum() > 1, gaussian(t, x), -jnp.inf), base=wide()
    ),
}
RARER_SOUND = {
    "spins": lambda: custom_model(
        linear, base=jaxdice.bernoulli(jnp.zeros(40), values=(-1, 1)), kernel=jaxdice.gibbs((-1, 1))
    ),
    "unit interval": lambda: custom_model(linear, base=jaxdice.uniform(0.0, 1.0)),
    "simplex": lambda: custom_model(
        lambda t, x: jnp.log(x).sum(), base=dist.Dirichlet(jnp.ones(4))
    ),
    "counts": lambda: custom_model(lambda t, x: -jax.lax.lgamma(x + 1.0), base=dist.Geometric(0.4)),
    "heavy tails": lambda: custom_model(gaussian, base=dist.Cauchy(jnp.zeros(4), 1.0)),
    "a mixed pytree": lambda: custom_model(
        lambda t, x: gaussian(t, x["size"] - x["kind"]),
        base=Distribution(
            lambda key: dict(
                zip(
                    ("kind", "size"),
                    (fair_coins(key)[0], draws(2.0, 1)(jax.random.fold_in(key, 1))),
                    strict=True,
                )
            ),
            lambda x: norm.logpdf(x["size"], 0, 2) - jnp.log(2.0),
        ),
    ),
    "reached by annealing": lambda: custom_model(
        lambda t, x: gaussian(t, x - 6), base=normal(), kernel=jaxdice.hmc(0.3)
    ),
    "dynamic HMC": lambda: custom_model(
        gaussian, base=wide(), kernel=jaxdice.from_blackjax(dynamic_hmc)
    ),
}


@pytest.mark.parametrize(
    "name", [*SOUND, *(pytest.param(name, marks=slow) for name in RARER_SOUND)]
)
def test_a_sound_model_passes_on_several_seeds(name):
    model = (SOUND | RARER_SOUND)[name]()
    for seed in range(3):
        report = jaxdice.check_model(model, 0.2, seed=seed)
        assert report.ok and report.checks["kernel"] == "passed", report


def test_on_a_sphere_the_report_says_what_it_could_not_check_and_holds_the_data_to_it():
    model, data = (
        jaxdice.iid(custom_model(bingham.log_density, base=bingham.base), 100),
        bingham.observations(),
    )
    report = jaxdice.check_model(model, jnp.ones(2), data=data)
    assert report.ok and report.checks["base's density"] == "passed"
    assert "base's constant, base's reach (the states are constrained" in repr(report)
    assert "Normalise" in jaxdice.check_model(model, jnp.ones(2), data=1.5 * data).warnings[0]


@pytest.mark.parametrize(
    ("value", "fault"), [(0.5, "holds 0.5"), (2, "outside"), (np.nan, "holds nan")]
)
def test_bad_data_are_named_and_have_no_density(value, fault):
    model, data = jaxdice.iid(COINS, 4), np.array([0, 1, value, 1])
    (warning,) = jaxdice.check_model(model, 0.0, data=data).warnings
    assert "Observation 2" in warning and fault in warning
    assert np.isnan(model.log_density(0.0, data))


COINS = custom_model(linear, base=lambda t: jaxdice.bernoulli(0.0))


def test_a_fit_names_bad_data():
    with pytest.raises(jaxdice.InputError, match=r"Observation 2 of the data holds 0\.5"):
        jaxdice.fit(jaxdice.iid(COINS, 4), [0, 1, 0.5, 1], initial_theta=0.0)


@slow
def test_a_mode_of_one_observation_in_250_is_found():
    one = custom_model(
        lambda p, x: jnp.logaddexp(-(x**2) / 2, p - (x - 15) ** 2 / 2), base=normal(0, 1.3)
    )
    lifts = np.where(np.arange(250) == 77, 1.0, -50.0)
    report = jaxdice.check_model(jaxdice.regression(one, jnp.add, lifts), 0.0)
    assert "misses a mode" in report.warnings[0] and "observation 77" in report.warnings[0]


def test_a_kernel_that_needs_its_momentum_is_refused_with_the_reason():
    kernel = jaxdice.from_blackjax(lambda f: blackjax.ghmc(f, 0.1, jnp.ones(2), 0.5, 0.1))
    with pytest.raises(jaxdice.InputError, match="momentum"):
        kernel(jax.random.key(0), jnp.zeros(2), lambda x: -x @ x)
