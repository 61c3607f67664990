"""Annealing from several bases, one for each phase.

Chains from one base do not find the other phases. So base k answers only for its own share of the
states: its weight is multiplied by Q_k(x) / sum_j Q_j(x) at the final state. The shares add up to
one, so the sum over bases is unbiased for Z. Each draw picks one base, in strata, so that a batch
covers them evenly.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp


def choose_base(active: jax.Array, strata: jax.Array) -> jax.Array:
    """For each lane, one of its active bases. `active` is (bases, lanes)."""
    count = active.sum(axis=0)
    rank = jnp.minimum(jnp.floor(strata * count), count - 1)
    return (jnp.cumsum(active, axis=0) <= rank).sum(axis=0)


def of_chosen(per_base: jax.Array, choice: jax.Array) -> jax.Array:
    """Pick along the first axis. Lanes are last."""
    chosen = per_base[0]
    for base in range(1, len(per_base)):
        chosen = jnp.where(choice == base, per_base[base], chosen)
    return chosen


def log_share(log_q: jax.Array, active: jax.Array, choice: jax.Array) -> jax.Array:
    """The chosen base's share of a state, over the chance of choosing it."""
    total = logsumexp(jnp.where(active, log_q, -jnp.inf), axis=0)
    return of_chosen(log_q, choice) - total + jnp.log(active.sum(axis=0).astype(log_q.dtype))
