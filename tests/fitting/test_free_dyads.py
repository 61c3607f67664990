"""Missing ties, fixed dyads, two modes and offsets, against enumeration."""

import functools
import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import jaxdice
from tests.support import assert_matches

OPTIMISED = True
TIES = nx.to_numpy_array(nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5)]))
PAIRS = [(0, 3), (1, 3), (3, 5), (0, 5)]
EVENTS = np.array([[1, 1, 0, 0], [1, 1, 1, 0], [0, 0, 0, 1]])
MISSING, FIXED = (
    jaxdice.as_network(TIES, missing=PAIRS),
    jaxdice.as_network(TIES, fixed=[*PAIRS, (0, 1)]),
)
TWO_MODE, PRIOR = jaxdice.as_network(EVENTS), jaxdice.normal(0.0, 0.5)


def triangles(y):
    return np.einsum("gij,gjk,gki->g", y, y, y) / 6


def four_cycles(y):
    shared = (y @ y)[:, *np.triu_indices(3, 1)]
    return (shared * (shared - 1) / 2).sum(axis=1)


CASES = {
    "missing": (MISSING, "edges + triangle", triangles),
    "fixed": (FIXED, "edges + triangle", triangles),
    "two-mode": (TWO_MODE, "edges + cycle(4)", four_cycles),
}


def networks(network, free):
    tails, heads = np.nonzero(np.triu(free, 1))
    graphs = np.tile(network.adjacency.astype(float), (2 ** len(tails), 1, 1))
    ties = np.array(list(itertools.product((0, 1), repeat=len(tails))))
    graphs[:, tails, heads] = graphs[:, heads, tails] = ties
    return graphs


@functools.cache
def enumerated(name):
    """The log-likelihood, and each missing tie's probability, as functions of thetas."""
    network, _, second = CASES[name]
    free, everything = network.free_dyads(), np.ones_like(network.adjacency)
    whole = networks(network, everything if free is None else free)
    part = networks(network, ~everything if network.missing is None else network.missing)
    of_whole, of_part = (np.column_stack([y.sum((1, 2)) / 2, second(y)]) for y in (whole, part))
    of_whole, counts = np.unique(of_whole, axis=0, return_counts=True)

    def log_likelihood(thetas):
        return logsumexp(thetas @ of_part.T, 1) - logsumexp(thetas @ of_whole.T, 1, counts)

    return log_likelihood, lambda thetas: np.tensordot(softmax(thetas @ of_part.T, 1), part, 1)


def exact(log_likelihood, size):
    return jaxdice.quadrature(
        lambda t: log_likelihood(t) + stats.norm.logpdf(t, 0, 0.5).sum(axis=1),
        [-7] * size,
        [7] * size,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "route"),
    [*itertools.product(CASES, ["auto", "scored"]), ("missing", "bridged"), ("two-mode", "fresh")],
)
def test_posterior_and_evidence_match_enumeration(name, route):
    (network, formula, _), (log_likelihood, chances) = CASES[name], enumerated(name)
    ess = 2000 if route == "bridged" else 4000
    posterior = jaxdice.fit_ergm(network, formula, prior=PRIOR, route=route, ess=ess)
    assert_matches(posterior, exact(log_likelihood, 2))
    thetas = np.random.default_rng(0).normal(0, 0.5, (20_000, 2))
    wanted = np.tensordot(softmax(log_likelihood(thetas)), chances(thetas), 1)
    ties = posterior.details.get("missing_ties", [])
    assert len(ties) == len(PAIRS) * (name == "missing")
    for tie in ties:
        assert abs(tie["probability"] - wanted[int(tie["from"]), int(tie["to"])]) < 4 * tie["mcse"]


@pytest.mark.slow
def test_maximum_likelihood_with_missing_ties():
    best = jaxdice.maximum_likelihood(jaxdice.ergm(MISSING, "edges + triangle"), MISSING)
    wanted = optimize.minimize(lambda t: -enumerated("missing")[0](t[None])[0], [0, 0]).x
    assert np.all(np.abs(best.theta - wanted) < 0.2 * best.se)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["auto", "scored"])
def test_an_offset_is_a_known_coefficient(route):
    options = {"offset": [0.5], "prior": PRIOR, "route": route}
    posterior = jaxdice.fit_ergm(FIXED, "edges + offset(triangle)", **options)
    log_likelihood = enumerated("fixed")[0]
    assert_matches(posterior, exact(lambda t: log_likelihood(np.insert(t, 1, 0.5, axis=1)), 1))


def test_independent_dyads_that_are_missing_or_forbidden_do_not_count(cli, tmp_path):
    (tmp_path / "ties.csv").write_text("from,to\na,b\nb,c\nc,d\n")
    (tmp_path / "nodes.csv").write_text("id,far\na,0\nb,0\nc,0\nd,0\ne,0\nf,1\n")
    (tmp_path / "missing.csv").write_text("from,to\na,c\ne,d\n")
    files = [
        word for name in ("nodes", "missing") for word in (f"--{name}", tmp_path / f"{name}.csv")
    ]
    command = ["fit", "ergm", tmp_path / "ties.csv", *files, "--prior", "normal(0, 0.5)"]
    command += ["--formula", "edges + offset(nodecov('far'))", "--offset", "-Inf"]
    code, output = cli(*command, "--out", tmp_path / "out")
    assert code == 0 and "2 dyads missing" in output
    posterior = jaxdice.load_posterior(tmp_path / "out")
    assert_matches(posterior, exact(lambda t: 3 * t[:, 0] - 8 * np.logaddexp(0, t[:, 0]), 1))
    wanted = posterior.expectation(lambda theta: 1 / (1 + np.exp(-theta[0])))
    for tie in posterior.details["missing_ties"]:
        assert abs(tie["probability"] - wanted) < 4 * tie["mcse"]
    assert (tmp_path / "out" / "missing_ties.csv").read_text().count("\n") == 3
    assert "finished" in cli("run", tmp_path / "out" / "config.toml", "--out", tmp_path / "out")[1]


def test_nothing_takes_a_missing_tie_for_an_absent_one():
    model = jaxdice.ergm(MISSING, "edges")
    with pytest.raises(jaxdice.InputError, match="missing ties"):
        jaxdice.unbiased_posterior(model, MISSING)
    with pytest.raises(jaxdice.InputError, match="missing ties"):
        jaxdice.approximate_exchange(model, MISSING, step_size=0.1, sweeps=1)
    assert jaxdice.maximum_pseudo_likelihood(model, MISSING) == pytest.approx(np.log(6 / 5))


def test_data_must_keep_to_the_models_fixed_dyads():
    with pytest.raises(jaxdice.InputError, match="fixed"):
        jaxdice.ergm(FIXED, "edges").statistics(0 * TIES)
    with pytest.raises(jaxdice.InputError, match="model lacks"):
        jaxdice.ergm(TIES, "edges").statistics(FIXED)
    network = jaxdice.as_network(TIES, attributes={"far": [1, 0, 0, 0, 0, 0]})
    with pytest.raises(jaxdice.InputError, match="rules out the data"):
        jaxdice.ergm(network, "edges + offset(nodecov('far'))", offset=-np.inf)


def test_goodness_of_fit_counts_each_mode_apart():
    measures = jaxdice.ergm(TWO_MODE, "edges").fit_measures()
    found = {name: measure(TWO_MODE.adjacency).tolist() for name, measure in measures.items()}
    assert found["degree, first mode"] == [0, 1, 1, 1, 0]
    assert found["degree, second mode"] == [0, 2, 2, 0]
    assert found["shared partners of pairs, first mode"] == [2, 0, 1, 0]


def test_an_estimate_that_runs_to_infinity_has_not_converged(float64):
    network = jaxdice.as_network(TIES, attributes={"pair": [1, 0, 0, 0, 0, 1]})
    model = jaxdice.ergm(network, "edges + nodematch('pair', levels=2)")
    assert not jaxdice.maximum_likelihood(model, network).converged
