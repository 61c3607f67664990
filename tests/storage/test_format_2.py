"""Runs that 0.3.0 stored: each finished one opens whole, and each unfinished one finishes."""

import json
import shutil
import sys

import numpy as np
import pytest

import jaxdice
from jaxdice.studies import report
from tests.support import ROOT

OPTIMISED = True
STORED = ROOT / "tests" / "format_2"
slow = pytest.mark.slow


@pytest.fixture
def resume(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(name, *words):
        for folder in (name, "inputs"):
            shutil.copytree(STORED / folder, tmp_path, dirs_exist_ok=True)
        return cli("run", tmp_path / "config.toml", "--out", tmp_path, *words)

    return run


def test_a_finished_run_is_printed_as_it_was(resume, tmp_path):
    code, output = resume("finished_items")
    assert code == 0 and "finished" in output
    stored = jaxdice.load_results(STORED / "finished_items")
    posterior = jaxdice.load_posterior(tmp_path)
    assert posterior.details == stored["details"]
    for name, values in stored["parameters"].items():
        assert posterior.parameters[name] == pytest.approx(values)


@slow
def test_a_finished_run_can_be_asked_for_more_and_compared(resume, tmp_path):
    code, output = resume("finished_items", "--set", "fit.ess=5000")
    fits = {"old": STORED / "finished_items", "new": tmp_path}
    fits = {name: jaxdice.load_posterior(folder) for name, folder in fits.items()}
    assert code == 0 and "starts again" in output and fits["new"].ess.min() >= 5000
    other = jaxdice.compare(fits)[1]
    assert abs(other["log_bayes_factor"]) < 4 * other["se"]


def last_steps_of_stages(name):
    """The number of each step after which the stored run went on to another stage."""
    stages = []
    for path in sorted((STORED / f"unfinished_{name}" / "checkpoints").iterdir()):
        with np.load(path) as step:
            stages.append(json.loads(str(step["stage"]))[0])
    return [k for k, stage in enumerate(stages) if stages[k + 1 : k + 2] != [stage]]


@pytest.mark.parametrize(
    "name",
    [
        "known",
        *(
            pytest.param(name, marks=slow)
            for name in ("fresh", "mcmc", "nuts", "pooled", "bridged", "missing", "pools")
        ),
    ],
)
def test_a_fit_that_was_stopped_in_any_stage_finishes_with_its_draws(
    cli, tmp_path, monkeypatch, name
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(report, "posterior_files", lambda posterior: {})  # figures take longest
    shutil.copytree(STORED / "inputs", tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    shutil.copy(STORED / f"unfinished_{name}" / "config.toml", tmp_path)
    for last in last_steps_of_stages(name):
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(STORED / f"unfinished_{name}", out)
        drawn = []
        for number, path in enumerate(sorted((out / "checkpoints").iterdir())):
            with np.load(path) as step:
                drawn += [step["theta"]] if number <= last and step["holds_draws"] else []
            if number > last:
                path.unlink()
        code, output = cli("run", tmp_path / "config.toml", "--out", out)
        assert code == 0 and f"Resuming after {last + 1} saved" in output, output
        thetas = jaxdice.load_posterior(out).draws.theta
        stored = np.concatenate([[], *map(np.ravel, drawn)])
        # It may find that fewer of them are enough, and then draws no others.
        assert np.isin(stored, thetas).all() or np.isin(thetas, stored).all()
    assert drawn


def test_an_unfinished_sweep_keeps_its_finished_member(resume, tmp_path):
    code, output = resume("unfinished_sweep")
    assert code == 0 and output.count("already holds") == output.count("Resuming") == 1
    assert [row["run"] for row in jaxdice.load_results(tmp_path)["table"]] == ["0001", "0002"]
