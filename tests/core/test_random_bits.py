import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32

from jaxdice.core.random_bits import key_words, threefry, unit_uniform


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_the_bits_are_those_of_jax(numbers):
    words = jnp.array(np.array(numbers, np.uint32))
    assert list(threefry(words[:2], *words[2:])) == list(threefry_2x32(words[:2], words[2:]))


def test_uniforms_stay_inside_the_interval_and_are_symmetric():
    low, high = unit_uniform(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert 0 < low == 1 - high


def test_every_kind_of_key_gives_two_words():
    assert key_words(jax.random.PRNGKey(3)) == key_words(jax.random.key(3))
    assert len(key_words(jax.random.key(3, impl="rbg"))) == 2
