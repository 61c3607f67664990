"""The covariates of a regression, as its link shows them.

Where the link is a function of linear predictors, its gradient at theta = 0 holds their design. An
entry of theta whose gradient varies among the observations is the slope of a numeric covariate,
unless that gradient is an indicator.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdice.core import limits
from jaxdice.core.pytrees import PyTree
from jaxdice.core.standardising import in_chunks, products_among, standardising_matrix
from jaxdice.models.factors import Factors


@dataclasses.dataclass(frozen=True)
class StandardisedLink:
    link: Callable[[PyTree, PyTree], PyTree]
    matrix: tuple[tuple[float, ...], ...]

    def __call__(self, theta: PyTree, row: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(theta)
        return self.link(unravel(jnp.array(self.matrix, flat.dtype) @ flat), row)


def standardisation_of_link(factors: Factors, theta: PyTree) -> np.ndarray | None:
    flat, unravel = ravel_pytree(theta)
    if flat.size > limits.COEFFICIENTS:  # so many are latent variables, and no slopes
        return None

    def params(flat: jax.Array) -> jax.Array:
        return jax.vmap(lambda own: ravel_pytree(own)[0])(factors.params(unravel(flat)))

    try:
        gradient = np.array(jax.jit(jax.jacfwd(params))(0 * flat), float).T
    except (TypeError, ValueError):  # as from a callback, which shows nothing
        return None
    gradient[~np.isfinite(gradient).all(axis=(1, 2))] = 0
    is_numeric = np.ptp(gradient, axis=2).any(axis=1) & ~np.isin(gradient, (0, 1)).all(axis=(1, 2))
    if not is_numeric.any():
        return None
    # Each slope applies to the parameters that it moves, and their intercepts absorb its shift.
    moves = np.asarray(gradient.any(axis=2, keepdims=True))
    rows = moves[is_numeric].any(axis=0).ravel()
    reaches = np.broadcast_to(moves, gradient.shape)
    values = np.vstack([gradient, reaches])[:, rows].reshape(2 * flat.size, -1)
    products = [(k, flat.size + k) for k in range(flat.size)]
    numeric = products_among({k: values[k] for k in np.flatnonzero(is_numeric).tolist()})
    return standardising_matrix(products, numeric, in_chunks(values))
