"""The ways in which the shapes of a site can be read.

A shape is batch axes and then event axes, and batch axes broadcast from the right. A NumPyro
distribution declares where each parameter's event axes begin. A model of ours does not, so each
split is tried on it.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.core.labels import is_frame
from jaxdice.core.pytrees import PyTree, as_arrays, on_one_index, take
from jaxdice.models.frames import columns_for
from jaxdice.models.model import Model, annealing_path
from jaxdice.models.numpyro.sites import Observed
from jaxdice.models.repeated import Repeated

Shape = tuple[int, ...]
_MOST_READINGS = 256  # since each is traced, and they multiply with the leaves of theta
MISFITS = (AttributeError, IndexError, KeyError, TypeError, ValueError)


class Reading(NamedTuple):
    event_dims: tuple[int, ...]  # of each array in theta
    data: PyTree
    data_batch: Shape
    plates: Shape

    @property
    def batch(self) -> Shape:
        return np.broadcast_shapes(self.plates, self.data_batch)

    @property
    def stretch(self) -> tuple[bool, int]:
        """How far the data are from having just the axes of the plates."""
        return self.data_batch != self.plates, abs(len(self.data_batch) - len(self.plates))


def all_readings(site: Observed, theta: PyTree) -> list[Reading]:
    """Each split of the axes that the model and the plates accept."""
    leaves = jax.tree.leaves(theta)
    data = _stacked(site)
    lengths = {1, *(site.plates or ()), *(n for x in jax.tree.leaves(data) for n in np.shape(x))}
    choices = [
        [dims for dims in range(leaf.ndim + 1) if set(batch_of(leaf, dims)) <= lengths]
        if given is None
        else [given]
        for leaf, given in zip(leaves, _given_event_dims(site, theta), strict=True)
    ]
    splits = [*itertools.islice(itertools.product(*choices), _MOST_READINGS)]
    readings = []
    faults = []
    for event_dims in dict.fromkeys([*splits, tuple(map(max, choices))]):
        try:
            readings.append(_reading(site, theta, data, event_dims))
        except MISFITS as error:
            faults.append(error)
    if readings:
        return readings
    shapes = [jax.tree.map(np.shape, tree) for tree in (data, theta)]
    reason = faults[0]
    raise InputError(
        f"The site {shown(site.name)} is in plates of shape {site.plates}, which do not fit data "
        f"of shape {shapes[0]} and a theta of shape {shapes[1]}. As in NumPyro, the outermost "
        f"plate has the last batch axis. {reason}"
    ) from reason


def _reading(site: Observed, theta: PyTree, data: Any, event_dims: tuple[int, ...]) -> Reading:
    """It raises if the split does not fit."""
    params = of_one_observation(theta, event_dims)
    plates = site.plates or ()
    sizes = tuple(size for size in plates if size > 1)
    state = state_like(site.model, params)
    data = as_arrays(columns_for(state, data) if is_frame(data) else data)
    if state is None:
        state = jax.tree.map(lambda x: first_of_batch(x, max(x.ndim - len(plates), 0)), data)
    batches = {batch_of(x, like.ndim) for x, like in _pairs(data, state)}
    if len(batches) > 1 or any(
        x.shape[x.ndim - s.ndim :] != s.shape for x, s in _pairs(data, state)
    ):
        raise InputError(f"One observation has the shape {jax.tree.map(np.shape, state)}.")
    data_batch = batches.pop()
    # Data with just an axis for each plate need none for a dim that has no plate.
    reading = Reading(
        event_dims, data, data_batch, sizes if sizes and data_batch == sizes else plates
    )
    for leaf, dims in zip(jax.tree.leaves(theta), event_dims, strict=True):
        batch = batch_of(leaf, dims)
        if np.broadcast_shapes(batch, reading.batch) != reading.batch:
            raise ValueError(f"The batch shape {batch} is wider than {reading.batch}.")
    shape = jax.eval_shape(site.model.log_density, params, state).shape
    if shape != ():
        raise ValueError(f"The density of one observation has the shape {shape}.")
    return reading


def _pairs(data: PyTree, state: PyTree) -> list[tuple[Any, Any]]:
    leaves, structure = jax.tree.flatten(data)
    return list(zip(leaves, structure.flatten_up_to(state), strict=True))  # type: ignore[attr-defined]


def _stacked(site: Observed) -> Any:
    """A list of observations, such as networks, becomes an array."""

    def stacked(data: Any, depth: int) -> PyTree:
        if not depth or not isinstance(data, list):
            return site.model.as_state(data)
        return jax.tree.map(lambda *xs: jnp.stack(xs), *(stacked(x, depth - 1) for x in data))

    data, _ = on_one_index(site.data)
    data = site.data if isinstance(site.data, list) else data
    if isinstance(data, list) and not all(map(np.isscalar, jax.tree.leaves(data))):
        return stacked(data, len(site.plates or ()))
    if isinstance(data, list) and data and isinstance(data[0], dict | tuple):
        return stacked(data, 1)
    return data if is_frame(data) else as_arrays(data)


def _given_event_dims(site: Observed, theta: PyTree) -> list[int | None]:
    given = site.event_dims
    if isinstance(given, dict) and isinstance(theta, dict):
        given = dict.fromkeys(theta) | given
    try:
        numbers, structure = jax.tree.flatten(given, is_leaf=lambda node: node is None)
        parts = zip(numbers, structure.flatten_up_to(theta), strict=True)  # type: ignore[attr-defined]
        pairs = [(dims, leaf) for dims, part in parts for leaf in jax.tree.leaves(part)]
    except ValueError:
        pairs = None
    if pairs is None or any(dims not in (None, *range(leaf.ndim + 1)) for dims, leaf in pairs):
        raise InputError(
            f"In the site {shown(site.name)}, event_dims must count some of the axes of each array "
            f"in theta, whose shape is {jax.tree.map(np.shape, theta)}."
        )
    return [dims for dims, _ in pairs]


def state_like(model: Model, params: PyTree) -> PyTree | None:
    """The shapes of one state, if the model has a base that shows them."""
    if isinstance(model, Repeated):
        inner = state_like(model.inner, take(model.factors.params(params), 0))
        count = model.factors.count
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), inner)
    if (path := annealing_path(model)) is None:
        return None
    return path.state_like(params)


def batch_of(array: jax.Array, event_dims: int) -> Shape:
    return array.shape[: max(array.ndim - event_dims, 0)]


def first_of_batch(array: jax.Array, event_dims: int) -> jax.Array:
    return array[(0,) * (array.ndim - event_dims)]


def of_one_observation(theta: PyTree, event_dims: tuple[int, ...]) -> PyTree:
    leaves, structure = jax.tree.flatten(theta)
    return jax.tree.unflatten(structure, list(map(first_of_batch, leaves, event_dims)))


def as_rows(array: jax.Array, batch_dims: int, batch: Shape) -> jax.Array:
    """One for each observation."""
    event = array.shape[batch_dims:]
    return jnp.broadcast_to(array, (*batch, *event)).reshape(math.prod(batch), *event)
