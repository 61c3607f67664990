"""What follows a fit is the same whether years count from zero or are calendar years."""

import numpy as np
import pytest
from scipy.special import expit

import jaxdice
from jaxdice.results.forward.pointwise import pointwise_log_likelihood
from jaxdice.results.predictive.parameters import thetas_of
from tests.support import z_score

RNG = np.random.default_rng(0)
YEARS = RNG.integers(0, 8, 16)
SQUARES = (YEARS - 3.5) ** 2
CHANCES = expit(0.5 - 0.2 * np.add.outer(SQUARES, SQUARES))
UPPER = np.triu(RNG.random(CHANCES.shape) < CHANCES, 1)
PAIRS = np.triu_indices(len(YEARS), 1)
FORMULA = "edges + nodecov(~year) + nodecov(~year^2)"


def network_from(origin, **options):
    return jaxdice.as_network(UPPER | UPPER.T, attributes={"year": YEARS + origin}, **options)


def theta_from(origin):
    return [0.5 - 0.4 * (origin + 3.5) ** 2, 0.4 * (origin + 3.5), -0.2]


@pytest.mark.parametrize("missing", [None, np.triu(~UPPER, 13)], ids=["whole", "missing"])
def test_the_chances_of_ties(missing):
    network = network_from(20_000, missing=missing)
    model = jaxdice.ergm(network, FORMULA)
    found = jaxdice.tie_probabilities(model, network, theta_from(20_000), num_draws=2)
    np.testing.assert_allclose(found["probability"], CHANCES[PAIRS], atol=1e-5)


@pytest.mark.parametrize("extra", [[], pytest.param([0.0], marks=pytest.mark.slow)])
def test_simulated_networks(extra):
    model = jaxdice.ergm(network_from(20_000), FORMULA + " + triangle" * len(extra))
    drawn = jaxdice.simulate(model, theta_from(20_000) + extra, output="statistics")
    assert abs(z_score(drawn["edges"].to_numpy(), CHANCES[PAIRS].sum())) < 4


def test_the_log_likelihood_of_each_network():
    networks = [network_from(20_000)] * 2
    model = jaxdice.ergm(networks, FORMULA)
    found = pointwise_log_likelihood(
        model, networks, thetas_of(model, theta_from(20_000), 2, 0), RNG, 10
    )
    exact = np.log(np.where(UPPER, CHANCES, 1 - CHANCES)[PAIRS]).sum()
    np.testing.assert_allclose(found.values, exact, atol=1e-3)


@pytest.mark.slow
def test_the_chances_under_a_point_estimate():
    def chances(origin):
        network = network_from(origin)
        model = jaxdice.ergm(network, FORMULA)
        optimum = jaxdice.maximum_likelihood(model, network)
        return jaxdice.tie_probabilities(model, network, optimum, num_draws=10_000)["probability"]

    # No chance has an sd above 0.1, so each mean has an error below 0.001.
    np.testing.assert_allclose(chances(2000), chances(0), atol=0.006)
