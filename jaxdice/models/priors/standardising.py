"""The matrix A that standardises a model: theta = A phi, where phi has no unit and no origin.

A change statistic is a product of factors. Moving the origin of a numeric factor adds multiples of
the simpler products to it: x adds 1, xy adds x and y, and x**2 adds x. Those that the model's other
statistics span are regressed out. What is left is scaled to sd 1, where the statistic applies.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

Product = tuple[int, ...]  # of factors, by their numbers
Chunk = tuple[Sequence[Any], np.ndarray]  # each factor's values in some rows, and the rows' weights
ROWS_AT_ONCE = 2**15  # which bounds the memory

# Relative sizes of a residual.
_SPANNED = 1e-10  # below this, other columns span a column
_CONSTANT = 1e-13  # float64's rounding, so that a covariate far from zero is not taken for constant
_ROUNDED = 1e-5  # float32's, in a product that the user computed
_FAR_ORIGIN = 30.0  # in the covariate's sds


def standardising_matrix(
    products: Sequence[Product], numeric: Mapping[int, set[int]], chunks: Iterable[Chunk]
) -> np.ndarray:
    """`numeric` gives each numeric factor those of which it is itself a product."""
    products = [tuple(sorted(product)) for product in products]
    simpler = [_simpler(product, numeric) for product in products]
    degrees = [sum(1 + len(numeric[f]) for f in product if f in numeric) for product in products]
    columns = list(dict.fromkeys(itertools.chain(products, *simpler)))
    root, sizes = _reduced(columns, chunks)
    reduced = dict(zip(columns, root.T, strict=True))
    design = np.column_stack([reduced[product] for product in products])
    matrix = np.eye(len(products))
    for k in np.flatnonzero(degrees):
        column = design[:, k]
        others = np.flatnonzero(np.less(degrees, degrees[k]))
        absorbed = [
            reduced[x]
            for x in simpler[k]
            if _is_spanned(reduced[x], design[:, others], _SPANNED) and reduced[x].any()
        ]
        shifts = np.reshape(absorbed, (-1, len(column))).T
        plain = tuple(f for f in products[k] if f not in numeric)
        around = np.column_stack([shifts, reduced[plain]])
        if not _is_spanned(column, around, _CONSTANT):
            matrix[others, k] = -_regressed(shifts @ _regressed(column, shifts), design[:, others])
            column = column - around @ _regressed(column, around)
        if column.any():
            matrix[:, k] *= np.sqrt(sizes[columns.index(plain)]) / np.linalg.norm(column)
    return matrix


def has_far_origin(matrix: np.ndarray) -> bool:
    """So that large terms cancel in the user's coordinates, and float32 loses what is left."""
    return bool(np.abs(matrix / np.diag(matrix)[:, None]).max() >= _FAR_ORIGIN)


def products_among(
    values: Mapping[int, np.ndarray], indicators: Collection[int] = ()
) -> dict[int, set[int]]:
    """For each numeric covariate, the others of which it is a product, as x**2 is of x."""
    found: dict[int, set[int]] = {key: set() for key in values if key not in indicators}
    for key in found:
        column = values[key]
        others = [x for x in found if x != key and key not in found[x] and np.ptp(values[x]) > 0]
        pairs = itertools.combinations_with_replacement(others, 2)
        for pair in itertools.chain(pairs, itertools.product(others, indicators)):
            # A few rows rule out nearly every pair.
            first, second = values[pair[0]], values[pair[1]]
            if all(_is_product(column, first, second, rows) for rows in (64, len(column))):
                found[key] = {*pair}.union(*(found.get(x, ()) for x in pair))
                found = {x: y | found[key] if key in y else y for x, y in found.items()}
                break
    return found


def _is_product(column: np.ndarray, first: np.ndarray, second: np.ndarray, rows: int) -> bool:
    product = first[:rows] * second[:rows]
    gaps = column[:rows] - product * (product @ column[:rows]) / (product @ product or 1)
    return bool(np.ptp(column[:rows]) * _ROUNDED >= np.abs(gaps).max())


def _simpler(product: Product, numeric: Mapping[int, set[int]]) -> list[Product]:
    choices = [[f, None, *numeric[f]] if f in numeric else [f] for f in product]
    every = (tuple(sorted(f for f in way if f is not None)) for way in itertools.product(*choices))
    return [factors for factors in dict.fromkeys(every) if factors != product]


def _reduced(columns: list[Product], chunks: Iterable[Chunk]) -> tuple[np.ndarray, np.ndarray]:
    """A small matrix with the same inner products, and the weight of each column's nonzero rows.
    Sums of squares would lose a trend in the square of a calendar year to rounding."""
    root: Any = np.zeros((len(columns),) * 2)
    sizes = np.zeros(len(columns))
    for factors, weights in chunks:
        values = np.tile(np.sqrt(weights), (len(columns), 1))
        for column, product in zip(values, columns, strict=True):
            for factor in product:
                column *= factors[factor]
        sizes += (values != 0) @ weights
        root = np.linalg.qr(np.hstack([root.T, values]).T, mode="r")
    return root, sizes


def _regressed(target: np.ndarray, columns: np.ndarray) -> np.ndarray:
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return np.linalg.lstsq(columns / norms, target, rcond=_CONSTANT)[0] / norms


def _is_spanned(target: np.ndarray, columns: np.ndarray, tolerance: float) -> bool:
    left = target - columns @ _regressed(target, columns)
    return bool(np.linalg.norm(left) <= tolerance * np.linalg.norm(target))


def in_chunks(factors: np.ndarray) -> Iterator[Chunk]:
    """From (factors, rows), where every row weighs the same."""
    for start in range(0, factors.shape[1], ROWS_AT_ONCE):
        part = factors[:, start : start + ROWS_AT_ONCE]
        yield list(part), np.ones(part.shape[1])
