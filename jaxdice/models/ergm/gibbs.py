"""Gibbs updates of many networks at once, a block of dyads at a time. Lanes are the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.counter_rng import Words, threefry, unit_uniform
from jaxdice.models.ergm import dyads
from jaxdice.models.ergm.dyads import Dyad, Node, Reach
from jaxdice.models.ergm.structure import Structure
from jaxdice.pytrees import Scalar


class Side(NamedTuple):
    """What each node knows of its outgoing ties, or of its incoming ones."""

    degrees: jax.Array  # (nodes, lanes)
    neighbours: jax.Array  # (words, nodes, lanes); no words if no term reads them


class Graphs(NamedTuple):
    ties: jax.Array  # (blocks, dyads, lanes)
    sides: tuple[Side, ...]  # outgoing, then incoming if the network is directed


class Coefficients(NamedTuple):
    columns: jax.Array  # (columns, lanes)
    terms: jax.Array  # (terms, lanes)


# From the block's number, its view, its old ties, uniforms and a tally, to its new ties and tally.
Rule = Callable[[jax.Array, Dyad, jax.Array, jax.Array, Any], tuple[jax.Array, Any]]


def split_theta(structure: Structure, theta: jax.Array) -> Coefficients:
    vector = structure.vector(theta)
    maps = (structure.to_columns, structure.to_terms)
    return Coefficients(*((to * vector).sum(axis=1).astype(jnp.float32) for to in maps))


def empty_graphs(structure: Structure, lanes: int) -> Graphs:
    size = structure.num_nodes
    words = 0 if structure.reach == Reach.DEGREES else dyads.num_words(size)
    side = Side(jnp.zeros((size, lanes), jnp.float32), jnp.zeros((words, size, lanes), jnp.uint32))
    return Graphs(jnp.zeros((*structure.tails.shape, lanes), bool), (side,) * (1 + structure.directed))


def from_adjacency(structure: Structure, adjacency: jax.Array) -> Graphs:
    """From (lanes, nodes, nodes)."""
    ties = jnp.moveaxis(adjacency, 0, -1).astype(bool)

    def side(rows: jax.Array) -> Side:
        packed = dyads.pack(rows)[: 0 if structure.reach == Reach.DEGREES else None]
        return Side(rows.sum(axis=1, dtype=jnp.float32), packed)

    views = (ties, ties.swapaxes(0, 1))[: 1 + structure.directed]
    return Graphs(ties[structure.tails, structure.heads], tuple(map(side, views)))


def view(structure: Structure, graphs: Graphs, block: jax.Array) -> Dyad:
    tail, head, tie = structure.tails[block], structure.heads[block], graphs.ties[block]
    outgoing, incoming = graphs.sides[0], graphs.sides[-1]

    def rows(side: Side, node: jax.Array) -> Side:
        return Side(*(values.at[..., node, :].get(mode="promise_in_bounds") for values in side))

    def without(side: Side, node: jax.Array, other: jax.Array) -> Side:
        degrees, neighbours = rows(side, node)
        return Side(degrees - tie, neighbours & ~dyads.bit_mask(other, len(neighbours)))

    tail_out, head_in = without(outgoing, tail, head), without(incoming, head, tail)
    tail_in = rows(incoming, tail) if structure.directed else tail_out
    head_out = rows(outgoing, head) if structure.directed else head_in
    blocks = len(structure.tails)
    return Dyad(
        Node(tail_out.degrees, tail_in.degrees, tail_out.neighbours, tail_in.neighbours),
        Node(head_out.degrees, head_in.degrees, head_out.neighbours, head_in.neighbours),
        graphs.ties[(block + blocks // 2) % blocks].astype(jnp.float32),
        tail,
        head,
        outgoing.neighbours,
        incoming.neighbours,
    )


def commit(graphs: Graphs, block: jax.Array, dyad: Dyad, ties: jax.Array) -> Graphs:
    def write(side: Side, node: jax.Array, absent: Side, other: jax.Array) -> Side:
        bit = jnp.where(ties, dyads.bit_mask(other, len(absent.neighbours)), jnp.uint32(0))
        updated = (absent.degrees + ties, absent.neighbours | bit)
        return Side(
            *(
                old.at[..., node, :].set(new, mode="promise_in_bounds", unique_indices=True)
                for old, new in zip(side, updated, strict=True)
            )
        )

    sides, tail, head = list(graphs.sides), dyad.tail_index, dyad.head_index
    sides[0] = write(sides[0], tail, Side(dyad.tail.out_degree, dyad.tail.targets), head)
    sides[-1] = write(sides[-1], head, Side(dyad.head.in_degree, dyad.head.sources), tail)
    return Graphs(graphs.ties.at[block].set(ties), tuple(sides))


def run_sweeps(
    structure: Structure, key: Words, sweeps: Scalar, rule: Rule, graphs: Graphs, tally: Any
) -> tuple[Graphs, Any]:
    """`rule` is given the step's number, counted in blocks from the start of the run."""
    blocks, width = structure.tails.shape
    within = jnp.arange(width)[:, None]

    def update(step: jax.Array, carry: tuple) -> tuple:
        graphs, tally = carry
        block = step % blocks
        dyad = view(structure, graphs, block)
        uniforms = unit_uniform(threefry(key, step, within)[0])
        ties, tally = rule(step, dyad, graphs.ties[block], uniforms, tally)
        return commit(graphs, block, dyad, ties), tally

    steps = jnp.asarray(sweeps * blocks, jnp.uint32)
    return jax.lax.fori_loop(jnp.uint32(0), steps, update, (graphs, tally))


def feature_sum(structure: Structure, step: jax.Array, columns: jax.Array) -> jax.Array:
    features = structure.features[step % len(structure.tails)]
    return sum((features[:, [k]] * columns[k] for k in range(1, len(columns))), columns[0])


def log_odds(
    structure: Structure, step: jax.Array, dyad: Dyad, coefficients: Coefficients
) -> jax.Array:
    """The change in the log density when the tie is added."""
    changes = (c * term.change(dyad) for c, term in zip(coefficients.terms, structure.terms, strict=True))
    total = sum(changes, feature_sum(structure, step, coefficients.columns))
    return jnp.broadcast_to(total, dyad.reverse.shape)


def flip(uniforms: jax.Array, log_odds: jax.Array) -> jax.Array:
    return uniforms * (1 + jnp.exp(-log_odds)) < 1


def change_statistics(structure: Structure, adjacency: jax.Array) -> jax.Array:
    """For every dyad of one network: (blocks, dyads, theta)."""
    graphs = from_adjacency(structure, adjacency[None])

    def of_block(block: jax.Array) -> jax.Array:
        dyad = view(structure, graphs, block)
        changes = jnp.array([term.change(dyad)[:, 0] for term in structure.terms], float)
        by_term = changes.reshape(len(structure.terms), structure.tails.shape[1]).T
        return structure.combine(structure.features[block], by_term)

    return jax.lax.map(of_block, jnp.arange(len(structure.tails)))
