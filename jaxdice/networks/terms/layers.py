"""A layer is a network that is derived from the modelled one, dyad by dyad.

Each of its dyads follows the modelled dyad, or does the opposite, or stays off, or stays on. That
covers a filter, and the union, the intersection and the difference with an earlier wave.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxdice.core.fingerprints import fingerprint


@dataclasses.dataclass(frozen=True, eq=False)
class Constant:
    """An array inside a term. Terms are part of a compiled program, so it compares by value."""

    values: np.ndarray

    @functools.cached_property
    def _digest(self) -> tuple:
        return self.values.shape, fingerprint(self.values.tobytes())

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._digest == other._digest


@dataclasses.dataclass(frozen=True)
class Layer:
    """It is (network & kept) ^ flipped. Both are bits, with a row for each node's targets, and then
    one for each node's sources if the network is directed."""

    kept: Constant
    flipped: Constant
    num_nodes: int

    @classmethod
    def of(cls, kept: np.ndarray, flipped: np.ndarray | None, directed: bool) -> "Layer":
        flipped = np.zeros_like(kept) if flipped is None else flipped
        return cls(_packed(kept, directed), _packed(flipped, directed), len(kept))

    @property
    def directed(self) -> bool:
        return len(self.kept.values) > self.num_nodes

    @functools.cached_property
    def flips(self) -> sparse.csr_array:
        """`flipped`, with each row as a list."""
        return sparse.csr_array(_unpacked(self.flipped.values, self.num_nodes))

    @property
    def most_flips(self) -> int:
        """In one row."""
        return int(np.diff(self.flips.indptr).max())

    def signs(self, tails: Any, heads: Any) -> np.ndarray:
        """What a dyad of the layer gains when the modelled one gains its tie."""
        kept, flipped = (bit_at(bits.values, tails, heads) for bits in (self.kept, self.flipped))
        return kept * (1.0 - 2.0 * flipped)

    def apply(self, adjacency: Any) -> Any:
        """To a JAX, NumPy or SciPy sparse array."""
        flips = self.flips[: self.num_nodes]
        if sparse.issparse(adjacency):
            ends = adjacency.nonzero()
            return sparse.csr_array((self.signs(*ends), ends), adjacency.shape) + flips
        signs = self.signs(*np.ogrid[: self.num_nodes, : self.num_nodes])
        arrays = np if isinstance(adjacency, np.ndarray) else jnp
        return adjacency * arrays.asarray(signs, adjacency.dtype) + flips.toarray()

    def after(self, first: "Layer") -> "Layer":
        """This one, derived from `first` in place of the modelled network."""
        kept = first.kept.values & self.kept.values
        flipped = (first.flipped.values & self.kept.values) ^ self.flipped.values
        return Layer(Constant(kept), Constant(flipped), self.num_nodes)

    def on_nodes(self, nodes: np.ndarray) -> "Layer":
        ends = np.ix_(nodes, nodes)
        kept, flipped = (bit_at(bits.values, *ends) == 1 for bits in (self.kept, self.flipped))
        return Layer.of(kept, flipped, self.directed)


def bit_at(words: np.ndarray, rows: Any, nodes: Any) -> np.ndarray:
    return (words[rows, nodes >> 5] >> (nodes & 31)) & 1


def _packed(matrix: np.ndarray, directed: bool) -> Constant:
    rows = np.vstack([matrix, matrix.T]) if directed else matrix
    padded = np.pad(rows, [(0, 0), (0, -len(matrix) % 32)])
    return Constant(np.ascontiguousarray(np.packbits(padded, 1, "little")).view("<u4"))


def _unpacked(words: np.ndarray, size: int) -> np.ndarray:
    return np.unpackbits(words.view(np.uint8), 1, size, "little").view(bool)
