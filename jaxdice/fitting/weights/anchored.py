"""Anchored weights that rest on no burn-in: a trunk climbs to the anchor, and bridges carry it on.

A trunk's last state is properly weighted, so trunk times bridge is unbiased for Z at any length.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxdice.core.execution.sharding import in_parts
from jaxdice.core.runs.stages import ANCHORED_TRIALS
from jaxdice.fitting.problem import Problem
from jaxdice.fitting.weights.bridges import SHORTEST_BRIDGE, Bridges
from jaxdice.fitting.weights.trunks import SHORTEST_TRUNK, Trunks
from jaxdice.fitting.weights.weights import Weights
from jaxdice.models.chains.runner import COHORT, ChainRunner
from jaxdice.results.draws.verdict import MIN_TRIALS, WANTED_EFFECTIVE_TRIALS
from jaxdice.unbiased.annealing.schedule import Schedule
from jaxdice.unbiased.roulette.host import MOST_NOISE, second_moment

_EFFECTIVE_SHARE = 0.4  # of the thetas, under a Student-t proposal


@dataclasses.dataclass(frozen=True)
class AnchoredWeights(Weights):
    trunks: Trunks
    bridges: Bridges
    count: int  # of thetas in a trial
    stage = ANCHORED_TRIALS

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        return self.trunks.problem

    @property
    def schedule(self) -> Schedule:
        return self.trunks.schedule

    @property
    def chains(self) -> tuple[ChainRunner, float]:
        return self.trunks.chains

    @property
    def thetas_per_trial(self) -> int:
        return self.count

    @property
    def seconds(self) -> float:
        return self.trunks.pace * (self.trunks.sweeps + self.count * self.bridges.length)

    @property
    def noise(self) -> float:
        return self.trunks.work / self.trunks.sweeps + self.bridges.work / self.bridges.length

    def draw(self, rng: np.random.Generator, thetas: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        def of_trials(trials: np.ndarray) -> np.ndarray:
            anchors = np.tile(self.bridges.anchor, (len(trials), 1))
            log_trunks, walkers = self.chains[0].trunks(rng, anchors, self.trunks.sweeps)
            rows = np.repeat(np.arange(len(trials)), thetas.shape[1])
            ends = np.concatenate(thetas[trials])
            log_bridges = self.bridges.from_walkers(rng, walkers, rows, ends)
            return log_trunks[:, None] + log_bridges.reshape(len(trials), -1)

        trials = np.repeat(np.arange(len(thetas)), repeats)
        return in_parts(of_trials, trials, COHORT) if len(trials) else thetas[:0, :, 0]

    def lengthened(self) -> Self:
        bridges = self.bridges.with_length(2 * self.bridges.length)
        return dataclasses.replace(self, trunks=self.trunks.lengthened(), bridges=bridges)

    def details(self) -> dict[str, Any]:
        return {
            "route": "anchored weights, bridged",
            **self.trunks.details(),
            "branch_sweeps": self.count * self.bridges.length,
            "thetas_per_trial": self.count,
            "pilot_noise": self.noise,
        }


def cheapest(trunks: Trunks, bridges: Bridges, ess: float) -> AnchoredWeights:
    """With the lengths that reach an effective sample size with the least work."""
    ladder = np.geomspace(1, 256, 57)
    of_trunk, of_bridge, count = np.meshgrid(
        max(trunks.source.sweeps(SHORTEST_TRUNK), trunks.work / MOST_NOISE) * ladder,
        max(trunks.source.sweeps(SHORTEST_BRIDGE), bridges.work / MOST_NOISE) * ladder,
        np.ceil(np.geomspace(16, 1024, 25)),
    )
    noise = trunks.work / of_trunk + bridges.work / of_bridge
    # A trunk's last state tilts all of its bridges alike, until they forget it.
    shared = ((trunks.source.autocorrelation_time + 1) / (2 * of_bridge)) ** 2
    variance = shared + 1 / (_EFFECTIVE_SHARE * count)  # of a trial's mean, in posterior variances
    trials = second_moment(noise) * np.maximum(ess * variance, WANTED_EFFECTIVE_TRIALS)
    work = np.maximum(trials, MIN_TRIALS) * (of_trunk + count * of_bridge)
    best = np.where(noise <= MOST_NOISE, work, np.inf).argmin()
    trunks = dataclasses.replace(trunks, sweeps=int(np.ceil(of_trunk.flat[best])))
    return AnchoredWeights(trunks, bridges.with_length(of_bridge.flat[best]), int(count.flat[best]))
