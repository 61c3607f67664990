"""What goodness of fit counts in a network. Each count ends with that of infinity."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_SOURCES_AT_ONCE = 512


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
    ties = sparse.csr_array(adjacency, dtype=float)
    size = ties.shape[0]
    active = np.flatnonzero(ties.sum(axis=0) + ties.sum(axis=1))
    ties = ties[active][:, active]
    counts = np.zeros(size, int)
    for start in range(0, len(active), _SOURCES_AT_ONCE):
        sources = np.arange(start, min(start + _SOURCES_AT_ONCE, len(active)))
        lengths = csgraph.dijkstra(ties, indices=sources, unweighted=True)
        counts += np.bincount(lengths[lengths < np.inf].astype(int), minlength=size)
    counts[0] = 0
    return np.append(counts, size * (size - 1) - counts.sum()) // (1 if directed else 2)
