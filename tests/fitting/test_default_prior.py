"""The default prior gives the same effects and evidence, whatever a covariate's unit or origin."""

import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, log_softmax

import jaxdice
from jaxdice.fitting.problem import make_problem
from jaxdice.fitting.standard import standardised
from tests.support import assert_matches

slow = pytest.mark.slow
NODES = 9
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, NODES))
GAPS = np.abs(RNG.normal(size=(NODES, NODES)))
GAPS += GAPS.T
TIMES = np.array([0.0, 1.0, 2.0, 4.0, 5.0])
WAVES = [np.triu(RNG.random((NODES, NODES)) < 0.4, 1) for _ in TIMES]
FORMULAS = [
    "edges + nodecov('x') + absdiff('y') + edgecov('gap') + kstar(2)",
    "nodefactor('g', levels=TRUE) + nodecov('x')/7",
    "edges + nodecov('x') * nodematch('g')",
    "edges + nodecov('x') * nodecov('y') + offset(absdiff('x'))",
    "edges + nodecov(~x^2) + nodecov('x')",
    "edges + nodecov(~x * (g == 'b')) + nodecov('x') + nodefactor('g')",
    "edges + nodecov('x') + gwesp(0.5)",
    "F(~edges + nodecov('x'), ~nodematch('g'))",
]
OF_PANELS = [
    "Form(~edges + nodecov('x'), ~t) + Persist(~edges + edgecov('gap'))",
    "Form(~edges, ~t + I(t^2)) + Diss(~edges + triangle, ~t)",
    "edges + triangle + N(~edges + triangle, ~0 + t) + memory",
    "edges + timecov + edgecov('gap') + timecov('gap')",
]


def network_of(formula, unit=1.0, origin=0.0):
    """Every covariate is moved by `origin` of its sds, and then multiplied by `unit`."""
    graphs = [nx.Graph(wave) for wave in WAVES]
    x, y, gap, times = (unit * (values + origin) for values in (X, Y, GAPS, TIMES))
    for graph, time in zip(graphs, times, strict=True):
        graph.graph["t"] = time
    options = {
        "attributes": {"x": x, "y": y, "g": np.resize(["a", "b"], NODES)},
        "tie_covariates": {"gap": gap},
    }
    networks = [jaxdice.as_network(graph, **options) for graph in graphs]
    return networks if formula in OF_PANELS else networks[0]


def problem_of(formula, unit=1.0, origin=0.0):
    data = network_of(formula, unit, origin)
    offset = [0.3 / unit] if "offset" in formula else None
    return make_problem(
        jaxdice.ergm(data, formula, panel=isinstance(data, list), offset=offset), data
    )


@pytest.mark.parametrize("formula", [*FORMULAS, *OF_PANELS])
@settings(max_examples=3)
@given(st.floats(-6, 6), st.floats(-3000, 3000))
def test_the_standardised_model_has_no_unit_and_no_origin(formula, log_unit, origin):
    """With the same independent prior on each, the effects and the evidence are then the same."""
    plain, moved = (problem_of(formula, *x).given_model for x in ((), (10**log_unit, origin)))
    first, second = (x.standardised(None).statistics_measure() for x in (plain, moved))
    state = np.asarray(plain.start_state())
    others = (plain.summary.constrained(x) for x in (0 * state, 1 - np.eye(len(state), dtype=int)))
    for other in others:
        np.testing.assert_allclose(
            second(state) - second(other), first(state) - first(other), rtol=1e-4, atol=1e-3
        )


@pytest.mark.parametrize("formula", [*FORMULAS, *OF_PANELS])
def test_the_standardised_model_is_the_same_model(formula):
    model = problem_of(formula, 3.0, 2.0).given_model
    matrix, state = model.standardisation(None), np.asarray(model.start_state())
    phi = np.abs(np.random.default_rng(1).normal(size=len(matrix)))
    given_, standard = (
        own.summary.naturals.at(theta) @ own.summary.raw(state)
        for own, theta in ((model, matrix @ phi), (model.standardised(None), phi))
    )
    assert standard == pytest.approx(given_, rel=1e-4)


def test_a_covariate_is_scaled_over_the_free_dyads_and_centred_only_beside_an_intercept():
    network = jaxdice.as_network(WAVES[0] | WAVES[0].T, attributes={"x": X}, fixed=[(0, 1), (2, 5)])
    free = np.triu(network.free_dyads(), 1)
    values = np.add.outer(X, X)[free]
    matrices = [
        jaxdice.ergm(network, f"{first} + nodecov('x')").standardisation(None)
        for first in ("edges", "triangle")
    ]
    for matrix, mean in zip(matrices, (values.mean(), 0), strict=True):
        np.testing.assert_allclose(matrix, [[1, -mean / values.std()], [0, 1 / values.std()]])


def test_counts_and_indicators_stay_as_they_are():
    formula = "Form(~edges + nodematch('g') + nodefactor('g'), ~factor(t)) + memory + kstar(2)/16"
    data = network_of(OF_PANELS[0])
    assert make_problem(jaxdice.ergm(data, formula, panel=True), data).details == {
        "prior": "normal(0, 10)"
    }


def test_a_directed_dyadcov_has_no_unit():
    def matrix(unit):
        network = jaxdice.as_network(WAVES[0], directed=True, tie_covariates={"gap": unit * GAPS})
        return jaxdice.ergm(network, "edges + dyadcov('gap')").standardisation(None)

    np.testing.assert_allclose(matrix(1000)[1:] * 1000, matrix(1)[1:], rtol=1e-5)


@settings(max_examples=5)
@given(st.floats(-6, 6), st.floats(-1e6, 1e6))
def test_a_lattices_covariates_and_a_graphs_weights_have_no_unit_and_no_origin(log_unit, origin):
    weights = (WAVES[0] | WAVES[0].T) * GAPS * 10**log_unit
    model = jaxdice.ising_graph(weights, covariates={"x": (X + origin) * 10**log_unit})
    structure = model.standardised(None).structure
    # Flipping a spin changes its statistic by twice the covariate.
    np.testing.assert_allclose(2 * structure.design[:, 1], stats.zscore(X), atol=1e-5)
    assert np.mean(structure.strengths**2) == pytest.approx(1, rel=1e-5)


def test_the_samplers_take_the_same_default():
    problem = problem_of(FORMULAS[0], 100.0, 3.0)
    given_, matrix = (problem.given_model, problem.given_data), standardised(problem).to_given
    phi = np.linspace(-9, 9, 5)
    wanted = stats.norm.logpdf(phi, 0, 10).sum() - np.linalg.slogdet(matrix)[1]
    others = (jaxdice.unbiased_posterior(*given_), jaxdice.exchange(*given_, step_size=0.1))
    for own in (problem, *others):
        assert own.prior(matrix @ phi) == pytest.approx(wanted, rel=1e-5)


def born_in(origin):
    rng = np.random.default_rng(1)
    years = rng.integers(0, 8, 40)
    ties = np.triu(rng.random((40, 40)) < expit(-1.2 - 0.15 * np.add.outer(years, years)), 1)
    network = jaxdice.as_network(ties | ties.T, attributes={"born": years + origin})
    pairs = np.triu_indices(40, 1)
    return network, np.add.outer(years, years)[pairs] + 2.0 * origin, ties[pairs]


def exact_logistic(values, ties, log_prior):
    """In the user's units. `log_prior` is of the centred intercept and the slope."""
    rows = np.column_stack([np.ones(len(values)), values - values.mean()])

    def log_joint(thetas):
        logits = thetas @ rows.T
        return logits @ ties - np.logaddexp(0, logits).sum(axis=1) + log_prior(*thetas.T)

    exact = jaxdice.quadrature(log_joint, [-5, -1], [0, 1])
    return exact.mean[1], exact.sd[1], exact.log_evidence


@pytest.mark.parametrize(
    ("origin", "sd"), [(1.7e9, None), pytest.param(2000, 1000, marks=slow), (2000, 10)]
)
def test_a_fit_in_float32_with_a_far_origin(origin, sd):
    network, values, ties = born_in(origin)

    def log_prior(centred, slope):
        if sd is None:
            return stats.norm.logpdf([centred, slope], 0, [[10], [10 / values.std()]]).sum(axis=0)
        return stats.norm.logpdf([centred - slope * values.mean(), slope], 0, sd).sum(axis=0)

    mean, spread, log_evidence = exact_logistic(values, ties, log_prior)
    prior = sd and jaxdice.normal(0, sd)
    posterior = jaxdice.fit_ergm(network, "edges + nodecov('born')", prior=prior, ess=1000)
    assert posterior.trustworthy and posterior.ess.min() >= 1000
    assert abs(posterior.mean[1] - mean) < 4 * posterior.mcse[1]
    assert abs(posterior.sd[1] - spread) < 4 * posterior.sd_mcse[1]
    evidence = posterior.log_evidence
    assert abs(evidence["estimate"] - log_evidence) < 4 * evidence["se"]
    typical = posterior.mean @ [1, values.mean()]
    assert expit(typical) == pytest.approx(ties.mean(), abs=0.02)


@slow
@pytest.mark.parametrize("estimate", [jaxdice.maximum_likelihood, jaxdice.maximum_a_posteriori])
def test_a_point_estimate_in_calendar_years(estimate):
    networks = (born_in(origin)[0] for origin in (0, 2000))
    first, second = (estimate(jaxdice.ergm(x, "edges + nodecov('born')"), x) for x in networks)
    assert second.converged and first.theta[1] < -3 * first.se[1]
    np.testing.assert_allclose([second.theta[1], second.se[1]], [first.theta[1], first.se[1]], 1e-3)
    np.testing.assert_allclose(second.theta[0], first.theta[0] - 4000 * first.theta[1], 1e-3)


@slow
def test_the_exact_posterior_of_a_config_follows_the_ridge(tmp_path):
    rng = np.random.default_rng(0)
    cells = itertools.product(range(2), range(10))
    rows = [f"{i},{j},{int(rng.random() < j / 10)},{2000 + j}" for i, j in cells]
    (tmp_path / "cells.csv").write_text("\n".join(["row,col,y,year", *rows]))
    model = 'kind = "ising"\ndata = "cells.csv"\ncovariates = ["year"]'
    (tmp_path / "fit.toml").write_text(f"[model]\n{model}\n[exact]\npoints = 24")
    summary = jaxdice.run_config(tmp_path / "fit.toml", out=tmp_path / "out")
    exact = summary["details"]["exact"]
    assert_matches(jaxdice.load_posterior(tmp_path / "out"), exact)
    for axis, marginal in zip(exact["axes"], exact["marginals"], strict=True):
        assert np.trapezoid(marginal, axis) == pytest.approx(1, abs=0.02)


def line_through(doses):
    one = jaxdice.custom_model(
        lambda t, x: t * x - x**2 / 2,
        base=jaxdice.normal(0, 3.0),
        log_z=lambda t: t**2 / 2 + np.log(2 * np.pi) / 2,
    )

    def link(theta, row):
        return theta["b"] * row["dose"] + theta["a"] + theta["c"] * row["is_old"]

    return jaxdice.regression(one, link, {"dose": doses, "is_old": 1.0 * (Y > 0)})


def test_a_regression_is_standardised_as_its_link_shows_it():
    start = dict.fromkeys("abc", 0.0)
    wanted = np.eye(3)
    wanted[:2, 1] = np.array([-(X.mean() + 5), 1 / 1000]) / X.std()
    np.testing.assert_allclose(
        line_through(1000 * (X + 5)).standardisation(start), wanted, atol=1e-5
    )


PREDICTORS = {
    "line": lambda t, x, g: t[0] + t[1] * x + t[2] * g,
    "interaction": lambda t, x, g: t[0] + t[1] * x + t[2] * g + t[3] * x * g,
    "a line for each group": lambda t, x, g: t[g] + t[2 + g] * x,
    "a loop": lambda t, x, g: jnp.polyval(t[:2], x) + t[2] * g,
}


def matrix_of(link, x):
    one = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 3.0))
    rows = (x, 1 * (Y > 0), 1e5 * GAPS[0])
    return jaxdice.regression(one, lambda t, row: link(t, *row), rows).standardisation(np.zeros(4))


@pytest.mark.parametrize("predictor", PREDICTORS.values(), ids=PREDICTORS)
def test_a_regressions_prior_on_its_predictor_has_no_unit_origin_or_exposure(predictor):
    def covariance(link, x):
        design = jax.jacfwd(jax.vmap(predictor, (None, 0, 0)))(np.zeros(4), x, 1 * (Y > 0))
        root = np.array(design, float) @ matrix_of(link, x)
        return root @ root.T

    @jax.jit
    def rate(t, x, g, exposure):
        return exposure * jnp.exp(predictor(t, x, g))

    years = np.arange(NODES, dtype=float)
    plain = covariance(lambda t, x, g, _: predictor(t, x, g), years)
    np.testing.assert_allclose(covariance(rate, 12 * (years + 2000)), plain, atol=1e-5)


def test_what_a_link_makes_of_an_indicator_or_a_log_scale_is_no_covariate():
    assert matrix_of(lambda t, x, g, e: jax.nn.sigmoid(t[0] + t[1] * g) * e, X) is None
    assert matrix_of(lambda t, x, g, e: jnp.exp(t[0]) * x, X) is None


@slow
def test_a_regression_on_calendar_years():
    years, data = 2000.0 + np.arange(NODES), 0.5 * np.arange(NODES) + X - 2
    posterior = jaxdice.fit(line_through(years), data, initial_theta=dict.fromkeys("abc", 0.0))
    rows = np.column_stack([np.ones(NODES), stats.zscore(years), Y > 0])
    covariance = np.linalg.inv(rows.T @ rows + np.eye(3) / 100)
    matrix = np.array([[1, -years.mean() / years.std(), 0], [0, 1 / years.std(), 0], [0, 0, 1]])
    exact = {
        "mean": matrix @ covariance @ rows.T @ data,
        "sd": np.sqrt(np.diag(matrix @ covariance @ matrix.T)),
        "log_evidence": stats.multivariate_normal(cov=np.eye(NODES) + 100 * rows @ rows.T).logpdf(
            data
        ),
    }
    assert_matches(posterior, exact)


@settings(max_examples=25)
@given(
    st.sampled_from([(1, 1), (1, 4), (2, 2), (4, 4), (6, 6)]),
    st.floats(0.2, 1) | st.floats(-1, -0.2),
    st.floats(0.25, 0.75),
    st.integers(150, 2000),
)
def test_the_item_prior_moves_a_clear_coupling_by_under_half_its_error(
    tops, strength, middle, size
):
    """At the expected table of a model with this strength, up to a correlation of about 0.8."""
    states = np.array(list(itertools.product(*(range(top + 1) for top in tops))))
    model = jaxdice.ising_network(np.repeat(states, 2, axis=0), ordinal=True)
    rows = np.asarray(model.layout.statistics(states), float)
    z = (states - middle * np.array(tops)) / np.sqrt(tops)
    logits = 6 * strength * z.prod(axis=1) - 3.5 * (z**2).sum(axis=1)
    counts = size * np.exp(log_softmax(logits)) + 0.5
    scales = model.default_prior().scale

    def peak(weight):
        def loss(theta):
            chances = log_softmax(rows @ theta)
            height = chances @ counts + weight * stats.logistic.logpdf(theta, 0, scales).sum()
            slope = (counts - counts.sum() * np.exp(chances)) @ rows
            return -height, weight * np.tanh(theta / scales / 2) / scales - slope

        return optimize.minimize(loss, np.zeros(len(scales)), jac=True).x

    flat, shrunk = peak(0), peak(1)
    information = counts.sum() * np.cov(rows.T, aweights=np.exp(log_softmax(rows @ flat)), ddof=0)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert np.all(np.abs(shrunk - flat) < errors / 2)


@slow
@pytest.mark.parametrize("counts", [[170, 10, 8, 12], [176, 6, 6, 12], [450, 10, 10, 30]])
def test_a_strong_pair_keeps_its_log_odds_ratio(counts):
    table = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, axis=0)
    posterior = jaxdice.fit_ising_network(table, ess=2000)
    error = np.sqrt(np.reciprocal(counts, dtype=float).sum())
    assert abs(posterior.mean[2] - np.log(counts) @ [1, -1, -1, 1]) < error / 2
    assert "prior: logistic(0, [6, 6, 3])" in repr(posterior) and not posterior.warnings
