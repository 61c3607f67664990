"""p(y) = exp(theta . s(y)) / Z over the binary networks on a fixed set of nodes."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.annealing.schedule import as_schedule
from jaxdice.core import limits
from jaxdice.core.errors import InputError
from jaxdice.core.labels import is_frame
from jaxdice.core.pytrees import PyTree, Scalar, full_precision, pytree, static
from jaxdice.core.random_bits import key_words
from jaxdice.models.ergm import exact
from jaxdice.models.ergm.advice import phase_advice
from jaxdice.models.ergm.chains.kernels import network_runner
from jaxdice.models.ergm.chains.runner import NetworkRunner
from jaxdice.models.ergm.dense import gibbs
from jaxdice.models.ergm.dense.ais import ErgmAis
from jaxdice.models.ergm.dense.bases import Bases, initial_bases
from jaxdice.models.ergm.dense.structure import Structure, build_structure
from jaxdice.models.ergm.formulas.expansion import UserTerms, expand_formula
from jaxdice.models.ergm.freedom import Freedom
from jaxdice.models.ergm.measures import network_measures
from jaxdice.models.ergm.networks.attributes import Caution, Reference
from jaxdice.models.ergm.networks.conversion import as_network
from jaxdice.models.ergm.networks.network import Network
from jaxdice.models.ergm.networks.node_set import UNLABELLED, NodeSet, Watched
from jaxdice.models.ergm.sparse.design import MOST_DYADS, changes_at, sparse_design
from jaxdice.models.ergm.statistics import Statistics, checked_vector, collect_statistics, ties_of
from jaxdice.models.ergm.terms.dyads import Dyad, Reach, num_words
from jaxdice.models.ergm.terms.local_terms import DegreeTerm, LocalTerm
from jaxdice.models.model import Model, by_name
from jaxdice.models.parts.normaliser import LogZ
from jaxdice.models.parts.observations import MissingPart

_MOST_PROBE_DEGREE = 64
_MOST_SUMMED_ENTRIES = 2**21  # in the adjacency matrices of all networks
_PROBE_DENSITIES = (0.03, 0.15, 0.5, 0.9)
_change_statistics = jax.jit(gibbs.change_statistics)


@pytree
class Ergm(Model):
    """A state is an adjacency matrix."""

    summary: Statistics
    dense: tuple[Structure, Bases] | None  # for the kernel that visits every dyad, if it fits
    names: tuple[str, ...] = static()
    remarks: tuple[Caution | Reference, ...] = static()
    nodes: NodeSet = static()

    @property
    def structure(self) -> Structure:
        return self._dense()[0]

    @property
    def bases(self) -> Bases:
        return self._dense()[1]

    def statistics(self, network: Any) -> jax.Array:
        """s(y), in the order of `parameter_names`. As in statnet, a missing tie counts as
        absent."""
        state = network if isinstance(network, jax.Array) else self._state(self._network(network))
        return self._with_offset(state)[: len(self.names)]

    def log_density_of(self, state: jax.Array) -> Callable[[jax.Array], jax.Array]:
        linear = _linear_with_offset if self.summary.has_offset else _linear
        return jax.tree_util.Partial(linear, self._with_offset(state))

    def known_log_z(self, theta: jax.Array) -> jax.Array | None:
        return None if self.summary.terms else self.summary.independent_log_z(by_name(self, theta))

    def summed_log_z(self, theta: PyTree, most_terms: int) -> LogZ | None:
        if self.dense is None or not self.bases.phases:  # one base asks for the paper's AIS
            return None
        structure = self.structure
        if structure.num_dyads > np.log2(_MOST_SUMMED_ENTRIES / structure.num_nodes**2):
            return None
        rows, counts = np.unique(_all_statistics(structure), axis=0, return_counts=True)
        if len(rows) > most_terms:
            return None
        return jax.tree_util.Partial(_summed_log_z, structure, rows, np.log(counts))

    def is_linear(self) -> bool:
        return True

    def chain_runner(self, state: jax.Array) -> NetworkRunner | None:
        # One base asks for the paper's AIS, and its failures with it.
        has_phases = self.dense is None or self.bases.phases
        is_needed = self.summary.terms or self.dense is None
        if not (is_needed and has_phases and self._reads_sparsely(state)):
            return None
        structure = self.dense and self.structure
        return network_runner(self.summary, structure, np.asarray(state), self.sweep_cost())

    def log_density(self, theta: jax.Array, state: jax.Array) -> jax.Array:
        state = self.as_state(state) if is_frame(state) else jnp.asarray(state)
        return (
            self.structure.vector(by_name(self, theta)) * self.structure.statistics(state)
        ).sum()

    def sampler(self, schedule: Any = 10, *, stepwise: bool = False) -> ErgmAis:
        """With `stepwise`, as in the paper, the temperature changes only between sweeps."""
        return ErgmAis(self.structure, self.bases, as_schedule(schedule), stepwise)

    def plain_sampler(self, schedule: Any) -> ErgmAis:
        return self.sampler(schedule, stepwise=True)

    def simulate(
        self, keys: jax.Array, thetas: jax.Array, states: jax.Array, sweeps: Scalar
    ) -> jax.Array:
        return self._gibbs(keys, thetas, states, sweeps)[0]

    def log_z_witness(
        self, keys: jax.Array, thetas: jax.Array, states: jax.Array, schedule: Any
    ) -> jax.Array:
        # A Gibbs sweep is an importance sampler whose probability is known.
        moved, log_probability = self._gibbs(keys, thetas, states, 1)
        return (jax.vmap(self.log_density)(thetas, moved) - log_probability)[:, None]

    def exact_log_z(self, thetas: Any) -> np.ndarray:
        """In float64, for one theta or a matrix of them.

        The network is undirected, with at most 16 nodes, and the terms are edges and degree terms.
        """
        structure = self.structure
        terms = [term for term in structure.terms if isinstance(term, DegreeTerm)]
        has_others = len(terms) < len(structure.terms) or len(structure.to_columns) > 1
        has_others |= structure.free is not None
        if has_others or structure.directed or structure.num_nodes > exact.MAX_NODES:
            raise InputError(
                f"Exact log Z needs an undirected network of at most {exact.MAX_NODES} nodes, with "
                "only edges and degree terms, and every dyad free. Estimate it with reciprocal_z "
                "instead."
            )
        thetas = by_name(self, thetas)
        rows = np.atleast_2d(np.asarray(thetas, float))
        structure.vector(rows[0])
        degrees = np.arange(structure.num_nodes, dtype=float)
        with jax.enable_x64():
            per_node: list[Any] = [
                degrees / 2,
                *(term.of_degree(jnp.asarray(degrees)) for term in terms),
            ]
        weights = (
            np.vstack([structure.to_columns, structure.to_terms]) @ self.summary.extended(rows).T
        )
        values = exact.log_z_by_degrees(np.column_stack(per_node) @ weights)
        return values if np.ndim(thetas) == 2 else values[0]

    def as_state(self, data: Any) -> jax.Array:
        if (network := self._network(data)).missing is not None:
            raise InputError(
                "This network has missing ties, which this function would take for absent. Use "
                "fit, maximum_likelihood or maximum_a_posteriori, which sum over them."
            )
        return self._state(network)

    def without_labels(self) -> Self:
        return dataclasses.replace(self, nodes=UNLABELLED)

    def missing_part(self, data: Any) -> MissingPart | None:
        network = self._network(data)
        summary = self.summary
        if (missing := network.missing) is None:
            return None
        state = self._state(network)
        free = ~np.eye(summary.num_nodes, dtype=bool)
        free = free if summary.freedom is None else summary.freedom.matrix()
        hidden, observed = (
            summary.with_freedom(Freedom.of(free & own, network.adjacency, summary.directed))
            for own in (missing, ~missing)
        )
        if not observed.dyads.any():
            raise InputError("Every free dyad is missing, so there are no data. Observe some.")
        if not hidden.dyads.any():
            raise InputError("An infinite offset settles every missing dyad. List none as missing.")
        ends: tuple = (
            ties_of(summary, free & missing) if hidden.dyads.sum() <= MOST_DYADS else ([], [])
        )
        model = _assembled(hidden, self.names, (), UNLABELLED, True)

        @functools.cache
        def changes() -> Callable[[Any], np.ndarray]:
            if summary.is_local:
                return changes_at(hidden, ends[0], ends[1], network.adjacency | missing)
            return model._dense_changes

        return MissingPart(
            state,
            model,
            [
                (network.labels[tail], network.labels[head])
                for tail, head in zip(*ends, strict=True)
            ],
            lambda theta, ties: changes()(ties) @ summary.extended(theta),
            lambda: _assembled(observed, self.names, (), UNLABELLED, None).conditional_design(
                state
            ),
            lambda ties: ties * ~missing,
        )

    def cautions(self) -> list[str]:
        return [remark.text for remark in self.remarks if isinstance(remark, Caution)]

    def phase_advice(self) -> str:
        return phase_advice(self.summary)

    def reference_levels(self) -> dict[str, list[str]]:
        references = (remark for remark in self.remarks if isinstance(remark, Reference))
        return {term: list(levels) for term, levels in references if levels}

    def initial_theta(self) -> jax.Array:
        return jnp.zeros(len(self.names))

    def parameter_names(self) -> tuple[str, ...]:
        return self.names

    def conditional_design(self, state: jax.Array) -> tuple:
        if self._reads_sparsely(state):
            rows, outcomes, counts = sparse_design(self.summary, np.asarray(state))
        else:
            structure = self.structure
            ties = np.asarray(structure.of_free(state[structure.tails, structure.heads]))
            rows = self._dense_changes(state)
            outcomes = ties > 0
            counts = 1.0
        if self.summary.has_offset:
            return rows[:, :-1], outcomes, counts, rows[:, -1]
        return (rows, outcomes, counts) if np.ndim(counts) else (rows, outcomes)

    def adapt(self, thetas: jax.Array, states: jax.Array) -> Self:
        count = max(4_000_000 // self.structure.num_dyads, 8)
        bases = self.bases.matched_to(self.structure, thetas[-count:], states[-count:])
        return dataclasses.replace(self, dense=(self.structure, bases))

    def extreme_states(self, state: jax.Array) -> list[jax.Array]:
        full = 1 - np.eye(len(state), dtype=state.dtype)
        return [jnp.asarray(self.summary.constrained(ties)) for ties in (0 * full, full)]

    def probe_states(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(0)
        size = self.summary.num_nodes
        if not self.summary.terms:
            return
        scale = min(_MOST_PROBE_DEGREE / size, 1)
        graphs = (rng.random((size, size), np.float32) < scale * d for d in _PROBE_DENSITIES)
        # This one has a node of nearly every degree, for terms that count rare degrees.
        nested = np.add.outer(*[np.arange(size, dtype=np.int16)] * 2) < min(
            size, 4 * _MOST_PROBE_DEGREE
        )
        for graph in itertools.chain(graphs, [nested]):
            upper = np.triu(graph, 1)
            lower = np.tril(graph, -1) if self.summary.directed else upper.T
            yield self.summary.constrained((upper | lower).astype(np.int8))

    def fit_measures(self) -> dict[str, Callable[[Any], np.ndarray]]:
        return network_measures(self.summary.directed, self.summary.second_mode)

    def defining_arrays(self) -> list[Any]:
        return jax.tree.leaves(self.summary if self.dense is None else self.structure.spelt_out())

    def unordered_fingerprint(self, data: Any) -> str:
        return as_network(data, directed=self.summary.directed).fingerprint()

    def dyad_fingerprints(self, data: Any) -> list[str]:
        return self.nodes.fingerprints(None if data is None else self._network(data))

    def sweep_cost(self) -> float:
        summary = self.summary
        words = num_words(summary.num_nodes)
        per_tie = {Reach.DEGREES: 8, Reach.NEIGHBOURS: 8 + 4 * words, Reach.ALL: 70 + 20 * words}
        reach = max((term.reach for term in summary.terms), default=Reach.DEGREES)
        custom = sum(not isinstance(term, LocalTerm) for term in summary.terms)
        return summary.num_dyads * (per_tie[reach] + custom * 3.0 * summary.num_nodes**2)

    def _network(self, data: Any) -> Network:
        network = as_network(data, directed=self.summary.directed)
        if network.num_nodes != self.summary.num_nodes:
            raise InputError(
                f"The network has {network.num_nodes} nodes, and the model "
                f"{self.summary.num_nodes}."
            )
        summary = self.summary
        are_alike = len(summary.dyads) == 1 and summary.freedom is None and summary.is_local
        return self.nodes.matched(network, are_alike=are_alike)

    def _state(self, network: Network) -> jax.Array:
        if (faults := self.summary.constrained(network.adjacency) != network.adjacency).any():
            raise InputError(
                f"The model holds the dyad of {network.name_dyad(faults)} fixed, and these data "
                "differ there. Build the model from these data."
            )
        free = network.free_dyads()
        freedom = self.summary.freedom
        if free is not None and (freedom is None or (freedom.matrix() & ~free).any()):
            raise InputError(
                "These data have fixed dyads or two modes that the model lacks. Build the model "
                "from these data."
            )
        return jax.device_put(network.adjacency.astype(np.int8))

    def _with_offset(self, state: jax.Array) -> jax.Array:
        """The statistics, and then the offsets' part of the log density, if there are any."""
        if not self._reads_sparsely(state):
            return self.structure.statistics(state)
        return jax.device_put(self.summary.raw(np.asarray(state)) @ self.summary.to_raw)

    def _dense_changes(self, state: jax.Array) -> np.ndarray:
        return self.structure.of_free(np.asarray(_change_statistics(self.structure, state), float))

    def _dense(self) -> tuple[Structure, Bases]:
        if self.dense is None:
            raise InputError(
                f"This needs the dense kernel, which takes at most {limits.DENSE_NODES:,} nodes. "
                "A larger network works with built-in terms, in fit and maximum_likelihood."
            )
        return self.dense

    def _reads_sparsely(self, state: Any) -> bool:
        """On the host, which a traced value cannot reach."""
        is_traced = any(isinstance(x, jax.core.Tracer) for x in (state, self.summary.features))
        return self.summary.is_local and not is_traced

    @full_precision
    def _gibbs(
        self, keys: jax.Array, thetas: jax.Array, states: jax.Array, sweeps: Scalar
    ) -> tuple[jax.Array, jax.Array]:
        """The final states, and the log probability of the moves that led there."""
        structure = self.structure
        where_free = gibbs.where_free(self.structure)
        coefficients = jax.vmap(gibbs.split_theta, (None, 0), -1)(structure, thetas)

        def rule(
            step: jax.Array, dyad: Dyad, old: jax.Array, uniforms: jax.Array, tally: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            log_odds = gibbs.log_odds(structure, step, dyad, coefficients)
            new = gibbs.flip(uniforms, log_odds)
            log_chance = jax.nn.log_sigmoid(jnp.where(new, log_odds, -log_odds))
            return where_free(step, new, old), tally + where_free(step, log_chance, 0)

        start = gibbs.from_adjacency(structure, states)
        zeros = jnp.zeros(start.ties.shape[1:])
        ties, tally = gibbs.run_sweeps(structure, key_words(keys), sweeps, rule, start, zeros)
        return structure.to_adjacency(ties), tally.sum(axis=0)


@jax.jit
def _all_statistics(structure: Structure) -> jax.Array:
    """Of every network that the free dyads allow."""
    size = structure.num_dyads
    ties = (jnp.arange(2**size)[:, None] >> jnp.arange(size) & 1).astype(jnp.int8)
    tails = structure.of_free(structure.tails)
    heads = structure.of_free(structure.heads)
    free = jnp.zeros((2**size, *structure.sparsest().shape), jnp.int8).at[:, tails, heads].set(ties)
    networks = structure.sparsest() + (free if structure.directed else free + free.mT)
    return jax.vmap(structure.statistics)(networks)


def _summed_log_z(
    structure: Structure, rows: jax.Array, log_counts: jax.Array, theta: jax.Array
) -> jax.Array:
    return jax.nn.logsumexp((rows * structure.vector(theta)).sum(axis=1) + log_counts)


def _linear(statistics: jax.Array, theta: jax.Array) -> jax.Array:
    return (checked_vector(theta, len(statistics), False) * statistics).sum()


def _linear_with_offset(statistics: jax.Array, theta: jax.Array) -> jax.Array:
    return _linear(statistics[:-1], theta) + statistics[-1]


def ergm(
    network: Any,
    formula: str,
    *,
    terms: UserTerms | None = None,
    single_base: bool = False,
    offset: Any = None,
) -> Ergm:
    """An ERGM on the nodes of `network`: anything that `as_network` accepts.

    Data are matched to these nodes by label. Data with other attributes are refused.

    Args:
        formula: in statnet's spelling, such as "edges + gwesp(0.5, fixed=TRUE)".
        terms: your own, by the name that the formula uses. Each is an `ergm_term`, or a function
            of the network and the formula's arguments that returns one or several.
        single_base: anneal from one sparse base, as the paper does. This misses a dense phase.
        offset: the coefficient of each statistic in an `offset()`. -inf forbids its ties.

    Examples:
        >>> network = jaxdice.florentine_business()
        >>> model = jaxdice.ergm(network, "edges + kstar(2)")
        >>> model.parameter_names(), model.statistics(network).tolist()
        (('edges', 'kstar2'), [15.0, 36.0])
    """
    network = as_network(network)
    attributes = Watched(network.attributes)
    covariates = Watched(network.tie_covariates)
    watched = dataclasses.replace(network, attributes=attributes, tie_covariates=covariates)
    statistics, remarks = expand_formula(watched, formula, terms or {}, offset)
    nodes = NodeSet.of(network, attributes, covariates)
    names = tuple(statistic.name for statistic in statistics if statistic.offset is None)
    return _assembled(
        collect_statistics(network, statistics), names, tuple(remarks), nodes, not single_base
    )


def _assembled(
    summary: Statistics, names: tuple, remarks: tuple, nodes: NodeSet, phases: bool | None
) -> Ergm:
    """With `phases` of `None`, the model will not be annealed."""
    values = (summary.num_columns - 1) * summary.num_nodes**2
    is_large = summary.num_nodes > limits.DENSE_NODES or values > limits.DYAD_COVARIATE_VALUES
    if is_large or (phases is None and summary.is_local):
        return Ergm(summary, None, names, remarks, nodes)
    structure = build_structure(summary)
    return Ergm(
        summary, (structure, initial_bases(summary, structure, bool(phases))), names, remarks, nodes
    )
