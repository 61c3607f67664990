"""Spins that were not observed are summed over."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxdice
from jaxdice.models.ising import unobserved
from jaxdice.results.posterior.quadrature import quadrature
from tests.support import assert_matches, z_score

NAN = np.nan
SPINS = np.array([[1, NAN, NAN, -1], [1, -1, NAN, -1], [NAN, 1, -1, NAN], [1, 1, -1, 1]])
THETA = np.array([0.2, -0.3, 0.45], np.float32)


def statistics_of_completions(model, spins):
    gaps = np.isnan(spins) & (np.asarray(model.structure.design)[:, 0] != 0).reshape(spins.shape)
    states = np.tile(np.nan_to_num(spins).ravel(), (2 ** gaps.sum(), 1))
    states[:, gaps.ravel()] = list(itertools.product((-1, 1), repeat=gaps.sum()))
    strengths = 1 if model.structure.strengths is None else np.asarray(model.structure.strengths)
    agreements = states[:, np.asarray(model.bonds)].prod(axis=2) * strengths
    return np.column_stack([states @ np.asarray(model.structure.design), agreements.sum(axis=1)])


def lattice():
    mask = np.arange(16).reshape(4, 4) == 11
    height = np.random.default_rng(0).normal(size=(4, 4))
    return jaxdice.ising_lattice((4, 4), mask=mask, covariates={"height": height}), SPINS


def weighted_graph():
    graph = nx.gnm_random_graph(16, 40, seed=1)
    nx.set_edge_attributes(
        graph, {tie: 0.3 + k % 3 / 2 for k, tie in enumerate(graph.edges)}, "weight"
    )
    return jaxdice.ising_graph(graph, covariates={"x": np.linspace(-1, 2, 16)}), SPINS.ravel()


@pytest.mark.parametrize("case", [lattice, weighted_graph])
def test_the_sum_and_its_estimates_match_enumeration(case, monkeypatch):
    model, spins = case()
    exact = logsumexp(statistics_of_completions(model, spins) @ THETA)
    np.testing.assert_allclose(jax.jit(model.missing_part(spins).log_z)(THETA), exact, rtol=1e-5)

    monkeypatch.setattr(unobserved, "MOST_SUMMED_SITES", 0)
    source = model.missing_part(spins).model.sampler(1, chains=1)
    keys = jax.random.split(jax.random.key(0), 4000)
    log_weights = jax.jit(jax.vmap(source, (0, None)))(keys, THETA)
    assert abs(z_score(np.exp(np.ravel(log_weights) - exact), 1)) < 4


def test_gaps_that_may_be_outside_the_map_are_asked_about():
    corner = np.ones((6, 6))
    corner[:3, :3] = NAN
    with pytest.raises(jaxdice.InputError, match=r'solid regions.*"outside".*"missing"'):
        jaxdice.fit_ising(corner)
    with pytest.raises(jaxdice.InputError, match="lack covariates too"):
        jaxdice.fit_ising(SPINS, covariates={"height": SPINS})
    gaps = np.isnan(corner)
    assert np.array_equal(unobserved.outside_cells(gaps, "outside", [])[0], gaps)
    assert not unobserved.outside_cells(gaps, "missing", [])[0].any()
    with pytest.raises(jaxdice.InputError, match="which sum over it"):
        jaxdice.ising_lattice((4, 4)).as_state(SPINS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "most_summed", "taken"), [("auto", 16, "known Z"), ("scored", 0, "scored")]
)
def test_a_lattice_with_gaps_gets_its_exact_posterior(route, most_summed, taken, monkeypatch):
    monkeypatch.setattr(unobserved, "MOST_SUMMED_SITES", most_summed)
    posterior = jaxdice.fit_ising(SPINS, prior=jaxdice.uniform(-0.5, 0.5), route=route)
    model = jaxdice.ising_lattice((4, 4))
    seen, every = (
        np.unique(statistics_of_completions(model, spins), axis=0, return_counts=True)
        for spins in (SPINS, NAN * SPINS)
    )

    def log_joint(thetas):  # the prior's density is 1
        above, below = (logsumexp(thetas @ x.T, b=counts, axis=1) for x, counts in (seen, every))
        return above - below

    assert taken in posterior.details["route"]
    assert_matches(posterior, quadrature(log_joint, [-0.5, -0.5], [0.5, 0.5]))
    assert "5 cells have no spin" in posterior.warnings[-1]
