"""Intractable likelihoods as sites of a NumPyro model. NumPyro is imported only on use."""

import contextlib
import dataclasses
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import InputError, listed, shown
from jaxdice.core.pytrees import PyTree
from jaxdice.models.model import Model, require_model

Message = dict[str, Any]  # NumPyro's record of a site


@dataclasses.dataclass
class Observed:
    """The last two fields are filled in when a fit sees the site."""

    model: Model
    theta: PyTree
    data: Any
    name: str
    event_dims: Any = None
    plates: tuple[int, ...] | None = None  # NumPyro's batch shape, with 1 where a dim has no plate
    latents: tuple[tuple[Any, int], ...] = ()  # values whose event_dim is declared for these plates


class Pass(NamedTuple):
    """What one run of a NumPyro model found."""

    unconstrained: dict[str, jax.Array]
    values: dict[str, PyTree]  # of latent sites, and then of deterministic ones
    observed: list[Observed]
    ordinary_data: list[Any]
    log_density: jax.Array  # of the unconstrained values, with every ordinary likelihood
    unnormalised: list[str]  # the latent sites whose priors are improper, scaled or masked


def observe(
    name: str, model: Model, theta: PyTree, data: PyTree, *, event_dims: Any = None
) -> None:
    """Inside a NumPyro model: `data` follow `model`, with the parameters `theta`.

    Inside plates, `model` is of one observation. The data and each array in `theta` then have
    NumPyro's shape: batch axes, which broadcast against the plates, and then their own axes. Fit
    the whole with `fit_numpyro`.

    Args:
        event_dims: how many last axes of each array in `theta` belong to one observation: a
            number, or a pytree like `theta`. It is needed only where a shape has two meanings.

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
    site = Observed(model, theta, data, name, event_dims)
    numpyro.sample(name, numpyro.distributions.Unit(0.0), obs=jnp.zeros(0), infer={"jaxdice": site})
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
    """With each latent site at its unconstrained value, or else near the middle of its prior.

    The density is NumPyro's own potential, so its handlers and control flow keep their meaning.
    """
    numpyro = import_numpyro()
    if unconstrained is None:
        unconstrained = _start(function)
    observed: list[Observed] = []
    traced = numpyro.handlers.trace(_watching(function, observed))
    with _naming_hidden_sites():
        log_density = -numpyro.infer.util.potential_energy(traced, (), {}, unconstrained)
    sites = traced.trace
    latents = {name: site for name, site in sites.items() if name in unconstrained}
    values = {name: site["value"] for name, site in latents.items()}
    values |= {name: x["value"] for name, x in sites.items() if x["type"] == "deterministic"}
    data = [x["value"] for x in sites.values() if x.get("is_observed") and np.size(x["value"])]
    unnormalised = [name for name, site in latents.items() if not _is_normalised(site)]
    return Pass(unconstrained, values, observed, data, log_density, unnormalised)


def observed_at(function: Callable[[], Any], values: dict[str, jax.Array]) -> list[Observed]:
    """With each latent site at its own, constrained value."""
    observed: list[Observed] = []
    import_numpyro().handlers.substitute(_watching(function, observed), values)()
    return observed


def _start(function: Callable[[], Any]) -> dict[str, jax.Array]:
    handlers = import_numpyro().handlers
    names = []

    def middle(site: Message) -> jax.Array | None:
        if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
            return None
        names.append(site["name"])
        return _middle(site)

    settled = handlers.substitute(_watching(function, []), substitute_fn=middle)
    with _naming_hidden_sites():
        sites = handlers.trace(handlers.seed(settled, 0)).get_trace()
    if hidden := [name for name in names if name not in sites]:
        raise InputError(
            f"The latent sites {listed(hidden)} are hidden or renamed on their way out of scan or "
            "cond, so they cannot be fitted. Remove the block or scope around them."
        )
    return {
        name: jnp.asarray(_transform(sites[name]).inv(sites[name]["value"]), float)
        for name in names
    }


@contextlib.contextmanager
def _naming_hidden_sites() -> Iterator[None]:
    """NumPyro asserts that a site which it has to sample has a key."""
    try:
        yield
    except AssertionError as error:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        calls = [frame.f_locals for frame in frames if frame.f_code.co_name == "apply_stack"]
        site = calls[-1].get("msg", {}) if calls else {}
        if site.get("type") != "sample" or site["kwargs"].get("rng_key") is not None:
            raise
        raise InputError(
            f"The latent site {shown(site['name'])} is hidden from the fit. Take it out of block."
        ) from None


def _watching(function: Callable[[], Any], observed: list[Observed]) -> Any:
    """The model, with a handler that appends each of our sites to `observed`."""
    latents: list[Message] = []

    class Watch(import_numpyro().primitives.Messenger):  # type: ignore[misc]
        def postprocess_message(self, message: Message) -> None:
            if message["type"] != "sample":
                return
            if site := (message.get("infer") or {}).get("jaxdice"):
                site.plates = _plates(message)
                site.latents = tuple(_declared(latents, message))
                observed.append(site)
            elif not message["is_observed"]:
                latents.append(message)

        def process_message(self, message: Message) -> None:
            if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
                raise InputError(
                    f"The plate {shown(message['name'])} subsamples, which is not exact. Remove "
                    "subsample_size."
                )

    return Watch(function)


def _declared(latents: list[Message], site: Message) -> Iterator[tuple[Any, int]]:
    """Those whose batch axes, if they have any, are all plates of this site."""
    for latent in latents:
        shared = {f.dim for f in latent["cond_indep_stack"] if f in site["cond_indep_stack"]}
        event_dim = len(latent["fn"].event_shape)
        batch = np.shape(latent["value"])[: np.ndim(latent["value"]) - event_dim]
        if all(dim in shared or size == 1 for dim, size in enumerate(batch, -len(batch))):
            yield latent["value"], event_dim


def _plates(message: Message) -> tuple[int, ...]:
    if message["scale"] is not None or "MaskedDistribution" in _kinds(message["fn"]):
        raise InputError(
            f"The site {shown(message['name'])} is scaled or masked, and then has no unbiased "
            "estimate here. Pass only the observations that count."
        )
    if np.size(message["value"]):
        raise InputError(
            f"A handler gives the site {shown(message['name'])} other data. Pass them to observe."
        )
    sizes = {frame.dim: frame.size for frame in message["cond_indep_stack"]}
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def _kinds(distribution: Any) -> set[str]:
    """Its class, and those of all that it wraps."""
    inner = getattr(distribution, "base_dist", None)
    return {type(distribution).__name__} | (set() if inner is None else _kinds(inner))


def _is_normalised(site: Message) -> bool:
    is_flat = _kinds(site["fn"]) & {"ImproperUniform", "MaskedDistribution"}
    scale = site["scale"]
    return not is_flat and (scale is None or (np.isscalar(scale) and scale == 1))


def _transform(site: Message) -> Any:
    support = site["fn"].support
    if support.is_discrete:
        raise InputError(
            f"The latent site {shown(site['name'])} is discrete, and the samplers need "
            "continuous ones. Sum it out, or give it data with obs=."
        )
    return import_numpyro().distributions.biject_to(support)


def _middle(site: Message) -> jax.Array:
    """The value whose unconstrained form is zero, unless the prior's mean lies far from there."""
    distribution = site["fn"]
    transform = _transform(site)
    shape = transform.inverse_shape(distribution.shape(site["kwargs"].get("sample_shape", ())))
    try:
        mean = jnp.broadcast_to(transform.inv(distribution.mean), shape)
    except (NotImplementedError, TypeError, ValueError):
        mean = jnp.zeros(shape)
    return transform(jnp.where(jnp.isfinite(mean) & (jnp.abs(mean) > 2), mean, 0).astype(float))
