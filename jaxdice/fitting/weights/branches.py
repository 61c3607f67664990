"""Branches carry a trunk's weight on to many thetas. Trunk times branch is unbiased for Z."""

import abc
import dataclasses

import jax
import numpy as np

from jaxdice.annealing.chain import LEGS
from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.core.pytrees import PyTree, take
from jaxdice.core.signed import host_log_mean_exp
from jaxdice.samplers.proposal import Proposal

_FARTHEST = 4.0  # a bridge is at most this many times as long as one to a typical theta


@dataclasses.dataclass(frozen=True)
class Branches(abc.ABC):
    runner: ChainRunner

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def lengthened(self, factor: int) -> "Branches": ...

    @abc.abstractmethod
    def sweeps(self, thetas_per_trunk: int) -> int:
        """About how many all the branches of one trunk take."""

    @abc.abstractmethod
    def log_weights(self, rng: np.random.Generator, sweeps: int, thetas: np.ndarray) -> np.ndarray:
        """Up to `WALKERS` rows at thetas (rows, count, size), each from a trunk of `sweeps`."""


@dataclasses.dataclass(frozen=True)
class Pooled(Branches):
    """A chain wanders among anchors, and its states are reweighted to each theta."""

    anchors: np.ndarray
    offsets: np.ndarray  # roughly log Z at each anchor. Any values are unbiased
    spacing: int  # sweeps between the states that are kept
    length: int  # in states
    name = "pooled"

    def lengthened(self, factor: int) -> "Pooled":
        return dataclasses.replace(self, spacing=factor * self.spacing)

    def sweeps(self, thetas_per_trunk: int) -> int:
        return self.spacing * self.length

    def log_weights(self, rng: np.random.Generator, sweeps: int, thetas: np.ndarray) -> np.ndarray:
        first = rng.integers(len(self.anchors), size=len(thetas))
        log_trunks, walkers = self.runner.trunks(rng, self.anchors[first], sweeps)
        _, pools = self.wander(rng, walkers, len(thetas))
        terms = (self.log_terms(thetas[row], take(pools, row)) for row in range(len(thetas)))
        rows = [host_log_mean_exp(values, axis=1) for values in terms]
        return (log_trunks - self.offsets[first])[:, None] + rows

    def wander(
        self, rng: np.random.Generator, walkers: PyTree, count: int
    ) -> tuple[PyTree, PyTree]:
        """The walkers at the end, and their summaries (count, length, ...)."""
        start = self.runner.parameters(self.anchors[:1])
        parts = []
        for done in range(0, self.length, LEGS):
            stops = np.broadcast_to(start, (count, min(LEGS, self.length - done) + 1, start.size))
            anchors = (self.anchors, self.offsets)
            journey = self.runner.travel(rng, walkers, stops, self.spacing, anchors)
            walkers = journey.walkers
            parts.append(journey.summaries)
        return walkers, jax.tree.map(lambda *values: np.concatenate(values, axis=1), *parts)

    def log_terms(self, thetas: np.ndarray, pool: PyTree) -> np.ndarray:
        """(thetas, states). Their mean is Z(theta) over the mean of Z(anchor) exp(-offset)."""
        ratios = self.runner.log_ratios(np.vstack([self.anchors, thetas]), self.anchors[0], pool)
        at_anchors, at_thetas = np.split(ratios, [len(self.anchors)])
        return at_thetas - host_log_mean_exp(at_anchors - self.offsets[:, None], axis=0)


@dataclasses.dataclass(frozen=True)
class Bridged(Branches):
    """A short AIS run goes from the trunk's end to each theta."""

    spread: Proposal  # trunks end at its mean
    length: int  # in sweeps, to a typical theta
    name = "bridged"

    def lengthened(self, factor: int) -> "Bridged":
        return dataclasses.replace(self, length=factor * self.length)

    def sweeps(self, thetas_per_trunk: int) -> int:
        return self.length * thetas_per_trunk

    def log_weights(self, rng: np.random.Generator, sweeps: int, thetas: np.ndarray) -> np.ndarray:
        centres = np.tile(self.spread.mean, (len(thetas), 1))
        log_trunks, walkers = self.runner.trunks(rng, centres, sweeps)
        rows = np.repeat(np.arange(len(thetas)), thetas.shape[1])
        log_bridges = self.cross(rng, walkers, rows, np.concatenate(thetas))
        return log_trunks[:, None] + log_bridges.reshape(len(thetas), -1)

    def cross(
        self, rng: np.random.Generator, walkers: PyTree, rows: np.ndarray, thetas: np.ndarray
    ) -> np.ndarray:
        """The log-weight of a bridge to each theta, from the walker in its row."""
        # Noise grows as the squared distance, so the length does too.
        distances = np.clip(np.mean(self.spread.whiten(thetas) ** 2, axis=1), 0.25, _FARTHEST)
        ends = np.stack(np.broadcast_arrays(self.spread.mean, thetas), axis=1)
        stops = self.runner.parameters(ends)
        order = np.argsort(distances, kind="stable")
        log_weights = np.zeros(len(thetas))
        for start in range(0, len(thetas), WALKERS):
            batch = order[start : start + WALKERS]
            sweeps = np.ceil(self.length * distances[batch, None])
            journey = self.runner.travel(rng, take(walkers, rows[batch]), stops[batch], sweeps)
            log_weights[batch] = journey.log_weights[:, 0]
        return log_weights
