"""Maximum likelihood and MAP by unbiased stochastic gradients, with standard errors.

The optimiser works in coordinates whitened by the warm-up, so one learning rate suits every model.
The estimate is the mean of the second half of its iterates.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxdice.core.distributions import normal
from jaxdice.core.pytrees import PyTree, require_count
from jaxdice.fitting.driver import checked_seed, prepare
from jaxdice.fitting.pilot import tuned
from jaxdice.fitting.problem import Problem, make_problem
from jaxdice.gradients.log_z import coupled_estimates, reweighted_log_z, weighted_batch
from jaxdice.models.model import Model
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal
from jaxdice.samplers.proposal import Proposal

_TRIALS = 4
_INFORMATION_BATCHES = 8


class Optimum(NamedTuple):
    theta: PyTree
    se: PyTree  # from the observed information
    mcse: PyTree  # what the noise of the gradients leaves in theta
    covariance: np.ndarray
    names: tuple[str, ...]
    converged: bool


def maximum_likelihood(
    model: Model,
    data: PyTree,
    *,
    initial_theta: PyTree | None = None,
    optimiser: optax.GradientTransformation | None = None,
    num_steps: int = 300,
    seed: int = 0,
) -> Optimum:
    """`optimiser` is any first-order one from optax; a unit step is about one standard error."""
    # The wide prior only steadies the warm-up. The objective leaves it out.
    problem, start = make_problem(model, data, normal(0.0, 100.0), initial_theta)
    return _optimise(problem, start, initial_theta is not None, optimiser, num_steps, seed, False)


def maximum_a_posteriori(
    model: Model,
    data: PyTree,
    *,
    prior: Any = None,
    initial_theta: PyTree | None = None,
    optimiser: optax.GradientTransformation | None = None,
    num_steps: int = 300,
    seed: int = 0,
) -> Optimum:
    """As `maximum_likelihood`, with a differentiable prior: N(0, 100 I) by default."""
    problem, start = make_problem(model, data, prior, initial_theta)
    return _optimise(problem, start, initial_theta is not None, optimiser, num_steps, seed, True)


def _optimise(
    problem: Problem,
    start: np.ndarray,
    is_given: bool,
    optimiser: optax.GradientTransformation | None,
    num_steps: int,
    seed: int,
    has_prior: bool,
) -> Optimum:
    require_count("num_steps", num_steps, least=10)
    warm, effort = prepare(problem, start, is_given, Budget.of(Journal(checked_seed(seed)), np.inf))
    problem = tuned(problem, effort)
    if optimiser is None:
        optimiser = optax.adam(optax.cosine_decay_schedule(0.15, num_steps, alpha=0.1), b1=0.5)
    ascent_key, information_key = jax.random.split(jax.random.key(seed))
    objective = _Objective(problem, effort.schedule, warm.proposal)
    batch_size = max(16, effort.batch_size)
    keys = jax.random.split(ascent_key, num_steps)
    path = _ascend(objective, keys, optimiser, batch_size, has_prior)
    points, gradients = (np.asarray(values, float)[num_steps // 2 :] for values in path)
    point = points.mean(axis=0)

    size = max(4 * batch_size, 512)
    information = np.asarray(
        _information(objective, information_key, point, size, has_prior), float
    )
    is_peak = np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0
    inverse = np.linalg.inv(information) if is_peak else np.full_like(information, np.nan)
    factor = warm.proposal.factor
    covariance, newton_steps = factor @ inverse @ factor.T, gradients @ inverse @ factor.T
    se = np.sqrt(np.diag(covariance))
    mcse = newton_steps.std(axis=0) / np.sqrt(len(newton_steps))
    theta = warm.proposal.mean + factor @ point
    is_level = np.all(np.abs(newton_steps.mean(axis=0)) < 0.1 * se)
    is_allowed = np.isfinite(problem.log_terms(theta[None])[0]).all()
    converged = bool(is_level and is_allowed and np.all(mcse < 0.1 * se))
    trees = (problem.unravel(jnp.asarray(values)) for values in (theta, se, mcse))
    return Optimum(next(trees), next(trees), next(trees), covariance, problem.names, converged)


class _Objective(NamedTuple):
    problem: Problem
    schedule: Any
    spread: Proposal

    def theta(self, point: jax.Array) -> PyTree:
        factor = jnp.linalg.cholesky(self.spread.covariance)
        return self.problem.unravel(self.spread.mean + factor @ point)

    def known_part(self, theta: PyTree, has_prior: bool) -> jax.Array:
        target = self.problem.target
        log_density = target.model.log_density(theta, target.data)
        return log_density + target.prior(theta) if has_prior else log_density


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _ascend(
    objective: _Objective,
    keys: jax.Array,
    optimiser: optax.GradientTransformation,
    batch_size: int,
    has_prior: bool,
) -> tuple[jax.Array, jax.Array]:
    def step(carry: tuple, key: jax.Array) -> tuple:
        point, state = carry
        theta, pull_back = jax.vjp(objective.theta, point)
        known = jax.grad(objective.known_part)(theta, has_prior)
        _, of_log_z = coupled_estimates(
            key, objective.problem.model, theta, objective.schedule, batch_size, _TRIALS
        )
        (gradient,) = pull_back(jax.tree.map(lambda z, k: z.mean(axis=0) - k, of_log_z, known))
        updates, state = optimiser.update(gradient, state, point)
        return (optax.apply_updates(point, updates), state), (point, gradient)

    origin = jnp.zeros(objective.spread.mean.shape)
    return jax.lax.scan(step, (origin, optimiser.init(origin)), keys)[1]


@functools.partial(jax.jit, static_argnums=(3, 4))
def _information(
    objective: _Objective, key: jax.Array, point: jax.Array, size: int, has_prior: bool
) -> jax.Array:
    model = objective.problem.model
    sampler = model.sampler(objective.schedule)
    prepared = sampler.prepare(objective.theta(point))

    def of_batch(key: jax.Array) -> jax.Array:
        log_weights, states = weighted_batch(key, sampler, prepared, size)

        def loss(point: jax.Array) -> jax.Array:
            theta = objective.theta(point)
            log_z = reweighted_log_z(model, log_weights, states, theta)
            return log_z - objective.known_part(theta, has_prior)

        return jax.hessian(loss)(point)

    return jax.lax.map(of_batch, jax.random.split(key, _INFORMATION_BATCHES)).mean(axis=0)
