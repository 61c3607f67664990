import json
import sys

import pytest

import jaxdice

SOURCE = """
import jax.numpy as jnp, jaxdice

def problem():
    base, kernel = jaxdice.normal(0.0, 1.5), jaxdice.random_walk(0.7)
    one = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=base, kernel=kernel)
    prior = lambda t: jnp.where(t < 90, -t**2, -jnp.inf)
    return {"model": jaxdice.iid(one, 2), "data": [0.1, 0.4], "prior": prior, "initial_theta": 0.0}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Starts the run of some source, and stops it before it samples."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(
        "jaxdice.app.configs.posterior_study.PosteriorJob.run", lambda *_: sys.exit()
    )
    (tmp_path / "own.toml").write_text('[model]\nkind = "import"\npath = "edited:problem"\n')

    def start(source):
        (tmp_path / "edited.py").write_text(source)
        sys.modules.pop("edited", None)
        with pytest.raises(SystemExit):
            jaxdice.run_config(tmp_path / "own.toml", out=tmp_path / "out")

    start(SOURCE)
    return start


def test_an_edit_to_any_part_is_refused_and_a_comment_is_not(run):
    run("# a remark\n" + SOURCE)
    for old, new in (("x**2 / 2", "x**2 / 3"), ("1.5", "1.6"), ("0.7", "0.8"), ("90", "80")):
        with pytest.raises(jaxdice.StorageError, match="code of its imported model has changed"):
            run(SOURCE.replace(old, new))


def test_after_an_upgrade_the_values_are_compared(run, tmp_path):
    path = tmp_path / "out" / "run.json"
    stored = json.loads(path.read_text())
    stored["code"][0] |= {"setting": "older", "programs": "other"}
    path.write_text(json.dumps(stored))
    run(SOURCE)
    with pytest.raises(jaxdice.StorageError, match="has changed"):
        run(SOURCE.replace("-t**2", "-t**4"))
