"""What the Markov chain samplers share. They follow BlackJAX: `init(position, key)`, then
`step(key, state)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, as_float, as_traceable, require


class StepInfo(NamedTuple):
    is_accepted: jax.Array
    status: jax.Array  # not 0 if an estimate failed: the chain stayed put, and is no longer exact
    num_samples: jax.Array


def as_position(position: PyTree) -> PyTree:
    def strong(leaf: Any) -> jax.Array:
        return jnp.asarray(leaf, as_float(leaf).dtype)

    return jax.tree.map(strong, as_traceable(position))


def as_scale(name: str, scale: Any) -> jax.Array:
    """A scalar, one value for each entry of theta, or a Cholesky factor."""
    scale = as_float(scale)
    diagonal = jnp.diagonal(scale) if scale.ndim == 2 else scale
    require(name, diagonal, lambda a: (a > 0) & np.isfinite(a), "positive and finite")
    return scale


def displaced(position: PyTree, scale: jax.Array, offset: jax.Array) -> PyTree:
    flat, unravel = ravel_pytree(position)
    if scale.shape not in ((), flat.shape, flat.shape * 2):
        raise InputError(f"The step has shape {scale.shape}, but theta has {flat.size} entries.")
    return unravel(
        (flat + (scale @ offset if scale.ndim == 2 else scale * offset)).astype(flat.dtype)
    )


def standard_normal_like(key: jax.Array, position: PyTree) -> jax.Array:
    return jax.random.normal(key, ravel_pytree(position)[0].shape)
