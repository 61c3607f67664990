"""What a fit says of its prior, of estimates that are infinite, and of Bayes factors."""

import itertools

import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit, log_softmax

import jaxdice
from jaxdice.fitting.checks.identification import find_unbounded
from jaxdice.fitting.problem import Problem, make_problem
from jaxdice.results.draws.against_zero import bayes_factors
from jaxdice.results.draws.draws import Draws

slow = pytest.mark.slow
GROUP = np.repeat(["a", "b", "c"], 6)


def grouped(counts):
    ties = np.zeros((18, 18), int)
    for kind, count in counts.items():
        dyads = [d for d in itertools.combinations(range(18), 2) if "".join(GROUP[[*d]]) == kind]
        for i, j in dyads[::2][:count]:
            ties[i, j] = ties[j, i] = 1
    return jaxdice.as_network(ties, attributes={"group": GROUP})


NONE_WITHIN_C = grouped({"aa": 5, "bb": 5, "ab": 6, "ac": 6, "bc": 6})
NONE_OF_A = grouped({"bb": 5, "cc": 5, "bc": 6})


def test_a_covariate_in_small_units_is_overruled_only_by_a_prior_on_its_coefficient():
    rng = np.random.default_rng(0)
    share = rng.uniform(0, 0.02, 40)
    ties = np.triu(rng.random((40, 40)) < expit(-4 + 120 * (share[:, None] + share)), 1)
    given = (ties | ties.T, "edges + nodecov('share')")
    default = jaxdice.fit_ergm(*given, attributes={"share": share})
    assert "prior: normal(0, 10) on the standardised model" in repr(default)
    assert abs(default.mean[1] - 120) < 3 * default.sd[1] and not default.warnings
    users = jaxdice.fit_ergm(*given, attributes={"share": share}, prior=jaxdice.normal(0, 10))
    assert "prior: normal(0, 10)\n" in repr(users)
    assert "overrules the data: it pulls 'nodecov.share'" in repr(users)


def test_a_reference_level_with_no_ties_is_named():
    def warnings(network):
        model = jaxdice.ergm(network, "edges + nodefactor('group')")
        return find_unbounded(make_problem(model, network)).warnings

    assert "reference level 'a' of nodefactor.group" in warnings(NONE_OF_A)[0]
    assert not warnings(NONE_WITHIN_C)


@slow
def test_a_combination_that_the_data_cannot_see_is_named():
    one = jaxdice.custom_model(
        lambda t, x: (t[0] + t[1]) * x[0] + t[2] * x[1] - x @ x / 2,
        base=jaxdice.normal(np.zeros(2), 2.0),
        log_z=lambda t: ((t[0] + t[1]) ** 2 + t[2] ** 2) / 2 + np.log(2 * np.pi),
    )
    prior = jaxdice.normal(0.0, 2.0)
    posterior = jaxdice.fit(one, np.ones(2), prior=prior, initial_theta=np.zeros(3))
    assert "about 'theta[0]', 'theta[1]', or a combination" in posterior.warnings[0]


@pytest.mark.parametrize(
    ("prior", "is_proper"), [(lambda t: 0 * t, False), (dist.Cauchy().log_prob, True)]
)
def test_a_flat_function_gets_no_evidence(prior, is_proper):
    network = jaxdice.florentine_business()
    posterior = jaxdice.fit_ergm(network, "edges", prior=prior, ess=200)
    assert (posterior.log_evidence is not None) == is_proper


def test_an_infinite_estimate_is_named_and_the_others_keep_their_errors():
    model = jaxdice.ergm(NONE_WITHIN_C, "edges + nodematch('group', diff=TRUE)")
    with pytest.warns(UserWarning, match="'nodematch.group.c' is infinite"):
        best = jaxdice.maximum_likelihood(model, NONE_WITHIN_C)
    between = 1 / 18 + 1 / 90
    np.testing.assert_allclose(best.se[:3], np.sqrt(between + np.array([0, 0.3, 0.3])), rtol=1e-3)
    assert best.infinite == ("nodematch.group.c",) and best.theta[3] == -np.inf


@slow
@pytest.mark.parametrize(
    ("network", "formula", "infinite"),
    [
        (NONE_OF_A, "edges + nodefactor('group')", 3),
        (NONE_WITHIN_C, "edges + nodematch('group', diff=TRUE) + gwesp(0.3, fixed=TRUE)", 1),
    ],
)
def test_infinite_estimates_of_a_combination_and_beside_dependence(network, formula, infinite):
    with pytest.warns(UserWarning, match="is infinite"):
        best = jaxdice.maximum_likelihood(jaxdice.ergm(network, formula), network)
    assert len(best.infinite) == infinite and not best.converged
    assert np.all(best.se[np.isfinite(best.theta)] < 2)


@slow
def test_an_infinite_estimate_of_a_users_model():
    one = jaxdice.custom_model(lambda t, x: t @ x, base=jaxdice.bernoulli(np.zeros(2)))
    data = np.array([[1, 1], [0, 1], [1, 1], [0, 1]])
    with pytest.warns(UserWarning, match=r"'theta\[1\]' is infinite"):
        best = jaxdice.maximum_likelihood(jaxdice.iid(one, 4), data, initial_theta=np.zeros(2))
    assert best.se[0] == pytest.approx(1, rel=1e-3) and best.theta[1] == np.inf


@pytest.mark.parametrize(
    "prior",
    [stats.uniform(0, 2), stats.uniform(-0.1, 0.5), stats.halfnorm(), stats.laplace(0, 0.3)],
)
@pytest.mark.parametrize("estimate", [-0.2, 0.0, 0.4])
def test_a_bayes_factor_under_a_prior_with_an_edge_or_a_kink(prior, estimate):
    likelihood, values = stats.norm(estimate, 0.3), prior.rvs((1, 100_000, 1), random_state=0)
    draws = Draws(values, np.ones(values.shape[:2]), likelihood.logpdf(values[..., 0]))
    wanted = prior.expect(likelihood.pdf) / likelihood.pdf(0)
    assert bayes_factors(draws, prior.logpdf, [0]) == [(pytest.approx(wanted, rel=0.04), False)]
    assert bayes_factors(draws, stats.uniform(0.01, 9).logpdf, [0]) == [None]


@slow
def test_a_pair_under_a_one_sided_prior():
    table = np.repeat([[0, 0], [1, 0], [0, 1], [1, 1]], 50, axis=0)
    posterior = jaxdice.fit_ising_network(table, prior=jaxdice.uniform([-9, -9, 0], [5, 5, 2]))
    assert posterior.details["pairs"][0]["bayes_factor"] == pytest.approx(0.178, rel=0.1)


def two_items(counts):
    """From the counts of the answers 00, 01, 10 and 11."""
    return np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, axis=0)


def log_bayes_factor(counts):
    """Under the default prior, by quadrature with and without the coupling."""

    def log_joint(thetas):
        logits = thetas @ np.array([[0, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 1]])[: thetas.shape[1]]
        log_prior = stats.logistic.logpdf(thetas, 0, [6, 6, 3][: thetas.shape[1]]).sum(axis=1)
        return log_softmax(logits, axis=1) @ counts + log_prior

    full, null = (jaxdice.quadrature(log_joint, [-50] * k, [9] * k, points=90) for k in (3, 2))
    return full.log_evidence - null.log_evidence


@pytest.mark.filterwarnings("ignore:.*nobody gives one of the four")
@pytest.mark.parametrize(
    "counts",
    [
        [5150, 4850, 4850, 5150],
        pytest.param([170, 10, 8, 12], marks=slow),
        pytest.param([150, 30, 20, 0], marks=slow),
    ],
)
def test_a_bayes_factor_is_estimated_when_zero_is_far_out_or_a_cell_is_empty(counts):
    posterior = jaxdice.fit_ising_network(two_items(counts), ess=400)
    (pair,) = posterior.details["pairs"]
    error = pair["log_bayes_factor_mcse"]
    assert not pair["is_lower_bound"] and error < 0.1
    assert abs(np.log(pair["bayes_factor"]) - log_bayes_factor(counts)) < 4 * error
    lines = [x for x in posterior.plot().axes[0].lines if len(x.get_xdata()) == 2]
    assert [line.get_linestyle() for line in lines] == ["-"]


@slow
def test_a_far_bayes_factor_from_pools_has_an_honest_error(monkeypatch):
    counts = [120, 80, 70, 130]
    monkeypatch.setattr(Problem, "known_log_z", None)
    posterior = jaxdice.fit_ising_network(two_items(counts), ess=400, route="pooled")
    (pair,) = posterior.details["pairs"]
    error = pair["log_bayes_factor_mcse"]
    assert "pooled" in posterior.details["route"] and error < 0.4
    assert abs(np.log(pair["bayes_factor"]) - log_bayes_factor(counts)) < 4 * error


@slow
def test_a_far_bayes_factor_under_a_prior_that_ends_at_zero():
    counts = [60, 40, 35, 65]
    prior = jaxdice.uniform([-9, -9, 0], [5, 5, 3])
    (pair,) = jaxdice.fit_ising_network(two_items(counts), prior=prior, ess=400).details["pairs"]

    def log_likelihood(thetas):
        rows = np.array([[0, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 1]])[: thetas.shape[1]]
        return log_softmax(thetas @ rows, axis=1) @ counts

    full = jaxdice.quadrature(log_likelihood, prior.low, prior.high).log_evidence - np.log(3)
    null = jaxdice.quadrature(log_likelihood, prior.low[:2], prior.high[:2]).log_evidence
    assert abs(np.log(pair["bayes_factor"]) - (full - null)) < 4 * pair["log_bayes_factor_mcse"]


def test_fits_with_other_dyads_fixed_or_missing_are_of_other_data():
    graph = nx.path_graph(6)
    draws = np.random.default_rng(0).normal(size=(2, 400))
    posterior = jaxdice.summarise(draws[0], np.ones(400), log_weight=draws[1] / 9)

    def fitted(graph=graph, **options):
        network = jaxdice.as_network(graph, **options)
        data = network if network.missing is not None else graph
        return posterior.with_details(**make_problem(jaxdice.ergm(network, "edges"), data).record())

    choices = [{}, *({kind: [(0, end)]} for kind in ("fixed", "missing") for end in (2, 3))]
    for first, second in itertools.combinations([fitted(**x) for x in choices], 2):
        with pytest.raises(jaxdice.InputError, match="different data"):
            jaxdice.compare({"first": first, "second": second})
    backward = nx.path_graph([5, 4, 3, 2, 1, 0])
    for options in choices:
        assert jaxdice.compare({"first": fitted(**options), "second": fitted(backward, **options)})


def test_a_quantile_outside_0_to_1_is_an_error():
    with pytest.raises(jaxdice.InputError, match="from 0 to 1"):
        jaxdice.summarise(np.arange(9.0), np.ones(9)).quantile([2.5, 97.5])


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("edges + istar(2) + mutual", "Use gwidegree in place of istar2; or choose a prior"),
        ("edges + gwesp(2, fixed=TRUE)", "Give gwesp.OTP.fixed.2 a smaller decay"),
    ],
)
def test_advice_on_a_far_phase_fits_the_formula(formula, wanted):
    assert wanted in jaxdice.ergm(nx.cycle_graph(5, nx.DiGraph), formula).phase_advice()


def test_an_unknown_term_leads_only_to_terms_that_we_have():
    with pytest.raises(jaxdice.InputError, match="most like one that jaxdice lacks") as error:
        jaxdice.ergm(nx.path_graph(4), "edges + balancee")
    assert not {"balance,", "mutual,"} & set(str(error.value).split())


@pytest.mark.slow
def test_a_bayes_factor_beyond_float32_is_finite():
    table = np.repeat([[0, 0], [1, 1]], 100, axis=0)
    with pytest.warns(UserWarning, match="four pairs of answers"):
        (pair,) = jaxdice.fit_ising_network(table).details["pairs"]
    # By quadrature over the two thresholds and the coupling.
    assert abs(np.log(pair["bayes_factor"]) - 136.679) < 4 * pair["log_bayes_factor_mcse"]
