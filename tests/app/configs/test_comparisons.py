"""Studies from configs: one's own weights, several models, and pooled seeds."""

import numpy as np
import pytest

import jaxdice
from jaxdice.app.configs.pooling import curves_by_model, pooled

OWN_WEIGHTS = """
import jax

def make():
    return lambda key, level: level + 0.7 * jax.random.normal(key) - 0.245

def log_z(level):
    return level
"""
OWN_STUDY = """
kind = "variance"
levels = [1.0, 5.0]
num_trials = 4000
estimators = [{ name = "biased", batch_size = 2 }]
weights = { kind = "import", path = "own_weights:make", log_z = "own_weights:log_z" }
[sweep]
seed = [0, 1]
"""
TWO_MODELS = """
kind = "variance"
num_trials = 400
levels = [0.1]
weights = { kind = "two_star", annealing = { plain = true } }
estimators = [
    { name = "block_poisson", batch_size = 1, annealing = { num_particles = 4, tuned = true } },
]
[sweep]
"weights, levels" = [
    [{ kind = "ising", shape = [2, 3], ferromagnet = true, annealing = { plain = true } }, [1.5]],
    [{ kind = "two_star", nodes = 5, annealing = { plain = true } }, [0.1, 0.3]],
]
"""


def run(cli, folder, config):
    (folder / "study.toml").write_text(config)
    return cli("run", folder / "study.toml", "--out", folder / "out")


@pytest.mark.slow
def test_imported_weights_show_their_bias_and_seeds_share_a_curve(cli, tmp_path):
    (tmp_path / "own_weights.py").write_text(OWN_WEIGHTS)
    code, output = run(cli, tmp_path, OWN_STUDY)
    assert code == 0 and "spread alone" in output and "full_rmse" in output, output
    summary = jaxdice.load_results(tmp_path / "out")
    assert all(0.1 < row["relative_bias_low"] < 0.4 for row in summary["table"])
    assert all(row["full_rmse"] > row["relative_rmse"] for row in summary["table"])
    (curves,) = curves_by_model(summary)
    seeds = [row["relative_bias"] for row in summary["table"] if row["level"] == 1]
    assert len(curves.rows) == 2
    assert curves.rows[0]["relative_bias"] == pytest.approx(np.mean(seeds))


def test_seeds_narrow_an_interval_unless_they_disagree():
    def row(value):
        ends = {"relative_bias_low": value - 1, "relative_bias_high": value + 1}
        return {"relative_bias": value} | ends

    assert pooled([row(0)] * 4)["relative_bias_high"] == pytest.approx(0.5)
    assert pooled([row(-5), row(5)])["relative_bias_high"] == 6


@pytest.mark.slow
def test_keys_that_vary_together_give_a_row_of_panels_for_each_model(cli, tmp_path):
    code, output = run(cli, tmp_path, TWO_MODELS)
    assert code == 0, output
    summary = jaxdice.load_results(tmp_path / "out")
    assert [(own.level, len(own.rows)) for own in curves_by_model(summary)] == [
        ("beta", 1),
        ("kstar2", 2),
    ]
    assert all(abs(row["relative_bias"]) < 4 * row["relative_se"] for row in summary["table"])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('log_z = "own_weights:log_z"', "log_z = [1, 2, 3]", "each of 2 levels"),
        ("batch_size = 2", "annealing = { tuned = true }", "have no annealing"),
    ],
)
def test_bad_settings_name_the_fix(cli, tmp_path, old, new, cause):
    (tmp_path / "own_weights.py").write_text(OWN_WEIGHTS)
    code, output = run(cli, tmp_path, OWN_STUDY.replace(old, new))
    assert code == 2 and cause in output
