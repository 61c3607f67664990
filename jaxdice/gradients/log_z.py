"""An unbiased gradient of log Z, that is of E_P[grad log p*], from coupled chains.

The coupling is FCE's: two independence Metropolis-Hastings chains share their proposals, and the
sum of their differences removes the bias of the first state. They meet in finite time, so it needs
no roulette. Averaging over the order of the first two proposals a and b, with w_a >= w_b, gives

    (h_a + h_b) / 2 + (1 - w_b / w_a) / 2 * sum_t (h(X_t) - h(Y_t)),    X_0 = a, Y_0 = b.

A proposal is a whole batch: w is its mean weight, and h its self-normalised mean of grad log p*.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Key

from jaxdice.annealing.schedule import Schedule, as_schedule
from jaxdice.core.memory import memory_limit
from jaxdice.core.pytrees import (
    PyTree,
    forbid_gradient,
    full_precision,
    repeat,
    require_count,
    restore_functions,
    select,
    take,
)
from jaxdice.core.random_bits import single_key
from jaxdice.models.model import Model, by_name, require_model
from jaxdice.roulette.source import WeightSource, lanes_in_memory, log_mean_exp
from jaxdice.samplers.steps import as_position

_SECOND_ORDER = (
    "jaxdice.log_z has an unbiased first derivative in theta alone. Any other derivative would be "
    "biased. For standard errors, use jaxdice.maximum_likelihood."
)


class _Proposal(NamedTuple):
    log_weight: jax.Array
    score: jax.Array


class _Coupling(NamedTuple):
    step: jax.Array
    upper: _Proposal
    lower: _Proposal
    log_z: jax.Array
    total: jax.Array
    share: jax.Array  # of each difference that goes into the total
    has_met: jax.Array


def weighted_batch(
    key: jax.Array, source: WeightSource, prepared: PyTree, size: int
) -> tuple[jax.Array, PyTree]:
    key, strata_key = jax.random.split(key)
    shift = jax.random.uniform(strata_key, (source.num_factors(),), jnp.float32)
    strata = (jnp.arange(size, dtype=jnp.float32)[:, None] + shift) / size
    return source.draw_states(jax.random.split(key, size), repeat(prepared, size), strata)


def reweighted_log_z(
    model: Model, log_weights: jax.Array, states: PyTree, theta: PyTree
) -> jax.Array:
    """Self-normalised log Z about the theta that drew the states. Only its derivatives matter."""
    log_density = jax.vmap(model.log_factors, (None, 0))(theta, states)
    change = jnp.where(log_weights == -jnp.inf, 0, log_density - jax.lax.stop_gradient(log_density))
    return log_mean_exp(log_weights - log_weights.max(axis=0) + change).sum()


@functools.partial(jax.jit, static_argnames=("batch_size", "num_trials"))
@full_precision
def coupled_estimates(
    key: jax.Array,
    model: Model,
    theta: PyTree,
    schedule: Schedule,
    batch_size: int,
    num_trials: int,
) -> tuple[jax.Array, PyTree]:
    """For each trial, the logarithm of an unbiased estimate of Z, and the gradient."""
    source = model.sampler(schedule)
    prepared = source.prepare(theta)
    flat, unravel = ravel_pytree(theta)

    def propose(key: jax.Array) -> _Proposal:
        log_weights, states = weighted_batch(key, source, prepared, batch_size)
        score = jax.grad(lambda at: reweighted_log_z(model, log_weights, states, unravel(at)))(flat)
        return _Proposal(log_mean_exp(log_weights).sum().astype(float), score)

    def trial(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def advance(old: _Coupling) -> _Coupling:
            propose_key, accept_key = jax.random.split(jax.random.fold_in(key, old.step))
            new = propose(propose_key)
            threshold = new.log_weight + jax.random.exponential(accept_key)
            lower = select(threshold > old.lower.log_weight, new, old.lower)
            coupled = old._replace(lower=lower, has_met=threshold > old.upper.log_weight)
            moved = select(old.step == 0, old._replace(upper=new), coupled)
            moved = select(old.step == 1, _start(old, new), moved)
            is_apart = (old.step > 0) & ~moved.has_met
            difference = moved.share * (moved.upper.score - moved.lower.score)
            total = moved.total + jnp.where(is_apart, difference, 0).astype(flat.dtype)
            failed = ~jnp.isfinite(new.log_weight)
            return moved._replace(
                step=old.step + 1,
                log_z=jnp.where(failed, jnp.nan, moved.log_z),
                total=jnp.where(failed, jnp.nan, total),
                has_met=moved.has_met | failed,
            )

        zero = jnp.zeros((), float)
        blank = _Proposal(zero, 0 * flat)
        start = _Coupling(jnp.int32(0), blank, blank, zero, 0 * flat, zero, jnp.bool_(False))
        end = jax.lax.while_loop(lambda coupling: ~coupling.has_met, advance, start)
        return end.log_z, unravel(end.total)

    at_once = max(_lanes_that_fit(source, theta) // batch_size, 1)
    keys = jax.random.split(key, (-(-num_trials // at_once), min(at_once, num_trials)))
    results = jax.lax.map(jax.vmap(trial), keys)
    return jax.tree.map(lambda x: x.reshape(keys.size, *x.shape[2:])[:num_trials], results)


def _lanes_that_fit(source: WeightSource, theta: PyTree) -> int:
    lanes = lanes_in_memory(source, theta, None, states=True)
    return 4 * lanes if memory_limit(None) is None else lanes


def _start(old: _Coupling, second: _Proposal) -> _Coupling:
    first = old.upper
    upper, lower = select(first.log_weight >= second.log_weight, (first, second), (second, first))
    share = -jnp.expm1(lower.log_weight - upper.log_weight) / 2
    log_z = jnp.logaddexp(first.log_weight, second.log_weight) - jnp.log(2.0)
    return _Coupling(
        old.step, upper, lower, log_z, (first.score + second.score) / 2, share, share == 0
    )


def grad_log_z(
    key: Key[Array, ""],
    model: Model,
    theta: PyTree,
    *,
    schedule: Any = 10,
    batch_size: int = 16,
    num_trials: int | None = None,
) -> PyTree:
    """An unbiased estimate of the gradient of log Z, shaped like theta; NaN if a weight failed.

    With `num_trials`, that many independent estimates lie along a new first axis.

    Examples:
        >>> model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> slopes = jaxdice.grad_log_z(jax.random.key(0), model, 0.5, schedule=0, num_trials=400)
        >>> round(float(slopes.mean()), 1)  # log Z is t**2 / 2 and a constant
        0.5
    """
    model, position = forbid_gradient((model, as_position(theta)), _SECOND_ORDER)
    count = 1 if num_trials is None else num_trials
    _, gradients = _checked(key, model, position, as_schedule(schedule), batch_size, count)
    return restore_functions(theta, gradients if num_trials else take(gradients, 0), blank=True)


def log_z(
    key: Key[Array, ""],
    model: Model,
    theta: PyTree,
    *,
    schedule: Any = 10,
    batch_size: int = 16,
    num_trials: int = 1,
) -> Float[Array, ""]:
    """log Z for use in a loss: `jax.grad` of it is the unbiased estimate of `grad_log_z`.

    The value is the logarithm of an unbiased estimate of Z, and so is biased low. A loss must be
    linear in it for its gradient to be unbiased.

    Examples:
        >>> model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> def loss(t, key):
        ...     return jaxdice.log_z(key, model, t, schedule=0, num_trials=400) - t * 0.7
        >>> round(float(jax.grad(loss)(0.5, jax.random.key(0))), 1)
        -0.2
    """
    fixed = forbid_gradient((single_key(key), model, as_schedule(schedule)), _SECOND_ORDER)
    return _log_z(batch_size, num_trials, fixed, as_position(by_name(model, theta)))


def _checked(
    key: jax.Array,
    model: Model,
    theta: PyTree,
    schedule: Schedule,
    batch_size: int,
    num_trials: int,
) -> tuple[jax.Array, PyTree]:
    require_model(model)
    require_count("batch_size", batch_size)
    require_count("num_trials", num_trials)
    return coupled_estimates(
        single_key(key), model, as_position(by_name(model, theta)), schedule, batch_size, num_trials
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_z(batch_size: int, num_trials: int, fixed: tuple, theta: PyTree) -> jax.Array:
    key, model, schedule = fixed
    return log_mean_exp(_checked(key, model, theta, schedule, batch_size, num_trials)[0])


@_log_z.defjvp
def _log_z_jvp(batch_size: int, num_trials: int, primals: tuple, tangents: tuple) -> tuple:
    key, model, schedule = primals[0]
    theta = forbid_gradient(primals[1], _SECOND_ORDER)
    values, gradients = _checked(key, model, theta, schedule, batch_size, num_trials)
    slopes = jax.tree.map(lambda g, t: (g.mean(axis=0) * t).sum(), gradients, tangents[1])
    return log_mean_exp(values), jnp.asarray(sum(jax.tree.leaves(slopes)), values.dtype)
