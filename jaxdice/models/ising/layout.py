"""Spins arranged for the vector unit.

Sites are split into colour classes with no bond inside a class, so a class is updated at once. Each
class is an array (slots, chains, lanes). A slot that holds no site has spin 0 and so has no effect.
"""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.pytrees import pytree, static

Spins = tuple[jax.Array, ...]
Couplings = Any  # one value for all bonds, or one entry for each colour


class Layout(abc.ABC):
    site_in_slot: tuple[jax.Array, ...]  # per colour; one past the last site where there is none
    bond_in_slot: tuple[jax.Array, ...]  # likewise for the bonds that `field` adds up
    slot_of_site: jax.Array
    margin: int

    @abc.abstractmethod
    def field(self, spins: Spins, colour: int, couplings: Couplings) -> jax.Array:
        """For each slot of this colour, the sum of coupling times spin over its neighbours."""

    @property
    def colours(self) -> range:
        return range(len(self.site_in_slot))

    def occupied(self, colour: int) -> jax.Array:
        is_site = self.site_in_slot[colour] < len(self.slot_of_site)
        return is_site.astype(jnp.float32)[:, None, None]

    def to_slots(self, per_site: jax.Array) -> Spins:
        return tuple(_with_zero_row(per_site)[sites] for sites in self.site_in_slot)

    def to_sites(self, per_slot: Sequence[jax.Array]) -> jax.Array:
        return _with_zero_row(jnp.concatenate(per_slot))[self.slot_of_site]

    def arrange(self, coupling: jax.Array) -> Couplings:
        """From a scalar, or one value for each bond."""
        if coupling.ndim == 0:
            return coupling
        return tuple(_with_zero_row(coupling)[bonds] for bonds in self.bond_in_slot)

    def widen(self, values: jax.Array) -> jax.Array:
        """Add the empty margins that let neighbours be read as plain slices."""
        return jnp.pad(values, [(self.margin, self.margin)] + [(0, 0)] * (values.ndim - 1))

    def inner(self, values: jax.Array) -> jax.Array:
        return values[self.margin : len(values) - self.margin]

    def replace(self, spins: Spins, colour: int, values: jax.Array) -> Spins:
        updated = jax.lax.dynamic_update_slice_in_dim(spins[colour], values, self.margin, axis=0)
        return (*spins[:colour], updated, *spins[colour + 1 :])

    def earlier_field(self, spins: Spins, colour: int, couplings: Couplings) -> jax.Array | float:
        """The field from lower colours alone, which counts each bond once."""
        if colour == 0:
            return 0.0
        lower = tuple(x if c < colour else jnp.zeros_like(x) for c, x in enumerate(spins))
        return self.field(lower, colour, couplings)


@pytree
class LatticeLayout(Layout):
    """Rows laid end to end at an odd stride. Colours then alternate, and a neighbour is a shift."""

    site_in_slot: tuple[jax.Array, ...]
    bond_in_slot: tuple[jax.Array, ...]
    slot_of_site: jax.Array
    margin: int = static()

    def field(self, spins: Spins, colour: int, couplings: Couplings) -> jax.Array:
        other = spins[1 - colour]
        size = len(self.site_in_slot[colour])
        starts = [self.margin + shift for shift in _shifts(self.margin, colour)]
        neighbours = [other[start : start + size] for start in starts]
        if isinstance(couplings, tuple):
            return _total([b * x for b, x in zip(couplings[colour], neighbours, strict=True)])
        return couplings * _total(neighbours)


@pytree
class GraphLayout(Layout):
    site_in_slot: tuple[jax.Array, ...]
    bond_in_slot: tuple[jax.Array, ...]
    slot_of_site: jax.Array
    site_slot: tuple[jax.Array, ...]  # per colour, per bond end
    other_slot: tuple[jax.Array, ...]
    margin: int = static(default=0)

    def field(self, spins: Spins, colour: int, couplings: Couplings) -> jax.Array:
        coupling = couplings[colour] if isinstance(couplings, tuple) else couplings
        pulls = coupling * jnp.concatenate(spins)[self.other_slot[colour]]
        return jax.ops.segment_sum(pulls, self.site_slot[colour], len(spins[colour]))


def lattice_bonds(present: np.ndarray) -> np.ndarray:
    """Pairs of flat cell numbers: the horizontal bonds row by row, then the vertical ones."""
    cell = np.arange(present.size).reshape(present.shape)
    across = np.stack([cell[:, :-1].ravel(), cell[:, 1:].ravel()], axis=1)
    down = np.stack([cell[:-1].ravel(), cell[1:].ravel()], axis=1)
    bonds = np.concatenate([across, down])
    return bonds[present.ravel()[bonds].all(axis=1)]


def lattice_layout(present: np.ndarray, bonds: np.ndarray) -> LatticeLayout:
    size = present.size
    cell = np.where(present, np.arange(size).reshape(present.shape), size)
    cell = cell.T if cell.shape[0] > cell.shape[1] else cell  # fewer rows, fewer empty slots
    stride = cell.shape[1] + 1 + cell.shape[1] % 2
    flat = np.pad(cell, [(0, 0), (0, stride - cell.shape[1])], constant_values=size).ravel()
    flat = np.pad(flat, (0, flat.size % 2), constant_values=size)
    sites = (flat[0::2], flat[1::2])
    margin = (stride + 1) // 2

    codes = np.append(bonds[:, 0] * (size + 1) + bonds[:, 1], (size + 1) ** 2)
    by_code = np.argsort(codes)

    def bond_between(site: np.ndarray, other: np.ndarray) -> np.ndarray:
        code = np.minimum(site, other) * (size + 1) + np.maximum(site, other)
        found = by_code[np.searchsorted(codes, code, sorter=by_code)]
        return np.where(codes[found] == code, found, len(bonds))

    def bonds_of(colour: int) -> np.ndarray:
        site = sites[colour]
        other = np.pad(sites[1 - colour], margin, constant_values=size)
        shifted = [other[margin + shift :][: len(site)] for shift in _shifts(margin, colour)]
        return np.stack([bond_between(site, neighbour) for neighbour in shifted])

    return LatticeLayout(
        _indices(sites),
        _indices([bonds_of(0), bonds_of(1)]),
        _indices([_slots(sites, size)])[0],
        margin,
    )


def graph_layout(colour_of_site: np.ndarray, bonds: np.ndarray) -> GraphLayout:
    """A site of colour -1 gets no slot."""
    # The last class is the one that gets summed out, so it should be the largest.
    colours, sizes = np.unique(colour_of_site[colour_of_site >= 0], return_counts=True)
    by_size = colours[np.argsort(sizes, kind="stable")]
    sites = [np.flatnonzero(colour_of_site == colour) for colour in by_size]
    if len(sites) == 1:
        sites.insert(0, np.array([len(colour_of_site)]))
    slot = _slots(sites, len(colour_of_site))
    site, other = np.concatenate([bonds, bonds[:, ::-1]]).T
    ends = [
        np.flatnonzero(np.isin(site, members) & (colour_of_site[other] >= 0)) for members in sites
    ]
    starts = np.cumsum([0, *map(len, sites)])
    return GraphLayout(
        _indices(sites),
        _indices([end % max(len(bonds), 1) for end in ends]),
        _indices([slot])[0],
        _indices([slot[site[end]] - start for end, start in zip(ends, starts, strict=False)]),
        _indices([slot[other[end]] for end in ends]),
    )


def _shifts(margin: int, colour: int) -> tuple[int, ...]:
    return (0, 1, margin, 1 - margin) if colour else (0, -1, margin - 1, -margin)


def _slots(sites: Sequence[np.ndarray], size: int) -> np.ndarray:
    in_order = np.concatenate(sites)
    slot = np.full(size + 1, len(in_order))
    slot[in_order] = np.arange(len(in_order))
    return slot[:size]


def _indices(arrays: Sequence[np.ndarray]) -> tuple[jax.Array, ...]:
    return tuple(jax.device_put(array.astype(np.int32)) for array in arrays)


def _with_zero_row(values: jax.Array) -> jax.Array:
    return jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]), values.dtype)])


def _total(four: Sequence[jax.Array]) -> jax.Array:
    return (four[0] + four[1]) + (four[2] + four[3])
