import jax
import pytest

from jaxdice.core.execution import scalar_loops

OPTIMISED = True


def test_the_marks_still_take_effect_and_the_probe_can_tell(monkeypatch):
    assert scalar_loops.marks_take_effect.__wrapped__()
    monkeypatch.setattr(scalar_loops, "set_xla_metadata", lambda value, **_: value)
    jax.clear_caches()
    assert not scalar_loops.marks_take_effect.__wrapped__()


def test_without_them_the_cure_is_named(monkeypatch):
    monkeypatch.setattr(scalar_loops, "marks_take_effect", lambda: False)
    with pytest.warns(UserWarning, match=r"jaxdice.setup\(\)"):
        assert not scalar_loops.has_fast_scalar_loops()
