"""Signs of a phase that a network's chain does not reach.

A random graph of another density, on all nodes or on a group of them, bounds log Z from below. And
a clique that is planted in the data must dissolve.
"""

import dataclasses
import functools

import numpy as np
from scipy.special import entr, expit

from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.core.pytrees import take
from jaxdice.core.sharding import in_parts
from jaxdice.models.ergm.statistics import Statistics, Ties, adjacency_of

_CLIQUE = 20
_PLAINLY_KEPT = 0.25  # of the thetas
_SECOND_LOOK = 128
_MOST_GROUPS = 200
_MOST_SIMULATED_GROUPS = 8
# How far a phase's log Z may lie above its bound. A nearly empty network is nearly a random graph.
_SPARSE_SLACK = 1.0
_DENSE_SLACK = 6.0


@dataclasses.dataclass(frozen=True)
class RandomGraphs:
    statistics: Statistics
    data: Ties

    def shares(self, coefficients: np.ndarray, log_z: np.ndarray | None) -> np.ndarray:
        """Of Z, that a far phase may hold. `log_z` is that of the data's phase, if it is known."""
        statistics = self.statistics
        sparser, denser = self._bounds(coefficients)
        if log_z is not None:
            return expit(np.maximum(sparser + _SPARSE_SLACK, denser + _DENSE_SLACK) - log_z)
        # The data's phase has at most every network with as many ties.
        dyads = statistics.dyads.sum()
        density = (len(self.data[0]) - statistics.held_columns()[0]) / dyads
        most = coefficients @ statistics.raw(adjacency_of(statistics, self.data))
        most += dyads * (entr(density) + entr(1 - density))
        return 1.0 * (np.maximum(sparser, denser) > most + 4 * _DENSE_SLACK)

    @functools.cached_property
    def _by_group(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """`mean_raw` for each group of nodes."""
        statistics = self.statistics
        within = np.einsum("iik->ki", statistics.features)[1:] != 0
        alike = [row[:, 1:].T == 1 for row in statistics.features[:50]]
        groups = np.unique(np.vstack([np.ones(len(within.T), bool), within, *alike]), axis=0)
        is_quick = statistics.has_known_means()
        densities = expit(np.linspace(-12, 12, 97 if is_quick else 49))
        groups = groups[::-1][: _MOST_GROUPS if is_quick else _MOST_SIMULATED_GROUPS]
        members = (np.flatnonzero(group[statistics.class_of_node]) for group in groups)
        return [statistics.mean_raw(nodes, densities) for nodes in members if len(nodes) > 1]

    def _bounds(self, coefficients: np.ndarray) -> np.ndarray:
        """For phases sparser than the data, and for denser ones."""
        bounds = np.full((2, len(coefficients)), -np.inf)
        root = np.sqrt(len(self.data[0]))
        for means, entropy in self._by_group:
            values = coefficients @ means.T + entropy
            # A phase is a peak of the bound. Others near the data's density are its own.
            padded = np.pad(values, [(0, 0), (1, 1)], constant_values=-np.inf)
            is_peak = (values >= padded[:, 2:]) & (values >= padded[:, :-2])
            is_far = np.outer([-1, 1], np.sqrt(means[:, 0]) - root)[:, None] > 3 + 0.25 * root
            bounds = np.maximum(bounds, np.where(is_peak & is_far, values, -np.inf).max(axis=2))
        return bounds


def keeps_clique(
    runner: ChainRunner,
    statistics: Statistics,
    data: Ties,
    rng: np.random.Generator,
    thetas: np.ndarray,
    autocorrelation_time: float,
) -> np.ndarray:
    """For each theta. A few are tried, and stand for the rest."""
    adjacency = adjacency_of(statistics, data).tolil()
    order = np.argsort(-adjacency.sum(axis=1), kind="stable")
    nodes = order[:_CLIQUE]
    if (second := statistics.second_mode) is not None:
        nodes = np.concatenate([order[mode[order]][: _CLIQUE // 2] for mode in (second, ~second)])
    tails, heads = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    freedom = statistics.freedom
    is_free = tails != heads if freedom is None else freedom.allows(tails, heads)
    adjacency[tails[is_free], heads[is_free]] = 1
    starts = runner.at_states([adjacency_of(statistics, data), adjacency.tocsr()])
    sweeps = int(np.ceil(2 * autocorrelation_time))

    def are_kept(tried: np.ndarray) -> np.ndarray:
        walkers = take(starts, np.repeat([0, 1], len(tried)))
        journey = runner.run(rng, walkers, np.tile(tried, (2, 1)), sweeps, 24, exact=False)
        usual, planted = np.split(np.sqrt(journey.summaries[:, 8:, 0].astype(float)), 2)
        spread = np.median(usual.std(axis=1)) + 0.1
        has_run_away = runner.has_strayed(journey.walkers).reshape(2, -1).any(axis=0)
        return has_run_away | (planted.min(axis=1) > usual.mean(axis=1) + 6 * spread)

    is_kept = are_kept(thetas[: WALKERS // 2])
    if 0 < is_kept.mean() < _PLAINLY_KEPT:  # one of so few may lie in a slight tail
        is_kept = in_parts(are_kept, thetas[-_SECOND_LOOK:], WALKERS // 2)
    return np.resize(is_kept, len(thetas))
