"""A stand-in for minus the log-likelihood: b.x + sum_k a_k softplus(o_k + u_k.x), about a centre.

The pseudo-likelihood has this form, and is where it starts. Like the log Z of an exponential
family it is convex, and it flattens where a count runs out.
"""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import expit

from jaxdice.core.logistic import distinct_rows
from jaxdice.core.pytrees import PyTree, pytree
from jaxdice.draws.resample import systematic
from jaxdice.fitting.stand_in.surface import inverse_root

_FEWEST_RIDGES = 384
_RIDGES_PER_PARAMETER = 6
_LEAST_PRECISION = 0.01
_LEAST_CURVATURE = 0.8  # over the pseudo-likelihood's. Less is the chance absence of a rare count
_WIDTH = 2.0  # of a ridge that follows no design, in standard errors


@pytree
class Ridges:
    centre: Any
    linear: Any  # b
    sizes: Any  # a
    offsets: Any  # o
    rows: Any  # u

    def __call__(self, theta: PyTree) -> jax.Array:
        x = ravel_pytree(theta)[0] - self.centre
        rises = jax.nn.softplus(self.offsets + self.rows @ x) - jax.nn.softplus(self.offsets)
        return self.linear @ x + self.sizes @ rises

    def slopes(self, thetas: np.ndarray) -> np.ndarray:
        chances = expit(self.offsets + (thetas - self.centre) @ self.rows.T)
        return self.linear + (self.sizes * chances) @ self.rows

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        chances = expit(self.offsets + self.rows @ (theta - self.centre))
        return (self.rows.T * (self.sizes * chances * (1 - chances))) @ self.rows

    def about(self, centre: np.ndarray) -> Self:
        """The same, but for a constant."""
        offsets = self.offsets + self.rows @ (centre - self.centre)
        return dataclasses.replace(self, centre=centre, offsets=offsets)

    def matched(self, slope: np.ndarray, information: np.ndarray) -> Self:
        """With this gradient and information of the log-likelihood at its centre."""
        own = self.curvature(self.centre)
        floor = 1e-6 * np.diag(np.diag(own) + np.diag(information) + 1e-12)
        root = inverse_root(own + floor)
        ratios, axes = np.linalg.eigh(root.T @ (information + floor) @ root)
        stretch = (axes * np.sqrt(np.maximum(ratios, _LEAST_CURVATURE))) @ axes.T
        rows = self.rows @ root @ stretch @ np.linalg.inv(root)
        linear = -slope - (self.sizes * expit(self.offsets)) @ rows
        return dataclasses.replace(self, rows=rows, linear=linear)


def of_design(design: tuple, centre: np.ndarray, rng: np.random.Generator) -> Ridges:
    """The pseudo-likelihood's normaliser. Its rows are thinned by their leverage at `centre`."""
    rows, _, counts, offsets = distinct_rows(design[0], 0 * design[1], *design[2:])
    whole = Ridges(centre, 0 * centre, counts, offsets + rows @ centre, rows)
    root = inverse_root(whole.curvature(centre) + _LEAST_PRECISION * np.eye(len(centre)))
    reach = np.linalg.norm(rows @ root, axis=1)  # of a row's log-odds, across the posterior
    nearest = np.maximum(np.abs(whole.offsets) - reach, 0)
    leverages = counts * expit(nearest) * expit(-nearest) * reach**2 + 1e-300
    count = _count(centre)
    kept = systematic(leverages, count, rng)
    sizes = counts[kept] * leverages.sum() / (count * leverages[kept])
    return Ridges(centre, 0 * centre, sizes, whole.offsets[kept], rows[kept])


def of_information(information: np.ndarray, centre: np.ndarray, rng: np.random.Generator) -> Ridges:
    """For a model with no design: ridges in random directions, which add up to a rough bowl."""
    count = _count(centre)
    directions = rng.standard_normal((count // 2, len(centre)))
    directions /= _WIDTH * np.linalg.norm(directions, axis=1, keepdims=True)
    rows = np.vstack([directions, -directions]) @ np.linalg.inv(inverse_root(information))
    offsets = np.tile(rng.normal(0, 2, count // 2), 2)
    # Half of the curvature, so that `matched` only stretches it.
    size = len(centre) * _WIDTH**2 / (expit(offsets) * expit(-offsets)).sum() / 2
    return Ridges(centre, 0 * centre, np.full(count, size), offsets, rows)


def _count(centre: np.ndarray) -> int:
    return max(_FEWEST_RIDGES, _RIDGES_PER_PARAMETER * len(centre))
