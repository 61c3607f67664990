"""Runs that 0.3.0 stored: each finished one opens whole, and each unfinished one finishes."""

import pytest

import jaxdice
from tests.files.storage.stored_runs import resume_from_every_stage
from tests.support import ROOT

OPTIMISED = True
STORED = ROOT / "tests" / "format_2"
slow = pytest.mark.slow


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
    cli, capsys, tmp_path, monkeypatch, name
):
    resume_from_every_stage(cli, capsys, STORED / f"unfinished_{name}", tmp_path, monkeypatch)


def test_an_unfinished_sweep_keeps_its_finished_member(resume, tmp_path):
    code, output = resume("unfinished_sweep")
    assert code == 0 and output.count("already holds") == output.count("Resuming") == 1
    assert [row["run"] for row in jaxdice.load_results(tmp_path)["table"]] == ["0001", "0002"]
