"""Signed pseudo-marginal Metropolis-Hastings (Lyne et al. 2015; Wei & Murray 2017).

The chain targets the absolute value of the estimate, and keeps its current estimate on rejection.
Weighting each draw by its sign recovers the exact posterior.
"""

from typing import Any, NamedTuple

import jax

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


class MetropolisState(NamedTuple):
    position: PyTree
    sign: jax.Array
    log_abs: jax.Array


@pytree
class PseudoMarginalMh:
    target: Target
    step_size: jax.Array
    modes: jax.Array | None = None  # flat thetas, between which some steps jump

    def init(self, position: PyTree, key: jax.Array) -> MetropolisState:
        position = as_position(self.target.by_name(position, "position"))
        return MetropolisState(position, *self.target(key, position)[0])

    def step(self, key: jax.Array, state: MetropolisState) -> tuple[MetropolisState, StepInfo]:
        move_key, estimate_key, accept_key = jax.random.split(single_key(key), 3)
        offset = standard_normal_like(move_key, state.position)
        position = displaced(state.position, self.step_size, offset)
        if self.modes is not None:
            # A random ordered pair, so the jump is symmetric. A mode with itself makes none.
            pair = jax.random.choice(jax.random.fold_in(move_key, 1), self.modes, (2,))
            position = displaced(position, jax.numpy.ones(()), pair[0] - pair[1])
        estimate, info = self.target(estimate_key, position)
        is_accepted = -jax.random.exponential(accept_key) < estimate.log_abs - state.log_abs
        moved = select(is_accepted, MetropolisState(position, *estimate), state)
        return moved, StepInfo(is_accepted, *info)


def pseudo_marginal_mh(target: Target, *, step_size: Any) -> PseudoMarginalMh:
    """A Gaussian random walk. `step_size` is a scalar, a vector of sds or a Cholesky factor.

    Examples:
        >>> model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> target = jaxdice.unbiased_posterior(model, 0.7)
        >>> chain = jaxdice.pseudo_marginal_mh(target, step_size=1.0)
        >>> state = chain.init(0.0, jax.random.key(0))
        >>> state, info = chain.step(jax.random.key(1), state)
        >>> float(abs(state.sign)), int(info.status)
        (1.0, 0)
    """
    return PseudoMarginalMh(target, as_scale("step_size", target.by_name(step_size, "step_size")))
