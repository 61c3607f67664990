"""Pseudo-marginal slice sampling (Murray & Graham 2016).

The random numbers behind the estimate are part of the state. A step first proposes fresh ones. It
then holds them fixed, which makes the estimate an ordinary function of theta, and slice samples
along a random direction. So theta moves at every step, however noisy the estimate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdice.core.execution.sharding import seed_keys
from jaxdice.core.pytrees import PyTree, pytree, select
from jaxdice.core.random_bits import single_key
from jaxdice.fitting.samplers.steps import (
    StepInfo,
    as_position,
    as_scale,
    displaced,
    standard_normal_like,
)
from jaxdice.fitting.samplers.target import Target

_COLLAPSED = 1e-9  # only rounding lets a bracket shrink this far around the current point


class SliceState(NamedTuple):
    position: PyTree
    sign: jax.Array
    log_abs: jax.Array
    seed: jax.Array  # of the estimate


class _Search(NamedTuple):
    state: SliceState
    info: StepInfo
    attempt: jax.Array
    left: jax.Array
    right: jax.Array
    done: jax.Array


@pytree
class PseudoMarginalSlice:
    target: Target
    width: jax.Array

    def init(self, position: PyTree, key: jax.Array) -> SliceState:
        position = as_position(self.target.by_name(position, "position"))
        seed = jax.random.bits(single_key(key), (2,), jnp.uint32)
        return SliceState(position, *self.target(seed_keys(seed), position)[0], seed)

    def step(self, key: jax.Array, state: SliceState) -> tuple[SliceState, StepInfo]:
        """`info.is_accepted` tells whether the fresh random numbers were taken."""
        seed_key, direction_key, level_key, bracket_key, point_key = jax.random.split(
            single_key(key), 5
        )
        fresh_seed = jax.random.bits(seed_key, (2,), jnp.uint32)
        direction = standard_normal_like(direction_key, state.position)
        direction /= jnp.linalg.norm(direction)
        refresh_drop, slice_drop = jax.random.exponential(level_key, (2,))

        # Attempt 0 is the refresh. One loop serves both, so the estimator is compiled once.
        def attempt(search: _Search) -> _Search:
            is_refresh = search.attempt == 0
            old = search.state
            fraction = jax.random.uniform(jax.random.fold_in(point_key, search.attempt))
            along = jnp.where(is_refresh, 0, search.left + fraction * (search.right - search.left))
            position = displaced(old.position, self.width, along * direction)
            seed = jnp.where(is_refresh, fresh_seed, old.seed)
            estimate, info = self.target(seed_keys(seed), position, where=~search.done)
            taken = estimate.log_abs > old.log_abs - jnp.where(is_refresh, refresh_drop, slice_drop)
            left = jnp.where(along < 0, along, search.left)
            right = jnp.where(along > 0, along, search.right)
            return _Search(
                select(taken, SliceState(position, *estimate, seed), old),
                StepInfo(
                    search.info.is_accepted | (is_refresh & taken),
                    jnp.maximum(search.info.status, info.status),
                    search.info.num_samples + info.num_samples,
                ),
                search.attempt + 1,
                left,
                right,
                (taken & ~is_refresh) | (right - left < _COLLAPSED),
            )

        left = -jax.random.uniform(bracket_key)
        no = jnp.bool_(False)
        nothing = StepInfo(no, jnp.int32(0), jnp.zeros((), int))
        start = _Search(state, nothing, jnp.int32(0), left, left + 1, no)
        found = jax.lax.while_loop(lambda search: ~search.done, attempt, start)
        return found.state, found.info


def pseudo_marginal_slice(target: Target, *, width: Any) -> PseudoMarginalSlice:
    """`width` is the bracket's length, best about five posterior sds: a scalar, a vector or a
    Cholesky factor.

    Examples:
        >>> model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> target = jaxdice.unbiased_posterior(model, 0.7)
        >>> chain = jaxdice.pseudo_marginal_slice(target, width=4.0)
        >>> state = chain.init(0.0, jax.random.key(0))
        >>> state, info = chain.step(jax.random.key(1), state)
        >>> float(abs(state.sign)), int(info.status)
        (1.0, 0)
    """
    return PseudoMarginalSlice(target, as_scale("width", target.by_name(width, "width")))
