import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.files.readers.responses import read_responses
from jaxdice.models.items.responses import as_responses

ANSWERS = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]])
CODINGS = [
    ("no", "Yes"),
    ("FALSE", "TRUE"),
    (False, True),
    (0, 1),
    (0.0, 1.0),
    (1, 2),
    (-1, "+1"),
    ("N", "y"),
]


@given(st.lists(st.sampled_from(CODINGS), min_size=3, max_size=3))
def test_each_item_may_have_any_coding(codings):
    table = {
        name: [own[x] for x in column]
        for name, own, column in zip("abc", codings, ANSWERS.T, strict=True)
    }
    for form in (table, pd.DataFrame(table)):
        found = as_responses(form, missing_codes=[])
        assert found.answers.tolist() == ANSWERS.tolist()
        assert [item.name for item in found.items] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "ignore", "first"),
    [
        ("a,b,c\n0,1,1\n1,0,1\n1,1,0\n0,0,0\n", [], "a"),
        ("0 1 1\n1 0 1\n1 1 0\n0 0 0\n", [], "item1"),
        ('"","a","b","c"\n"1",0,1,1\n"2",1,0,1\n"3",1,1,0\n"4",0,0,0\n', [], "a"),
        ("a b c\n1 0 1 1\n2 1 0 1\n3 1 1 0\n4 0 0 0\n", [], "a"),
        ("id;1;2;3\nAl;0;1;1\nBo;1;0;1\nCy;1;1;0\nDi;0;0;0\n", ["id"], "1"),
    ],
)
def test_files(text, ignore, first, tmp_path):
    (tmp_path / "answers.csv").write_text(text)
    found = read_responses(tmp_path / "answers.csv", ignore, False)
    assert found.answers.tolist() == ANSWERS.tolist() and found.items[0].name == first


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ([None] * 4, "Nobody answers 'd'.*ignore="),
        ([1, 1, 1, 1], "Everyone answers '1' to 'd'.*ignore="),
        ([0, 1, 2, 1], "'d' has 3 different values.*ordinal=True"),
    ],
)
def test_a_faulty_item_is_named_with_the_choices(column, cause):
    with pytest.raises(jaxdice.InputError, match=cause):
        jaxdice.fit_ising_network(pd.DataFrame(ANSWERS).assign(d=column))


SCORES = np.array([[0, 2, 1], [1, 0, 0], [2, 1, 1], [3, -1, 0], [1, 2, -1], [2, 0, 1]])
WORDS = ["None", "a little", "much", "Very much"]


def coded(column, labels, gap=None):
    return [gap if score < 0 else labels[score] for score in column]


@given(
    st.lists(st.sampled_from([0, 1, -2]), min_size=2, max_size=2),
    st.sampled_from([None, np.nan, pd.NA, "", "NA", 99, "refused"]),
    st.sampled_from([int, float, str]),
)
def test_numbers_from_any_origin_with_any_gaps_give_the_same_scores(origins, gap, kind):
    scales = [*([kind(x + k) for k in range(4)] for x in origins), ["no", "yes"]]
    table = {k: coded(x, own, gap) for k, x, own in zip("abc", SCORES.T, scales, strict=True)}
    found = as_responses(table, ordinal=True, missing_codes=[99, "refused"])
    assert found.answers.tolist() == SCORES.tolist()
    assert "2 answers of 2 respondents are missing" in found.notes[-1]


@pytest.mark.parametrize(
    "levels", [[WORDS[:3], WORDS], [WORDS, {"b": WORDS[:3]}], {"a": WORDS, "b": WORDS[:3]}, None]
)
def test_words_take_the_order_that_is_declared(levels):
    scales = [WORDS, WORDS[:3], [0, 1]]
    table = pd.DataFrame({k: coded(x, own) for k, x, own in zip("abc", SCORES.T, scales, strict=1)})
    if levels is None:
        for name, own in zip("ab", scales, strict=False):
            table[name] = pd.Categorical(table[name], [*own, "unsure"], ordered=True)
    found = as_responses(table, ordinal=True, levels=levels, missing_codes=["unsure"])
    assert found.answers.tolist() == SCORES.tolist()
    assert [item.labels for item in found.items] == [(*WORDS,), (*WORDS[:3],), ("0", "1")]


def beside_two_full_scales(column, **options):
    table = {"a": [1, 2, 3, 4, 5, 5], "b": [5, 4, 3, 2, 1, 2], "c": column}
    return as_responses(table, **{"ordinal": True} | options)


@pytest.mark.parametrize(
    ("column", "options", "labels", "note"),
    [
        ([1, 2, 4, 5, 1, 2], {}, "12345", r"Nobody chose 'c\[3\]'"),
        ([2, 3, 4, 5, 2, 3], {}, "2345", "'c', answers run from 2 to 5.*levels="),
        ([1, 2, 3, 4, 2, 3], {}, "1234", "'c', answers run from 1 to 4.*levels="),
        ([1, 2, 3, 4, 5, 6], {}, "123456", "'c', answers run from 1 to 6.*missing_codes="),
        ([2, 3, 4, 5, 2, 3], {"levels": range(1, 6)}, "12345", r"Nobody chose 'c\[1\]'"),
        ([1, 2, 1, 2, 2, 1], {}, "12", "1 was read as no"),
    ],
)
def test_a_level_that_nobody_chose_is_told(column, options, labels, note):
    found = beside_two_full_scales(column, **options)
    assert found.items[2].labels == tuple(labels)
    assert re.search(note, " ".join(found.notes))


@pytest.mark.parametrize(
    ("column", "options", "cause"),
    [
        ([1, 2, 3, 4, 5, 99], {}, "'c', '99' may stand for a missing value"),
        ([1, 2, 3, 4, 5, 99], {"missing_codes": []}, "between 5 and 99.*'99' in row 5"),
        ([1, 2, 3, 4, 5, 99], {"levels": range(1, 6)}, "'99' in row 5, which is not among"),
        ([1, 2, 3, 4, 5, 9], {"missing_codes": [99]}, "between 5 and 9"),
        ([1, 2, 3, 4, 5, 7], {}, "between 5 and 7"),
        ([0, 1, 2, 3, 4, -1], {}, "'-1' may stand for a missing value"),
        ([1, 2, 3, 4, 5, 2.5], {}, "'2.5' in row 5, which is no whole number"),
        (WORDS + WORDS[:2], {}, "give their order with levels="),
        (pd.Categorical(WORDS + WORDS[:2]), {}, "give their order with levels="),
        ([1, 2, 3, 4, 5, 5], {"levels": {"d": [1, 2]}}, "no item 'd'"),
        ([1, 2, 3, 4, 5, 5], {"levels": {1, 2, 3, 4, 5}}, "in rising order"),
        ([1, 2, 3, 4, 5, 5], {"levels": range(1, 6), "ordinal": False}, "ordinal=True"),
    ],
)
def test_a_stray_answer_is_asked_about(column, options, cause):
    with pytest.raises(jaxdice.InputError, match=cause):
        beside_two_full_scales(column, **options)


@pytest.mark.parametrize("header", ["", "a,b,c\n", "7,8,9\n"])
def test_the_first_row_of_an_ordinal_file_is_kept_unless_it_is_a_header(header, tmp_path):
    (tmp_path / "answers.csv").write_text(header + "3,1,2\n1,3,3\n2,2,1\n1,2,3\n2,1,1\n")
    found = read_responses(tmp_path / "answers.csv", [], False, ordinal=True)
    assert found.answers[0].tolist() == [2, 0, 1] and len(found.answers) == 5


def test_the_command_names_the_line_and_its_flags(cli, tmp_path):
    rows = ["a,b", "low,no", "mid,", ",", '"high, very",yes', "mid,no"]
    (tmp_path / "answers.csv").write_text("\n".join(rows))
    check = ("fit", "ising-network", tmp_path / "answers.csv", "--check")
    code, out = cli(*check)
    assert code == 2 and "line 2" in out and "--ordinal" in out and "--ignore" in out
    assert "--levels" in cli(*check, "--ordinal")[1]
    code, out = cli(*check, "--ordinal", "--levels", 'low,mid,"high, very"')
    assert code == 0 and "4 respondents and 2 items of 2 or 3 levels" in out and "a[mid]" in out
    code, out = cli(*check, "--ordinal", "--levels", 'a=low,mid,"high, very"', "--drop-incomplete")
    assert code == 0 and "3 respondents" in out and "a--b" in out
