"""Weights from fresh pools, and the pilot that sizes them."""

import dataclasses
import functools

import jax
import numpy as np

from jaxdice.annealing.schedule import schedule
from jaxdice.core.sharding import map_rows, row_seeds
from jaxdice.fitting.smooth.surface import NotSmoothError
from jaxdice.fitting.trials import MIN_TRIALS, WEIGHTS_PER_TRIAL
from jaxdice.models.pools import Pooling, pooled_log_weights
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Stage

_PILOT = Stage("pilot of the pools", 1)
_COMMON_NOISE = 0.08  # variances of a log-weight: at the centre...
_OWN_NOISE = 0.4  # ...and of its change from there to a typical theta
_MOST_DOUBLINGS = 18
_FREEDOM = 24  # in a variance


@dataclasses.dataclass(frozen=True)
class PoolWeights:
    pooling: Pooling
    noise: float = np.inf
    seconds: float = 0.0  # for one weight, on all devices together

    def __call__(
        self, rng: np.random.Generator, thetas: np.ndarray, wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """One log-weight for each of the thetas (rows, count, size). Rows are independent."""
        return self.by_block(rng, thetas).sum(axis=1)

    def by_block(self, rng: np.random.Generator, thetas: np.ndarray) -> np.ndarray:
        rows, size = (row_seeds(rng, len(thetas)), thetas), jax.device_count()
        batches = np.resize(np.arange(len(thetas)), (-(-len(thetas) // size), size))
        parts = [
            map_rows(pooled_log_weights, self.pooling, (rows[0][own], rows[1][own]))
            for own in batches
        ]
        return np.concatenate(parts, dtype=float)[: len(thetas)]

    def longer(self) -> "PoolWeights":
        """With four times the annealing. Where there is none, sweeps would only disturb the even
        spread of the states, so it gets four times the runs."""
        return self.grown(sweeps=4) if self.pooling.schedule.sweeps else self.grown(round_bits=2)

    def grown(self, *, sweeps: int = 1, round_bits: int = 0, pass_bits: int = 0) -> "PoolWeights":
        """With `sweeps` times the work in each run, and so many more doublings."""
        old = self.pooling
        pooling = dataclasses.replace(
            old,
            schedule=schedule((int(old.schedule.sweeps) + 1) * sweeps - 1),
            round_bits=np.int32(old.round_bits + round_bits),
            pass_bits=np.int32(old.pass_bits + pass_bits),
        )
        return dataclasses.replace(self, pooling=pooling)


def size_pools(pooling: Pooling, thetas: np.ndarray, ess: float, budget: Budget) -> PoolWeights:
    """From a trial's worth of posterior draws, of which the last is the centre.

    More states lower all the noise, but every theta pays for them. Rounds and sweeps lower only
    the common noise, and are paid for once.
    """
    journal = budget.journal
    journal.progress("pilot")
    # A trial's error in a mean has a variance of about its own noise over the size of theta.
    own_target = min(_OWN_NOISE, 24 * thetas.shape[1] / ess)

    def measure(weights: PoolWeights) -> tuple[float, float, PoolWeights]:
        record = journal.step(_PILOT, functools.partial(_noises, weights, thetas))
        common, own = float(record["common"]), float(record["own"])
        # The first step's time is mostly compilation.
        seconds = journal.last_duration / float(record["repeats"]) * (journal.count(_PILOT) > 1)
        budget.require(0.5 * seconds * MIN_TRIALS * WEIGHTS_PER_TRIAL, "enough trials")
        return common, own, dataclasses.replace(weights, noise=common + own, seconds=seconds)

    common, own, weights = measure(PoolWeights(pooling))
    has_sweeps_to_try = True
    while not (common < _COMMON_NOISE and own < own_target):
        doublings = int(weights.pooling.pass_bits + weights.pooling.round_bits)
        if doublings > _MOST_DOUBLINGS:
            raise NotSmoothError("its pools stay noisy however large they are")
        if own > own_target and (np.isfinite(common) or doublings > 8):
            common, own, weights = measure(weights.grown(pass_bits=_doublings(own / own_target)))
            continue
        options = [measure(weights.grown(round_bits=2))]
        if has_sweeps_to_try and not options[0][0] < _COMMON_NOISE:
            options.append(measure(weights.grown(sweeps=4)))
            has_sweeps_to_try = options[1][0] < options[0][0]
        common, own, weights = min(options, key=lambda option: option[0])
    return weights


def _doublings(ratio: float) -> int:
    return int(np.clip(np.ceil(np.log2(ratio)), 1, 3))


def _noises(weights: PoolWeights, thetas: np.ndarray, rng: np.random.Generator) -> dict:
    """Blocks are independent, so a few repeats of many blocks give a variance."""
    found = weights.by_block(rng, np.stack([thetas] * 4))
    more = min(-(-_FREEDOM // found.shape[1]) - 3, _FREEDOM) // 2 * 2
    if more > 0:
        found = np.concatenate([found, weights.by_block(rng, np.stack([thetas] * more))])
    if not np.isfinite(found[..., -1]).all():
        return {"common": np.inf, "own": np.inf, "repeats": len(found)}
    own = (found - found[..., -1:]).var(axis=0, ddof=1).sum(axis=0)
    # A few of the thetas may lie where the posterior turns out to have no mass.
    own = np.fmin(own, np.nanquantile(own, 0.95)).mean()
    return {"common": found[..., -1].var(axis=0, ddof=1).sum(), "own": own, "repeats": len(found)}
