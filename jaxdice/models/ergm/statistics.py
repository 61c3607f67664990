"""The statistics of an ERGM, in memory that follows its nodes and not its dyads.

Nodes that no covariate tells apart form a class, so a dyad's features are those of its two classes.
The raw statistics are the sums of each column of features over the ties, and then those of the
dyad-dependent terms. Their coefficients are linear in theta.
"""

from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.special import entr

from jaxdice.core import limits
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, as_float, full_precision, pytree, static
from jaxdice.models.ergm.catalogue import Statistic
from jaxdice.models.ergm.covariates import Covariate
from jaxdice.models.ergm.network import Network
from jaxdice.models.ergm.terms import LocalTerm, Term


@pytree
class Statistics:
    class_of_node: Any
    features: Any  # (classes, classes, columns); column 0 is constant
    dyads: Any  # (classes, classes): their number; an undirected one counts half each way
    to_raw: Any  # (columns + terms, theta)
    terms: tuple[Term, ...] = static()
    directed: bool = static()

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
        return checked_vector(theta, self.to_raw.shape[1])

    def raw(self, adjacency: Any) -> np.ndarray:
        """In float64 on the host, for terms that are all local."""
        ties = sparse.csr_array(adjacency).astype(float)
        tails, heads = (self.class_of_node[ends] for ends in ties.nonzero())
        columns = self.features[tails, heads].sum(axis=0, dtype=float) / (2 - self.directed)
        return np.append(columns, [term.statistic(ties) for term in self.terms])  # type: ignore[arg-type]

    def mean_raw(self, members: np.ndarray, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of random graphs on these nodes, with the others isolated: (densities, raw statistics),
        and each one's entropy."""
        sizes = np.bincount(self.class_of_node[members], minlength=len(self.dyads))
        dyads = count_dyads(sizes, self.directed)
        columns = np.outer(densities, np.tensordot(dyads, self.features, 2))
        terms: Any = self.terms
        means = [term.mean(len(members), self.num_nodes, densities) for term in terms]
        entropy = dyads.sum() * (entr(densities) + entr(1 - densities))
        return np.column_stack([columns, *means]), entropy

    @full_precision
    def independent_log_z(self, theta: PyTree) -> jax.Array:
        """log Z, if there is no dyad-dependent term."""
        logits = self.features @ (self.to_raw @ self.vector(theta))
        return (self.dyads * jax.nn.softplus(logits)).sum()


def checked_vector(theta: PyTree, size: int) -> jax.Array:
    vector = as_float(theta)
    if vector.shape != (size,):
        raise InputError(f"theta has shape {vector.shape}, but the model has {size} statistics.")
    return vector


def count_dyads(sizes: np.ndarray, directed: bool) -> np.ndarray:
    return (np.outer(sizes, sizes) - np.diag(sizes)) / (1 if directed else 2)


def collect_statistics(network: Network, statistics: list[Statistic]) -> Statistics:
    scaled = np.diag([1 / statistic.divisor for statistic in statistics])
    covariates, to_columns, to_terms = [], [np.zeros(len(scaled))], []
    for (_, source, _), row in zip(statistics, scaled, strict=True):
        if not isinstance(source, Covariate):
            to_terms.append(row)
        elif source.traits is None:
            to_columns[0] += row
        else:
            covariates.append(source)
            to_columns.append(row)
    traits: list = [np.zeros(network.num_nodes), *(covariate.traits for covariate in covariates)]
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
    return Statistics(
        class_of_node.ravel().astype(np.int32),
        features,
        count_dyads(sizes, network.directed),
        np.array(to_columns + to_terms),
        tuple(s.source for s in statistics if isinstance(s.source, Term)),
        network.directed,
    )
