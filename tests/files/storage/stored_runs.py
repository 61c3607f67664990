"""Go on from a run that a release stored."""

import json
import shutil
import sys

import numpy as np
import pytest

import jaxdice
from jaxdice.app.configs import report
from jaxdice.files.storage.checkpoints import DiskJournal


class _NewTrialError(Exception):
    pass


def copy_run(stored, folder, monkeypatch):
    """Into `folder`, beside the inputs of its release."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(report, "_as_files", lambda figures, format: {})  # they take longest
    for source in (stored, stored.parent / "inputs"):
        shutil.copytree(source, folder, dirs_exist_ok=True)


def steps_in(folder):
    return [dict(np.load(path)) for path in sorted((folder / "checkpoints").iterdir())]


def drawn_in(steps):
    return np.concatenate([[], *(step["theta"].ravel() for step in steps if step["holds_draws"])])


def assert_holds_draws(posterior, steps):
    thetas, stored = posterior.draws.theta, drawn_in(steps)
    # It may find that fewer of them are enough, and then draws no others.
    assert stored.size and (np.isin(stored, thetas).all() or np.isin(thetas, stored).all())


def resume_from_every_stage(cli, capsys, stored, tmp_path, monkeypatch):
    """A stop among the draws is finished. An earlier one goes as far as its first trial, since the
    rest would be a new run's. Steps after an outdated one are dropped unread, so stops that differ
    only in those are one."""
    steps = steps_in(stored)
    stages = [json.loads(str(step["stage"]))[0] for step in steps]
    dropped, discard = [], DiskJournal.discard
    monkeypatch.setattr(DiskJournal, "discard", lambda *step: dropped.append(discard(*step)))
    outdated_with = None  # draws, at the last stop that had an outdated step
    for count in (k + 1 for k, stage in enumerate(stages) if stages[k + 1 : k + 2] != [stage]):
        if (drawn := drawn_in(steps[:count]).size) == outdated_with:
            continue
        out = tmp_path / f"after_{count}"
        copy_run(stored, out, monkeypatch)
        for path in sorted((out / "checkpoints").iterdir())[count:]:
            path.unlink()
        command = ("run", out / "config.toml", "--out", out)
        dropped.clear()
        if drawn:
            code, output = cli(*command)
            assert code == 0, output
            assert_holds_draws(jaxdice.load_posterior(out), steps[:count])
        else:
            with monkeypatch.context() as patch, pytest.raises(_NewTrialError):
                patch.setattr(DiskJournal, "store", _store_up_to_a_trial)
                cli(*command)
            trial = steps_in(out)[-1]
            assert np.isfinite(trial["theta"]).all() and trial["status_counts"].ravel()[0] > 0
            output = capsys.readouterr().out
        assert f"Resuming after {count} saved" in output, output
        outdated_with = drawn if dropped else None
    assert drawn_in(steps).size


def _store_up_to_a_trial(journal, name, record, holds_draws, store=DiskJournal.store):
    store(journal, name, record, holds_draws)
    if holds_draws:
        raise _NewTrialError
