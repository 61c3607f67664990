"""Short hashes that tell whether two runs had the same inputs."""

import hashlib

import jax
import numpy as np

from jaxdice.core.pytrees import PyTree

_AT_ONCE = 2**22


def fingerprint(*parts: bytes | memoryview) -> str:
    digest = hashlib.sha256()
    for number, part in enumerate(parts):
        digest.update(b"\0" if number else b"")
        digest.update(part)
    return digest.hexdigest()[:16]


def values_fingerprint(tree: PyTree) -> str:
    """Of the shapes and values of the leaves, whatever their types."""
    digest = hashlib.sha256()
    for number, leaf in enumerate(map(np.asarray, jax.tree.leaves(tree))):
        digest.update(b"\0" * (number > 0) + repr(leaf.shape).encode())
        for start in range(0, leaf.size, _AT_ONCE):
            digest.update(leaf.ravel()[start : start + _AT_ONCE].astype(float).tobytes())
    return digest.hexdigest()[:16]
