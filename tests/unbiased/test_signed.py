import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdice import Signed
from jaxdice.unbiased import signed

numbers = st.integers(-1000, 1000).map(lambda n: n / 8)


def as_signed(x):
    return Signed(jnp.sign(jnp.asarray(x)), jnp.log(jnp.abs(jnp.asarray(x))))


@given(numbers, numbers)
def test_addition_is_that_of_ordinary_numbers(a, b):
    total = signed.add(as_signed(a), as_signed(b))
    assert total.value() == pytest.approx(a + b, abs=1e-4)
    assert total.sign == np.sign(a + b)


@given(st.lists(numbers, min_size=4, max_size=4))
def test_the_mean_respects_signs(values):
    assert as_signed(values).mean().value() == pytest.approx(np.mean(values), abs=1e-4)


def test_a_failed_trial_fails_the_mean():
    assert np.isnan(as_signed([1.0, np.nan]).mean().log_abs)
