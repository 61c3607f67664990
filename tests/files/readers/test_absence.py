"""Absence is never read as an answer, nor a direction as none."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import jaxdice
from jaxdice.networks.data.stacks import as_stack
from jaxdice.results.posterior.quadrature import quadrature
from tests.support import assert_matches

HEAD = "id,friend1,friend2\n"
LEAVER = "from,to,wave\na,b,1\nb,c,1\nc,d,1\na,b,2\na,c,2\n"


def unobserved(network):
    """By sender, the number of dyads that are missing."""
    counts = [] if network.missing is None else network.missing.sum(axis=1).tolist()
    return {label: count for label, count in zip(network.labels, counts, strict=False) if count}


@pytest.mark.parametrize(
    ("rows", "options", "wanted"),
    [
        ("a,b,c\nb,a,c\nc,NA,NA\n", {}, {"c": 2}),
        ("a,b,\nb,,\nc,NA,NA\n", {}, {"c": 2}),
        ("a,b,NA\nb,0,NA\nc,99,99\n", {"missing_codes": [99]}, {"c": 2}),
        ("a,b,c\nb,a,\nc,0,0\n", {}, {}),
        ("a,b,c\nb,a,\n", {"missing": "from,to\nc,a\nc,b\n"}, {"c": 2}),
    ],
)
def test_a_file_that_marks_who_was_away_needs_no_option(read_texts, rows, options, wanted):
    assert unobserved(read_texts(HEAD + rows, directed=True, **options)) == wanted


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("a,b,c\nb,a,\nc,,\n", {}),
        ("a,b,c\nb,a,NA\nc,NA,NA\n", {}),
        ("a,b,c\nb,a,\n", {}),
        ("a,b,\nb,a,\n", {"nodes": "id\na\nb\nc\n"}),
    ],
)
def test_an_empty_row_or_none_is_asked_about_and_settled_each_way(read_texts, rows, options):
    def read(absent):
        return read_texts(HEAD + rows, directed=True, absent=absent, **options)

    with pytest.raises(jaxdice.InputError, match=r"'c'.*no-ties.*missing.*outside"):
        read(None)
    assert read("no-ties").num_nodes == 3 and read("no-ties").missing is None
    assert unobserved(read("missing")) == {"c": 2}
    assert read("outside").labels == ("a", "b")


def test_with_no_direction_a_named_absentee_has_no_observed_dyad(read_texts):
    network = read_texts(HEAD + "a,b,c\nb,a,d\nc,NA,NA\nd,a,b\n", undirected=True)
    assert unobserved(network)["c"] == 3 and network.num_ties == 3


def test_clubs_that_pupils_name_need_no_row_and_no_direction(read_texts):
    nodes = "id,kind\na,pupil\nb,pupil\nx,club\ny,club\n"
    network = read_texts("id,club1,club2\na,x,y\nb,x,\n", nodes=nodes, bipartite="kind")
    assert network.num_ties == 3 and network.missing is None


@pytest.mark.parametrize(
    ("text", "arcs", "edges"),
    [(HEAD + "a,b,c\nb,c,\nc,0,\n", 3, 3), ("from,to\na,b\nb,a\nb,c\n", 3, 2)],
)
def test_a_likely_direction_is_asked_about_and_settled_each_way(read_texts, text, arcs, edges):
    with pytest.raises(jaxdice.InputError, match=r"directed=True.*undirected=True"):
        read_texts(text)
    assert read_texts(text, directed=True).num_ties == arcs
    assert read_texts(text, undirected=True).num_ties == edges


@pytest.mark.parametrize("text", ["a,b\nb,c\n", "a,b\nb,a\nb,c\nc,b\n", "% sym\n1 2\n2 1\n2 3\n"])
def test_a_plain_edge_list_stays_readable(read_texts, text):
    network = read_texts(text)
    assert network.num_ties == 2 and "cannot show isolates" in network.notes[0]


def test_the_id_of_a_respondent_may_come_last(read_texts):
    network = read_texts("friend1,friend2,pupil_id\n2,3,1\n3,,2\n1,,3\n", directed=True)
    assert np.argwhere(network.adjacency).tolist() == [[0, 1], [0, 2], [1, 2], [2, 0]]


def test_groups_with_no_table_of_nodes_are_asked_about(read_texts):
    homes = "from,to,home\n1,2,A\n2,3,A\n1,2,B\n"
    with pytest.raises(jaxdice.InputError, match=r"nodes=.*outside.*no-ties"):
        read_texts(homes, by="home")
    for absent, sizes in (("outside", [3, 2]), ("no-ties", [3, 3])):
        assert [own.num_nodes for own in read_texts(homes, by="home", absent=absent)] == sizes
    with pytest.raises(jaxdice.InputError, match="nodes="):  # no id is in two homes
        read_texts("from,to,home\n1,2,A\n3,4,B\n", by="home", absent="no-ties")


def test_one_matrix_serves_every_network_and_lists_their_nodes(read_texts):
    border = {"border": ",a,b,c\na,0,2,3\nb,2,0,5\nc,3,5,0\n"}
    years = read_texts("from,to,year\na,b,1\nb,c,1\na,c,2\n", by="year", covariates=border)
    assert [own.num_nodes for own in years] == [3, 3]
    assert jaxdice.ergm(years, "edgecov(border)").statistics(years) == 2 + 5 + 3
    everyone = {"kin": ",a,b,c,d\n" + "".join(f"{label},0,0,0,0\n" for label in "abcd")}
    with pytest.raises(jaxdice.InputError, match="nodes="):  # rooms that only share a pupil
        read_texts("from,to,room\na,b,1\nb,c,2\nc,d,2\n", by="room", covariates=everyone)


@pytest.mark.parametrize(
    ("rule", "wanted"), [("upper", 2), ("lower", 7), ("max", 7), ("min", 2), ("sum", 9)]
)
def test_an_asymmetric_covariate_is_settled_by_a_rule(read_texts, rule, wanted):
    network = read_texts("a,b\n", nodes="id\na\nb\nc\n", covariates={"x": "a,b,2\nb,a,7\nb,c,1\n"})
    with pytest.raises(jaxdice.InputError, match="symmetrize='upper'"):
        jaxdice.ergm(network, "edgecov(x)")
    assert jaxdice.ergm(network, f"edgecov(x, symmetrize='{rule}')").statistics(network) == wanted


@pytest.mark.parametrize(
    ("absent", "wanted"),
    [
        ("no-ties", "4 nodes, 2 ties, 1 isolates, undirected"),
        ("outside", "3 nodes, 2 ties, 0 isolates, undirected"),
        ("missing", "4 nodes, 2 ties, 1 isolates, undirected, 3 dyads missing"),
    ],
)
def test_a_leaver_is_asked_about_alike_in_a_file_and_in_graphs(read_texts, absent, wanted):
    graphs = [nx.Graph(["ab", "bc", "cd"]), nx.Graph(["ab", "ac"])]
    for ask in (lambda: read_texts(LEAVER, waves="wave"), lambda: as_stack(graphs, panel=True)):
        with pytest.raises(jaxdice.InputError, match=r"'d'.*no-ties.*outside.*missing"):
            ask()
    roster = "id\na\nb\nc\nd\n"
    for stack in (
        as_stack(read_texts(LEAVER, waves="wave", absent=absent)),
        as_stack(read_texts(LEAVER, waves="wave", absent=absent, nodes=roster)),
        as_stack(graphs, panel=True, absent=absent),
    ):
        assert stack.describe().endswith(wanted)
        assert any("leaves out 1 of the first" in note for note in stack.notes) == (
            absent == "outside"
        )


@pytest.mark.parametrize(
    ("row", "options"),
    [("d,d,1,1", {"drop_loops": True}), ("a,c,1,0", {}), ("e,c,1,0.5", {"min_weight": 1})],
)
def test_a_row_that_is_no_tie_does_not_make_a_list_complete(read_texts, row, options):
    text = "from,to,wave,weight\n" + "".join(f"{line},1\n" for line in LEAVER.split()[1:]) + row
    with pytest.raises(jaxdice.InputError, match="Wave '2' has no tie of"):
        read_texts(text, waves="wave", **options)


def panel_text(seed, away=(), waves=(), count=4):
    """Of 40 nodes with about 4 ties each, of which 60% last."""
    rng = np.random.default_rng(seed)
    ties, lines = np.triu(rng.random((40, 40)) < 0.1, 1), ["from,to,wave"]
    for wave in range(count):
        is_seen = ~(np.isin(np.arange(40), away) & (wave in waves))
        lines += [f"{i},{j},{wave}" for i, j in np.argwhere(ties & is_seen & is_seen[:, None])]
        ties = np.triu(rng.random((40, 40)) < np.where(ties, 0.6, 0.045), 1)
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("waves", "least", "most"), [((), 0, 8), ((0,), 36, 40), ((2,), 36, 40), ((2, 3), 36, 40)]
)
def test_isolates_by_chance_are_read_and_absences_are_asked_about(read_texts, waves, least, most):
    """Of complete panels 7% are asked about, and 8 of 40 is three standard errors more."""
    asked = 0
    for seed in range(40):
        try:
            read = read_texts(panel_text(seed, range(6), waves), waves="wave")
            assert {wave.num_nodes for wave in read} == {40}
        except jaxdice.InputError:
            asked += 1
    assert least <= asked <= most


@pytest.mark.parametrize("count", [2, 3])
def test_a_lone_leaver_of_a_short_panel_is_always_asked_about(read_texts, count):
    for seed in range(10):
        text = panel_text(seed, [0], [count - 1], count)
        if "\n0," in text:  # or else the file never names that node
            with pytest.raises(jaxdice.InputError, match="has no tie of"):
                read_texts(text, waves="wave")


def test_a_model_reads_the_graphs_as_it_was_told_to():
    graphs = [nx.Graph(["ab", "bc", "cd"]), nx.Graph(["ab", "ac"])]
    for absent, dyads in (("no-ties", 4), ("outside", 3)):
        model = jaxdice.ergm(graphs, "Form(~edges) + Persist(~edges)", panel=True, absent=absent)
        assert model.statistics(graphs).tolist() == [dyads, 1]


def test_a_node_that_a_wave_gains_keeps_what_never_changes():
    graphs = [nx.Graph(["ab", "bc", "cd"]), nx.Graph(["ab", "ac"])]
    for wave, graph in enumerate(graphs):
        for node in graph:
            graph.nodes[node].update(letter=node, age=wave)
    far = pd.DataFrame(np.arange(16.0).reshape(4, 4), list("dcba"), list("dcba"))
    stack = as_stack(graphs, panel=True, absent="no-ties", tie_covariates={"far": far})
    assert stack.attributes["letter"] == list("abcd") and stack.attributes["age"] == [1, 1, 1, None]
    assert np.array_equal(stack.tie_covariates["far"], far.to_numpy()[::-1, ::-1])


def test_those_who_were_away_at_an_earlier_wave_are_left_out_only_when_asked(read_texts):
    survey = "id,f11,f12,f21,f22\na,b,c,b,c\nb,a,c,a,d\nc,NA,NA,a,b\nd,a,b,NA,NA\n"
    with pytest.raises(jaxdice.InputError, match='absent="missing"'):
        as_stack(read_texts(survey, waves="f", directed=True))
    stack = as_stack(read_texts(survey, waves="f", directed=True, absent="missing"))
    assert stack.labels == ("2/a", "2/b", "2/d") and unobserved(stack) == {"2/d": 2}


@given(seed=st.integers(0, 10**6), filler=st.sampled_from(["", "0"]))
def test_a_survey_gives_its_answers_and_no_others(read_texts, seed, filler):
    rng = np.random.default_rng(seed)
    arcs = (rng.random((5, 5)) < 0.5) & ~np.eye(5, dtype=bool)
    is_away = np.arange(5) < rng.integers(1, 4)
    lines = ["id,f1,f2,f3,f4"]
    for ego in rng.permutation(5):
        named = ["NA"] * 4 if is_away[ego] else [*map(str, np.flatnonzero(arcs[ego]) + 1)]
        lines.append(",".join([str(ego + 1), *named, *[filler] * (4 - len(named))]))
    network = read_texts("\n".join(lines), directed=True, format="nominations")
    order = np.ix_(*[np.argsort(network.labels)] * 2)
    assert np.array_equal(network.adjacency[order], arcs & ~is_away[:, None])
    assert np.array_equal(network.missing[order], is_away[:, None] & ~np.eye(5, dtype=bool))


@pytest.mark.slow
def test_a_panel_with_an_absentee_gets_the_posterior_of_enumeration(read_texts):
    survey = "id,f11,f12,f21,f22\n0,1,2,1,3\n1,0,3,0,2\n2,3,1,1,0\n3,2,0,NA,NA\n"
    waves = read_texts(survey, waves="f", directed=True)
    posterior = jaxdice.fit_ergm(waves, "Persist(~edges) + mutual", prior=jaxdice.normal(0, 2))
    every = np.zeros((2**12, 4, 4), bool)
    every[:, ~np.eye(4, dtype=bool)] = list(itertools.product((0, 1), repeat=12))
    kept = (every & waves[0].adjacency).sum(axis=(1, 2))
    values = np.column_stack([kept, (every & every.mT).sum(axis=(1, 2)) / 2])
    agrees = (every[:, :3] == waves[1].adjacency[:3]).all(axis=(1, 2))

    def log_joint(thetas):
        terms = thetas @ values.T
        log_prior = stats.norm(0, 2).logpdf(thetas).sum(axis=1)
        return log_prior + logsumexp(terms[:, agrees], axis=1) - logsumexp(terms, axis=1)

    assert_matches(posterior, quadrature(log_joint, [-10, -10], [10, 10]))


def test_the_nodes_of_another_group_are_not_taken_for_isolates(read_texts):
    graph = nx.Graph([("a", "b", {"school": "A"}), ("c", "d", {"school": "B"})])
    listed = {"ties": "from,to,school\na,b,A\nc,d,B\n", "nodes": "id\na\nb\nc\nd\n"}
    for files in (listed, {"ties": "\n".join(nx.generate_graphml(graph))}):
        with pytest.raises(jaxdice.InputError, match="may be of another: 'c', 'd'"):
            read_texts(**files, relation="A")
        for absent, size in (("no-ties", 4), ("outside", 2)):
            assert read_texts(**files, relation="A", absent=absent).num_nodes == size
    graph.add_node("e")
    nx.set_node_attributes(graph, dict(zip("abcde", "AABBA", strict=True)), "school")
    assert read_texts("\n".join(nx.generate_graphml(graph)), relation="A").labels == tuple("abe")


def test_one_who_has_no_tie_for_wave_after_wave_is_asked_about(read_texts):
    """Most of these panels pass the test of each step by itself."""
    for seed in range(10):
        with pytest.raises(jaxdice.InputError, match="has no tie of"):
            read_texts(panel_text(seed, [0], range(1, 6), count=6), waves="wave")


def test_the_question_names_everyone_for_whom_the_answer_will_hold(read_texts):
    with pytest.raises(jaxdice.InputError, match=r"2 nodes have an empty row or none: '3', '4'"):
        read_texts("id,f1,f2\n1,2,3\n2,4,\n3,NA,NA\n", directed=True)


def test_a_row_of_na_in_a_matrix_may_be_outside(read_texts):
    text = ",a,b,c\na,0,1,1\nb,NA,NA,NA\nc,0,1,0\n"
    network = read_texts(text, directed=True, absent="outside")
    assert network.describe() == "2 nodes, 1 ties, 0 isolates, directed"


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,0,1,0\nb,0,0,NA\nc,0,1,0\n",
        "from,to,tie\na,b,1\nb,a,0\na,c,0\nc,a,0\nb,c,NA\nc,b,1\n",
    ],
)
def test_undirected_ties_a_pair_if_either_names_the_other(read_texts, text):
    network = read_texts(text, undirected=True)
    assert np.argwhere(np.triu(network.adjacency)).tolist() == [[0, 1]]
    assert np.argwhere(np.triu(network.missing)).tolist() == [[1, 2]]


@pytest.mark.parametrize("header", ["sender,receiver", "respondent,nominee"])
def test_headings_that_speak_of_a_direction_are_asked_about(read_texts, header):
    with pytest.raises(jaxdice.InputError, match="undirected=True"):
        read_texts(f"{header}\n1,2\n2,3\n")
