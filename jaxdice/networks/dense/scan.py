"""A chain that visits every dyad in turn. On a small network it beats the sparse kernel: its lanes
share each step, and no proposal is wasted."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdice.core.execution.scalar_loops import as_one_kernel, has_fast_scalar_loops
from jaxdice.core.pytrees import pytree
from jaxdice.core.random_bits import Words, key_words
from jaxdice.models.chains.chain import Chain
from jaxdice.networks.dense import gibbs
from jaxdice.networks.dense.dyad import Dyad
from jaxdice.networks.dense.structure import Structure

_BOLDNESS = 1.8  # at 2, a dyad with even odds would change in every sweep


@pytree
class Scan(Chain):
    """A walker is an adjacency matrix, and the parameters are those of the raw statistics."""

    structure: Structure

    def summarise(self, walkers: jax.Array) -> jax.Array:
        return jax.vmap(self.structure.raw)(walkers)

    def sweep(self, keys: jax.Array, walkers: jax.Array, parameters: jax.Array) -> jax.Array:
        structure = self.structure
        parts = jnp.split(parameters.T.astype(jnp.float32), [len(structure.to_columns)])
        start = gibbs.from_adjacency(structure, walkers)
        is_free = None if structure.free is None else structure.is_free()
        sweep: Callable = _sweep
        # With one dyad in a block, the steps are too small to be kernels of their own.
        if structure.tails.shape[1] == 1 and has_fast_scalar_loops():
            sweep = functools.partial(as_one_kernel, _sweep)
        ties = sweep(structure, is_free, key_words(keys), start, gibbs.Coefficients(*parts))
        return structure.to_adjacency(ties)


def _sweep(
    structure: Structure,
    is_free: jax.Array | None,
    key: Words,
    start: gibbs.Graphs,
    coefficients: gibbs.Coefficients,
) -> jax.Array:
    def rule(
        step: jax.Array, dyad: Dyad, old: jax.Array, uniforms: jax.Array, tally: None
    ) -> tuple[jax.Array, None]:
        log_odds = gibbs.log_odds(structure, step, dyad, coefficients)
        new = gibbs.toggle(uniforms, log_odds, old, _BOLDNESS)
        return new if is_free is None else jnp.where(is_free[step], new, old), None

    return gibbs.run_sweeps(structure, key, 1, rule, start, None)[0]
