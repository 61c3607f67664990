"""The lengths of trunks and branches that reach an effective sample size with the least work.

Noise is the variance of a log-weight, and falls as 1 / length. What it costs in the roulette is
fitted to averaged RBBCE on lognormal weights, under the trials' law, for noise up to 0.3.
"""

from typing import NamedTuple

import numpy as np

from jaxdice.draws.verdict import MIN_TRIALS, WANTED_EFFECTIVE_TRIALS

MOST_NOISE = 0.3
_POOLED_THETAS = 1024
_EFFECTIVE_SHARE = 0.5  # of the thetas, under a Student-t proposal
_OPTIMISM = 1.3  # of a pilot that measures the states that it was fitted to


class Lengths(NamedTuple):
    trunk: int
    branch: int
    thetas: int  # in a trial
    noise: float


class Noisy(NamedTuple):
    work: float  # sweeps times noise
    shortest: float

    def lengths(self) -> np.ndarray:
        return max(self.shortest, self.work / MOST_NOISE) * np.geomspace(1, 256, 57)


def pooled_lengths(trunk: Noisy, pool: Noisy, draws_per_sweep: float, ess: float) -> Lengths:
    trunks, pools = np.meshgrid(trunk.lengths(), pool.lengths())
    noise = trunk.work / trunks + pool.work / pools
    draws = draws_per_sweep * pools / _OPTIMISM
    thetas = np.clip(2 ** np.ceil(np.log2(8 * draws)), _POOLED_THETAS / 8, _POOLED_THETAS)
    # An error that changes with theta grows faster in the roulette than a common one does.
    error = 0.65 * np.exp(5.2 * noise) / draws
    error += _second_moment(noise) / (_EFFECTIVE_SHARE * thetas)
    return _cheapest((trunks, pools, thetas, noise), ess * error, trunks + pools)


def bridged_lengths(trunk: Noisy, bridge: Noisy, ess: float) -> Lengths:
    counts = np.ceil(np.geomspace(16, 1024, 25))
    trunks, bridges, thetas = np.meshgrid(trunk.lengths(), bridge.lengths(), counts)
    noise = trunk.work / trunks + bridge.work / bridges
    trials = ess * _OPTIMISM * _second_moment(noise) / (_EFFECTIVE_SHARE * thetas)
    return _cheapest((trunks, bridges, thetas, noise), trials, trunks + thetas * bridges)


def _second_moment(noise: np.ndarray) -> np.ndarray:
    return np.exp(noise + 2.3 * noise**2)


def _cheapest(grid: tuple, trials: np.ndarray, sweeps: np.ndarray) -> Lengths:
    fewest = np.maximum(MIN_TRIALS, WANTED_EFFECTIVE_TRIALS * _second_moment(grid[-1]))
    work = np.where(grid[-1] <= MOST_NOISE, np.maximum(trials, fewest) * sweeps, np.inf)
    trunk, branch, thetas, noise = (values.flat[work.argmin()] for values in grid)
    return Lengths(int(np.ceil(trunk)), int(np.ceil(branch)), int(thetas), float(noise))
