"""The statistics of an ERGM, on a whole network and dyad by dyad."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, as_float, full_precision, pytree, static
from jaxdice.models.ergm.catalogue import Statistic
from jaxdice.models.ergm.covariates import Covariate
from jaxdice.models.ergm.dyads import Reach, dyad_blocks
from jaxdice.models.ergm.network import Network
from jaxdice.models.ergm.terms import Term


@pytree
class Structure:
    """Theta's entries belong either to a column of `features` or to one of `terms`."""

    tails: jax.Array  # (blocks, dyads)
    heads: jax.Array
    features: jax.Array  # (blocks, dyads, columns); column 0 is constant
    to_columns: jax.Array  # (columns, theta)
    to_terms: jax.Array  # (terms, theta)
    terms: tuple[Term, ...] = static()
    num_nodes: int = static()
    directed: bool = static()

    @property
    def reach(self) -> Reach:
        return _reach(self.terms)

    @property
    def num_dyads(self) -> int:
        return self.tails.size

    def vector(self, theta: PyTree) -> jax.Array:
        vector, size = as_float(theta), self.to_columns.shape[1]
        if vector.shape != (size,):
            raise InputError(
                f"theta has shape {vector.shape}, but the model has {size} statistics."
            )
        return vector

    @full_precision
    def statistics(self, adjacency: jax.Array) -> jax.Array:
        adjacency = adjacency.astype(float)
        ties = adjacency[self.tails, self.heads]
        columns = (ties[..., None] * self.features).sum(axis=(0, 1))
        values = jnp.array([term.statistic(adjacency) for term in self.terms], float)
        return self.combine(columns, values)

    def combine(self, columns: jax.Array, term_values: jax.Array) -> jax.Array:
        """Put values by column and by term into the order and scale of theta."""
        by_column = jnp.matmul(columns, self.to_columns, precision="highest")
        return by_column + jnp.matmul(term_values, self.to_terms, precision="highest")

    def to_adjacency(self, ties: jax.Array) -> jax.Array:
        """From (blocks, dyads, lanes) to (lanes, nodes, nodes)."""
        empty = jnp.zeros((self.num_nodes, self.num_nodes, ties.shape[-1]), jnp.int8)
        adjacency = jnp.moveaxis(empty.at[self.tails, self.heads].set(ties.astype(jnp.int8)), -1, 0)
        return adjacency if self.directed else adjacency + adjacency.mT


def build_structure(network: Network, statistics: list[Statistic]) -> Structure:
    terms = tuple(s.source for s in statistics if isinstance(s.source, Term))
    tails, heads = dyad_blocks(network.num_nodes, network.directed, _reach(terms))
    scaled = np.diag([1 / statistic.divisor for statistic in statistics])
    columns, to_columns, to_terms = [np.ones(tails.shape)], [np.zeros(len(scaled))], []
    for (_, source, _), row in zip(statistics, scaled, strict=True):
        if not isinstance(source, Covariate):
            to_terms.append(row)
        elif source.values.size == 1:
            to_columns[0] += row * source.values.item()
        else:
            columns.append(np.broadcast_to(source.values, network.adjacency.shape)[tails, heads])
            to_columns.append(row)
    arrays: tuple[Any, Any, Any, Any, Any] = (
        tails,
        heads,
        np.stack(columns, axis=-1, dtype=np.float32),
        np.array(to_columns),
        np.reshape(to_terms, (len(terms), len(scaled))),
    )
    return jax.device_put(Structure(*arrays, terms, network.num_nodes, network.directed))


def _reach(terms: tuple[Term, ...]) -> Reach:
    return max((term.reach for term in terms), default=Reach.DEGREES)
