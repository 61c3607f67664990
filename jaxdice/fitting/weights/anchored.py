"""Anchored weights: a trunk climbs to an anchor once, and branches carry it to many thetas."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.annealing.schedule import Schedule, schedule
from jaxdice.fitting.problem import Problem
from jaxdice.fitting.weights.branches import Branches
from jaxdice.fitting.weights.lengths import Lengths
from jaxdice.fitting.weights.weights import LONGER, Weights
from jaxdice.runs.stages import ANCHORED_TRIALS


@dataclasses.dataclass(frozen=True)
class AnchoredWeights(Weights):
    problem: Problem
    branches: Branches
    lengths: Lengths
    autocorrelation_time: float  # in sweeps
    pace: float  # seconds for each sweep, on all devices together
    stage = ANCHORED_TRIALS

    @property
    def schedule(self) -> Schedule:
        return schedule(self.lengths.trunk)

    @property
    def chains(self) -> tuple[ChainRunner, float]:
        return self.branches.runner, self.autocorrelation_time

    @property
    def thetas_per_trial(self) -> int:
        return self.lengths.thetas

    @property
    def seconds(self) -> float:
        return self.pace * (self.lengths.trunk + self.branches.sweeps(self.thetas_per_trial))

    def draw(self, rng: np.random.Generator, thetas: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        trials = np.repeat(np.arange(len(thetas)), repeats)
        parts = [
            self.branches.log_weights(rng, self.lengths.trunk, thetas[trials[first:][:WALKERS]])
            for first in range(0, len(trials), WALKERS)
        ]
        return np.vstack([np.zeros((0, thetas.shape[1])), *parts])

    def lengthened(self) -> Self:
        lengths = self.lengths._replace(trunk=LONGER * self.lengths.trunk)
        return dataclasses.replace(self, lengths=lengths, branches=self.branches.lengthened(2))

    def details(self) -> dict[str, Any]:
        return {
            "route": f"anchored weights, {self.branches.name}",
            "kernel": self.branches.runner.kernel,
            "sweeps": self.lengths.trunk,
            "branch_sweeps": self.branches.sweeps(self.thetas_per_trial),
            "thetas_per_trial": self.thetas_per_trial,
            "autocorrelation_sweeps": self.autocorrelation_time,
            "pilot_noise": self.lengths.noise,
        }
