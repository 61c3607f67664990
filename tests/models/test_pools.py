"""Pools against exact Z, and the sums that give it."""

import functools
import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import logsumexp

import jaxdice
from jaxdice.core.execution.sharding import row_seeds
from jaxdice.fitting.problem import make_problem
from jaxdice.fitting.surrogate.pools import draw_surface, pooling_at
from jaxdice.models import pools
from jaxdice.models.ising import summation
from tests.support import z_score

OPTIMISED = True
ONE = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=lambda t: jaxdice.normal(0.0, 2.0))
DOSES = np.linspace(0.2, 1, 70)  # more than one block, and not a whole number of them
THETAS = np.array([[0.3], [0.45], [0.9]])  # the last is three sds from the anchor


def pooled_scores(model, anchors, log_z, thetas=THETAS, count=1):
    offsets = np.random.default_rng(0).normal(0, 0.3, (count, len(anchors)))  # wrong on purpose
    pooling = pools.Pooling(model, jaxdice.schedule(0), anchors, [offsets], 1, 1, jnp.squeeze)
    rows = (row_seeds(np.random.default_rng(0), 400), np.tile(thetas, (400, 1, 1)))
    log_weights = jax.jit(lambda *given: pools.pooled_log_weights(*given))(pooling, rows).sum(
        axis=1
    )
    return np.abs(z_score(np.exp(log_weights - log_z), 1))


def regression_scores(anchors):
    log_z = ((THETAS * DOSES) ** 2 / 2 + np.log(2 * np.pi) / 2).sum(axis=1)
    return pooled_scores(jaxdice.regression(ONE, jnp.multiply, DOSES), anchors, log_z, count=70)


@pytest.mark.parametrize("anchors", [1, pytest.param(16, marks=pytest.mark.slow)])
def test_a_product_of_pools_is_unbiased_near_the_anchor_and_far_from_it(anchors):
    assert regression_scores(0.3 + 0.05 * np.arange(anchors)[:, None]).max() < 4


@pytest.mark.slow
def test_pools_that_choose_states_without_regard_to_weight_fail_that_check(monkeypatch):
    monkeypatch.setattr(pools, "unit_uniform", lambda words: jnp.zeros(words.shape))
    assert regression_scores(np.array([[0.3]])).max() > 4


def brute_log_z(fields, upper, values):
    states = np.array(list(itertools.product(values, repeat=len(fields))), float)
    return logsumexp(states @ fields + ((states @ upper) * states).sum(axis=1))


@functools.partial(jax.jit, static_argnums=2)
def summed(fields, upper, values):
    return summation.summed_log_z(jnp.outer(fields, np.array(values)), upper, [values] * len(upper))


@given(st.sampled_from([1, 2, 7]), st.sampled_from([(0, 1), (-1, 1)]), st.integers(0, 999))
def test_the_sum_in_three_parts_is_the_plain_sum(size, values, seed):
    rng = np.random.default_rng(seed)
    given = (rng.normal(0, 2, size), np.triu(rng.normal(0, 2, (size, size)), 1), values)
    assert summed(*given) == pytest.approx(brute_log_z(*given), abs=1e-4)


def test_couplings_that_would_underflow_give_nan_and_never_a_wrong_sum():
    upper = np.array([[0, 200.0, -200], [0, 0, 200], [0, 0, 0]])
    assert np.isnan(summed(np.zeros(3), upper, (-1, 1)))


@pytest.mark.slow
def test_an_item_network_has_unbiased_pools():
    rng = np.random.default_rng(0)
    one = jaxdice.ising_network(rng.integers(0, 2, (30, 5))).inner
    theta, upper = rng.normal(0, 0.5, 15), np.zeros((5, 5))
    upper[np.triu_indices(5, 1)] = theta[5:]
    log_z = brute_log_z(theta[:5], upper, (0, 1))
    assert pooled_scores(jaxdice.iid(one, 3), theta[None] + 0.2, 3 * log_z, theta[None]).max() < 4


def test_few_states_are_summed_for_every_kind_of_model():
    theta, lattice = jnp.array([0.3, -0.4]), jaxdice.ising_lattice((3, 3), mask=np.eye(3))
    network = jaxdice.ergm(nx.path_graph(5), "edges + kstar(2)")
    for model in (lattice, network):
        log_z = jax.jit(jaxdice.iid(model, 4).summed_log_z(theta, 2**18))(theta)
        assert log_z == pytest.approx(4 * model.exact_log_z(theta), rel=1e-5)
    own = jaxdice.custom_model(lambda t, x: t @ x, base=jaxdice.categorical(np.zeros((2, 3))))
    wanted = logsumexp(np.outer(theta, range(3)), axis=1).sum()
    assert own.summed_log_z(theta, 2**18)(theta) == pytest.approx(wanted, rel=1e-5)
    assert own.summed_log_z(theta, 8) is None and ONE.summed_log_z(0.0, 2**18) is None


def test_weights_of_bonds_scale_their_couplings_and_stored_zeros_are_no_bonds():
    upper, theta = np.array([[0, -1, 2.5], [0, 0, 0], [0, 0, 0]]), jnp.array([0.2, 0.3])
    stored = sparse.coo_array(((upper + upper.T).ravel(), np.indices((3, 3)).reshape(2, -1)))
    for graph in (upper + upper.T, stored, nx.from_numpy_array(upper)):
        model = jaxdice.ising_graph(graph)
        assert model.bonds.tolist() == [[0, 1], [0, 2]] and "weights" in model.cautions()[0]
    assert model.statistics(jnp.array([1, -1, 1])).tolist() == [1, 3.5]
    log_z, keys = (
        brute_log_z(np.full(3, 0.2), 0.3 * upper, (-1, 1)),
        jax.random.split(jax.random.key(0), 999),
    )
    log_weights = jax.jit(jax.vmap(model.sampler(1), (0, None)))(keys, theta)
    assert abs(z_score(np.exp(log_weights - log_z), 1)) < 4


@pytest.mark.slow
def test_a_surrogate_that_keeps_states_equals_one_that_keeps_their_statistics(monkeypatch):
    answers = np.random.default_rng(0).integers(0, 2, (50, 4))
    problem = make_problem(jaxdice.ising_network(answers), answers)

    def derivatives(most_statistics):
        monkeypatch.setattr(pools, "_MOST_STATISTICS", most_statistics)
        jax.clear_caches()
        pooling = pooling_at(problem, problem.start)
        surface = draw_surface(problem, pooling, np.random.default_rng(0))
        return surface.log_z.pools[0][1].shape[-1], np.vstack(surface.derivatives(problem.start))

    (states, found), (statistics, wanted) = derivatives(0), derivatives(99)
    assert (states, statistics) == (4, 10)
    np.testing.assert_allclose(found, wanted, atol=1e-3)
