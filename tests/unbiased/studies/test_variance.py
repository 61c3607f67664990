import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.app.configs.variance_config import lognormal
from jaxdice.unbiased.studies.table import figures, summarise_block

KEY = jax.random.key(0)
SIGMAS = np.array([0.5, 2.0])


def row_of(blocks, log_z=0.0):
    records = [
        summarise_block(np.sign(values)[None], np.log(np.abs(values))[None], 1 + values[None] ** 2)
        for values in blocks
    ]
    return figures(records, 0, log_z, False)


@pytest.fixture(scope="module")
def study():
    estimators = {"RBBCE": jaxdice.averaged_rbbce, "IAE": (jaxdice.iae, jaxdice.power_law(1.1))}
    estimators["1/w"] = jaxdice.biased
    options = {"num_trials": 12_000, "batch_size": 10, "log_z": np.zeros(2)}
    return jaxdice.variance_study(KEY, lognormal, SIGMAS, estimators=estimators, **options)


def test_the_table_shows_the_bias_of_a_plain_reciprocal_and_none_in_rbbce(study):
    table = study.to_pandas().set_index(["estimator", "level"])
    assert len(table) == 6
    for level in SIGMAS:
        assert abs(table.relative_bias["RBBCE", level]) < 4 * table.relative_se["RBBCE", level]
        assert table.relative_bias_low["1/w", level] > 0
    first_order = np.expm1(0.25) / 10
    assert table.relative_bias["1/w", 0.5] == pytest.approx(first_order, rel=0.25)


def test_a_variance_that_a_few_trials_dominate_is_marked(study):
    marked = {(row["estimator"], row["level"]) for row in study.table if row["few_trials_dominate"]}
    assert {("IAE", 0.5), ("IAE", 2.0)} <= marked and ("1/w", 0.5) not in marked
    assert "order of magnitude" in repr(study)
    figure = study.plot()
    assert [len(axes.collections) for axes in figure.axes] == [4, 3, 3, 3]
    assert "spread alone" in figure.axes[0].get_ylabel() and "bias" in figure.axes[1].get_ylabel()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_intervals_cover_the_truth():
    rng, tries = np.random.default_rng(0), 300
    truth = {"relative_bias": 0, "relative_rmse": 0.7, "positive_fraction": 0.92344}
    truth |= {"samples_per_trial": 2.49, "variance_times_cost": 0.49 * 2.49}
    rows = [row_of(rng.normal(1, 0.7, (2, 500))) for _ in range(tries)]
    for name, value in truth.items():
        share = np.mean([row[f"{name}_low"] <= value <= row[f"{name}_high"] for row in rows])
        assert share > 0.95 - 4 * np.sqrt(0.95 * 0.05 / tries), name
        assert np.mean([row[f"{name}_high"] - row[f"{name}_low"] for row in rows]) < 0.4
    assert not any(row["few_trials_dominate"] for row in rows)


@given(st.integers(1, 399), st.integers(0, 100))
def test_the_split_into_blocks_changes_nothing(cut, seed):
    values = np.random.default_rng(seed).standard_t(3, 400) + 1
    assert row_of(np.split(values, [cut])) == pytest.approx(row_of([values]), rel=1e-6, abs=1e-9)


def test_without_log_z_there_is_no_bias_and_levels_are_numbered():
    def source(key, params):
        return lognormal(key, params["sigma"])

    options = {"estimators": {"1/w": jaxdice.biased}, "num_trials": 16, "batch_size": 1}
    table = jaxdice.variance_study(KEY, source, {"sigma": SIGMAS}, **options).table
    assert [(row["level"], row["relative_bias"]) for row in table] == [(0, None), (1, None)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"params": 1.0}, "leading axis"),
        ({"log_z": np.zeros(3)}, "each of 2 levels"),
        ({"estimators": [jaxdice.iae]}, "dict by label"),
        ({"estimators": {"x": (jaxdice.iae, 1.1)}}, "stopping law"),
        ({"num_trials": 1}, "num_trials"),
    ],
)
def test_bad_arguments_name_the_fix(change, cause):
    options = {"estimators": {"x": jaxdice.iae}, "num_trials": 9, "batch_size": 1, "params": SIGMAS}
    with pytest.raises(jaxdice.InputError, match=cause):
        jaxdice.variance_study(KEY, lognormal, **options | change)


def test_progress_is_shown_only_when_wanted(capsys, monkeypatch):
    options = {"estimators": {"1/w": jaxdice.biased}, "num_trials": 16, "batch_size": 1}

    def shown(**choice):
        jaxdice.variance_study(KEY, lognormal, SIGMAS, **options, **choice)
        return capsys.readouterr().err

    monkeypatch.setitem(sys.modules, "ipykernel", np)  # to import it is not to be in a notebook
    assert shown() == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "trials:" in shown() and shown(progress=False) == ""
