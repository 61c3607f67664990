"""The dyads of a network in update order, and what a change statistic may look at.

Dyads come in blocks that share no node. Under degree and triangle terms the ties of such a block
are conditionally independent, so they are updated at once. Other terms use blocks of one.
"""

import enum
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_WORD = 32


class Reach(enum.IntEnum):
    """How much of the network a change statistic reads."""

    DEGREES = 0  # of the two nodes, and the reverse tie
    NEIGHBOURS = 1  # of the two nodes
    ALL = 2


class Node(NamedTuple):
    """One node for each dyad and lane. Neighbour sets are bit-packed, with words first."""

    out_degree: jax.Array
    in_degree: jax.Array
    targets: jax.Array
    sources: jax.Array


class Dyad(NamedTuple):
    """A block of dyads, seen with their own ties absent. Arrays end in (dyads, lanes)."""

    tail: Node
    head: Node
    reverse: jax.Array
    tail_index: jax.Array
    head_index: jax.Array
    all_targets: jax.Array  # (words, nodes, lanes); the rows of tail and head may hold the tie
    all_sources: jax.Array

    def sum_over(
        self, nodes: jax.Array, value: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> jax.Array:
        """Sum `value(targets, sources)` over a set of third nodes, for a block of one dyad."""
        ends = (bit_mask(index, len(nodes)) for index in (self.tail_index, self.head_index))
        nodes = nodes & ~functools.reduce(operator.or_, ends)
        num_words, num_nodes, lanes = self.all_targets.shape
        lane = jnp.arange(lanes, dtype=jnp.int32)

        def of_node(sets: jax.Array, node: jax.Array) -> jax.Array:
            flat = sets.reshape(num_words, -1)
            return flat.at[:, node * lanes + lane].get(mode="promise_in_bounds")

        # Networks are sparse, so visiting the members beats masking all nodes.
        def add_lowest(_: int, state: tuple) -> tuple:
            left, total = state
            below = jax.lax.population_count(~left & (left - 1)).astype(jnp.int32)
            starts = _WORD * np.arange(num_words, dtype=np.int32)[:, None, None]
            node = _over_words(jnp.minimum, jnp.where(left == 0, num_nodes, starts + below))
            row = jnp.minimum(node, num_nodes - 1)
            term = value(of_node(self.all_targets, row), of_node(self.all_sources, row))
            left = jnp.where(starts + below == node, left & (left - 1), left)
            return left, total + jnp.where(node < num_nodes, term, 0)

        start = (nodes, jnp.zeros(nodes.shape[1:], jnp.float32))
        return jax.lax.fori_loop(0, count(nodes).max().astype(int), add_lowest, start)[1]

    def adjacency(self, directed: bool) -> jax.Array:
        """(nodes, nodes, lanes) without the tie, for a block of one dyad."""
        node = np.arange(self.all_targets.shape[1])
        words = jnp.moveaxis(self.all_targets[node // _WORD], 0, 1)
        ties = (words >> (node % _WORD).astype(np.uint32)[:, None]) & 1
        own = (node == self.tail_index[0])[:, None] & (node == self.head_index[0])
        return jnp.where((own if directed else own | own.T)[..., None], 0, ties).astype(jnp.float32)


def count(sets: jax.Array) -> jax.Array:
    sizes = jax.lax.population_count(sets).astype(jnp.int32)
    return _over_words(operator.add, sizes).astype(jnp.float32)


def bit_mask(node: jax.Array, num_words: int) -> jax.Array:
    """The set of one node for each dyad, as (words, dyads, 1)."""
    bit = jnp.uint32(1) << (node % _WORD).astype(jnp.uint32)
    return jnp.where(jnp.arange(num_words)[:, None] == node // _WORD, bit, jnp.uint32(0))[..., None]


def num_words(num_nodes: int) -> int:
    return -(-num_nodes // _WORD)


def pack(adjacency: jax.Array) -> jax.Array:
    """From (nodes, nodes, lanes) to the set in each row, as (words, nodes, lanes)."""
    size, _, lanes = adjacency.shape
    padded = jnp.pad(adjacency.astype(jnp.uint32), [(0, 0), (0, -size % _WORD), (0, 0)])
    bits = padded.reshape(size, -1, _WORD, lanes) << np.arange(_WORD, dtype=np.uint32)[:, None]
    return jnp.moveaxis(bits.sum(axis=2, dtype=jnp.uint32), 1, 0)


def dyad_blocks(num_nodes: int, directed: bool, reach: Reach) -> tuple[np.ndarray, np.ndarray]:
    """Tails and heads as (blocks, dyads), from a round-robin tournament.

    In a directed network the second half of the blocks reverses the first.
    """
    circle = num_nodes - 1 + num_nodes % 2
    turn, gap = np.arange(circle)[:, None], np.arange(1, (circle + 1) // 2)
    tails, heads = (turn + gap) % circle, (turn - gap) % circle
    if num_nodes % 2 == 0:
        tails, heads = np.hstack([tails, turn]), np.hstack([heads, np.full_like(turn, circle)])
    if directed:
        tails, heads = np.vstack([tails, heads]), np.vstack([heads, tails])
    width = 1 if reach == Reach.ALL else tails.shape[1]
    return tails.reshape(-1, width).astype(np.int32), heads.reshape(-1, width).astype(np.int32)


def _over_words(combine: Callable, values: jax.Array) -> jax.Array:
    # Written out, a short reduction fuses with its neighbours.
    return functools.reduce(combine, list(values))
