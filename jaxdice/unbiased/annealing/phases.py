"""Annealing from several bases, one for each phase.

Chains from one base do not find the other phases. So base k answers only for its own share of the
states, and the shares add up to one, so the sum over bases is unbiased for Z. Each draw picks one
base, in strata, so that a batch covers them all.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp


def choose_base(allocation: jax.Array, strata: jax.Array) -> jax.Array:
    """For each lane, a base, with chances in proportion to `allocation` (bases, lanes)."""
    count = allocation.sum(axis=0)
    drawn = jnp.minimum(jnp.floor(strata * count), count - 1)
    return (jnp.cumsum(allocation, axis=0) <= drawn).sum(axis=0)


def of_chosen(per_base: jax.Array, choice: jax.Array) -> jax.Array:
    """Pick along the first axis. Lanes are last."""
    chosen = per_base[0]
    for base in range(1, len(per_base)):
        chosen = jnp.where(choice == base, per_base[base], chosen)
    return chosen


def log_chance(allocation: jax.Array, choice: jax.Array) -> jax.Array:
    """That of choosing this base."""
    return jnp.log(of_chosen(allocation, choice) / allocation.sum(axis=0))


def log_share(log_q: jax.Array, allocation: jax.Array, choice: jax.Array) -> jax.Array:
    """The chosen base's share of a state, Q_k(x) / sum_j Q_j(x), over the chance of choosing it.

    A chain that ends among another base's states gets almost nothing. So this suits only a sample
    that averages many chains, which seldom all do.
    """
    total = logsumexp(jnp.where(allocation > 0, log_q, -jnp.inf), axis=0)
    return of_chosen(log_q, choice) - total - log_chance(allocation.astype(log_q.dtype), choice)
