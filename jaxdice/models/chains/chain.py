"""Markov chains whose parameters move: the one compiled program behind anchored weights.

A chain travels in legs. In each, its parameters go in a straight line from one stop to the next,
and it gains the AIS log-weight log p*(x | new) - log p*(x | old) before every sweep. A leg between
equal stops is a plain run.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.execution.sharding import seed_keys
from jaxdice.core.pytrees import PyTree, full_precision, select, take
from jaxdice.core.random_bits import subkey

LEGS = 64  # the most in one journey


class Chain(abc.ABC):
    """A pytree. `walkers` are its states, with a leading axis of lanes. Parameters are vectors."""

    @abc.abstractmethod
    def sweep(self, keys: jax.Array, walkers: PyTree, parameters: jax.Array) -> PyTree:
        """Leaves the model at each lane's parameters invariant."""

    @abc.abstractmethod
    def summarise(self, walkers: PyTree) -> PyTree:
        """All that the density needs to know of each state."""

    def log_ratio(self, new: jax.Array, old: jax.Array, summary: PyTree) -> jax.Array:
        """log p*(x | new) - log p*(x | old) in one lane. By default the summary is sufficient."""
        return ((new - old) * summary).sum()


class Jobs(NamedTuple):
    """Any number of independent journeys, one in each row."""

    seeds: Any
    walkers: PyTree
    stops: Any  # (walkers, legs + 1, parameters)
    sweeps: Any  # (walkers, legs)


class Journey(NamedTuple):
    walkers: PyTree
    log_weights: Any  # (walkers, legs)
    summaries: PyTree  # (walkers, legs, ...), at the end of each leg up to the last with a sweep


def chosen(walkers: PyTree, rows: np.ndarray) -> PyTree:
    """Unless that is all of them they come to the host, as a device would compile each count."""
    if np.array_equal(rows, range(len(jax.tree.leaves(walkers)[0]))):
        return walkers
    return take(jax.tree.map(np.asarray, walkers), rows)


@full_precision
def travel(chain: Chain, groups: Jobs) -> Journey:
    """Leaves are (groups, lanes, ...), with `LEGS` legs. A group's walkers advance in step."""
    return jax.lax.map(lambda group: _travel(chain, *group), groups)


def _travel(
    chain: Chain, seeds: jax.Array, walkers: PyTree, stops: jax.Array, sweeps: jax.Array
) -> Journey:
    def run_leg(leg: jax.Array, journey: Journey) -> Journey:
        first = stops[:, leg]
        last = stops[:, leg + 1]
        count = sweeps[:, leg]
        leg_keys = subkey(seed_keys(seeds), leg)

        def position(done: jax.Array) -> jax.Array:
            left = jnp.maximum(count - done, 0) / jnp.maximum(count, 1)
            return last + left[:, None].astype(last.dtype) * (first - last)

        def advance(done: jax.Array, carry: tuple) -> tuple:
            walkers, summaries, gained = carry
            old = position(done)
            new = position(done + 1)
            gained += jax.vmap(chain.log_ratio)(new, old, summaries).astype(gained.dtype)
            moved = chain.sweep(subkey(leg_keys, done), walkers, new)
            if len(seeds) > 1:
                moved = jax.vmap(select)(done < count, moved, walkers)
            return moved, chain.summarise(moved), gained

        start = (journey.walkers, chain.summarise(journey.walkers), jnp.zeros(len(seeds)))
        walkers, summaries, gained = jax.lax.fori_loop(0 * count[0], count.max(), advance, start)
        kept = (journey.log_weights, journey.summaries)
        kept = jax.tree.map(lambda all, new: all.at[:, leg].set(new), kept, (gained, summaries))
        return Journey(walkers, *kept)

    blank = jax.tree.map(
        lambda x: jnp.zeros((len(seeds), LEGS, *x.shape[1:]), x.dtype),
        jax.eval_shape(chain.summarise, walkers),
    )
    legs = jnp.where(sweeps > 0, jnp.arange(1, LEGS + 1), 0).max()
    start = Journey(walkers, jnp.zeros((len(seeds), LEGS)), blank)
    return jax.lax.fori_loop(0 * legs, legs, run_leg, start)
