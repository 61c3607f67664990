"""The change statistics of a network's dyads, which define its pseudo-likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxdice.core.execution.scalar_loops import as_one_kernel
from jaxdice.networks.sparse.birth_death import BirthDeath, birth_death
from jaxdice.networks.sparse.dyad import SparseDyad
from jaxdice.networks.sparse.graph import Graph, has_member
from jaxdice.networks.sparse.rows import Rows
from jaxdice.networks.statistics import Statistics, ties_of

MOST_DYADS = 4_000_000  # that get a row each, for the sake of memory
_SAMPLED_DYADS = 500_000  # beyond that, from among those that are far apart
_FEW_DYADS = 50_000  # that are too cheap to be worth grouping by class
_AT_ONCE = 2**16  # dyads in one call, so that large networks share its program
_IN_STEP = 512  # dyads under `vmap`, where a scalar loop is slow


def sparse_design(statistics: Statistics, adjacency: np.ndarray, matrix: np.ndarray) -> tuple:
    """Raw changes times `matrix`, outcomes and counts, for the free dyads in row-major order.

    Among very many, those that are neither tied nor two steps apart are sampled, and each stands
    for several. If dyads are independent, two rows stand for each pair of classes.
    """
    freedom = statistics.freedom
    if not statistics.terms and statistics.dyads.sum() > max(_FEW_DYADS, 2 * statistics.dyads.size):
        return _by_class(statistics, adjacency, matrix)
    if statistics.dyads.sum() <= MOST_DYADS:
        tails, heads = ties_of(statistics, statistics.free_matrix())
        counts = 1.0
    else:
        sampled = _sampled_dyads(statistics, adjacency)
        is_free = slice(None) if freedom is None else freedom.allows(*sampled[:2])
        tails, heads, counts = (values[is_free] for values in sampled)
    rows = changes_at(statistics, tails, heads, adjacency)(adjacency, matrix)
    return rows, adjacency[tails, heads] > 0, counts


def _by_class(statistics: Statistics, adjacency: np.ndarray, matrix: np.ndarray) -> tuple:
    tails, heads = ties_of(statistics, adjacency)
    is_free = slice(None) if statistics.freedom is None else statistics.freedom.allows(tails, heads)
    ties = np.zeros(statistics.dyads.shape)
    np.add.at(ties, tuple(statistics.class_of_node[ends[is_free]] for ends in (tails, heads)), 1)
    counts = np.stack([statistics.dyads - ties, ties])
    if not statistics.directed:
        counts = np.triu(counts) + np.tril(counts, -1).mT
    is_tie, *classes = np.nonzero(counts)
    return statistics.features[*classes] @ matrix, is_tie > 0, counts[counts != 0]


def changes_at(
    statistics: Statistics, tails: np.ndarray, heads: np.ndarray, fullest: np.ndarray
) -> Callable[[Any, np.ndarray], np.ndarray]:
    """From any network with no tie beyond `fullest` and a matrix, to the raw change statistics of
    these dyads times that matrix."""
    if not statistics.terms:
        raw = statistics.features_of(tails, heads)
        return lambda adjacency, matrix: raw @ matrix
    chain = birth_death(statistics, *ties_of(statistics, fullest))
    width = min(_AT_ONCE, 1 << (len(tails) - 1).bit_length())
    dyads = np.column_stack([tails, heads]).astype(np.int32)
    batches = np.resize(dyads, (-(-len(tails) // width), width, 2))

    def of_network(adjacency: Any, matrix: np.ndarray) -> np.ndarray:
        graph = jax.device_put(chain.layout.graph(*ties_of(statistics, adjacency)))
        used = matrix[chain.places()]
        rows = [np.asarray(changes(chain, graph, batch)) @ used for batch in batches]
        return np.concatenate(rows)[: len(tails)]

    return of_network


def _sampled_dyads(statistics: Statistics, adjacency: np.ndarray) -> tuple:
    either = sparse.csr_array(adjacency).astype(np.float32)
    either = either + either.T
    size = statistics.num_nodes
    near = either + either @ either
    near.setdiag(0)
    near.eliminate_zeros()
    tails, heads = ties_of(statistics, near)
    others = np.random.default_rng(0).integers(size, size=(2, _SAMPLED_DYADS))
    others = others[:, (others[0] != others[1]) & (near[others[0], others[1]] == 0)]
    weight = (statistics.num_dyads - len(tails)) / max(others.shape[1], 1)
    weights = np.repeat([1, weight], [len(tails), others.shape[1]])
    return np.append(tails, others[0]), np.append(heads, others[1]), weights


@jax.jit
def changes(chain: BirthDeath, graph: Graph, dyads: jax.Array) -> jax.Array:
    if chain.is_scalar:
        return as_one_kernel(_changes, chain, graph, dyads)
    return _changes(chain, graph, dyads)


def _changes(chain: BirthDeath, graph: Graph, dyads: jax.Array) -> jax.Array:
    def change(ends: jax.Array) -> jax.Array:
        is_tied = has_member(chain.layout, graph, ends[0], ends[1]).astype(jnp.int32)
        return chain.change(SparseDyad(Rows(chain.layout, graph), ends[0], ends[1], is_tied))

    return jax.lax.map(change, dyads, batch_size=None if chain.is_scalar else _IN_STEP)
