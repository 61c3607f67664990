"""What `simulate` writes reads back as it was."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.app.configs.simulated_files import data_files
from jaxdice.networks.data.network import Network
from tests.files.storage.stored_runs import copy_run
from tests.support import ROOT

IDS = ["@ann", "bo\u3000cy", "-1", "'=x", "a,b", 'say "hi"', "07", "NA", "# x", "می\u200cرود", "7"]


def drawn(rng, labels, kind, density):
    size = len(labels)
    ties = (rng.random((size, size)) < density) & ~np.eye(size, dtype=bool)
    second = np.arange(size) >= 2 if kind == "two-mode" else None
    if second is not None:
        ties &= second[:, None] != second
    ties = ties if kind == "directed" else np.triu(ties) | np.triu(ties).T
    attributes = {"pay": [1.125 * k for k in range(size)], "team": list(labels[::-1])}
    attributes["team"] = [f"{label}!" for label in attributes["team"]]
    return Network(ties, kind == "directed", tuple(labels), attributes, second_mode=second)


def assert_same(found, wanted):
    assert (found.labels, found.describe()) == (wanted.labels, wanted.describe())
    assert np.array_equal(found.adjacency, wanted.adjacency)
    assert all(found.attributes[name] == values for name, values in wanted.attributes.items())


@pytest.mark.parametrize("kind", ["undirected", "directed", "two-mode"])
@given(
    seed=st.integers(0, 10**6),
    labels=st.lists(st.sampled_from(IDS), min_size=3, max_size=4, unique=True),
    densities=st.lists(st.sampled_from([0, 0.2, 0.7]), min_size=1, max_size=3),
    groups=st.sampled_from([0, 2]),
)
def test_each_draw_reads_back(tmp_path, kind, seed, labels, densities, groups):
    rng = np.random.default_rng(seed)
    draws = [
        [
            dataclasses.replace(drawn(rng, labels, kind, density), name=f"-g{k}")
            for k in range(groups)
        ]
        or drawn(rng, labels, kind, density)
        for density in densities
    ]
    for name, content in data_files(draws).items():
        (tmp_path / name).write_bytes(content)

    def read(relation, **options):
        ties, nodes = (tmp_path / f"simulated_{part}.csv" for part in ("ties", "nodes"))
        return jaxdice.read_network(ties, nodes=nodes, relation=relation, **options)

    for number, draw in enumerate(draws, 1):
        if not groups:
            assert_same(read(number), draw)
            continue
        assert_same(read(f"{number}/-g1"), draw[1])
        for design in ("by", "waves"):
            for found, wanted in zip(read(number, **{design: "network"}), draw, strict=True):
                assert_same(found, wanted)


def test_a_run_of_0_5_0_is_simulated_with_the_guesses_that_it_made(cli, tmp_path, monkeypatch):
    copy_run(ROOT / "tests" / "format_3" / "finished_covariate", tmp_path, monkeypatch)
    ties = tmp_path / "ties.csv"
    lines = ties.read_text().splitlines()
    lines += [",".join(lines[1].split(",")[::-1]), "# café"]
    ties.write_bytes("\n".join(lines).encode("cp1252"))
    with pytest.raises(jaxdice.InputError, match="undirected=True"):
        jaxdice.read_network(ties, encoding="cp1252")
    code, output = cli("simulate", tmp_path, "--inputs", tmp_path, "--num-draws", 2)
    assert code == 0 and "simulated_ties.csv" in output, output
