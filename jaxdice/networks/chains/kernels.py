"""The runners of the two kernels, and the choice between them."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from scipy import sparse

from jaxdice.models.chains.chain import Journey
from jaxdice.networks.chains.phases import RandomGraphs
from jaxdice.networks.chains.runner import NetworkRunner
from jaxdice.networks.dense.scan import Scan
from jaxdice.networks.dense.structure import Structure
from jaxdice.networks.sparse.birth_death import BirthDeath, Walker, birth_death
from jaxdice.networks.sparse.births import births_for
from jaxdice.networks.sparse.graph import ends_of
from jaxdice.networks.sparse.room import Room
from jaxdice.networks.statistics import Statistics, Ties, adjacency_of, ties_of

# For each tie, the nanoseconds in which the sparse kernel forgets as much as a dense sweep does.
_SPARSE_COST_OF_TIE = 1000


def network_runner(
    statistics: Statistics, structure: Structure | None, adjacency: Any, dense_cost: float
) -> NetworkRunner:
    """On the kernel that forgets its state sooner. `dense_cost` is that of a sweep."""
    data = ties_of(statistics, adjacency)
    density = len(data[0]) / statistics.num_dyads
    moving_ties = max(density * statistics.dyads.sum(), len(data[0]) / 4)
    if structure is None or dense_cost > _SPARSE_COST_OF_TIE * moving_ties:
        return SparseRunner.of(statistics, data)
    return ScanRunner.of(statistics, data, Scan(structure), dense_cost)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScanRunner(NetworkRunner):
    moves: Scan
    cost: float
    kernel = "dense scan"

    @classmethod
    def of(cls, statistics: Statistics, data: Ties, moves: Scan, cost: float) -> Self:
        graphs = RandomGraphs(statistics, data)
        return cls(statistics=statistics, data=data, random_graphs=graphs, moves=moves, cost=cost)

    @property
    def chain(self) -> Scan:
        return self.moves

    @property
    def sweep_cost(self) -> float:
        return self.cost

    def at_states(self, states: list) -> np.ndarray:
        return np.array([state.toarray() for state in states], np.int8)

    def states(self, walkers: np.ndarray) -> list:
        return [sparse.csr_array(adjacency, dtype=float) for adjacency in walkers]


@dataclasses.dataclass(frozen=True, kw_only=True)
class SparseRunner(NetworkRunner):
    moves: BirthDeath  # whose layout is the room's first
    room: Room
    kernel = "sparse birth-death"

    @classmethod
    def of(cls, statistics: Statistics, data: Ties) -> Self:
        moves = birth_death(statistics, *data)
        room = Room(statistics, data, [moves.layout])
        graphs = RandomGraphs(statistics, data)
        return cls(statistics=statistics, data=data, random_graphs=graphs, moves=moves, room=room)

    @property
    def chain(self) -> BirthDeath:
        return dataclasses.replace(self.moves, layout=self.room.layout)

    @property
    def sweep_cost(self) -> float:
        degree = 2 * len(self.data[0]) / self.statistics.num_nodes
        return self.moves.proposals * (150 + 25 * degree) * (1 if self.moves.is_scalar else 5)

    def at_states(self, states: list) -> Walker:
        return self.room.walkers(states)

    def has_strayed(self, walkers: Walker) -> np.ndarray:
        return walkers.is_stopped

    def states(self, walkers: Walker) -> list:
        graphs = zip(walkers.graph.ties, walkers.graph.size, strict=True)
        return [adjacency_of(self.statistics, ends_of(ties[:count])) for ties, count in graphs]

    def compute(self, rows: tuple, exact: bool) -> Journey:
        seeds, walkers, *rest = rows
        while True:
            journey = super().compute((seeds, self.room.moved(walkers), *rest), exact)
            if not exact or not journey.walkers.is_stopped.any():
                return journey
            self.room.grow()

    def near(self, theta: np.ndarray) -> Self:
        columns = self.parameters(theta)[: self.statistics.num_columns]
        births = jax.device_put(births_for(self.statistics, columns, self.data))
        moves = dataclasses.replace(self.moves, births=births)
        return dataclasses.replace(self, moves=moves, room=self.room.copy())
