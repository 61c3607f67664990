"""A site in NumPyro's plates, as one model of all its observations."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import shown
from jaxdice.core.labels import in_order, is_pandas
from jaxdice.core.pytrees import PyTree, as_arrays, on_one_index, take
from jaxdice.models.frames import frame_as_data
from jaxdice.models.model import Model, by_name
from jaxdice.models.numpyro.ambiguity import only_reading
from jaxdice.models.numpyro.readings import (
    MISFITS,
    Reading,
    as_rows,
    batch_of,
    first_of_batch,
    state_like,
)
from jaxdice.models.numpyro.sites import Observed
from jaxdice.models.repeated import Repeated, iid, regression


class Part(NamedTuple):
    wrap: Callable[[Model], Model]  # from the site's model to one of all its data
    data: Any
    arrange: Callable[[PyTree], PyTree]  # from the site's theta to that model's
    cautions: tuple[str, ...] = ()


def as_part(site: Observed) -> Part:
    """Theta is made of floats, unless the model needs its whole numbers, as it may for trials."""
    try:
        return _part(site, functools.partial(_as_theta, site, float))
    except MISFITS:
        leaves = jax.tree.leaves(_as_theta(site, None, site.theta))
        if all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise
    return _part(site, functools.partial(_as_theta, site, None))


def _part(site: Observed, as_theta: Callable[[PyTree], PyTree]) -> Part:
    theta = as_theta(site.theta)
    if not site.plates or _spans_the_plate(site, theta):
        data = frame_as_data(site.model, theta, site.data)
        state_like(site.model, theta)  # raises if the base cannot take this theta
        return Part(_unchanged, data, as_theta)
    reading = only_reading(site, theta)
    batch = reading.batch
    count = math.prod(reading.batch)
    data = jax.tree.map(lambda x: as_rows(x, len(reading.data_batch), batch), reading.data)
    splits = list(zip(jax.tree.leaves(theta), reading.event_dims, strict=True))
    varies = tuple(math.prod(batch_of(leaf, dims)) > 1 for leaf, dims in splits)

    def arrange(given: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(as_theta(given))
        arranged = [
            as_rows(leaf, leaf.ndim - dims, batch) if by_row else first_of_batch(leaf, dims)
            for leaf, dims, by_row in zip(leaves, reading.event_dims, varies, strict=True)
        ]
        return jax.tree.unflatten(structure, arranged)

    def wrap(model: Model) -> Model:
        if not any(varies):
            return iid(model, count)
        return regression(model, functools.partial(_params_of_row, varies), np.arange(count))

    return Part(wrap, data, arrange, _broadcast_cautions(site.name, reading))


def _unchanged(model: Model) -> Model:
    return model


def _as_theta(site: Observed, dtype: Any, theta: PyTree) -> PyTree:
    theta = theta if site.model.parameter_names() is None else by_name(site.model, theta)
    _, rows = on_one_index(site.data)

    def on_rows(leaf: Any) -> Any:
        is_by_row = site.plates and is_pandas(leaf) and len(leaf) == len(rows or ())
        return in_order(leaf, rows, "theta", "the rows of the data") if is_by_row else leaf

    return as_arrays(theta if rows is None else jax.tree.map(on_rows, theta), dtype)


def _spans_the_plate(site: Observed, theta: PyTree) -> bool:
    """Whether the model is already one of all the observations."""
    model = site.model
    if not isinstance(model, Repeated) or model.factors.count != math.prod(site.plates or ()):
        return False
    try:
        jax.eval_shape(
            model.log_density, theta, model.as_state(frame_as_data(model, theta, site.data))
        )
    except MISFITS:
        return False
    return True


def _broadcast_cautions(name: str, reading: Reading) -> tuple[str, ...]:
    copies = math.prod(reading.batch) // math.prod(reading.data_batch)
    if copies == 1:
        return ()
    return (
        f"In the site {shown(name)}, data of batch shape {reading.data_batch} broadcast against "
        f"plates of shape {reading.plates}, as in NumPyro, so each counts {copies} times.",
    )


def _params_of_row(varies: tuple[bool, ...], theta: PyTree, row: jax.Array) -> PyTree:
    leaves, structure = jax.tree.flatten(theta)
    return jax.tree.unflatten(
        structure, [take(x, row) if varied else x for x, varied in zip(leaves, varies, strict=True)]
    )
