"""Fit a NumPyro model that holds intractable likelihoods.

Its latent sites, on their unconstrained scales, are theta. Its priors and ordinary likelihoods are
the prior, and so is any likelihood whose Z is known. The rest make one joint model.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.core.fingerprints import values_fingerprint
from jaxdice.core.pytrees import PyTree, full_precision
from jaxdice.fitting.driver import run_fit
from jaxdice.fitting.options import DEFAULT_ESS, DEFAULT_SECONDS, FitOptions
from jaxdice.fitting.problem import MOST_TERMS, Problem, WithFlatTheta, make_problem
from jaxdice.models.joint import Joint
from jaxdice.models.model import Model, log_z_function
from jaxdice.models.numpyro_sites import Pass, as_part, run_model
from jaxdice.posterior.result import Posterior
from jaxdice.runs.journal import Journal
from jaxdice.runs.progress import Display

_LARGEST_DETERMINISTIC = 200  # entries of a site that is reported


def fit_numpyro(
    numpyro_model: Callable[..., Any],
    /,
    *args: Any,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
    route: str = "auto",
    max_memory_gb: float | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> Posterior:
    """The exact posterior of a NumPyro model that calls `observe`.

    `args` and `kwargs` go to the model, and the other options are those of `fit`. Draws are on the
    constrained scale, and are named after the sample sites and then the deterministic ones.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> one = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> def whole(x):
        ...     jaxdice.observe("x", one, numpyro.sample("tilt", dist.Normal()), x)
        >>> posterior = jaxdice.fit_numpyro(whole, 0.6)
        >>> posterior.names, posterior.mean.round(1)
        (('tilt',), array([0.3]))
    """
    options = FitOptions(ess, max_seconds, method, route, max_memory_gb)
    try:
        inspect.signature(numpyro_model).bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(f"The NumPyro model cannot take these arguments: {error}.") from None
    run = functools.partial(run_model, functools.partial(numpyro_model, *args, **kwargs))
    first = run(None)
    problem = _as_problem(run, first, use_known=route == "auto")
    with Display(progress) as display:
        posterior = run_fit(problem, options, Journal(seed, display))
    data = [as_part(site)[0].as_state(as_part(site)[1]) for site in first.observed]
    stamp = values_fingerprint([data, first.ordinary_data])
    posterior = posterior.with_details(data_fingerprint=stamp, state_fingerprint=stamp)
    return _constrained(posterior, problem, run, first)


def _as_problem(run: Callable[[Any], Pass], first: Pass, use_known: bool) -> Problem:
    if not first.observed or not first.unconstrained:
        lacking = "calls jaxdice.observe" if first.unconstrained else "samples a latent site"
        raise InputError(f"The model never {lacking}, so there is nothing for jaxdice to fit.")
    models, data, arranged = zip(*map(as_part, first.observed), strict=True)

    def params(theta: PyTree) -> list[PyTree]:
        return [own(site.theta) for own, site in zip(arranged, run(theta).observed, strict=True)]

    start, states = (
        params(first.unconstrained),
        [m.as_state(x) for m, x in zip(models, data, strict=True)],
    )
    _require_fixed_sites(run, first, models, start, states)
    log_z = [
        log_z_function(m, own, MOST_TERMS) if use_known else None
        for m, own in zip(models, start, strict=True)
    ]
    kept = [k for k in range(len(models)) if log_z[k] is None or all(log_z)]
    known = {
        k: (models[k].log_density_of(states[k]), own)
        for k, own in enumerate(log_z)
        if own is not None and k not in kept
    }

    def log_prior(theta: PyTree) -> jax.Array:
        own = params(theta) if known else []
        return run(theta).log_density + sum(f(own[k]) - z(own[k]) for k, (f, z) in known.items())

    joint = Joint(
        [models[k] for k in kept], lambda theta: list(map(params(theta).__getitem__, kept))
    )
    return make_problem(joint, [data[k] for k in kept], log_prior, first.unconstrained)


def _require_fixed_sites(
    run: Callable[[Any], Pass], first: Pass, models: tuple[Model, ...], params: list, states: list
) -> None:
    """Each model and its data are taken from the first run, so neither may hold a latent value."""
    rng = np.random.default_rng(0)
    second = run({k: x + rng.uniform(0.1, 0.5, x.shape) for k, x in first.unconstrained.items()})
    for old, new, model, own, state in zip(
        first.observed, second.observed, models, params, states, strict=True
    ):
        if old.model is new.model and old.data is new.data:
            continue
        other, data, _ = as_part(new)
        own = jax.tree.map(
            lambda x: x + jnp.asarray(rng.uniform(0.01, 0.05, x.shape), x.dtype), own
        )
        before, after = model.log_density(own, state), other.log_density(own, other.as_state(data))
        if not np.allclose(before, after, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"The model or the data of the site {shown(old.name)} depend on a latent site. "
                "Pass every latent value through theta, which in a plate may differ by observation."
            )


def _constrained(
    posterior: Posterior, problem: Problem, run: Callable[[Any], Pass], first: Pass
) -> Posterior:
    sites = {
        name: np.shape(value)
        for name, value in first.values.items()
        if name in first.unconstrained or np.size(value) <= _LARGEST_DETERMINISTIC
    }
    names = [
        f"{name}{list(k) if k else ''}" for name, own in sites.items() for k in np.ndindex(own)
    ]

    def flat_values(theta: PyTree) -> jax.Array:
        values = run(theta).values
        return jnp.concatenate([jnp.ravel(values[name]).astype(float) for name in sites])

    draws = posterior.draws
    # A draw with no weight may lie where a transform overflows.
    weights = np.abs(draws.weights()).ravel()
    thetas = np.where(
        weights[:, None] > 1e-30, draws.flat_theta, draws.flat_theta[weights.argmax()]
    )
    values = problem.in_batches(_values, jax.tree_util.Partial(flat_values), thetas).astype(float)
    varies = np.ptp(values, axis=0) > 0  # a constraint may fix some entries
    draws = draws.with_theta(values[:, varies].reshape(*draws.sign.shape, -1))
    kept = tuple(name for name, is_kept in zip(names, varies, strict=True) if is_kept)
    return dataclasses.replace(posterior, names=kept, draws=draws)


@full_precision
def _values(function: WithFlatTheta, thetas: jax.Array) -> jax.Array:
    return jax.vmap(lambda flat: function.content(function.unravel(flat)))(thetas)
