"""A sparse ERGM's chains, from the host."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from jaxdice.annealing.chain import Anchors, Journey
from jaxdice.annealing.runner import ChainRunner
from jaxdice.core.pytrees import take
from jaxdice.models.ergm.sparse.birth_death import BirthDeath, Walker, birth_death, births_for
from jaxdice.models.ergm.sparse.graph import ends_of
from jaxdice.models.ergm.sparse.phases import RandomGraphs, keeps_clique
from jaxdice.models.ergm.sparse.room import Room, adjacency_of, ties_of
from jaxdice.models.ergm.sparse.trunks import fit_path, independent_ties
from jaxdice.models.ergm.statistics import Statistics


@dataclasses.dataclass(frozen=True)
class SparseRunner(ChainRunner):
    statistics: Statistics
    moves: BirthDeath  # whose layout is the room's first
    room: Room
    random_graphs: RandomGraphs
    path: dict[str, np.ndarray] | None = None  # of trunks, from `fit_path`
    kernel = "sparse birth-death"

    @classmethod
    def of(cls, statistics: Statistics, adjacency: Any) -> "SparseRunner":
        data = ties_of(statistics, adjacency)
        moves = birth_death(statistics, *data)
        room = Room(statistics, data, [moves.layout])
        return cls(statistics, moves, room, RandomGraphs(statistics, data))

    @property
    def chain(self) -> BirthDeath:
        return dataclasses.replace(self.moves, layout=self.room.layout)

    @property
    def sweep_cost(self) -> float:
        degree = 2 * len(self.room.data[0]) / self.statistics.num_nodes
        return self.moves.proposals * (200 + 40 * degree) * (1 if self.moves.is_scalar else 5)

    def parameters(self, thetas: np.ndarray) -> np.ndarray:
        return self.statistics.extended(thetas) @ self.statistics.to_raw.T

    def at_data(self, count: int) -> Walker:
        return take(self.room.walkers([self.room.data]), np.zeros(count, int))

    def has_strayed(self, walkers: Walker) -> np.ndarray:
        return walkers.is_stopped

    def states(self, walkers: Walker) -> list:
        graphs = zip(walkers.graph.ties, walkers.graph.size, strict=True)
        return [adjacency_of(self.statistics, ends_of(ties[:count])) for ties, count in graphs]

    def compute(self, anchors: Anchors, rows: tuple, exact: bool) -> Journey:
        seeds, walkers, *rest = rows
        while True:
            journey = super().compute(anchors, (seeds, self.room.moved(walkers), *rest), exact)
            if not exact or not journey.walkers.is_stopped.any():
                return journey
            self.room.grow()

    def near(self, theta: np.ndarray) -> Self:
        columns = self.parameters(theta)[: self.statistics.num_columns]
        births = jax.device_put(births_for(self.statistics, columns))
        moves = dataclasses.replace(self.moves, births=births)
        return dataclasses.replace(self, moves=moves, room=self.room.copy())

    def fit_trunks(
        self, rng: np.random.Generator, thetas: np.ndarray, autocorrelation_time: float
    ) -> dict:
        return fit_path(self, self.statistics, rng, thetas, autocorrelation_time)

    def with_trunks(self, record: dict[str, np.ndarray]) -> Self:
        return dataclasses.replace(self, path=record)

    def trunks(
        self, rng: np.random.Generator, thetas: np.ndarray, sweeps: int
    ) -> tuple[np.ndarray, Walker]:
        assert self.path is not None
        statistics = self.statistics
        path = self.path["path"]
        shares = self.path["shares"]
        columns = path[0, : statistics.num_columns]
        rates = np.logaddexp(0, statistics.features @ columns)
        log_base = (statistics.dyads * rates).sum() + statistics.held_columns() @ columns
        births = jax.device_get(self.moves.births)
        starts = [independent_ties(statistics, births, rng, rates) for _ in thetas]
        elapsed = np.append(0, np.cumsum(shares))
        stops = path + elapsed[:, None] * (self.parameters(thetas) - path[-1])[:, None]
        journey = self.travel(rng, self.room.walkers(starts), stops, np.ceil(sweeps * shares))
        return log_base + journey.log_weights.sum(axis=1), journey.walkers

    def far_phase(
        self,
        rng: np.random.Generator,
        thetas: np.ndarray,
        log_z: np.ndarray | None,
        autocorrelation_time: float,
    ) -> np.ndarray:
        shares = self.random_graphs.shares(self.parameters(thetas), log_z)
        if log_z is None or shares.mean() > 0.5:
            return shares
        # A clique may need room that the trials do not.
        roomy = dataclasses.replace(self, room=self.room.copy())
        is_kept = keeps_clique(roomy, roomy.room, rng, thetas, autocorrelation_time)
        return np.maximum(shares, is_kept)
