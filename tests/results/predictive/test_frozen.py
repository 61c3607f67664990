"""A statistic that never moves has not settled, unless it is only rare."""

import warnings

import numpy as np
import pytest

import jaxdice
from jaxdice.results.forward import chains

OPTIMISED = True
FORMULA = "edges + nodematch('g') + mutual"


@pytest.fixture(autouse=True)
def short_pilots(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_SWEEPS", 256)


@pytest.fixture(scope="module")
def everyone_names_three():
    ties = sum(np.roll(np.eye(12, dtype=int), step, 1) for step in (1, 3, 5))
    network = jaxdice.as_network(ties, directed=True, attributes={"g": np.arange(12) % 2})
    return jaxdice.ergm(network, FORMULA, constraints="bd(maxout=3)"), network


def doubts_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, num_draws=32, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("theta", "is_frozen"),
    [([20, 1.5, 0], True), ([-1, 1.5, -20], False), ([-20, 0, 0], False), ([-1, -20, 0], False)],
)
def test_frozen_statistics_are_told_from_rare_ones(everyone_names_three, theta, is_frozen):
    doubts = doubts_of(jaxdice.simulate, everyone_names_three[0], np.array(theta, float))
    assert ("had not settled" in doubts) == is_frozen


@pytest.mark.parametrize("details", [{}, {"autocorrelation_sweeps": 2.0}])
@pytest.mark.parametrize(("edges", "is_frozen"), [(20, True), (-1, False)])
def test_goodness_of_fit_checks_its_chains(everyone_names_three, details, edges, is_frozen):
    model, network = everyone_names_three
    thetas = np.random.default_rng(0).normal([edges, 1, 0], 0.1, (200, 3))
    posterior = jaxdice.summarise(thetas, np.ones(200), names=model.parameter_names())
    doubts = doubts_of(jaxdice.goodness_of_fit, model, network, posterior.with_details(**details))
    assert ("had not settled" in doubts) == is_frozen


@pytest.mark.parametrize("start", [None, 0.5])
def test_a_kernel_that_never_moves_has_not_settled(start):
    model = jaxdice.custom_model(
        lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(), kernel=lambda key, x, density: x
    )
    assert "had not settled" in doubts_of(jaxdice.simulate, model, 3.0, start=start)


@pytest.mark.slow
def test_nodes_that_should_fall_silent_and_cannot_are_reported():
    ties = (np.random.default_rng(1).random((24, 24)) < 0.5) * (1 - np.eye(24, dtype=int))
    model = jaxdice.ergm(jaxdice.as_network(ties, directed=True), "edges + odegree(0) + mutual")
    assert "single nodes" in doubts_of(jaxdice.simulate, model, [0.0, 14.0, 0.0])
    assert not doubts_of(jaxdice.simulate, model, [0.0, 2.0, 0.0])
