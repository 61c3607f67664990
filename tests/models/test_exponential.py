"""`exponential_family`, against the enumeration of a ring of ten binary units."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import jaxdice
from tests.support import assert_matches, z_score

KEY = jax.random.key(0)
PRIOR = jaxdice.normal(0.0, 1.0)
LOGITS = np.linspace(-1.0, 0.5, 10)
BASE = jaxdice.bernoulli(LOGITS)
DATA = np.array([1, 1, 0, 0, 0, 1, 1, 1, 0, 1])
STATES = np.array(list(itertools.product((0, 1), repeat=10)))
LOG_BASE = STATES @ LOGITS - np.logaddexp(0, LOGITS).sum()
THETA = {"ones": -0.5, "pairs": 0.8}


def statistics(x):
    return {"ones": x.sum(), "pairs": (x * jnp.roll(x, 1)).sum()}


def changes(x):
    return {"ones": jnp.ones(x.shape), "pairs": jnp.roll(x, 1) + jnp.roll(x, -1)}


def sweep(key, natural, x, halves=((1, 0), (0, 1)), logits=LOGITS):
    for half, uniforms in zip(halves, jax.random.uniform(key, (len(halves), 10)), strict=True):
        log_odds = logits + natural["ones"] + natural["pairs"] * changes(x)["pairs"]
        x = jnp.where(np.tile(half, 5), uniforms < jax.nn.sigmoid(log_odds), x)
    return x


def curve(theta):
    return {"ones": theta[0], "pairs": theta[1] + 0.2 * theta[1] ** 3 - theta[0] / 2}


def family(**parts):
    return jaxdice.exponential_family(
        **{"statistics": statistics, "base": BASE, "sweep": sweep, "changes": changes} | parts
    )


def table(states):
    return np.stack([states.sum(axis=-1), (states * np.roll(states, 1, -1)).sum(axis=-1)], -1)


def exact_log_z(naturals):
    return logsumexp(naturals @ table(STATES).T + LOG_BASE, axis=-1)


def exact_posterior(natural):
    def log_joint(thetas):
        naturals = np.column_stack(list(natural(thetas.T).values())) if natural else thetas
        log_data = naturals @ table(DATA) + BASE.log_prob(DATA).sum()
        return PRIOR.log_prob(thetas).sum(axis=1) + log_data - exact_log_z(naturals)

    return jaxdice.quadrature(log_joint, [-5, -5], [5, 5], points=60)


@pytest.mark.parametrize("moves", [sweep, None, jaxdice.gibbs(2)], ids=["sweep", "none", "kernel"])
def test_weights_have_the_enumerated_mean_and_chains_the_enumerated_statistics(moves):
    model, naturals = family(sweep=moves), np.array(list(THETA.values()))
    keys = jax.random.split(KEY, 4000)
    log_weights = jax.jit(jax.vmap(model.sampler(3), (0, None)))(keys, THETA)
    assert abs(z_score(np.exp(log_weights), np.exp(exact_log_z(naturals)))) < 4
    thetas = jax.tree.map(lambda value: np.full(4000, value), THETA)
    states = jax.jit(model.simulate)(keys, thetas, np.tile(DATA, (4000, 1)), 20)
    means = softmax(table(STATES) @ naturals + LOG_BASE) @ table(STATES)
    assert np.abs(z_score(table(np.asarray(states)), means)).max() < 4


def test_the_pseudo_likelihood_has_the_bases_log_odds():
    rows = np.random.default_rng(0).integers(0, 2, (5, 10))

    def loss(theta):
        log_odds = LOGITS + theta[0] + theta[1] * (np.roll(rows, 1, 1) + np.roll(rows, -1, 1))
        return np.sum(np.logaddexp(0, log_odds) - rows * log_odds)

    found = jaxdice.maximum_pseudo_likelihood(jaxdice.iid(family(), 5), rows)
    np.testing.assert_allclose(found, minimize(loss, np.zeros(2)).x, atol=1e-4)
    for model, data, message in (
        (family(changes=lambda x: changes(x) | {"pairs": x}), DATA, "changes gives"),
        (family(), 2 * DATA, "only the base's values"),
        (family(natural=curve), DATA, "no pseudo-likelihood"),
    ):
        with pytest.raises(jaxdice.InputError, match=message):
            jaxdice.maximum_pseudo_likelihood(model, data)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"base": lambda theta: BASE}, "use custom_model"),
        ({"statistics": np.ones(2)}, r"statistics must be a function of \(state\)"),
        ({"statistics": lambda x: None}, "must return an array"),
        ({"sweep": lambda key, x: x}, r"function of \(key, natural, state\)"),
        ({"sweep": lambda key, natural, x: x[1:]}, "those of the state"),
        ({"changes": lambda x: jnp.ones((2, 10))}, r"changes\(state\) has the shapes"),
        ({"base": jaxdice.categorical(np.zeros((10, 3)))}, "two values"),
        ({"natural": lambda theta: jnp.ones(3)}, r"natural\(theta\) has the shapes"),
        ({"statistics": lambda x: [x.sum()], "sweep": None, "changes": None}, "theta has the"),
    ],
)
def test_bad_parts_are_named(parts, message):
    with pytest.raises(jaxdice.InputError, match=message):
        family(**parts).log_density(THETA, DATA)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moves", "outcome"),
    [
        (sweep, "passed"),
        (lambda key, natural, x: sweep(key, natural | {"ones": 0.0}, x), "failed"),
    ],
    ids=["sound", "a term left out"],
)
def test_a_wrong_sweep_is_found(moves, outcome):
    assert jaxdice.check_model(family(sweep=moves), THETA, data=DATA).checks["kernel"] == outcome


@pytest.mark.slow
def test_a_fit_finds_a_wrong_sweep_that_is_right_at_its_start():
    model = family(sweep=lambda key, natural, x: sweep(key, natural, x, halves=[(1, 1)]))
    posterior = jaxdice.fit(model, DATA, prior=PRIOR, route="fresh", ess=200)
    assert not posterior.trustworthy and "The sweep" in " ".join(posterior.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("natural", [None, curve], ids=["linear", "curved"])
def test_scored_fits_match_enumeration(natural, optimised):
    options = {"initial_theta": np.zeros(2)} if natural else {}
    model = family(natural=natural)
    posterior = jaxdice.fit(model, DATA, prior=PRIOR, route="scored", ess=2000, **options)
    assert model.is_linear() == (natural is None) and "scored" in posterior.details["route"]
    assert_matches(posterior, exact_posterior(natural))


@pytest.mark.slow
def test_edited_statistics_are_read_again(tmp_path):
    scale = np.ones(())
    model = jaxdice.exponential_family(
        lambda x: scale * x.sum(), base=jaxdice.bernoulli(LOGITS[:3])
    )
    fits = []
    for value in (1.0, -1.0):
        scale[...] = value
        fits.append(jaxdice.fit(model, DATA[:3], prior=PRIOR, out=tmp_path / str(value)))
    assert fits[0].mean[0] > 0.5 and abs(fits[0].mean[0] + fits[1].mean[0]) < 6 * fits[0].mcse[0]
    with pytest.raises(jaxdice.InputError, match="not the model that was fitted"):
        jaxdice.simulate(model, fits[0])
    with pytest.raises(jaxdice.JaxdiceError, match="changed"):
        jaxdice.fit(model, DATA[:3], prior=PRIOR, out=tmp_path / "1.0")
