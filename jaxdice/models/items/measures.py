"""What a check of fit compares between a table of answers and simulated ones.

A missing answer is -1, and counts in none of them.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxdice.models.items.layout import Layout
from jaxdice.models.items.scales import Item
from jaxdice.models.parts.report import Labelled, Measure


def measures_of(layout: Layout, items: Sequence[Item]) -> dict[str, Measure]:
    levels = tuple(f"{item.name}[{label}]" for item in items for label in item.labels)
    pairs = tuple(f"{a.name}--{b.name}" for a, b in itertools.combinations(items, 2))
    measures: dict[str, Measure] = {
        "margins": Labelled(levels, functools.partial(_margins, layout)),
        "pairs": Labelled(pairs, _correlations),
        "sum score": _sum_scores,
    }
    if max(layout.tops) > 1:  # on a binary scale, the margins and correlations settle it
        measures["agreement"] = Labelled(pairs, _agreements)
    return measures


def _margins(layout: Layout, answers: np.ndarray) -> np.ndarray:
    counts = (answers[..., None] == np.arange(max(layout.sizes))).sum(axis=0)
    return counts[layout.is_level]


def _correlations(answers: np.ndarray) -> np.ndarray:
    """Each among those who answered both items. It is 0 if either does not vary there."""
    is_given = 1.0 * (answers >= 0)
    x = is_given * answers
    counts = is_given.T @ is_given
    sums = x.T @ is_given
    covariances = counts * (x.T @ x) - sums * sums.T
    variances = counts * ((x**2).T @ is_given) - sums**2
    return _upper(covariances / np.sqrt(np.maximum(variances * variances.T, 1)))


def _agreements(answers: np.ndarray) -> np.ndarray:
    """How many give both items the same score."""
    chosen = [1.0 * (answers == score) for score in range(answers.max() + 1)]
    return _upper(np.sum([x.T @ x for x in chosen], axis=0))


def _sum_scores(answers: np.ndarray) -> np.ndarray:
    return np.append(np.bincount(np.maximum(answers, 0).sum(axis=1)), 0)


def _upper(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.triu_indices(len(matrix), 1)]
