"""Any bytes give a result or one of our own errors."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdice
from jaxdice.app.configs.config import load_config
from jaxdice.files.readers.weights import read_log_weights

CELLS = [
    "0",
    "1",
    "1",
    "2",
    "-1",
    "",
    "",
    "NA",
    "a",
    "b",
    "1e999",
    '"',
    "from",
    "to",
    "weight",
    "id",
]
CELLS += ["row", "col", "x y", "0,5", "#", "\x1b", "{'weight':"]
WORDS = [
    "*Vertices 3",
    "*Edges",
    "*Arcs",
    "*Matrix",
    "1 2",
    "1 9",
    '1 "a"',
    "graph [",
    "node [ id 1 ]",
    "]",
]
WORDS += [
    "edge [ source 1 target 2 ]",
    "<graphml>",
    "</graphml>",
    "<graph/>",
    "[model]",
    'kind = "ergm"',
]
WORDS += [
    "[sweep]",
    "seed = [1]",
    "model = 3",
    'data = "d"',
    'formula = "edges"',
    "sweep = 1",
    "sep=;",
]

tables = st.builds(
    lambda rows, separator: "\n".join(map(separator.join, rows)),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=5), max_size=6),
    st.sampled_from(",;\t "),
)
texts = tables | st.lists(st.sampled_from(WORDS), max_size=8).map("\n".join) | st.text(max_size=40)
contents = (
    texts.map(str.encode)
    | st.binary(max_size=40)
    | st.binary(max_size=40).map(b"\x93NUMPY".__add__)
)

READERS = {
    "network": lambda first, second: jaxdice.read_network(first).adjacency,
    "matrix": lambda first, second: (
        jaxdice.read_network(first, format="matrix", directed=True).adjacency
    ),
    "nodes": lambda first, second: jaxdice.read_network(first, nodes=second, header=True).adjacency,
    "lattice": lambda first, second: jaxdice.read_lattice(first),
    "long": lambda first, second: jaxdice.read_lattice(first, format="long"),
    "weights": lambda first, second: read_log_weights(first),
    "config": lambda first, second: load_config(first, ["fit.ess=10"]),
}


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=600)
@given(first=contents, second=tables)
def test_no_input_gives_a_traceback(tmp_path, name, first, second):
    (tmp_path / "first").write_bytes(first)
    (tmp_path / "second").write_bytes(second.encode())
    with contextlib.suppress(jaxdice.InputError):
        assert READERS[name](tmp_path / "first", tmp_path / "second") is not None
