import csv
import errno
import json
import os

import arviz
import numpy as np
import pytest

import jaxdice
from jaxdice.core.runs.journal import Stage
from jaxdice.core.text import as_csv
from jaxdice.files.storage import atomic
from jaxdice.files.storage.checkpoints import DiskJournal
from jaxdice.results.plots import canvas, posteriors
from tests.support import ROOT

ODD_NAMES = ("a/b $x^$", "=cmd()\x1b[2J")


@pytest.fixture
def posterior():
    """N(0, 1) twice over, from draws whose plain mean is far from 0."""
    rng = np.random.default_rng(0)
    theta = rng.normal(1, 2, (20_000, 2))
    sign = np.where((theta[:, 0] > 0) & (rng.random(20_000) < 0.1), -1, 1)
    log_weight = (-(theta**2) / 2 + (theta - 1) ** 2 / 8).sum(axis=1) - np.log(0.8) * (
        theta[:, 0] > 0
    )
    return jaxdice.summarise(theta, sign, log_weight=log_weight, names=ODD_NAMES)


def test_results_come_back_whole(posterior, tmp_path):
    jaxdice.save_posterior(posterior, tmp_path)
    loaded = jaxdice.load_posterior(tmp_path)
    assert loaded.summary() == posterior.summary() == jaxdice.load_results(tmp_path)
    with pytest.raises(jaxdice.StorageError, match="already holds"):
        jaxdice.save_posterior(posterior, tmp_path)


def test_a_result_of_format_1_still_opens_whole():
    folder = ROOT / "tests" / "format_1" / "finished"
    posterior, stored = jaxdice.load_posterior(folder), jaxdice.load_results(folder)
    assert posterior.draws.theta.shape == (1, 200, 2) and posterior.details == {"seed": 1}
    assert posterior.log_evidence == pytest.approx(stored["log_evidence"])
    for name, values in stored["parameters"].items():
        assert posterior.parameters[name] == pytest.approx(values)


def test_a_tool_that_ignores_signs_and_weights_gets_the_right_posterior(posterior, tmp_path):
    jaxdice.save_posterior(posterior, tmp_path)
    group = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    for values in group.data_vars.values():
        assert abs(values.mean()) < 4 * np.sqrt(2 / values.size)
        assert values.std() == pytest.approx(1, abs=4 / np.sqrt(values.size))
    assert len(group.data_vars) == 2


def test_a_newer_or_damaged_result_is_named(posterior, tmp_path):
    jaxdice.save_posterior(posterior, tmp_path)
    (tmp_path / "draws.nc").write_bytes(b"junk")
    with pytest.raises(jaxdice.StorageError, match="damaged"):
        jaxdice.load_posterior(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(jaxdice.StorageError, match="Upgrade"):
        jaxdice.load_results(tmp_path)


def test_names_stay_plain_text_everywhere(posterior):
    assert "\x1b" not in repr(posterior)
    figure = posteriors.corner(posterior)
    canvas.rendered(figure)  # the first name is not valid mathematics
    assert figure.axes[0].get_xlabel() == r"a/b \$x^\$"
    lines = as_csv([{"name": ODD_NAMES[1], "mean": -1.5}]).decode().splitlines()
    assert list(csv.reader(lines))[1] == ["'=cmd()\\x1b[2J", "-1.5"]


def three_steps(folder):
    journal = DiskJournal(7, folder)
    return [
        journal.step(Stage("test", 1), lambda rng: {"x": rng.random(300)})["x"].sum()
        for _ in range(3)
    ]


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-30], lambda b: b[:2000] + b"xx" + b[2002:], lambda b: b""]
)
def test_a_damaged_checkpoint_is_named_and_its_advice_works(tmp_path, damage):
    unbroken, path = three_steps(tmp_path), tmp_path / "step-0000001.npz"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(jaxdice.StorageError, match=r"step-0000001\.npz is damaged.*Delete"):
        three_steps(tmp_path)
    path.unlink()
    assert three_steps(tmp_path) == unbroken


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def fill_up(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    atomic.write_bytes(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(jaxdice.StorageError, match="disk is full"):
        atomic.write_bytes(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_posterior_goes_to_pandas_arviz_and_a_figure(posterior):
    np.testing.assert_array_equal(posterior.to_pandas()["mean"], posterior.mean)
    table = arviz.summary(posterior.to_arviz(), kind="stats", round_to=4)
    np.testing.assert_allclose(table["sd"], posterior.sd, rtol=0.05)
    assert len(posterior.plot().axes) == 3
