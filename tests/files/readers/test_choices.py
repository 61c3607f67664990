"""Weights, loops, codes and several networks in one file: asked about, and then honoured."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

import jaxdice
from jaxdice.files.readers.responses import read_responses
from jaxdice.files.readers.weights import read_log_weights
from jaxdice.results.plots.canvas import labels
from tests.files.readers.test_formats import read

NAMES = list("abcde")


def as_graph(weights):
    return nx.from_pandas_adjacency(pd.DataFrame(weights, NAMES, NAMES), nx.DiGraph)


def as_dyads(weights):
    stacked = pd.DataFrame(weights, NAMES, NAMES).stack()
    return stacked.rename_axis(["from", "to"]).rename("weight")


WRITERS = {
    "matrix": lambda weights, path: pd.DataFrame(weights, NAMES, NAMES).to_csv(path),
    "bare": lambda weights, path: np.savetxt(path, weights, "%d"),
    "dyads": lambda weights, path: as_dyads(weights).to_csv(path),
    "graphml": lambda weights, path: nx.write_graphml(as_graph(weights), path),
    "gexf": lambda weights, path: nx.write_gexf(as_graph(weights), path),
    "gml": lambda weights, path: nx.write_gml(as_graph(weights), path),
    "pajek": lambda weights, path: nx.write_pajek(as_graph(weights), path),
    "mtx": lambda weights, path: io.mmwrite(path, sparse.coo_array(weights), symmetry="general"),
    "dl": lambda weights, path: np.savetxt(
        path, weights, "%d", header="dl n=5\ndata:", comments=""
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
@given(seed=st.integers(0, 10**6), least=st.sampled_from([0.5, 2, 4]))
def test_a_threshold_gives_the_same_ties_in_every_format(tmp_path, kind, seed, least):
    weights = np.random.default_rng(seed).integers(0, 6, (5, 5))
    weights[0, :2] = 5  # a loop, and a heavy tie
    WRITERS[kind](weights, path := tmp_path / "ties.mtx")
    with pytest.raises(jaxdice.InputError, match=r"min_weight=.*drop_loops=True"):
        jaxdice.read_network(path, directed=True)
    network = jaxdice.read_network(path, directed=True, min_weight=least, drop_loops=True)
    np.testing.assert_array_equal(network.adjacency, (weights >= least) & ~np.eye(5, dtype=bool))
    assert any("self-loops were dropped" in note for note in network.notes)


WAVES = "from,to,wave\na,b,1\nb,c,1\na,b,2\nc,d,2\nd,a,2\n"
CLASSES = "from,to,class\n1,2,x\n2,3,x\n1,3,y\n"
PUPILS = "id,class,age\n1,x,7\n2,x,8\n3,x,7\n4,x,8\n1,y,9\n2,y,9\n3,y,10\n"
TRIANGLE = "from,to\na,b\nb,c\n"


@pytest.mark.parametrize(
    ("text", "options", "question", "answer", "wanted"),
    [
        (WAVES, {}, "2 times under 'wave'", {"relation": 2}, "4 nodes, 3 ties"),
        (WAVES, {}, 'relation="all"', {"relation": "all"}, "4 nodes, 4 ties"),
        (CLASSES, {"nodes": PUPILS}, "2 groups", {"relation": "y"}, "3 nodes, 1 ties"),
        (
            "from,to,when\na,b,2020-01-05\nb,c,2021-03-01\n",
            {},
            "times",
            {"relation": "2020-01-05"},
            " 1 ties",
        ),
        (
            "id,friend1,friend2,advice1,advice2\na,b,c,b,\nb,c,,,\nc,,,,\n",
            {"directed": True, "absent": "no-ties"},
            "'friend', 'advice'",
            {"relation": "advice"},
            " 1 ties",
        ),
        ("no,x,y\n1,7,8\n2,8,9\n3,7,9\n", {}, "ends=", {"ends": ["x", "y"]}, "3 nodes, 3 ties"),
        ("1 7 8\n2 8 9\n3 7 9\n", {}, "ends=", {"ends": [2, 3]}, "3 nodes, 3 ties"),
        (
            ",a,b,c\na,0,1,9\nb,1,0,0\nc,9,0,0\n",
            {},
            "missing_codes=",
            {"missing_codes": [9]},
            "1 dyads missing",
        ),
        (
            "id,friend1,friend2\n1,2,-99\n2,3,1\n3,-99,-99\n",
            {"directed": True},
            "'-99' may stand for a missing value",
            {"missing_codes": -99, "absent": "no-ties"},
            "3 nodes, 3 ties",
        ),
    ],
)
def test_a_question_and_its_answer(tmp_path, text, options, question, answer, wanted):
    with pytest.raises(jaxdice.InputError, match=question):
        read(tmp_path, text, **options)
    assert wanted in read(tmp_path, text, **options, **answer).describe()


def test_a_likely_code_is_asked_about_only_where_a_formula_uses_it(tmp_path):
    nodes = "id,age,pay\na,31,5\nb,-99,6\nc,45,8\n"
    network = read(tmp_path, TRIANGLE, nodes=nodes)
    assert jaxdice.ergm(network, "nodecov('pay')").statistics(network) == 25
    for formula in ("nodecov('age')", "absdiff(~age / 10)", "nodefactor('age')"):
        with pytest.raises(jaxdice.InputError, match="'-99' may stand for a missing value"):
            jaxdice.ergm(network, formula)
    declared = read(tmp_path, TRIANGLE, nodes=nodes, missing_codes=[-99])
    assert declared.attributes["age"] == [31, None, 45]
    real = read(tmp_path, TRIANGLE, nodes=nodes, missing_codes=[])
    assert jaxdice.ergm(real, "nodecov('age')").statistics(real) == 31 - 2 * 99 + 45


def test_a_signed_tie_covariate_is_read_and_a_coded_one_is_asked_about(tmp_path):
    options = {"tie_covariates": {"allies": tmp_path / "allies"}}
    (tmp_path / "allies").write_text("from,to,x\na,b,-1\nb,c,1\n")
    assert "'-1' may stand for" in read(tmp_path, TRIANGLE, **options).notes[-1]
    (tmp_path / "allies").write_text("from,to,x\na,b,-99\nb,c,1\n")
    with pytest.raises(jaxdice.InputError, match="'-99' may stand for"):
        read(tmp_path, TRIANGLE, **options)


def test_matrix_market_numbers_are_ids(tmp_path):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 1\n2 1\n"
    network = read(tmp_path, text, nodes="id,age\n3,30\n1,10\n2,20\n")
    assert jaxdice.ergm(network, "nodecov('age')").statistics(network) == 30


def test_codes_mask_a_lattice(tmp_path):
    (tmp_path / "grid").write_text("0,1,-9\n1,1,0\n-9,0,1\n")
    with pytest.raises(jaxdice.InputError, match="missing_codes="):
        jaxdice.read_lattice(tmp_path / "grid")
    assert np.isnan(jaxdice.read_lattice(tmp_path / "grid", missing_codes=[-9])).sum() == 2


@pytest.mark.parametrize("header", ["y,n,t", "0,1,2", "1,2,3", "# a,b,c", "NA,.,c", "% x,%,#"])
def test_any_text_heads_an_item(tmp_path, header):
    (tmp_path / "answers").write_text(f"{header}\n0,1,1\n1,0,0\n1,1,0\n0,0,0\n")
    responses = read_responses(tmp_path / "answers", [], False)
    assert [item.name for item in responses.items] == header.split(",")
    assert len(responses.answers) == 4


def test_a_slip_in_the_first_row_of_answers_makes_no_header(tmp_path):
    (tmp_path / "answers").write_text("0,1,l\n1,0,0\n1,1,1\n0,0,0\n")
    with pytest.raises(jaxdice.InputError, match=r"line 1.*header=True"):
        read_responses(tmp_path / "answers", [], False)


def test_a_heading_over_log_weights_is_named(tmp_path):
    (tmp_path / "weights").write_text("Run 3\n\nfailed\n-1.5\n-2.5\n")
    values, notes = read_log_weights(tmp_path / "weights")
    assert values.tolist() == [-1.5, -2.5] and "'Run 3'" in notes[0] and "'failed'" in notes[1]


@given(st.lists(st.text("ab $", max_size=30).map("How often did you ".__add__), unique=True))
def test_labels_in_a_figure_differ(names):
    assert len(set(labels(names, 20))) == len(names)


@pytest.mark.parametrize("name", [".", "..", "a/b", "chain", " ", "\n"])
def test_any_name_can_be_saved(tmp_path, name):
    draws = np.random.default_rng(0).normal(size=400)
    jaxdice.save_posterior(jaxdice.summarise(draws, np.ones(400), names=[name]), tmp_path)
    assert jaxdice.load_posterior(tmp_path).names == (name,)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans())
def test_shuffling_the_rows_and_columns_of_files_changes_nothing(tmp_path, seed, is_matrix):
    rng = np.random.default_rng(seed)
    arcs = rng.integers(0, 2, (5, 5)) * (1 - np.eye(5, dtype=int))
    km, ages = rng.integers(1, 9, (5, 5)), rng.integers(20, 60, 5)
    tables = {
        "ties": pd.DataFrame(arcs, NAMES, NAMES) if is_matrix else as_dyads(arcs).reset_index(),
        "nodes": pd.DataFrame({"id": NAMES, "age": ages, "team": list("xyxyx")}),
        "km": pd.DataFrame(km, NAMES, NAMES),
    }
    for name, table in tables.items():
        table = table.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
        table.to_csv(tmp_path / name, index=isinstance(table.index[0], str))
    files = {"nodes": tmp_path / "nodes", "tie_covariates": {"km": tmp_path / "km"}}
    network = jaxdice.read_network(tmp_path / "ties", directed=True, **files)
    found = jaxdice.ergm(network, "nodeocov('age') + edgecov('km')").statistics(network)
    assert found.tolist() == [ages @ arcs.sum(axis=1), (km * arcs).sum()]
