import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxdice.models.stratified import even_keys


def numbers(key):
    first, second = jax.random.split(key)
    others = (jax.random.uniform(first), jax.random.uniform(jax.random.fold_in(second, 3)))
    return jnp.append(jax.random.uniform(key, (2,)), jnp.stack(others))


@jax.jit
def batch(seed, bits):
    return jax.vmap(numbers)(even_keys(jax.random.key(seed), jnp.arange(256), bits))


@given(st.integers(0, 2**31 - 1), st.integers(0, 8))
def test_every_number_takes_each_stratum_once(seed, bits):
    strata = np.sort(np.floor(np.asarray(batch(seed, bits))[: 2**bits] * 2**bits), axis=0)
    np.testing.assert_array_equal(strata.T, np.tile(np.arange(2**bits), (4, 1)))


def test_one_key_alone_gives_independent_uniforms():
    own = np.asarray(jax.vmap(batch, (0, None))(jnp.arange(4096), 4))[:, 5]
    cells = np.floor(4 * own) @ 4 ** np.arange(4)
    assert stats.chisquare(np.bincount(cells.astype(int), minlength=256)).pvalue > 1e-4
