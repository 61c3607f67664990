"""What goodness of fit counts in a network. Each count ends with that of infinity."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

_SOURCES_AT_ONCE = 2048


def network_measures(directed: bool, second_mode: Any) -> dict[str, Callable[[Any], np.ndarray]]:
    """Each takes an adjacency matrix, dense or sparse."""
    if second_mode is not None:
        modes = {"first": np.flatnonzero(~second_mode), "second": np.flatnonzero(second_mode)}
        kinds = {"degree": _mode_degrees, "shared partners of pairs": _mode_partners}
        return {
            f"{kind}, {mode} mode": functools.partial(measure, nodes)
            for kind, measure in kinds.items()
            for mode, nodes in modes.items()
        } | {"geodesic distance": functools.partial(_distances, False)}
    sides = {"out-degree": 1, "in-degree": 0} if directed else {"degree": 1}
    return {name: functools.partial(_degrees, axis) for name, axis in sides.items()} | {
        "edgewise shared partners": functools.partial(_shared_partners, directed),
        "geodesic distance": functools.partial(_distances, directed),
    }


def _degrees(axis: int, adjacency: Any) -> np.ndarray:
    return np.append(np.bincount(sparse.csr_array(adjacency, dtype=int).sum(axis=axis)), 0)


def _mode_degrees(nodes: np.ndarray, adjacency: Any) -> np.ndarray:
    return _degrees(1, sparse.csr_array(adjacency)[nodes])


def _mode_partners(nodes: np.ndarray, adjacency: Any) -> np.ndarray:
    ties = sparse.csr_array(adjacency, dtype=int)[nodes]
    counts = np.bincount(sparse.triu(ties @ ties.T, 1).data, minlength=1)
    counts[0] = len(nodes) * (len(nodes) - 1) // 2 - counts.sum()
    return np.append(counts, 0)


def _shared_partners(directed: bool, adjacency: Any) -> np.ndarray:
    ties = sparse.csr_array(adjacency, dtype=int)
    counts = np.bincount(((ties @ ties) * ties + ties).data - 1)
    return np.append(counts // (1 if directed else 2), 0)


def _distances(directed: bool, adjacency: Any) -> np.ndarray:
    ties = sparse.csr_array(adjacency)
    size = ties.shape[0]
    sources = np.flatnonzero(np.diff(ties.indptr))
    heads, tails = ties.T.tocsr().nonzero()  # in order of head
    counts = np.zeros(size, int)
    for start in range(0, len(sources), _SOURCES_AT_ONCE):
        found = _by_distance(size, tails, heads, sources[start : start + _SOURCES_AT_ONCE])
        counts[1 : 1 + len(found)] += np.array(found, int)
    return np.append(counts, size * (size - 1) - counts.sum()) // (1 if directed else 2)


def _by_distance(size: int, tails: np.ndarray, heads: np.ndarray, sources: np.ndarray) -> list[int]:
    """How many nodes lie 1, 2, ... steps from a source. Each node has a bit for each source, so
    one breadth-first search serves them all."""
    words, bits = np.divmod(np.arange(len(sources)), 64)
    reached = np.zeros((size, words[-1] + 1), np.uint64)
    reached[sources, words] = np.uint64(1) << bits.astype(np.uint64)
    nodes = sources
    frontier = reached[sources]
    counts: list[int] = []
    while True:
        rows = np.full(size, -1)
        rows[nodes] = np.arange(len(nodes))
        is_live = rows[tails] >= 0
        nodes, firsts = np.unique(heads[is_live], return_index=True)
        frontier = np.bitwise_or.reduceat(frontier[rows[tails[is_live]]], firsts) & ~reached[nodes]
        if not (is_new := frontier.any(axis=1)).any():
            return counts
        nodes = nodes[is_new]
        frontier = frontier[is_new]
        reached[nodes] |= frontier
        counts.append(int(np.bitwise_count(frontier).sum()))
