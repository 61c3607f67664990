"""A model's chains and trunks, driven from the host and spread over all devices.

A trunk is one long AIS run to some theta. Its last state is properly weighted by its weight, and
stays so under any chain that leaves the model at that theta invariant.
"""

import abc
import math
from typing import Any, Self

import jax
import numpy as np

from jaxdice.core.execution.devices import device_count, placed
from jaxdice.core.execution.runtime import idle_cores
from jaxdice.core.execution.sharding import map_rows, map_rows_on_cores, row_seeds
from jaxdice.core.pytrees import PyTree, take
from jaxdice.models.chains.chain import LEGS, Chain, Journey, travel

WALKERS = 32  # in one call
FAR_SHARE = 0.03  # of Z, on average over the posterior, that a far phase may hold


class ChainRunner(abc.ABC):
    """A frozen value. Thetas are flat, arrays are NumPy's, and times are in sweeps."""

    @property
    @abc.abstractmethod
    def chain(self) -> Chain: ...

    @property
    @abc.abstractmethod
    def kernel(self) -> str:
        """Its name, for the summary."""

    @property
    @abc.abstractmethod
    def sweep_cost(self) -> float:
        """Roughly the nanoseconds that one walker's sweep takes."""

    @property
    def is_wide(self) -> bool:
        """Whether a sweep is few steps of much work. If not, it is quicker on the host's cores."""
        return False

    def parameters(self, thetas: np.ndarray) -> np.ndarray:
        """The chain's own. Unless they are linear in theta, override `scores` too."""
        return thetas

    @abc.abstractmethod
    def at_data(self, count: int) -> PyTree:
        """Walkers that start from the data."""

    @abc.abstractmethod
    def at_states(self, states: list) -> PyTree:
        """A walker at each. This undoes `states`."""

    @abc.abstractmethod
    def trunks(
        self, rng: np.random.Generator, thetas: np.ndarray, sweeps: int
    ) -> tuple[np.ndarray, PyTree]:
        """For each theta, a log-weight whose exponential has mean Z, and its walker."""

    def near(self, theta: np.ndarray) -> Self:
        """With proposals that suit thetas near this one."""
        return self

    def fit_trunks(
        self, rng: np.random.Generator, thetas: np.ndarray, autocorrelation_time: float
    ) -> dict:
        """Arrays that suit the trunks to these thetas."""
        return {}

    def with_trunks(self, record: dict[str, np.ndarray]) -> Self:
        """With what `fit_trunks` found."""
        return self

    @abc.abstractmethod
    def states(self, walkers: PyTree) -> list:
        """The model's own state for each walker."""

    def far_phase(
        self,
        rng: np.random.Generator,
        thetas: np.ndarray,
        log_z: np.ndarray | None,
        autocorrelation_time: float,
    ) -> np.ndarray | None:
        """At each theta, the share of Z that may lie in a phase that the chain does not reach, or
        `None` to leave the search to the model's witness. `log_z` is that of the chain's phase."""
        return None

    def has_strayed(self, walkers: PyTree) -> np.ndarray:
        """Which walkers stopped in a journey that was not `exact`."""
        return np.zeros(len(jax.tree.leaves(walkers)[0]), bool)

    def scores(self, thetas: np.ndarray, summaries: PyTree) -> np.ndarray:
        """The gradient in theta of log p*, for each summary at its own theta."""
        size = thetas.shape[1]
        slopes = self.parameters(np.eye(size)) - self.parameters(np.zeros((1, size)))
        return np.asarray(summaries, float) @ slopes.T

    def run(
        self,
        rng: np.random.Generator,
        walkers: PyTree,
        thetas: np.ndarray,
        sweeps: int,
        legs: int = 1,
        *,
        exact: bool = True,
    ) -> Journey:
        """Legs of this many sweeps, each walker at its own theta."""
        stops = np.repeat(self.parameters(thetas)[:, None], legs + 1, axis=1)
        return self.travel(rng, walkers, stops, sweeps, exact=exact)

    def trace(
        self,
        rng: np.random.Generator,
        walkers: PyTree,
        thetas: np.ndarray,
        sweeps: int,
        exact: bool = True,
    ) -> tuple[np.ndarray, PyTree]:
        """Evenly spaced scores (walkers, legs, size) over at least this many sweeps, and the
        walkers at the end."""
        spacing = math.ceil(sweeps / LEGS)
        legs = 2 * math.ceil(sweeps / spacing / 2)
        journey = self.run(rng, walkers, thetas, spacing, legs, exact=exact)
        summaries = jax.tree.map(np.concatenate, journey.summaries)
        scores = self.scores(np.repeat(thetas, legs, axis=0), summaries)
        return scores.reshape(len(thetas), legs, -1), journey.walkers

    def travel(
        self,
        rng: np.random.Generator,
        walkers: PyTree,
        stops: np.ndarray,
        sweeps: Any,
        *,
        exact: bool = True,
    ) -> Journey:
        """At most `WALKERS` walkers and `LEGS` legs. `stops` are the chain's own parameters.

        Args:
            sweeps: broadcasts to (walkers, legs).
            exact: if not, a walker that leaves the states for which it has room may stop there.
        """
        count = len(stops)
        legs = stops.shape[1] - 1
        padding = [(0, 0), (0, LEGS - legs)]
        sweeps = np.pad(np.broadcast_to(sweeps, (count, legs)).astype(np.int32), padding)
        stops = np.pad(stops, [*padding, (0, 0)], mode="edge").astype(float)
        with placed(self.is_wide):
            journey = self.compute((row_seeds(rng, count), walkers, stops, sweeps), exact)
        kept = (slice(None), slice(legs))
        weights, summaries = take((journey.log_weights.astype(float), journey.summaries), kept)
        return Journey(journey.walkers, weights, summaries)

    def compute(self, rows: tuple, exact: bool) -> Journey:
        """Rows are padded to one size with walkers that stand still, and dealt evenly."""
        sweeps = rows[-1]
        lanes = self.chain.lanes()
        threads = min(idle_cores(), WALKERS // lanes) if self.chain.keeps_to_one_core() else 1
        devices = device_count() * threads
        unit = devices * lanes
        size = -(-WALKERS // unit) * unit
        turn, device = np.divmod(np.arange(len(sweeps)), devices)
        places = np.empty(len(sweeps), int)
        places[np.argsort(-sweeps.sum(axis=1), kind="stable")] = (
            np.where(turn % 2, devices - 1 - device, device) * (size // devices) + turn
        )
        source = np.zeros(size, int)
        source[places] = np.arange(len(sweeps))
        *others, padded = take(rows, source)
        padded = padded * np.isin(np.arange(size), places)[:, None]
        work = (travel, self.chain, (*others, padded))
        return take(map_rows_on_cores(*work, threads) if threads > 1 else map_rows(*work), places)
