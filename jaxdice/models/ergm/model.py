"""p(y) = exp(theta . s(y)) / Z over the binary networks on a fixed set of nodes."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.annealing.schedule import as_schedule
from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import Scalar, full_precision, pytree, static
from jaxdice.core.random_bits import key_words
from jaxdice.models.ergm import exact, gibbs
from jaxdice.models.ergm.ais import ErgmAis
from jaxdice.models.ergm.bases import Bases, initial_bases
from jaxdice.models.ergm.catalogue import UserTerms, build_statistics
from jaxdice.models.ergm.dyads import Dyad, Reach, num_words
from jaxdice.models.ergm.measures import network_measures
from jaxdice.models.ergm.network import as_network
from jaxdice.models.ergm.structure import Structure, build_structure
from jaxdice.models.ergm.terms import DegreeTerm, LocalTerm
from jaxdice.models.model import Model

_PROBE_DENSITIES = (0.03, 0.15, 0.5, 0.9)
_change_statistics = jax.jit(gibbs.change_statistics)


@pytree
class Ergm(Model):
    """A state is an adjacency matrix."""

    structure: Structure
    bases: Bases
    names: tuple[str, ...] = static()

    def statistics(self, network: Any) -> jax.Array:
        """s(y), in the order of `parameter_names`."""
        is_array = isinstance(network, jax.Array)
        return self.structure.statistics(network if is_array else self.as_state(network))

    def log_density(self, theta: jax.Array, state: jax.Array) -> jax.Array:
        return (self.structure.vector(theta) * self.structure.statistics(jnp.asarray(state))).sum()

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
        if has_others or structure.directed or structure.num_nodes > exact.MAX_NODES:
            raise InputError(
                f"Exact log Z needs an undirected network of at most {exact.MAX_NODES} nodes, with "
                "only edges and degree terms. Estimate it with reciprocal_z instead."
            )
        rows = np.atleast_2d(np.asarray(thetas, float))
        structure.vector(rows[0])
        degrees = np.arange(structure.num_nodes, dtype=float)
        with jax.enable_x64():
            per_node: list[Any] = [
                degrees / 2,
                *(term.of_degree(jnp.asarray(degrees)) for term in terms),
            ]
        weights = np.vstack([structure.to_columns, structure.to_terms]) @ rows.T
        values = exact.log_z_by_degrees(np.column_stack(per_node) @ weights)
        return values if np.ndim(thetas) == 2 else values[0]

    def as_state(self, data: Any) -> jax.Array:
        network = as_network(data, directed=self.structure.directed)
        if network.num_nodes != self.structure.num_nodes:
            raise InputError(
                f"The network has {network.num_nodes} nodes, and the model "
                f"{self.structure.num_nodes}."
            )
        return jax.device_put(network.adjacency.astype(np.int8))

    def initial_theta(self) -> jax.Array:
        return jnp.zeros(len(self.names))

    def parameter_names(self) -> tuple[str, ...]:
        return self.names

    def conditional_design(self, state: jax.Array) -> tuple[np.ndarray, np.ndarray]:
        rows = np.asarray(_change_statistics(self.structure, state), float)
        ties = np.asarray(state)[np.asarray(self.structure.tails), np.asarray(self.structure.heads)]
        return rows.reshape(-1, len(self.names)), ties.ravel() > 0

    def adapt(self, thetas: jax.Array, states: jax.Array) -> Self:
        count = max(4_000_000 // self.structure.num_dyads, 8)
        bases = self.bases.matched_to(self.structure, thetas[-count:], states[-count:])
        return dataclasses.replace(self, bases=bases)

    def extreme_states(self, state: jax.Array) -> list[jax.Array]:
        return [0 * state, 1 - jnp.eye(len(state), dtype=state.dtype)]

    def probe_states(self) -> list[np.ndarray]:
        if not self.structure.terms:
            return []
        rng, size = np.random.default_rng(0), self.structure.num_nodes
        # The last has a node of nearly every degree, for terms that count rare degrees.
        graphs = [rng.random((size, size)) < density for density in _PROBE_DENSITIES]
        graphs.append(np.add.outer(np.arange(size), np.arange(size)) < size)
        lower = (lambda g: np.tril(g, -1)) if self.structure.directed else lambda g: np.triu(g, 1).T
        return [(np.triu(graph, 1) | lower(graph)).astype(np.int8) for graph in graphs]

    def fit_measures(self) -> dict[str, Callable[[Any], np.ndarray]]:
        return network_measures(self.structure.directed)

    def defining_arrays(self) -> list[Any]:
        return jax.tree.leaves(self.structure)

    def unordered_fingerprint(self, data: Any) -> str:
        return as_network(data, directed=self.structure.directed).fingerprint()

    def sweep_cost(self) -> float:
        structure = self.structure
        words = num_words(structure.num_nodes)
        per_tie = {Reach.DEGREES: 8, Reach.NEIGHBOURS: 8 + 4 * words, Reach.ALL: 70 + 20 * words}
        custom = sum(not isinstance(term, LocalTerm) for term in structure.terms)
        return structure.num_dyads * (
            per_tie[structure.reach] + custom * 3.0 * structure.num_nodes**2
        )

    @full_precision
    def _gibbs(
        self, keys: jax.Array, thetas: jax.Array, states: jax.Array, sweeps: Scalar
    ) -> tuple[jax.Array, jax.Array]:
        """The final states, and the log probability of the moves that led there."""
        structure = self.structure
        coefficients = jax.vmap(gibbs.split_theta, (None, 0), -1)(structure, thetas)

        def rule(
            step: jax.Array, dyad: Dyad, old: jax.Array, uniforms: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            log_odds = gibbs.log_odds(structure, step, dyad, coefficients)
            new = gibbs.flip(uniforms, log_odds)
            return new, jax.nn.log_sigmoid(jnp.where(new, log_odds, -log_odds))

        start = gibbs.from_adjacency(structure, states)
        ties, tally = gibbs.run_sweeps(structure, key_words(keys), sweeps, rule, start)
        return structure.to_adjacency(ties), tally


def ergm(
    network: Any, formula: str, *, terms: UserTerms | None = None, single_base: bool = False
) -> Ergm:
    """An ERGM on the nodes of `network`: anything that `as_network` accepts.

    Args:
        formula: in statnet's spelling, such as "edges + gwesp(0.5, fixed=TRUE)".
        terms: your own, by the name that the formula uses. Each is an `ergm_term`, or a function
            of the network and the formula's arguments that returns one or several.
        single_base: anneal from one sparse base, as the paper does. This misses a dense phase.

    Examples:
        >>> network = jaxdice.florentine_business()
        >>> model = jaxdice.ergm(network, "edges + kstar(2)")
        >>> model.parameter_names(), model.statistics(network).tolist()
        (('edges', 'kstar2'), [15.0, 36.0])
    """
    network = as_network(network)
    statistics = build_statistics(network, formula, terms or {})
    structure = build_structure(network, statistics)
    names = tuple(statistic.name for statistic in statistics)
    return Ergm(structure, initial_bases(structure, phases=not single_base), names)
