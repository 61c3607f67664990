"""Files that R itself wrote: see from_r/make.R."""

import csv
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from tests.support import ROOT

FILES = ROOT / "tests" / "files" / "readers" / "from_r"
STUDY = FILES / "study.RData"
KINDS = [f"{kind}.{end}" for kind in ("gzip", "bzip2", "xz") for end in ("rds", "RData")]
KINDS += ["zstd.rds", "plain.rds", "ascii.rds", "ascii.rda", "version_2.rda"]


def read(name, **options):
    return jaxdice.read_network(STUDY, relation=name, **options)


def counted(network, formula, **options):
    return jaxdice.ergm(network, formula, **options).statistics(network).tolist()


@pytest.mark.parametrize("name", KINDS)
def test_a_statnet_network_comes_whole_however_it_was_saved(name):
    network = jaxdice.read_network(FILES / name)
    assert network.directed and network.labels == ("Ann", "Bo", "Cy", "Zoë", "Eve")
    assert np.argwhere(network.adjacency).tolist() == [[0, 1], [1, 0], [1, 2], [2, 3]]
    assert np.argwhere(network.missing).tolist() == [[3, 0]]
    assert network.attributes["age"] == [7, 9, 8, 8, None]
    assert network.attributes["is_new"] == [True, False, False, True, False]
    assert network.network_attributes == {"floor": 2}
    assert network.tie_covariates["distance"][0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "options", "wanted"),
    [
        ("two_mode", {}, "5 nodes, 4 ties, 0 isolates, two-mode, 2 x 3"),
        ("attended", {}, "5 nodes, 4 ties, 0 isolates, two-mode, 2 x 3"),
        ("square", {}, "3 nodes, 1 ties, 1 isolates, undirected, 1 dyads missing"),
        ("listed", {}, "3 nodes, 1 ties, 1 isolates, directed"),
        ("classes/blue", {}, "4 nodes, 3 ties"),
        ("waves/2", {}, "3 nodes, 3 ties"),
        ("pupils", {"min_weight": 4}, "5 nodes, 2 ties"),
        ("ties", {"nodes": f"{STUDY}:nodes"}, "4 nodes, 2 ties, 1 isolates"),
    ],
)
def test_each_kind_of_object(name, options, wanted):
    assert read(name, **options).describe().startswith(wanted)


def test_a_data_frame_keeps_its_factors_and_gaps():
    attributes = read("ties", nodes=f"{STUDY}:nodes").attributes
    assert attributes["sex"] == ["m", "m", "f", None] and attributes["age"] == [4, 3, 2, 1]


def test_a_list_is_several_networks_or_a_panel():
    classes = read("classes")
    assert [own.name for own in classes] == ["red", "blue"] and "panel=True" in classes[0].notes[-1]
    assert counted(classes, "N(~edges, ~floor)") == [5, 2 * 1 + 3 * 3]
    for name in ("waves", "layers"):
        assert counted(read(name, panel=True), "Cross(~edges) + Persist(~edges)") == [3, 2]


def test_another_network_gives_its_ties_and_their_attributes_to_edgecov(tmp_path):
    (tmp_path / "ties.csv").write_text("from,to\nBo,Ann\nCy,Zoë\nEve,Ann\n", encoding="utf-8")
    other = {"help": FILES / "gzip.rds"}
    network = jaxdice.read_network(tmp_path / "ties.csv", directed=True, tie_covariates=other)
    assert network.tie_covariates["help$hours"][network.adjacency].tolist() == [4, 5, 0]
    with pytest.raises(jaxdice.InputError, match="'help' for 'Zoë' and 'Ann' is missing"):
        jaxdice.ergm(network, "edgecov(help)")


def test_several_objects_are_asked_about_and_no_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jaxdice.InputError, match=r"10 objects: 'pupils'.*relation="):
        jaxdice.read_network(STUDY)
    with pytest.raises(jaxdice.InputError, match="after a colon"):
        read("ties", nodes=STUDY)
    with pytest.raises(jaxdice.InputError, match="holds no network"):
        jaxdice.read_network(FILES / "code.rds")
    assert not list(tmp_path.iterdir()) and not (FILES / "evaluated").exists()


@given(name=st.sampled_from(["plain.rds", "zstd.rds", "xz.rds"]), data=st.data())
def test_a_damaged_file_gives_a_network_or_our_own_error(tmp_path, name, data):
    content = bytearray((FILES / name).read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] = data.draw(st.integers(0, 255))
    (tmp_path / "x.rds").write_bytes(content[: data.draw(st.sampled_from([None, place + 1]))])
    try:
        assert jaxdice.read_network(tmp_path / "x.rds").num_nodes >= 2
    except jaxdice.InputError as error:
        assert str(error).isprintable()


def by_term():
    with open(FILES / "counted.csv") as file:
        groups = itertools.groupby(csv.DictReader(file), lambda row: (row["network"], row["term"]))
        return [pytest.param(*key, list(rows), id=" ".join(key)) for key, rows in groups]


@pytest.mark.parametrize(("kind", "term", "rows"), by_term())
def test_terms_have_the_names_and_values_that_ergm_gives(float64, kind, term, rows):
    network = jaxdice.read_network(FILES / "networks.rds", relation=kind)
    model = jaxdice.ergm(network, term)
    np.testing.assert_allclose(model.statistics(network), [float(x["value"]) for x in rows], 1e-6)
    assert list(model.parameter_names()) == [row["name"] for row in rows]
