"""Encodings, marks in numbers, dates, and the files of other programs."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.files.readers.responses import read_responses
from jaxdice.files.readers.weights import read_log_weights
from jaxdice.networks.data.stacks import as_stack

PATH = "from;to\na;b\nb;c\n"
POLISH = "from,to\nAnna,Bo\nBo,Łukasz\n"


def test_a_code_page_is_never_guessed(read_texts, cli, tmp_path):
    with pytest.raises(jaxdice.InputError, match=r"line 3: this is not UTF-8.*encoding="):
        read_texts(POLISH.encode("cp1250"))
    assert "Łukasz" in read_texts(POLISH.encode("cp1250"), encoding="cp1250").labels
    with pytest.raises(jaxdice.InputError, match="no encoding 'polish'"):
        read_texts(POLISH, encoding="polish")
    (tmp_path / "items").write_bytes("ból,lęk\n0,1\n1,0\n1,1\n0,0\n".encode("cp1250"))
    words = ("fit", "ising-network", tmp_path / "items", "--check")
    assert "--encoding" in cli(*words)[1] and "ból--lęk" in cli(*words, "--encoding", "cp1250")[1]


def test_an_encoding_leaves_the_files_that_are_unicode_alone(read_texts):
    nodes = "id,town\nAnna,Łódź\nBo,Ełk\nŁukasz,Ełk\n"
    for first, second in (("cp1250", "utf-8-sig"), ("utf-8", "cp1250"), ("utf-16", "cp1250")):
        network = read_texts(POLISH.encode(first), nodes=nodes.encode(second), encoding="cp1250")
        assert network.labels[2] == "Łukasz" and network.attributes["town"][0] == "Łódź"


def test_no_code_page_is_guessed_in_a_file_of_r(read_texts, tmp_path):
    ties = pd.DataFrame({"from": ["#ukasz"], "to": ["Bo"]}, dtype="string")
    rdata.write_rds(tmp_path / "r", ties, compression=None)
    data = (tmp_path / "r").read_bytes().replace(b"#ukasz", "Łukasz".encode("cp1250"))
    with pytest.raises(jaxdice.InputError, match="encoding="):
        read_texts(data)
    assert "Łukasz" in read_texts(data, encoding="cp1250").labels


def test_xml_declares_its_own_encoding(read_texts):
    text = (
        '<?xml version="1.0" encoding="ISO-8859-2"?><graphml><graph edgedefault="undirected">'
        '<node id="Łukasz"/><node id="Bo"/></graph></graphml>'
    )
    assert read_texts(text.encode("iso-8859-2")).labels == ("Łukasz", "Bo")


@pytest.mark.parametrize(
    ("nodes", "wanted"),
    [
        ("id;x;score\na;76.870;-2,09\nb;40.901;0,72\nc;23.500;1,5\n", [76870, 40901, 23500]),
        ('id,x,score\na,"76,870",2.09\nb,980,0.72\nc,"3,500",1.5\n', [76870, 980, 3500]),
        ('id,x\na,"76,870"\nb,"1,000,000"\nc,3\n', [76870, 1e6, 3]),
        ("id;x\na;76,870\nb;1,250\nc;3\n", [76.87, 1.25, 3]),
        ("id;x;score\na;76.870;2,5\nb;0.901;1\nc;3;1\n", [76.87, 0.901, 3]),
        ("id,x,ip\na,3.250,10.120.130.140\nb,1,\nc,2.5,\n", [3.25, 1, 2.5]),
        ('id,x,y,clubs\na,3.250,0.5,"1,2"\nb,1,1,3\nc,2,1,2\n', [3.25, 1, 2]),
        ("id,x\na,76.870\nb,1.250\nc,980\n", [76.87, 1.25, 980]),
    ],
)
def test_a_file_may_show_what_its_marks_mean(read_texts, nodes, wanted):
    assert read_texts(PATH, nodes=nodes).attributes["x"] == wanted


@pytest.mark.parametrize(
    ("nodes", "point", "comma"),
    [("id;x\na;76.870\nb;1\nc;2\n", 76.87, 76870), ('id,x\na,"76,870"\nb,1\nc,2\n', 76870, 76.87)],
)
def test_an_unclear_mark_is_asked_about_and_settled_each_way(read_texts, nodes, point, comma):
    with pytest.raises(jaxdice.InputError, match="decimal="):
        jaxdice.ergm(read_texts(PATH, nodes=nodes), "nodecov('x')")
    for decimal, wanted in ((".", point), (",", comma)):
        assert read_texts(PATH, nodes=nodes, decimal=decimal).attributes["x"][0] == wanted


@pytest.mark.parametrize(
    "row", ["a\t3.250\t1,2", "a;3.250;1,2", 'a,"76,870","1,2"', "a;76.870;03.2001"]
)
def test_a_list_or_a_date_does_not_settle_the_mark(read_texts, row):
    nodes = "id_x_other\n{}\nb_1_1\nc_2_2\n".replace("_", row[1]).format(row)
    assert "decimal=" in read_texts(PATH, nodes=nodes).doubts["x"]


def test_the_decimal_mark_holds_in_every_kind_of_file(read_texts, tmp_path):
    for text in ("from;to;km\na;b;1.250\n", ";a;b;c\na;0;1.250;0\nb;1.250;0;0\nc;0;0;0\n"):
        network = read_texts(PATH, covariates={"km": text}, decimal=",")
        assert network.tie_covariates["km"][0, 1] == 1250
    assert (
        read_texts("from;to;weight\na;b;1.250\nb;c;7\n", min_weight=99, decimal=",").num_ties == 1
    )
    (tmp_path / "cells").write_text("row;col;value;x\n1;1;0;1.250\n1;2;1;3\n")
    assert jaxdice.read_lattice(tmp_path / "cells", column="x", decimal=",").tolist() == [[1250, 3]]
    (tmp_path / "weights").write_text("w\n-1,250\n-1,300\n")
    assert read_log_weights(tmp_path / "weights", decimal=".").values.tolist() == [-1250, -1300]


def test_a_stray_word_in_a_lattices_covariate_gives_its_line(tmp_path):
    (tmp_path / "cells").write_text("row,col,value,x\n1,1,0,2\n1,2,1,wet\n")
    with pytest.raises(jaxdice.InputError, match="line 3: 'wet' is not a number"):
        jaxdice.read_lattice(tmp_path / "cells", column="x")


def waves_named(read_texts, names):
    return read_texts("from;to;t\n" + "".join(f"a;b;{name}\n" for name in names[::-1]), waves="t")


@pytest.mark.parametrize(
    ("names", "gaps"),
    [
        (["2020-01", "2020-02", "2021-02"], [1, 12]),
        (["month0", "month1", "month13"], [1, 12]),
        (["Dec 2020", "Jan 2021", "Jan 2022"], [1, 12]),
        (["202012", "202101", "202201"], [1, 12]),
        (["2021/01/05", "2021/01/06", "2021/02/01"], [1, 26]),
        (["31/12/2020", "01/01/2021", "02/03/2021"], [1, 60]),
        (["2010-11", "2011-12", "2019-20"], [1, 8]),
        (["2019/2020", "2020/2021", "2023/2024"], [1, 3]),
        (["2021Q3", "2021Q4", "2022q2"], [3, 6]),
        (["2021/01/05 6:00", "2021/01/05 18:00", "2021/02/05 6:00"], [0.5, 30.5]),
        (["0.5", "1", "2.5"], [0.5, 1.5]),
    ],
)
def test_waves_are_as_far_apart_as_their_names_say(read_texts, names, gaps):
    waves = waves_named(read_texts, names)
    keyed = {name: wave.adjacency for name, wave in zip(names, waves, strict=True)}
    for stack in (as_stack(waves), as_stack(keyed, panel=True)):
        assert stack.blocks.attributes[".TimeDelta"] == gaps
    with pytest.raises(jaxdice.InputError, match="not in the order of time"):
        as_stack(dict(reversed(keyed.items())), panel=True)


@given(
    days=st.lists(st.integers(0, 9000), min_size=2, max_size=4, unique=True).map(sorted),
    form=st.sampled_from(["%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%Y%m%d", "%d-%b-%Y"]),
)
def test_any_clear_spelling_of_dates_gives_the_same_times(read_texts, days, form):
    dates = [datetime.date(2000, 1, 1) + datetime.timedelta(day) for day in days]
    spelt, iso = (
        [wave.network_attributes for wave in waves_named(read_texts, names)]
        for names in ([date.strftime(form) for date in dates], list(map(str, dates)))
    )
    assert spelt == iso and iso[0] == {".Time": 0}


def test_dates_that_may_have_the_day_or_the_month_first_are_asked_about(read_texts):
    with pytest.raises(jaxdice.InputError, match="order of the waves"):
        waves_named(read_texts, ["01/02/2021", "02/01/2021"])
    assert "month first" in waves_named(read_texts, ["01/02/2021", "01/03/2021"])[1].doubts[".Time"]


@pytest.mark.parametrize("kind", ["sav", "dta", "xport", "por"])
def test_the_tables_of_other_programs_serve_as_any_other(tmp_path, kind):
    def saved(name, **columns):
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), tmp_path / name)
        return tmp_path / name

    ties = saved("ties", SOURCE=[1.0, 2.0], TARGET=[2.0, 3.0])
    nodes = saved("nodes", ID=[3.0, 2.0, 1.0, 4.0], AGE=[1.25, np.nan, 3.0, 4.0])
    network = jaxdice.read_network(ties, nodes=nodes)
    assert network.labels == ("3", "2", "1", "4") and network.num_ties == 2
    assert network.attributes["AGE"] == [1.25, None, 3, 4]
    cells = saved("cells", ROW=[1.0, 1.0], COL=[1.0, 2.0], VALUE=[0.0, 1.0])
    assert jaxdice.read_lattice(cells).tolist() == [[-1, 1]]
    assert read_log_weights(saved("weights", W=[-1.5, 2.125])).values.tolist() == [-1.5, 2.125]
    (tmp_path / "cut").write_bytes(ties.read_bytes()[:100])
    with pytest.raises(jaxdice.InputError, match="cannot be read as a file of"):
        jaxdice.read_network(tmp_path / "cut")


def test_value_labels_name_levels_and_declared_codes_are_missing(read_texts, tmp_path):
    frame = pd.DataFrame(
        {"id": list("abcd"), "rank": [3.0, 1, 2, 1], "sad": [1.0, 2, 9, 2], "ill": [0.0, 1, 1, 0]}
    )
    labels = {"rank": {1: "low", 2: "mid", 3: "high"}, "sad": {1: "Yes", 2: "No", 9: "Refused"}}
    path = tmp_path / "survey.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"sad": [9]})
    network = read_texts(PATH, nodes=path.read_bytes())
    model = jaxdice.ergm(network, "nodefactor('rank') + nodecov('rank')")
    assert model.parameter_names()[:2] == ("nodefactor.rank.mid", "nodefactor.rank.high")
    assert model.statistics(network).tolist() == [1, 1, 7]
    assert read_responses(path, ["id", "rank"], False).answers[:, 0].tolist() == [1, 0, -1, 0]


@pytest.mark.parametrize("words", [("True", "False"), ("1. Yes, often", "2. No")])
def test_labels_say_which_code_is_yes(tmp_path, words):
    frame = pd.DataFrame({"a": [1.0, 2, 2, 1], "b": [1.0, 2, 1, 2]})
    labels = {"a": dict(enumerate(words, 1)), "b": {1: "Yes", 2: "No answer"}}
    pyreadstat.write_sav(frame, tmp_path / "items", variable_value_labels=labels)
    answers = read_responses(tmp_path / "items", [], False).answers
    assert answers.T.tolist() == [[1, 0, 0, 1], [0, 1, 0, 1]]


def test_a_scale_that_fits_no_item_is_refused(tmp_path):
    (tmp_path / "items").write_text("a,b\n1,2\n2,3\n3,1\n")
    with pytest.raises(jaxdice.InputError, match="No item is on the scale 'never'"):
        read_responses(tmp_path / "items", [], False, ordinal=True, levels=["never", "often"])


def test_an_old_stata_file_states_no_encoding_and_none_is_guessed(tmp_path):
    path = tmp_path / "ties.dta"
    pd.DataFrame({"source": ["#ukasz"], "target": ["Bo"]}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"#ukasz", "Łukasz".encode("cp1250")))
    with pytest.raises(jaxdice.InputError, match="encoding="):
        jaxdice.read_network(path)
    assert "Łukasz" in jaxdice.read_network(path, encoding="cp1250").labels
