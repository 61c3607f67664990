"""The statistics of an ERGM, in memory that follows its nodes and not its dyads.

Nodes that no covariate tells apart form a class, so a dyad's features are those of its two classes.
The raw statistics are the sums of each column of features over the ties, and then those of the
dyad-dependent terms. Their coefficients are linear in theta. Offsets are the coefficients of one
more entry of theta, which is always 1.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.special import entr

from jaxdice.core import limits
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, as_float, full_precision, pytree, static
from jaxdice.models.ergm.formulas.covariates import Covariate
from jaxdice.models.ergm.formulas.expansion import Statistic
from jaxdice.models.ergm.freedom import Freedom, network_freedom
from jaxdice.models.ergm.networks.network import Network
from jaxdice.models.ergm.terms.local_terms import LocalTerm
from jaxdice.models.ergm.terms.term import Term

Ties = tuple[np.ndarray, np.ndarray]  # tails and heads; an undirected tie is given once
_MOST_DENSE = 300  # nodes, for which dense products are the quicker
_MOST_SIMULATED = 150


@pytree
class Statistics:
    class_of_node: Any
    features: Any  # (classes, classes, columns); column 0 is constant
    dyads: Any  # (classes, classes): how many are free; an undirected one counts half each way
    to_raw: Any  # (columns + terms, theta)
    freedom: Freedom | None
    second_mode: Any  # or `None`
    terms: tuple[Term, ...] = static()
    directed: bool = static()
    has_offset: bool = static()

    @property
    def num_nodes(self) -> int:
        return len(self.class_of_node)

    @property
    def num_dyads(self) -> int:
        return self.num_nodes * (self.num_nodes - 1) // (1 if self.directed else 2)

    @property
    def num_columns(self) -> int:
        return self.features.shape[2]

    @property
    def is_local(self) -> bool:
        return all(isinstance(term, LocalTerm) for term in self.terms)

    def vector(self, theta: PyTree) -> jax.Array:
        return checked_vector(theta, self.to_raw.shape[1], self.has_offset)

    def extended(self, thetas: np.ndarray) -> np.ndarray:
        """`vector`, for any number of thetas on the host."""
        return np.concatenate([thetas, np.ones((*thetas.shape[:-1], int(self.has_offset)))], -1)

    def held_columns(self) -> Any:
        """The part of the raw statistics' columns that no move changes."""
        if self.freedom is None:
            return np.zeros(self.num_columns)
        tails, heads = self.class_of_node[self.freedom.held]
        return self.features[tails, heads].sum(axis=0, dtype=float)

    def constrained(self, adjacency: np.ndarray) -> np.ndarray:
        """With the dyads that are not free as the model holds them."""
        if self.freedom is None:
            return adjacency
        held = self.freedom.held_matrix(self.directed)
        return np.where(self.freedom.matrix(), adjacency, held).astype(adjacency.dtype)

    def with_freedom(self, freedom: Freedom) -> "Statistics":
        classes = sparse.eye_array(len(self.dyads), format="csr")[self.class_of_node]
        free = freedom.matrix()
        dyads = sum(  # a block of rows at a time, to save memory
            classes[start : start + 512].T @ (free[start : start + 512] @ classes)
            for start in range(0, len(free), 512)
        )
        return dataclasses.replace(self, freedom=freedom, dyads=dyads / (2 - self.directed))

    def raw(self, adjacency: Any) -> np.ndarray:
        """In float64 on the host, for terms that are all local."""
        is_small = isinstance(adjacency, np.ndarray) and len(adjacency) <= _MOST_DENSE
        ties = (adjacency if is_small else sparse.csr_array(adjacency)).astype(float)
        tails, heads = (self.class_of_node[ends] for ends in ties.nonzero())
        columns = self.features[tails, heads].sum(axis=0, dtype=float) / (2 - self.directed)
        return np.append(columns, [term.statistic(ties) for term in self.terms])  # type: ignore[arg-type]

    def has_known_means(self) -> bool:
        terms: Any = self.terms
        return self.freedom is None and all(t.mean(2, 2, np.zeros(1)) is not None for t in terms)

    def mean_raw(self, members: np.ndarray, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of random graphs on these nodes, with the others isolated: (densities, raw statistics),
        and each one's entropy."""
        if not self.has_known_means():
            return self._simulated_raw(members, densities)
        terms: Any = self.terms
        means = [term.mean(len(members), self.num_nodes, densities) for term in terms]
        sizes = np.bincount(self.class_of_node[members], minlength=len(self.dyads))
        dyads = count_dyads(sizes, self.directed)
        columns = np.outer(densities, np.tensordot(dyads, self.features, 2))
        entropy = dyads.sum() * (entr(densities) + entr(1 - densities))
        return np.column_stack([columns, *means]), entropy

    def _simulated_raw(self, members: np.ndarray, densities: np.ndarray) -> tuple:
        """One set of evenly spread uniforms serves every density, which keeps the means smooth."""
        rng = np.random.default_rng(0)
        size = self.num_nodes
        if size > _MOST_DENSE:
            members = np.sort(rng.permutation(members)[:_MOST_SIMULATED])
        ends = np.array(np.meshgrid(members, members)).reshape(2, -1)
        ends = ends[:, ends[0] != ends[1] if self.directed else ends[0] < ends[1]]
        held = ends[:, :0]
        if self.freedom is not None:
            ends = ends[:, self.freedom.allows(*ends)]
            held = self.freedom.held
        count = ends.shape[1]
        repeats = int(np.clip(2000 // max(count, size**2 // 8), 1, 16))

        @functools.lru_cache(1)
        def raw_of(repeat: int, ties: int) -> np.ndarray:
            ends_now = np.hstack([held, orders[repeat][:, :ties]])
            arcs = sparse.csr_array((np.ones(ends_now.shape[1]), tuple(ends_now)), (size, size))
            arcs = arcs if self.directed else arcs + arcs.T
            return self.raw(arcs.toarray() if size <= _MOST_DENSE else arcs)

        orders = [rng.permutation(ends, axis=1) for _ in range(repeats)]
        raw = [
            [raw_of(repeat, int(count * p + (repeat + 0.5) / repeats)) for p in densities]
            for repeat in range(repeats)
        ]
        return np.mean(raw, axis=0), count * (entr(densities) + entr(1 - densities))

    @full_precision
    def independent_log_z(self, theta: PyTree) -> jax.Array:
        """log Z, if there is no dyad-dependent term."""
        columns = self.to_raw @ self.vector(theta)
        free = (self.dyads * jax.nn.softplus(self.features @ columns)).sum()
        return free + self.held_columns() @ columns


def checked_vector(theta: PyTree, size: int, has_offset: bool) -> jax.Array:
    """Of this size, with the entry for any offset."""
    vector = as_float(theta)
    wanted = size - has_offset
    if vector.shape != (wanted,):
        raise InputError(f"theta has shape {vector.shape}, but the model has {wanted} statistics.")
    return jnp.append(vector, jnp.ones(1, vector.dtype)) if has_offset else vector


def ties_of(statistics: Statistics, adjacency: Any) -> Ties:
    tails, heads = adjacency.nonzero()
    once = (tails < heads) | statistics.directed
    return tails[once].astype(int), heads[once].astype(int)


def adjacency_of(statistics: Statistics, ties: Ties) -> sparse.csr_array:
    arcs = sparse.csr_array((np.ones(len(ties[0])), ties), (statistics.num_nodes,) * 2)
    return arcs if statistics.directed else arcs + arcs.T


def count_dyads(sizes: np.ndarray, directed: bool) -> np.ndarray:
    return (np.outer(sizes, sizes) - np.diag(sizes)) / (1 if directed else 2)


def collect_statistics(network: Network, statistics: list[Statistic]) -> Statistics:
    freedom = network_freedom(network, statistics)
    statistics = [own for own in statistics if math.isfinite(own.offset or 0)]
    is_estimated = [statistic.offset is None for statistic in statistics]
    scaled = np.eye(len(statistics))[:, is_estimated]
    if not all(is_estimated):
        scaled = np.column_stack([scaled, [statistic.offset or 0 for statistic in statistics]])
    scaled /= np.array([statistic.divisor for statistic in statistics])[:, None]
    covariates = []
    to_columns = [np.zeros(scaled.shape[1])]
    to_terms = []
    for (_, source, *_), row in zip(statistics, scaled, strict=True):
        if not isinstance(source, Covariate):
            to_terms.append(row)
        elif source.traits is None:
            to_columns[0] += row
        else:
            covariates.append(source)
            to_columns.append(row)
    modes = np.zeros(network.num_nodes) if network.second_mode is None else network.second_mode
    traits: list = [modes, *(covariate.traits for covariate in covariates)]
    _, first, class_of_node, sizes = np.unique(np.column_stack(traits), True, True, True, axis=0)
    limits.check_limit(
        "Attribute coefficients times the square of the number of kinds of node",
        len(covariates) * len(first) ** 2,
        limits.DYAD_COVARIATE_VALUES,
        "Use fewer attribute terms, or round a continuous attribute.",
    )
    features = np.ones((len(first), len(first), 1 + len(covariates)), np.float32)
    for column, covariate in enumerate(covariates, 1):
        features[..., column] = covariate.of_dyads(first[:, None], first[None, :])
    found = Statistics(
        class_of_node.ravel().astype(np.int32),
        features,
        count_dyads(sizes, network.directed),
        np.array(to_columns + to_terms),
        None,
        network.second_mode,
        tuple(s.source for s in statistics if isinstance(s.source, Term)),
        network.directed,
        not all(is_estimated),
    )
    return found if freedom is None else found.with_freedom(freedom)
