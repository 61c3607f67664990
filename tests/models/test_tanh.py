import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxdice.models.ising.gibbs import thresholds
from jaxdice.models.ising.tanh import is_below_tanh

ROUNDING = 4 * float(np.finfo(np.float32).eps)
compare = jax.jit(is_below_tanh)


def assert_brackets_tanh(x):
    exact = np.tanh(x.astype(np.float64))
    assert compare((exact - ROUNDING).astype(np.float32), x).all()
    assert not compare((exact + ROUNDING).astype(np.float32), x).any()


def test_only_rounding_separates_it_from_tanh():
    assert_brackets_tanh(np.linspace(-12, 12, 1_000_001, dtype=np.float32))


@given(st.floats(width=32, allow_nan=False))
def test_any_field(x):
    assert_brackets_tanh(np.array([x], np.float32))


def test_a_huge_field_decides_the_spin_at_the_extreme_thresholds():
    extremes = thresholds(np.array([0, 2**32 - 1], np.uint32))
    assert compare(extremes, np.float32(50)).all()
    assert not compare(extremes, np.float32(-50)).any()
