"""The protocol that every model follows, built in or not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.fingerprints import fingerprint, values_fingerprint
from jaxdice.core.labels import in_order, is_frame, is_pandas, plain_values
from jaxdice.core.pytrees import PyTree, require_pytree
from jaxdice.core.user_code import is_users_class
from jaxdice.models.parts.annealing import Annealing
from jaxdice.models.parts.family import Family
from jaxdice.models.parts.identity import Identity
from jaxdice.models.parts.normaliser import LogZ, Normaliser
from jaxdice.models.parts.observations import MissingPart, Observations
from jaxdice.models.parts.report import Report
from jaxdice.unbiased.annealing.ais import Ais
from jaxdice.unbiased.annealing.path import Path
from jaxdice.unbiased.roulette.source import WeightSource


class Model(Normaliser, Annealing, Family, Observations, Report, Identity):
    """An unnormalised density p*(state | theta). Subclass it with `@jaxdice.pytree`.

    It needs `log_density`, `sampler` and `simulate`. Its other hooks come in optional parts.
    Where arguments are plural, each has a leading axis of lanes.

    Examples:
        >>> @jaxdice.pytree
        ... class Gaussian(jaxdice.Model):
        ...     def log_density(self, theta, state):
        ...         return theta * state - state**2 / 2
        ...     def sampler(self, schedule=10):
        ...         return jaxdice.ais(self.log_density, base=jaxdice.normal(), schedule=schedule)
        ...     def simulate(self, keys, thetas, states, sweeps):
        ...         return thetas + jax.vmap(jax.random.normal)(keys)
        >>> source = Gaussian().sampler(0)
        >>> estimate, _ = jaxdice.reciprocal_z(jax.random.key(0), source, 0.0, batch_size=9999)
        >>> round(float(estimate.value()), 1)
        0.4
    """


def names_of(model: Model, theta: PyTree) -> tuple[str, ...]:
    """The model's names for theta's entries, or else those of its structure."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(theta):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem[:1].isalpha() else f"theta.{stem}".rstrip(".")
        names += entry_names(stem, leaf.shape)
    given = model.parameter_names()
    return given if given is not None and len(given) == len(names) else tuple(names)


def entry_names(stem: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{stem}{list(index) if index else ''}" for index in np.ndindex(shape)]


def by_name(model: Model, theta: Any, what: str = "theta") -> Any:
    """A Series or a dict of numbers, in the order of the model's names. Each row of a
    DataFrame is one theta."""
    if not is_pandas(theta) and not isinstance(theta, dict):
        return theta
    names = model.parameter_names()
    whose = "the model's parameters"
    if is_frame(theta):
        return plain_values(in_order(theta.T, names, what, whose).T)
    if is_pandas(theta):
        return plain_values(in_order(theta, names, what, whose))
    if names is None or not _takes_a_vector(model):
        return theta
    return jnp.asarray(in_order(theta, names, what, whose))


def _takes_a_vector(model: Model) -> bool:
    try:
        return isinstance(model.initial_theta(), jax.Array | np.ndarray)
    except InputError:
        return False


def weight_source(model: Model) -> WeightSource | None:
    """`None` for a model that has nothing but its own chains, as a very large network has."""
    try:
        return model.sampler(0)
    except InputError:
        return None


def annealing_path(model: Model) -> Path | None:
    """The density, base and kernel, if the model's weights come from `jaxdice.ais`."""
    source = weight_source(model)
    return source.path if isinstance(source, Ais) and isinstance(source.path, Path) else None


def log_z_function(model: Model, theta: PyTree, most_terms: int = 0) -> LogZ | None:
    """log Z, if the model knows it or it can be summed."""
    if jax.eval_shape(lambda theta: model.known_log_z(theta), theta) is not None:
        return jax.tree_util.Partial(_known_log_z, model)
    return model.summed_log_z(theta, most_terms) if most_terms else None


def _known_log_z(model: Model, theta: PyTree) -> Any:
    return model.known_log_z(theta)


def read_data(model: Model, data: Any) -> tuple[PyTree, MissingPart | None]:
    """The data as a state, and what is missing from them."""
    missing = model.missing_part(data)
    return model.as_state(data) if missing is None else missing.state, missing


def data_stamps(
    model: Model, data: Any, state: PyTree, missing: MissingPart | None
) -> dict[str, str]:
    """Fingerprints, by which results of the same data know each other."""
    as_listed = values_fingerprint(state)
    if missing is not None:
        as_listed = fingerprint(as_listed.encode(), repr(missing.labels).encode())
    unordered = model.unordered_fingerprint(data)
    return {"data_fingerprint": unordered or as_listed, "state_fingerprint": as_listed}


def observed_design(model: Model, state: PyTree, missing: MissingPart | None) -> tuple | None:
    return model.conditional_design(state) if missing is None else missing.observed_design()


def is_users(model: Model) -> bool:
    """Whether its class is one that a user wrote."""
    return is_users_class(type(model))


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a jaxdice model, but it is {type(model).__name__}. Make one with "
            "jaxdice.custom_model, jaxdice.ergm or jaxdice.ising_lattice."
        )
    require_pytree(model)
