"""What gives the log-odds of a tie, given all other dyads: its change statistics."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdice.core.user_code import current
from jaxdice.networks.dense import gibbs
from jaxdice.networks.dense.structure import Structure
from jaxdice.networks.sparse.design import changes_at
from jaxdice.networks.statistics import Statistics

# From a network to (dyads, naturals), and from thetas to (thetas, naturals).
Conditionals = tuple[Callable[[Any], np.ndarray], Callable[[np.ndarray], np.ndarray]]
_change_statistics = jax.jit(gibbs.change_statistics)


def sparse_conditionals(summary: Statistics, ends: Any, fullest: np.ndarray) -> Conditionals:
    """Of the dyads with these ends, in any network that has no tie beyond `fullest`."""
    changes = changes_at(summary, ends[0], ends[1], fullest)
    identity = np.eye(len(summary.to_raw))
    return lambda ties: changes(ties, identity), summary.naturals.at


def dense_conditionals(structure: Structure) -> Conditionals:
    """Of all the free dyads, row by row."""
    ends = np.array([structure.of_free(nodes) for nodes in (structure.tails, structure.heads)])
    order = np.lexsort((ends if structure.directed else np.sort(ends, axis=0))[::-1])
    return (
        lambda ties: dense_changes(structure, ties)[order],
        lambda thetas: np.array(jax.vmap(structure.vector)(thetas)),
    )


def dense_changes(structure: Structure, state: Any) -> np.ndarray:
    """Of all the free dyads, in the dense kernel's order."""
    with current(structure):
        return structure.of_free(np.asarray(_change_statistics(structure, state), float))
