"""`python -m experiments.gpu`, which has to work first time when a card is to be had."""

import json
import time

import pytest

from experiments.gpu import __main__ as command
from experiments.gpu.compiled import round_trips
from experiments.gpu.figures import Figure, Setting


@pytest.mark.slow
def test_every_part_runs_at_a_small_size(tmp_path, capsys):
    assert command.main(["--small", "--out", str(tmp_path / "gpu.json"), "--seconds", "1500"]) == 0
    found = json.loads((tmp_path / "gpu.json").read_text())
    assert {row["part"] for row in found["rows"]} == {*command.CHECKS, *command.TIMINGS}
    printed = capsys.readouterr().out
    assert all(row["value"] > 0 and row["job"] in printed for row in found["rows"])


def test_an_accelerator_is_set_beside_the_cpu_and_a_wrong_answer_fails(tmp_path, monkeypatch):
    def in_process(job, setting, deadline):
        if job.part == "lattice":
            return [Figure(f"gap {job.bits}", job.bits / 10, at_most=4, is_check=True)], 0
        return [
            Figure(job.part, 30 if job.is_hidden else 1, gain=50 if job.part == "study" else 2)
        ], 0

    monkeypatch.setattr(command, "in_process", in_process)
    monkeypatch.setattr(command, "describe_machine", lambda: {"device": "a card"})
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(16)))
    (tmp_path / "reference.json").touch()
    words = ["lattice", "study", "fits", "--data", tmp_path, "--out", tmp_path / "gpu.json"]
    assert command.main(list(map(str, words))) == 1
    rows = json.loads((tmp_path / "gpu.json").read_text())["rows"]
    assert [(row["job"], row["cpu_cores"], row["is_met"]) for row in rows] == [
        ("gap 32", None, True),
        ("gap 64", None, False),
        ("study", 2, False),
        ("fits", 14, True),
    ]


def test_a_job_is_cut_off_at_the_deadline(tmp_path):
    job = command.Job("study", 32, (0,))
    found = command.in_process(job, Setting(tmp_path, True), time.monotonic() + 0.1)
    assert found == ([], "ran out of time")


def test_only_loops_of_unknown_length_and_branches_count_as_round_trips():
    program = """
%leaf (x: f32[]) -> f32[] {
  ROOT %x = f32[] parameter(0)
}
%inner (x: f32[]) -> f32[] {
  %a = f32[] while(%x), condition=%leaf, body=%leaf
  ROOT %b = f32[] conditional(%x), branch_computations={%leaf, %leaf}
}
ENTRY %main (x: f32[]) -> f32[] {
  %c = f32[] while(%x), condition=%leaf, body=%inner, backend_config={"known_trip_count":{"n":"4"}}
  ROOT %d = f32[] while(%x), condition=%leaf, body=%inner
}
"""
    assert round_trips(program) == (5, 2)
