"""Goodness of fit, the chances of ties and the table, each against what can be worked by hand."""

import csv
import io

import networkx as nx
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxdice
from tests.fitting.test_designs import DESIGNS, graph

NORMAL = stats.norm.ppf((np.random.default_rng(0).permutation(4000) + 0.5) / 4000)


def posterior_of(**columns):
    return jaxdice.summarise(np.column_stack([*columns.values()]), np.ones(4000), names=columns)


def test_tail_probabilities_are_those_of_the_binomial():
    network = jaxdice.florentine_business()
    model = jaxdice.ergm(network, "edges")
    posterior = posterior_of(edges=-1.5 + 1e-4 * NORMAL)
    choice = "model + triadcensus + degree + triangle"
    checks = jaxdice.goodness_of_fit(model, network, posterior, statistics=choice, num_draws=1000)
    wanted = 2 * stats.binom.cdf(15, 120, expit(-1.5))
    error = 2 * np.sqrt(wanted / 2 / 1000)
    assert abs(checks["model statistics"].tail_probability[0] - wanted) < 4 * error
    triangles = sum(nx.triangles(nx.Graph(network.adjacency)).values()) // 3
    frame = checks.to_pandas()["observed"]
    assert frame["chosen terms", "triangle"] == frame["triad census", "3"] == triangles
    assert frame["triad census"].sum() == 560 and "tail_probability" in repr(checks)
    assert len(checks.plot().axes) == 4


@pytest.mark.parametrize("make", DESIGNS)
def test_goodness_of_fit_counts_only_within_the_networks_of_a_design(make):
    design = make()
    options = dict(design.options)
    directed = options.pop("directed", False)
    listed = design.data if isinstance(design.data, list) else [design.data]
    networks = [jaxdice.as_network(y, directed=directed) for y in listed]
    data = networks if len(networks) > 1 else networks[0]
    model = jaxdice.ergm(data, design.formula, **options)
    posterior = posterior_of(**dict.fromkeys(model.parameter_names(), 0.5 + 0.01 * NORMAL))
    distances = jaxdice.goodness_of_fit(model, data, posterior)["geodesic distance"]
    dyads = sum(len(y) * (len(y) - 1) for y in listed[options.get("panel", 0) :]) // (2 - directed)
    assert distances.observed.sum() == dyads and set(distances.simulated.sum(axis=1)) == {dyads}


def test_chances_of_ties_and_marginal_effects():
    ties = graph(4, "01 12 23")
    model = jaxdice.ergm(ties, "edges + triangle")
    posterior = posterior_of(edges=-1 + 0.2 * NORMAL, triangle=2 + 1e-4 * NORMAL[::-1])
    found = jaxdice.tie_probabilities(model, ties, posterior, num_draws=4000)
    assert found["tie"].tolist() == [1, 0, 0, 1, 0, 1] and found["to"].tolist() == list("123233")
    log_odds = -1 + 2 * np.array([0, 1, 0, 0, 1, 0])
    chances = expit(log_odds + 0.2 * NORMAL[:, None])
    np.testing.assert_allclose(found["probability"], chances.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(found["low"], expit(log_odds - 0.2 * 1.96), atol=1e-3)
    effects = jaxdice.marginal_effects(model, ties, posterior, num_draws=4000)
    assert effects.loc["triangle", "effect"] == pytest.approx(
        2 * np.mean(chances * (1 - chances)), 1e-3
    )


def test_a_missing_tie_is_imputed_for_the_chances_of_the_others():
    ties = graph(3, "01").astype(float)
    ties[1, 2] = ties[2, 1] = np.nan
    posterior = posterior_of(edges=1e-4 * NORMAL, triangle=3 + 1e-4 * NORMAL[::-1])
    found = jaxdice.tie_probabilities(jaxdice.ergm(ties, "edges + triangle"), ties, posterior)
    assert np.isnan(found["tie"][2])
    assert found["probability"][1] == pytest.approx((0.5 + expit(3)) / 2, abs=4 * 0.23 / 1000**0.5)


def test_a_bound_forbids_the_ties_that_would_break_it():
    ties = jaxdice.as_network(graph(3, "01", True), directed=True)
    model = jaxdice.ergm(ties, "edges", constraints="bd(maxout=1)")
    found = jaxdice.tie_probabilities(model, ties, [0.0])
    np.testing.assert_allclose(found["probability"], [0.5, 0, 0.5, 0.5, 0.5, 0.5], atol=1e-9)


def test_the_table_has_intervals_odds_ratios_and_signs():
    fits = {
        "A": posterior_of(edges=-1 + NORMAL),
        "B": posterior_of(gwesp=NORMAL, **{"gwesp.decay": 9 + NORMAL}),
    }
    lines = jaxdice.table(fits, odds_ratios=True, digits=1).splitlines()
    assert lines[2] == "| edges | -1.0 [-3.0, 1.0] | 0.4 [0.1, 2.6] | 0.16 |  |  |  |"
    assert lines[4] == "| gwesp.decay |  |  |  | 9.0 [7.0, 11.0] |  |  |"
    row = next(csv.DictReader(io.StringIO(jaxdice.table(fits, format="csv", level=0.5))))
    assert (
        float(row["A high"]) == pytest.approx(-1 + 0.6745, abs=0.01) and "A odds_ratio" not in row
    )
    assert "| Trustworthy | NO" in jaxdice.table(jaxdice.summarise(NORMAL[:20], np.ones(20)))


@pytest.mark.parametrize(
    ("format", "wanted"),
    [
        ("markdown", r"=a\|b\_c \<i\>\$x\$ \\\\input{f} 5%\\n"),
        (
            "latex",
            r"=a\textbar{}b\_c \textless{}i\textgreater{}\$x\$ "
            r"\textbackslash{}\textbackslash{}input\{f\} 5\%",
        ),
        ("csv", "'=a|b_c"),
    ],
)
def test_labels_stay_text(format, wanted):
    label = "=a|b_c <i>$x$ \\\\input{f} 5%\n"
    text = jaxdice.table({label: posterior_of(**{label: NORMAL})}, format=format)
    assert text.count(wanted) >= 2


def test_a_point_estimate_shows_its_criteria(float64):
    network = jaxdice.florentine_business()
    optimum = jaxdice.maximum_likelihood(jaxdice.ergm(network, "edges"), network)
    value = 15 * np.log(15 / 120) + 105 * np.log(105 / 120)
    text = jaxdice.table(optimum)
    for name, wanted in {
        "Log-likelihood": value,
        "AIC": 2 - 2 * value,
        "BIC": np.log(120) - 2 * value,
    }.items():
        assert f"| {name} | {wanted:.2f} ± 0.00 |" in text
    assert "| 0.14 [0.08, 0.25] |" in text


def test_a_study_on_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        f"{k},{i},{j}"
        for k in range(6)
        for i, j in np.argwhere(np.triu(graph(4, "01 12 02 23")))[k % 3 :]
    ]
    (tmp_path / "ties.csv").write_text("\n".join(["room,from,to", *rows]))
    (tmp_path / "nodes.csv").write_text(
        "\n".join(["room,id", *(f"{k // 4},{k % 4}" for k in range(24))])
    )
    fit = ["fit", "ergm", "ties.csv", "--nodes", "nodes.csv", "--by", "room", "--ess", 400]
    code, out = cli(
        *fit, "--formula", "edges + triangle", "--constraints", "bd(maxout=3)", "--out", "fit"
    )
    assert code == 0 and "6 networks" in out and "positive estimates" not in out

    assert cli("simulate", "fit", "--num-draws", 3)[0] == 0
    files = {"path": "fit/simulated_ties.csv", "nodes": "fit/simulated_nodes.csv"}
    second = jaxdice.read_network(**files, by="network", relation="2")
    totals = np.loadtxt("fit/simulated_statistics.csv", delimiter=",", skiprows=1)
    assert len(second) == 6
    assert (
        jaxdice.ergm(second, "edges + triangle").statistics(second).tolist()
        == totals[1, 1:].tolist()
    )
    assert cli("simulate", "fit", "--theta", -30, 0, "--out", "empty")[0] == 0
    assert (tmp_path / "empty" / "simulated_ties.csv").read_text() == "draw,network,from,to\n"

    assert "kstar2" in cli("gof", "fit", "--statistics", "degree + kstar(2)", "--figures", "svg")[1]
    assert "<svg" in (tmp_path / "fit" / "gof.svg").read_text()
    assert cli("margins", "fit")[0] == cli("report", "fit", "--figures", "pdf")[0] == 0
    assert len((tmp_path / "fit" / "tie_probabilities.csv").read_text().splitlines()) == 1 + 36
    assert (tmp_path / "fit" / "coefficients.pdf").read_bytes().startswith(b"%PDF")
    assert "Log evidence" in cli("table", "fit", "--format", "latex")[1]

    (tmp_path / "ties.csv").write_text("\n".join(["room,from,to", *rows[1:]]))
    code, out = cli("simulate", "fit")
    assert code == 2 and "data have changed" in out
