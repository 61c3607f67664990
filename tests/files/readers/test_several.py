"""Several networks and panels, from the files that people have."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice

TIES = "room,from,to\nA,1,2\nB,1,2\nB,3,2\n"
NODES = "room,id,age\nA,1,7\nA,2,8\nA,3,9\nB,3,4\nB,2,5\nB,1,6\nC,1,1\nC,2,1\n"
WAVES = "from,to,wave\nAnn,Bo,10\nAnn,Bo,9\nBo,Cy,9\nCy,Ann,2\n"


@pytest.fixture
def read(read_texts):
    return read_texts


def shapes(networks):
    return [(own.name, own.num_nodes, own.num_ties) for own in networks]


def counted(networks, formula):
    return jaxdice.ergm(networks, formula).statistics(networks).tolist()


def test_ids_may_repeat_and_a_network_may_have_no_tie(read):
    rooms = read(TIES, nodes=NODES, by="room")
    assert shapes(rooms) == [("A", 3, 1), ("B", 3, 2), ("C", 2, 0)]
    assert counted(rooms, "edges + nodecov('age')") == [3, 35]
    chosen = "N(~edges, subset=~.NetworkID > 1) + N(~nodecov('age'), ~0 + n)"
    assert counted(rooms, chosen) == [2, 3 * 35]


@pytest.mark.parametrize(
    ("ties", "options", "wanted"),
    [
        ("Room;a;b\nA;1;2\nB;1;2\nB;3;2\n", {"absent": "outside"}, [("A", 2, 1), ("B", 3, 2)]),
        (
            "school,room,from,to\nN,A,1,2\nS,B,1,2\nS,B,3,2\n",
            {"absent": "outside"},
            [("A", 2, 1), ("B", 3, 2)],
        ),
        ("room,from,to,tie\nA,1,2,1\nA,1,3,0\nB,1,2,0\n", {}, [("A", 3, 1), ("B", 2, 0)]),
        (
            "room,from,to,type\nA,1,2,like\nA,1,3,hate\nB,1,2,hate\n",
            {"relation": "like", "absent": "outside"},
            [("A", 3, 1), ("B", 2, 0)],
        ),
        (
            "id,room,friend1,friend2\n1,A,2,\n2,A,1,3\n3,A,,\n1,B,2,\n2,B,,\n",
            {"directed": True, "absent": "no-ties"},
            [("A", 3, 3), ("B", 2, 1)],
        ),
        (
            "from,to\na,b\nc,d\n",
            {"nodes": "id,room\na,A\nb,A\nc,B\nd,B\ne,B\n"},
            [("A", 2, 1), ("B", 3, 1)],
        ),
    ],
)
def test_layouts_of_several_networks(read, ties, options, wanted):
    assert shapes(read(ties, by="room", **options)) == wanted


def test_waves_sort_as_numbers_and_keep_those_who_have_no_tie_at_one(read):
    read = functools.partial(read, absent="no-ties")
    assert shapes(read(WAVES, waves="wave")) == [("2", 3, 1), ("9", 3, 2), ("10", 3, 1)]
    named = read(
        WAVES.replace(",10", ",t10").replace(",9", ",t9").replace(",2", ",t2"), waves="wave"
    )
    assert [wave.name for wave in named] == ["t2", "t9", "t10"]
    wide = "id,friend11,friend12,friend21,friend22\n1,2,,2,3\n2,1,,3,\n3,,,,\n"
    assert shapes(read(wide, waves="friend", directed=True)) == [("1", 3, 2), ("2", 3, 3)]


def test_nodes_attributes_and_covariates_may_differ_by_wave(read):
    nodes = "wave,id,x\n2,Ann,0\n2,Cy,0\n9,Ann,1\n9,Bo,2\n9,Cy,4\n10,Bo,8\n10,Ann,16\n"
    covariates = {
        "d": "wave,from,to,km\n10,Bo,Ann,3\n9,Ann,Bo,100\n",
        "e": "from,to,km\nAnn,Bo,5\nCy,Bo,7\n",
    }
    waves = read(WAVES, nodes=nodes, waves="wave", covariates=covariates)
    # Bo is new at wave 9, so only his tie at wave 10 is modelled.
    assert counted(waves, "edges + nodecov('x') + edgecov(d) + edgecov(e)") == [1, 24, 3, 5]


def test_missing_dyads_and_tie_attributes_follow_their_network(read):
    missing = "room,from,to\nB,1,3\n"
    covariates = {"kin": "room,from,to,years,kind\nA,1,2,3,x\nB,3,2,4,y\n"}
    rooms = read(TIES, nodes=NODES, by="room", missing=missing, covariates=covariates)
    assert [own.missing is not None for own in rooms] == [False, True, False]
    assert counted(rooms, "edgecov(kin, 'years')") == [7]


@pytest.mark.parametrize(
    ("ties", "options", "cause"),
    [
        (TIES, {"by": "house"}, "no column 'house'"),
        (TIES, {"by": "room", "waves": "room"}, "Several panels"),
        (TIES + ",1,2\n", {"by": "room"}, "line 5: it does not say which network"),
        (TIES + "D,1,2\n", {"by": "room", "nodes": NODES}, "no node under 'room' 'D'"),
        (TIES + "C,1,3\n", {"by": "room", "nodes": NODES}, "line 5: the id '3' is unknown"),
        (TIES, {"by": "room", "nodes": "id\n1\n2\n3\n"}, "which network each node is in"),
        (TIES, {"by": "room", "nodes": NODES, "missing": "from,to\n1,3\n"}, "Ids repeat"),
        ("from,to\na,b\n", {"by": "room", "nodes": "id,room\na,A\nb,B\n"}, "not independent"),
        ("room,from,to,wave\nA,1,2,1\nA,1,3,2\n", {"by": "room"}, "2 times under 'wave'"),
        ("from,to,wave\na,b,pre\na,c,post\n", {"waves": "wave"}, "order of the waves"),
        ("from,to,wave\na,b,1\n", {"waves": "wave"}, "one wave"),
        (WAVES, {}, "by= or waves="),
        (WAVES, {"panel": True, "relation": "9"}, "is one network"),
    ],
)
def test_what_is_unclear_is_asked(read, ties, options, cause):
    with pytest.raises(jaxdice.InputError, match=cause):
        read(ties, **options)


@given(seed=st.integers(0, 10**6), directed=st.booleans())
def test_networks_survive_a_file_in_any_order_of_rows(read, seed, directed):
    rng = np.random.default_rng(seed)
    matrices = [rng.random((size, size)) < 0.5 for size in rng.integers(2, 6, 4)]
    matrices = [np.triu(x, 1) | directed & np.tril(x, -1) for x in matrices]
    matrices[0][0, 1] = True
    ties = [f"{i},{k},{j}" for k, x in enumerate(matrices) for i, j in np.argwhere(x)]
    nodes = [f"{k},{i}" for k, x in enumerate(matrices) for i in range(len(x))]
    ties, nodes = ("\n".join(rng.permutation(rows)) for rows in (ties, nodes))
    for own in read(f"from,g,to\n{ties}", nodes=f"g,id\n{nodes}", by="g", directed=directed):
        order = np.argsort(own.labels)
        wanted = matrices[int(own.name)]
        assert np.array_equal(own.adjacency[order][:, order], wanted | (not directed) & wanted.T)
