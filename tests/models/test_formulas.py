"""Formulas mean what they mean in statnet."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.models.ergm.formulas.expansion import expand_formula
from jaxdice.models.ergm.statistics import collect_statistics


def path(**attributes):
    return jaxdice.as_network(np.eye(4, k=1) + np.eye(4, k=-1), attributes=attributes)


def values_of(network, formula):
    statistics = expand_formula(network, formula, {}).statistics
    summary = collect_statistics(network, statistics)
    values = summary.raw(network.adjacency) @ summary.to_raw
    return dict(zip((statistic.name for statistic in statistics), values.tolist(), strict=True))


def test_names_and_values_are_those_of_ergm(reference, public_network):
    cases = reference["ergm_4.12"]["statistics"]
    networks = {name: public_network(name) for name in {case["network"] for case in cases}}
    for case in cases:
        wanted = case["values"]
        if case["term"] == "gwesp(0.1, fixed=TRUE, type='RTP')":
            # ergm's cache of partners makes this depend on the order of the nodes. This value is
            # ergm's with cache.sp=FALSE.
            wanted = [353.9197777]
        found = values_of(networks[case["network"]], case["term"])
        assert list(found) == case["names"]
        np.testing.assert_allclose(list(found.values()), wanted, rtol=1e-6, err_msg=case["term"])


@pytest.mark.parametrize(
    ("arguments", "kept"),
    [
        ("", "bc"),
        (", 2", "ac"),
        (", base=0", "abc"),
        (", base=-2", "b"),
        (", levels=2", "b"),
        (", base=1, levels=-3", "ab"),
        (", levels=NULL", "abc"),
        (", levels=c(TRUE, FALSE)", "ac"),
        (", 'c'", "c"),
    ],
)
def test_base_drops_a_level_and_levels_keeps_one(arguments, kept):
    model = jaxdice.ergm(path(g="abca"), f"nodefactor('g'{arguments})")
    assert "".join(name[-1] for name in model.parameter_names()) == kept
    assert "".join(model.reference_levels().get("nodefactor.g", "")) == "".join(
        level for level in "abc" if level not in kept
    )
    assert any("level to leave out" in text for text in model.cautions()) == (arguments == ", 2")


@pytest.mark.parametrize("levels", [["<18", "18-30"], ["Évry", "Lyon"], ["a", "B"], [2, 10]])
def test_the_reference_level_is_the_first_as_r_sorts_them(levels):
    model = jaxdice.ergm(path(g=levels[::-1] * 2), "nodefactor('g')")
    assert model.reference_levels() == {"nodefactor.g": [str(levels[0])]}
    assert not model.cautions()


def test_interactions_and_any_left_side():
    found = values_of(path(g="aabb", x=[1, 2, 4, 8]), "nets[[1]]$y ~ nodematch('g')*absdiff('x')")
    assert found == {"nodematch.g": 2, "absdiff.x": 7, "nodematch.g:absdiff.x": 5}


@given(*[st.integers(1, 5)] * 3)
def test_arithmetic_has_rs_precedence(a, b, c):
    x = np.array([1.0, 2, 4, 8])
    (found,) = values_of(path(x=x), f"nodecov(~ -x^2 + {a} * (x - {b}) / {c} - 2^-1)").values()
    assert found == pytest.approx((-(x**2) + a * (x - b) / c - 0.5) @ [1, 2, 2, 1], abs=1e-4)
