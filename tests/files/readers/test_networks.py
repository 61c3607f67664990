import gzip

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdice

TIES = [("Ana", "Björn"), ("Björn", "Cé cile"), ("Ana", "Cé cile"), ("Cé cile", "Dev")]
NODES = [
    ("Ana", 30.5, "x"),
    ("Björn", 41.0, "y"),
    ("Cé cile", 28.0, "x"),
    ("Dev", 55.0, "y"),
    ("Eve", 19.0, "x"),
]
NAMES = [node[0] for node in NODES]
GRAPH = nx.Graph()
GRAPH.add_nodes_from((name, {"age": age, "team": team}) for name, age, team in NODES)
GRAPH.add_edges_from(TIES)
MATRIX = nx.to_numpy_array(GRAPH, dtype=int)


@pytest.fixture
def read(tmp_path):
    def read(content, nodes=None, **options):
        for name, data in (("ties", content), ("nodes", nodes)):
            if data is not None:
                (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return jaxdice.read_network(
            tmp_path / "ties", nodes=nodes and tmp_path / "nodes", **options
        )

    return read


def lines(rows, separator=","):
    quote = lambda cell: f'"{cell}"' if separator in str(cell) else str(cell)  # noqa: E731
    return "\n".join(separator.join(map(quote, row)) for row in rows) + "\n"


@settings(max_examples=200)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    separator=st.sampled_from(",;\t| "),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.sampled_from(["", "Ties\n", "# exported today\n", "Our office ties, spring term\n\n"]),
)
def test_any_usual_way_of_saving_gives_the_same_network(
    read, encoding, separator, newline, case, title
):
    def saved(header, rows):
        text = title + lines([map(case, header), *rows], separator)
        return (
            (text.replace(".", ",") if separator == ";" else text)
            .replace("\n", newline)
            .encode(encoding)
        )

    files = saved(["source", "target"], TIES), saved(["id", "age", "team"], NODES)
    network = read(*files, encoding=None if encoding.startswith("utf") else encoding)
    assert network.labels == tuple(NAMES)
    np.testing.assert_array_equal(network.adjacency, MATRIX)
    assert network.attributes[case("age")] == [node[1] for node in NODES]


@pytest.mark.parametrize(
    "content",
    [
        lines(MATRIX),
        lines(MATRIX.astype(float), " "),
        lines([NAMES, *MATRIX]),
        lines([name, *row] for name, row in zip(NAMES, MATRIX, strict=True)),
        lines([["", *NAMES], *([name, *row] for name, row in zip(NAMES, MATRIX, strict=True))]),
        lines([NAMES, *([name, *row] for name, row in zip(NAMES, MATRIX, strict=True))], "\t"),
        lines([["", *range(5)], *([k, *row] for k, row in enumerate(MATRIX))]),
        lines([range(5), *MATRIX]),
        "\n".join(nx.generate_graphml(GRAPH)),
        "\n".join(nx.generate_gml(GRAPH)),
        "\n".join(nx.generate_pajek(nx.from_dict_of_lists(nx.to_dict_of_lists(GRAPH)))),
        "*Vertices 5\n*Arcs\n*Edges\n1 2\n2 3 1\n1 3\n3 4\n",
        "*Vertices 5\n*Edgeslist\n1 2 3\n3 2 4\n",
        gzip.compress(lines(MATRIX).encode()),
    ],
    ids=range(14),
)
def test_matrices_and_graph_formats(read, content):
    network = read(content)
    np.testing.assert_array_equal(network.adjacency, MATRIX)
    assert network.describe() == "5 nodes, 4 ties, 1 isolates, undirected"
    assert not network.notes


def test_graphml_keeps_attributes_and_direction(read):
    network = read("\n".join(nx.generate_graphml(GRAPH)))
    assert network.attributes["team"] == list("xyxyx")
    assert read("\n".join(nx.generate_graphml(nx.DiGraph(TIES)))).directed


def test_an_edge_list_warns_of_isolates_and_merges_both_directions(read):
    network = read(lines([*TIES, TIES[0][::-1]]), undirected=True)
    assert network.num_ties == 4
    assert "isolates" in network.notes[0] and "both directions" in network.notes[1]
    assert read(lines([*TIES, TIES[0][::-1]]), directed=True).num_ties == 5


def test_ids_that_look_like_slips_get_a_note(read):
    assert "'ANA' and 'Ana' count as two" in read("from,to\nAna,Bo\nBo,ANA\n").notes[1]
    assert "'Total' counts as an isolate" in read("a,b\n", "id,x\na,1\nb,2\nTotal,3\n").notes[0]


def test_columns_are_found_by_heading(read):
    network = read(",weight,to,from\n0,1,b,a\n1,0,c,a\n2,1.0,c,b\n", directed=True)
    assert np.argwhere(network.adjacency).tolist() == [[0, 1], [1, 2]]


def test_an_unknown_header_is_never_guessed_silently(read):
    text = lines([("giver", "taker"), *TIES])
    assert "header=True" in read(text).notes[0]
    assert read(text, header=True).num_ties == read(text, "\n".join(["id", *NAMES])).num_ties == 4


def test_a_tie_covariate_is_matched_by_label(read, tmp_path):
    (tmp_path / "km").write_text(",c,b,a\nc,0,3,2\nb,3,0,1\na,2,1,0\n")
    network = read("a,b\nb,c\n", tie_covariates={"km": tmp_path / "km"})
    assert network.tie_covariates["km"].tolist() == [[0, 1, 2], [1, 0, 3], [2, 3, 0]]


@pytest.mark.parametrize(
    ("content", "nodes", "cause"),
    [
        ("from,to\na,b\nc,c\n", None, "line 3: 'c' has a self-loop"),
        ("from,to,weight\na,b,1\nb,c,2.5\n", None, "line 3: the tie has weight 2.5"),
        ("1 2 1\n2 3 4\n3 4 1\n1 4 1\n", None, "line 2: the tie has weight 4"),
        ("a b {'weight': 3}\nb c {'weight': 1}\n", None, "line 1: the tie has weight 3"),
        ("from,to\na,b\nb,\n", None, "line 3: one end of the tie is missing"),
        (
            "from,to\nann,bob\nbob,anne\n",
            "id\nann\nbob\n",
            "line 3: the id 'anne' is unknown.*'ann'",
        ),
        ("from,to\na,b\n", "id,x\na,1\nb,2\na,3\n", "line 4: the id 'a' appears twice"),
        ("0,1,0\n0,0,1\n0,1,0\n", None, "asymmetric at row '1', column '2'.*directed=True"),
        ("0,1,0,0\n1,0,,0\n0,,0,0\n0,0,0,0\n", None, "line 2: a cell is empty"),
        (",a,b,c\na,0,1,0\nb,1,0,1\n", None, "square"),
        ("", None, "no data"),
        (b"PK\x03\x04", None, "CSV"),
        ('<!DOCTYPE g [<!ENTITY a "aa">]><graphml></graphml>', None, "entities"),
        ("*Vertices 999999999\n", None, "limit"),
        (lines((k, k + 1) for k in range(11_000)), None, "limit"),
    ],
    ids=range(15),
)
def test_faults_name_the_place_and_the_fix(read, content, nodes, cause):
    with pytest.raises(jaxdice.InputError, match=cause):
        read(content, nodes)


def test_a_huge_file_is_refused_before_it_is_read(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(10**10)
    with pytest.raises(jaxdice.InputError, match="limit"):
        jaxdice.read_network(tmp_path / "huge")
