"""Which reading of a site's shapes was meant. A size that happens to match never decides it."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.core.pytrees import PyTree, as_arrays, take
from jaxdice.models.model import Model, annealing_path
from jaxdice.models.numpyro.readings import (
    Reading,
    all_readings,
    as_rows,
    batch_of,
    of_one_observation,
)
from jaxdice.models.numpyro.sites import Observed

_TRIAL_STATES = 8  # at which readings are compared


def only_reading(site: Observed, theta: PyTree) -> Reading:
    readings = all_readings(site, theta)
    least = min(reading.stretch for reading in readings)
    readings = [reading for reading in readings if reading.stretch == least]
    leaves = jax.tree.leaves(theta)
    # Readings that give every observation the same values are one. The last keeps most axes.
    readings = list({_meaning(leaves, reading): reading for reading in readings}.values())
    if len(readings) == 1:
        return readings[0]
    declared = [
        next((dims for value, dims in site.latents if value is leaf), None)
        for leaf in jax.tree.leaves(as_arrays(site.theta))
    ]
    readings = [
        reading
        for reading in readings
        if not any(_only_broadcasts(site, theta, reading, other, declared) for other in readings)
    ]
    as_declared = [reading for reading in readings if _agrees(reading, declared)]
    if len(readings) == 1:
        return readings[0]
    if len(as_declared) == 1 and not any(
        _only_broadcasts(site, theta, as_declared[0], other, None) for other in readings
    ):
        return as_declared[0]
    each = zip(jax.tree.leaves_with_path(theta), *(r.event_dims for r in readings), strict=True)
    (path, leaf), *dims = next(entry for entry in each if len(set(entry[1:])) > 1)
    raise InputError(
        f"In the site {shown(site.name)}, theta{jax.tree_util.keystr(path)} has the shape "
        f"{leaf.shape}, and the plates {site.plates}. It may differ among observations, or be "
        f"shared. Say which with event_dims=: {min(dims)} if it differs, and {max(dims)} if not."
    )


def _only_broadcasts(
    site: Observed, theta: PyTree, wide: Reading, narrow: Reading, declared: list | None
) -> bool:
    """Whether the model just sums over the event axes that `wide` has more of. Those are then batch
    axes. If a latent site declares them as its own, the density must be just that sum."""
    gaps = [a - b for a, b in zip(wide.event_dims, narrow.event_dims, strict=True)]
    if min(gaps) < 0 or not any(gaps) or wide.data_batch != narrow.data_batch:
        return False
    rng = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(of_one_observation(theta, wide.event_dims))
    first, second = ([_shaken(leaf, rng) for leaf in leaves] for _ in range(2))
    states = _trial_states(site.model, jax.tree.unflatten(structure, leaves), wide)
    state_dims = max(leaf.ndim - 1 for leaf in jax.tree.leaves(states))
    if all(dims <= state_dims for dims, gap in zip(wide.event_dims, gaps, strict=True) if gap):
        return False  # it may have an entry for each of the state's

    def density(change: Callable[[jax.Array, jax.Array, int], jax.Array]) -> np.ndarray:
        each = zip(first, second, gaps, strict=True)
        params = jax.tree.unflatten(
            structure, [change(a, b, gap) if gap else a for a, b, gap in each]
        )
        return np.asarray(jax.vmap(site.model.log_density, (None, 0))(params, states), float)

    # A plain sum ignores the order of the entries, and no entry changes what another adds.
    plain = density(lambda a, b, gap: a)
    rolled = density(lambda a, b, gap: jnp.roll(a, 1, tuple(range(gap))))
    other = density(lambda a, b, gap: b)
    crossed = density(lambda a, b, gap: a.at[(0,) * gap].set(b[(0,) * gap]))
    crossed_back = density(lambda a, b, gap: b.at[(0,) * gap].set(a[(0,) * gap]))
    if not (_are_close(plain, rolled) and _are_close(plain + other, crossed + crossed_back)):
        return False
    if declared is None or not (_agrees(wide, declared) and not _agrees(narrow, declared)):
        return True
    count = max(math.prod(leaf.shape[:gap]) for leaf, gap in zip(leaves, gaps, strict=True))
    alike = density(lambda a, b, gap: jnp.broadcast_to(a[(0,) * gap], a.shape))
    return _are_close(alike, count * density(lambda a, b, gap: a[(0,) * gap]))


def _trial_states(model: Model, params: PyTree, reading: Reading) -> PyTree:
    if (path := annealing_path(model)) is not None:
        return jax.vmap(path.base(params).sample)(
            jax.random.split(jax.random.key(0), _TRIAL_STATES)
        )
    rows = jax.tree.map(lambda x: as_rows(x, len(reading.data_batch), reading.batch), reading.data)
    return take(rows, slice(_TRIAL_STATES))


def _shaken(leaf: jax.Array, rng: np.random.Generator) -> jax.Array:
    return leaf + jnp.asarray(rng.uniform(0, 0.3, leaf.shape), leaf.dtype) * (0.3 + 0.1 * abs(leaf))


def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    kept = np.isfinite(first) & np.isfinite(second)
    size = np.abs(first[kept]).max(initial=1)
    return bool(kept.any() and np.abs(first[kept] - second[kept]).max() < 1e-5 * size)


def _agrees(reading: Reading, declared: list[int | None]) -> bool:
    return all(b in (None, a) for a, b in zip(reading.event_dims, declared, strict=True))


def _meaning(leaves: list[jax.Array], reading: Reading) -> tuple:
    batches = map(batch_of, leaves, reading.event_dims)
    return reading.data_batch, *(batch if math.prod(batch) > 1 else () for batch in batches)
