"""The covariates of a regression, as its link shows them.

The link's program shows its linear predictors, and their gradient holds their design. An entry of
theta whose gradient varies among the observations is the slope of a numeric covariate, unless that
gradient is an indicator. What the link does to a predictor, as with an exposure, is no covariate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdice.core import limits
from jaxdice.core.programs import affine_parts
from jaxdice.core.pytrees import PyTree, full_precision
from jaxdice.models.factors import Factors
from jaxdice.models.priors.standardising import in_chunks, products_among, standardising_matrix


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

    def of_row(flat: jax.Array, row: PyTree) -> jax.Array:
        link: Any = factors.link
        return ravel_pytree(affine_parts(lambda flat: link(unravel(flat), row), flat))[0]

    design = jax.jit(full_precision(jax.vmap(jax.jacfwd(of_row), (None, 0))))
    try:
        gradient = np.array(design(0 * flat, factors.covariates), float).T
    except (TypeError, ValueError):  # as from a callback, which shows nothing
        return None
    gradient[~np.isfinite(gradient).all(axis=(1, 2))] = 0
    varies = np.ptp(gradient, axis=2).any(axis=1)
    is_numeric = varies & ~np.isin(gradient, (0, 1)).all(axis=(1, 2))
    if not is_numeric.any():
        return None
    # Each slope applies to the parameters that it moves, and their intercepts absorb its shift.
    moves = np.asarray(gradient.any(axis=2, keepdims=True))
    rows = moves[is_numeric].any(axis=0).ravel()
    reaches = np.repeat(moves, factors.count, axis=2)
    groups = gradient[varies & ~is_numeric].any(axis=1)
    for k in np.flatnonzero(is_numeric):
        reaches[k] &= _group_of(gradient[k].any(axis=0), groups)
    values = np.vstack([gradient, reaches])[:, rows].reshape(2 * flat.size, -1)
    products = [(k, flat.size + k) for k in range(flat.size)]
    numeric = products_among({k: values[k] for k in np.flatnonzero(is_numeric).tolist()})
    return standardising_matrix(products, numeric, in_chunks(values))


def _group_of(is_nonzero: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The observations that a slope applies to: all, or only one side of an indicator."""
    sides = np.vstack([np.ones_like(is_nonzero), groups, ~groups])
    return min(sides[sides[:, is_nonzero].all(axis=1)], key=np.sum)
