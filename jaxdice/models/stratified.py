"""Keys whose bits are spread evenly across a batch: Latin hypercube sampling for any sampler.

Each key alone gives independent uniform bits, from Threefry, so whatever it draws has its usual
law, and a batch's mean weight stays unbiased. But across the 2**bits keys of a batch, the leading
bits of each number take every value once. A mean over a state of one dimension then has a variance
that falls as 1 / size**2 or faster, and none is much worse than with independent keys (Owen 1997).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from jaxdice.core.pytrees import Scalar
from jaxdice.core.random_bits import key_words, threefry

# A key holds the batch's two words, its own place in the batch, and the batch's bits.
_IS_DERIVED = np.uint32(64)  # added to the bits
_SHARED, _SPLIT, _FOLDED = (np.uint32(2**32 - number) for number in (1, 2, 3))


def even_keys(key: jax.Array, places: jax.Array, bits: Scalar) -> jax.Array:
    """The keys at these places, which are below 2**bits, of the batch that `key` stands for."""
    words = (jnp.asarray(word).astype(jnp.uint32) for word in (*key_words(key), places, bits))
    return jax.random.wrap_key_data(jnp.stack(jnp.broadcast_arrays(*words), axis=-1), impl=_EVEN)


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    entries = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    words = (key[0], key[1])
    place = key[2]
    bits = key[3] % _IS_DERIVED
    shift, order = threefry(words, entries, _SHARED)
    # The first number keeps the batch's order, so neighbouring places draw like states.
    is_first = (entries == 0) & (key[3] < _IS_DERIVED)
    stratum = jnp.where(is_first, place, _shuffled(place, order, bits)) + shift
    high, low = threefry(words, entries, place)
    high = (stratum << (32 - bits)) | (high >> bits)
    if width == 64:
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    return (high >> (32 - width)).astype(f"uint{width}")


def _shuffled(place: jax.Array, order: jax.Array, bits: jax.Array) -> jax.Array:
    """A permutation of the batch. It affects the variance alone, since the shift is uniform."""
    mask = (np.uint32(1) << bits) - 1
    for _ in range(3):
        order = order * np.uint32(747796405) + np.uint32(2891336453)
        place = (place * ((order >> 7) | 1) + (order >> 13)) & mask
        place ^= place >> (bits // 2 + 1)
    return place


def _derived(key: jax.Array, counter: jax.Array | int, purpose: np.uint32) -> jax.Array:
    words = (*threefry((key[0], key[1]), counter, purpose), key[2], key[3] | _IS_DERIVED)
    return jnp.stack(jnp.broadcast_arrays(*words), axis=-1)


_EVEN = define_prng_impl(
    key_shape=(4,),
    seed=lambda seed: jnp.zeros(4, jnp.uint32).at[1].set(seed.astype(jnp.uint32)),
    split=lambda key, shape: _derived(key, jnp.arange(math.prod(shape)).reshape(shape), _SPLIT),
    random_bits=_random_bits,
    fold_in=lambda key, data: _derived(key, data, _FOLDED),
    name="jaxdice_even",
    tag="even",
)
