"""Intractable likelihoods as sites of a NumPyro model. NumPyro is imported only on use."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.core.pytrees import PyTree, as_arrays, take
from jaxdice.models.model import Model, require_model
from jaxdice.models.repeated import Repeated, iid, regression


@dataclasses.dataclass
class Observed:
    model: Model
    theta: PyTree
    data: Any
    name: str
    plates: tuple[int, ...] | None = None  # their sizes, once a fit has seen the site


class Pass(NamedTuple):
    """What one run of a NumPyro model found."""

    unconstrained: dict[str, jax.Array]
    values: dict[str, jax.Array]  # of latent sites, and then of deterministic ones
    observed: list[Observed]
    ordinary_data: list[Any]
    log_density: jax.Array  # of the unconstrained values, with every ordinary likelihood


def observe(name: str, model: Model, theta: PyTree, data: PyTree) -> None:
    """Inside a NumPyro model: `data` follow `model`, with the parameters `theta`.

    Inside a plate, `model` is of one observation. The data, and each entry of `theta` that differs
    among observations, then have the plate's axis first. Fit the whole with `fit_numpyro`.

    Raises:
        InputError: under NumPyro's own samplers, which would leave out Z.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> one = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> def whole(x):
        ...     jaxdice.observe("x", one, numpyro.sample("tilt", dist.Normal()), x)
        >>> try:
        ...     numpyro.handlers.seed(whole, 0)(0.6)
        ... except jaxdice.InputError as error:
        ...     print("fit_numpyro" in str(error))
        True
    """
    numpyro = import_numpyro()
    require_model(model)
    site, unit = Observed(model, theta, data, name), numpyro.distributions.Unit(0.0)
    numpyro.sample(name, unit, obs=jnp.zeros(0), infer={"jaxdice": site})
    if site.plates is None:
        raise InputError(
            f"The site {shown(name)} has a normalising constant that NumPyro would leave out, so "
            "its result would be wrong. Run the model with jaxdice.fit_numpyro, and keep the site "
            "out of NumPyro's scan, cond and block."
        )


def import_numpyro() -> Any:
    try:
        import numpyro
    except ImportError:
        raise InputError("This needs NumPyro. Install it with: pip install numpyro") from None
    return numpyro


def run_model(function: Callable[[], Any], unconstrained: dict[str, jax.Array] | None) -> Pass:
    """With each latent site at its unconstrained value, or else near the middle of its prior."""
    numpyro = import_numpyro()
    used, observed, log_jacobians = {}, [], []

    class Settle(numpyro.primitives.Messenger):  # type: ignore[name-defined]
        def process_message(self, message: dict) -> None:
            if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
                raise InputError(
                    f"The plate {shown(message['name'])} subsamples, which is not exact. Remove "
                    "subsample_size."
                )
            if message["type"] != "sample":
                return
            if site := (message.get("infer") or {}).get("jaxdice"):
                site.plates = _plates(message)
                observed.append(site)
            elif not message["is_observed"] and message["value"] is None:
                name, transform = message["name"], _transform(message)
                used[name] = (
                    _middle(message, transform) if unconstrained is None else unconstrained[name]
                )
                message["value"] = transform(used[name])
                log_jacobians.append(
                    transform.log_abs_det_jacobian(used[name], message["value"]).sum()
                )

    log_density, trace = numpyro.infer.util.log_density(Settle(function), (), {}, {})
    values = {name: trace[name]["value"] for name in used}
    values |= {name: own["value"] for name, own in trace.items() if own["type"] == "deterministic"}
    data = [
        own["value"] for own in trace.values() if own.get("is_observed") and np.size(own["value"])
    ]
    return Pass(used, values, observed, data, log_density + sum(log_jacobians))


def as_part(site: Observed) -> tuple[Model, Any, Callable[[PyTree], PyTree]]:
    """The site as a model of all its data; those data; and a map from its theta to the model's."""
    model, plates = site.model, site.plates or ()
    count = math.prod(plates)
    if not plates or (isinstance(model, Repeated) and _is_whole(model, site, count)):
        return model, site.data, _as_floats
    data = site.data
    if len(plates) > 1:
        data = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(plates) :]), as_arrays(data))
    leaves = jax.tree.leaves(_as_floats(site.theta))
    varies = tuple(_varies(leaf.shape, plates) for leaf in leaves)
    if any(varies):
        link, arrange = (
            functools.partial(_own_params, varies),
            functools.partial(_by_row, varies, plates),
        )
        whole = regression(model, link, np.arange(count))
        try:
            jax.eval_shape(whole.log_density, arrange(site.theta), whole.as_state(data))
        except (IndexError, TypeError, ValueError):  # a shared vector that is as long as the plate
            pass
        else:
            return whole, data, arrange
    return iid(model, count), data, _as_floats


def _is_whole(model: Repeated, site: Observed, count: int) -> bool:
    """Whether a model of many observations already spans the plate."""
    try:
        jax.eval_shape(model.log_density, _as_floats(site.theta), model.as_state(site.data))
    except (IndexError, TypeError, ValueError):
        return False
    return model.factors.count == count


def _as_floats(theta: PyTree) -> PyTree:
    return as_arrays(theta, float)


def _varies(shape: tuple[int, ...], plates: tuple[int, ...]) -> bool:
    head = (1,) * (len(plates) - len(shape)) + shape[: len(plates)]
    return math.prod(head) > 1 and all(a in (1, b) for a, b in zip(head, plates, strict=True))


def _by_row(varies: tuple[bool, ...], plates: tuple[int, ...], theta: PyTree) -> PyTree:
    def spread(leaf: jax.Array) -> jax.Array:
        rest = leaf.shape[len(plates) :]
        return jnp.broadcast_to(leaf, (*plates, *rest)).reshape(-1, *rest)

    leaves, structure = jax.tree.flatten(_as_floats(theta))
    return jax.tree.unflatten(
        structure, [spread(x) if own else x for x, own in zip(leaves, varies, strict=True)]
    )


def _own_params(varies: tuple[bool, ...], theta: PyTree, row: jax.Array) -> PyTree:
    leaves, structure = jax.tree.flatten(theta)
    return jax.tree.unflatten(
        structure, [take(x, row) if own else x for x, own in zip(leaves, varies, strict=True)]
    )


def _plates(message: dict) -> tuple[int, ...]:
    distribution = message["fn"]
    while hasattr(distribution, "base_dist") and "Masked" not in type(distribution).__name__:
        distribution = distribution.base_dist
    if message["scale"] is not None or "Masked" in type(distribution).__name__:
        raise InputError(
            f"The site {shown(message['name'])} is scaled or masked, and then has no unbiased "
            "estimate here. Pass only the observations that count."
        )
    return tuple(frame.size for frame in sorted(message["cond_indep_stack"], key=lambda f: f.dim))


def _transform(message: dict) -> Any:
    support = message["fn"].support
    if support.is_discrete:
        raise InputError(
            f"The latent site {shown(message['name'])} is discrete, and the samplers need "
            "continuous ones. Sum it out, or give it data with obs=."
        )
    return import_numpyro().distributions.biject_to(support)


def _middle(message: dict, transform: Any) -> jax.Array:
    """Zero, unless the prior's mean lies far from there."""
    distribution = message["fn"]
    shape = transform.inverse_shape(distribution.shape(message["kwargs"].get("sample_shape", ())))
    try:
        mean = np.broadcast_to(transform.inv(distribution.mean), shape)
    except (NotImplementedError, TypeError, ValueError):
        mean = np.zeros(shape)
    return jnp.asarray(np.where(np.isfinite(mean) & (np.abs(mean) > 2), mean, 0), float)
