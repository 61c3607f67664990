"""Exact draws from a small item network, by listing its states."""

import itertools
import math

import numpy as np

from jaxdice.models.items.layout import Layout

_MOST_STATES = 2**18  # since they are all listed for each theta


def exact_tables(
    layout: Layout, rng: np.random.Generator, thetas: np.ndarray, respondents: int
) -> list[np.ndarray] | None:
    """A table of scores for each theta, or `None` if there are too many states."""
    if math.prod(layout.sizes) > _MOST_STATES:
        return None
    # Two halves of a row interact through one matrix product.
    halves = np.array_split(np.arange(layout.num_items), 2)
    first, second = (
        np.array(list(itertools.product(*(range(layout.sizes[item]) for item in half))), np.int8)
        for half in halves
    )

    def draw(theta: np.ndarray) -> np.ndarray:
        thresholds, couplings = layout.split(theta)
        within = [
            thresholds[half, x].sum(axis=1) + (x * (x @ couplings[np.ix_(half, half)])).sum(1) / 2
            for half, x in zip(halves, (first, second), strict=True)
        ]
        logits = first @ couplings[np.ix_(*halves)] @ second.T + np.add.outer(*within)
        masses = np.cumsum(np.exp(logits - logits.max()))
        drawn = np.searchsorted(masses, masses[-1] * rng.random(respondents))
        return np.hstack([first[drawn // len(second)], second[drawn % len(second)]])

    return list(map(draw, np.asarray(thetas, float)))
