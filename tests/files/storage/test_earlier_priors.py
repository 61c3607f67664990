"""Runs of 0.5.0 keep its default prior, whether a command, a sweep or a config goes on."""

import json
import shutil
from pathlib import Path

import pytest

import jaxdice
from jaxdice.app.cli.running import _default_folder
from jaxdice.app.configs.config import validate
from tests.files.storage.stored_runs import copy_run
from tests.support import ROOT

STORED = ROOT / "tests" / "format_3"
EARLIER, TODAYS = "normal(0, 10)", "normal(0, 10) on the standardised model"


def edit_config(folder, change):
    record = json.loads((folder / "run.json").read_text())
    change(record["identity"]["config"])
    (folder / "run.json").write_text(json.dumps(record))
    return record


def prior_in(folder):
    return jaxdice.load_results(folder)["details"]["prior"]


@pytest.mark.parametrize("has_out", [True, False])
def test_the_same_command_finishes_its_run(cli, tmp_path, monkeypatch, has_out):
    monkeypatch.chdir(tmp_path)
    out = tmp_path / "out"
    copy_run(STORED / "unfinished_covariate", out, monkeypatch)
    ties, nodes = (shutil.copy(out / name, tmp_path) for name in ("ties.csv", "nodes.csv"))

    def as_the_command_wrote_it(config):
        config["model"] |= {"data": ties, "nodes": nodes}
        config["prior"] = {"kind": "normal", "mean": 0.0, "sd": 10.0}

    config = edit_config(out, as_the_command_wrote_it)["identity"]["config"]
    if not has_out:
        Path("results").mkdir()
        out = out.rename(_default_folder(validate(config), ties))
    words = ["fit", "ergm", ties, "--nodes", nodes, "--formula", config["model"]["formula"]]
    words += ["--ess", 300, *["--out", out] * has_out]
    code, output = cli(*words)
    assert code == 0 and "Resuming" in output and "keeps the prior" in output, output
    assert prior_in(out) == EARLIER
    assert TODAYS in cli(*words, "--overwrite")[1] and TODAYS in cli(*words)[1]


def test_overwriting_gives_todays_prior_and_the_two_can_be_compared(cli, tmp_path, monkeypatch):
    copy_run(STORED / "finished_covariate", tmp_path, monkeypatch)
    command = ("run", tmp_path / "config.toml", "--out", tmp_path)
    assert "keeps the prior" in cli(*command)[1]
    assert "keeps the prior" not in cli(*command, "--overwrite")[1] + cli(*command)[1]
    assert prior_in(tmp_path) == TODAYS
    fits = {"old": STORED / "finished_covariate", "new": tmp_path}
    best, other = jaxdice.compare({name: jaxdice.load_posterior(x) for name, x in fits.items()})
    # Ages have an sd far above 1, so the earlier prior was the wider, and pays for it.
    assert best["fit"] == "new" and other["log_bayes_factor"] < -4 * other["se"]


def test_every_member_of_an_unfinished_sweep_has_the_earlier_prior(cli, tmp_path, monkeypatch):
    copy_run(STORED / "unfinished_covariate", tmp_path, monkeypatch)
    shutil.copytree(STORED / "unfinished_covariate", tmp_path / "runs" / "0001")
    shutil.rmtree(tmp_path / "checkpoints")
    record = edit_config(tmp_path, lambda config: config.update(sweep={"seed": [0, 1]}))
    record["identity"]["data"] = None
    (tmp_path / "run.json").write_text(json.dumps(record))
    config = (tmp_path / "config.toml").read_text()
    # The second time, the sweep's record and that of its second member are of this release.
    for seeds, ess in (([0, 1], 300), ([0, 1, 2], 600)):
        (tmp_path / "sweep.toml").write_text(f"{config}\n[sweep]\nseed = {seeds}\n")
        code, output = cli(
            "run", tmp_path / "sweep.toml", "--out", tmp_path, f"--set=fit.ess={ess}"
        )
        assert code == 0 and "Resuming" in output, output
    assert [prior_in(member) for member in (tmp_path / "runs").iterdir()] == [EARLIER] * 3
