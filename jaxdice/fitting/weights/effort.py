"""Choose sweeps, batch size and stopping law from the noise in a pilot.

Doucet et al. (2015) balance the cost of an estimate against the variance of its logarithm, and find
an optimum near 1. The roulette adds noise and negative signs of its own, both of which grow with
that variance, so the optimum here is lower.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxdice.annealing.schedule import Schedule, schedule
from jaxdice.core.errors import RefusalError
from jaxdice.core.stopping import Stopping, power_law
from jaxdice.models.model import Model

TARGET_NOISE = 0.2  # variance of the logarithm of one batch-averaged weight
MIN_BATCH = 4  # every base gets a sample in every batch
_LARGEST = 2**15


@dataclasses.dataclass(frozen=True)
class Effort:
    model: Model
    sweeps: int = 0
    batch_size: int = MIN_BATCH
    power: float = 1.0
    noise: float = np.inf

    @property
    def schedule(self) -> Schedule:
        return schedule(self.sweeps, power=self.power)

    @property
    def cost(self) -> int:
        """Sweeps in one weight, counting the draw from the base as one."""
        return (self.sweeps + 1) * self.batch_size

    @property
    def inefficiency(self) -> float:
        return self.noise * self.cost

    def with_more_sweeps(self, factor: int) -> "Effort":
        return dataclasses.replace(self, sweeps=max(self.sweeps, 1) * factor)

    def with_larger_batch(self, factor: int) -> "Effort":
        return dataclasses.replace(self, batch_size=self.batch_size * factor)


def stopping_for(noise: float) -> Stopping:
    """Corrections have variance about noise**2 / first and cost about first: balance the two."""
    return power_law(2.5, first=float(np.clip(2 * np.sqrt(noise), 0.02, 0.7)))


def search_effort(
    model: Model, measure: Callable[[Effort], float], *, refine: bool, first_sweeps: int = 4
) -> Effort:
    """Raise whichever of sweeps and batch size lowers the noise more, until it meets the target.

    `measure` is infinite where a whole batch was zero. `refine` also tries other schedules.
    """

    def measured(effort: Effort) -> Effort:
        return dataclasses.replace(effort, noise=measure(effort))

    best = measured(Effort(model))
    # No sweep revives a zero weight. Once a pilot sees none, a batch four times as large has a
    # chance below 1e-9 of being zero.
    while best.noise == np.inf and best.batch_size < _LARGEST:
        best = measured(best.with_larger_batch(4))
    if best.batch_size > MIN_BATCH:
        best = measured(best.with_larger_batch(4))
    least = best.batch_size
    if best.noise < TARGET_NOISE / 20:
        return best
    if least == MIN_BATCH:
        best = measured(best.with_more_sweeps(first_sweeps))
    while best.noise > 1.3 * TARGET_NOISE:
        best = _raised(best, measured)
    best = _with_sweeps_traded(best, measured)
    if best.noise < TARGET_NOISE and best.batch_size > least:
        size = max(int(np.ceil(best.batch_size * best.noise / TARGET_NOISE)), least)
        best = dataclasses.replace(best, batch_size=size, noise=best.noise * best.batch_size / size)
    if refine and best.sweeps:
        shapes = [measured(dataclasses.replace(best, power=power)) for power in (0.6, 1.6)]
        best = min([best, *shapes], key=lambda e: e.noise * (1 if e is best else 1.2))
    return best


def _raised(old: Effort, measured: Callable[[Effort], Effort]) -> Effort:
    if max(old.sweeps, old.batch_size) >= _LARGEST:
        raise RefusalError(
            f"The weights stay too noisy: their logarithm has variance {old.noise:.3g} with "
            f"{old.sweeps} sweeps and a batch of {old.batch_size}. Use a base closer to the "
            "model, a kernel that mixes faster, or a prior that avoids degenerate parameters."
        )
    factor = 4 if old.noise > 5 * TARGET_NOISE else 2
    options = [measured(old.with_more_sweeps(factor))]
    if options[0].inefficiency > 1.25 * old.inefficiency:
        others = [dataclasses.replace(options[0], model=m) for m in old.model.alternatives()]
        options += map(measured, [old.with_larger_batch(factor), *others])
    # Sweeps also thin the tail of the weights, which a pilot hardly sees, so they win ties.
    return min(options, key=lambda e: e.inefficiency * (1.2 if e.sweeps == old.sweeps else 1))


def _with_sweeps_traded(best: Effort, measured: Callable[[Effort], Effort]) -> Effort:
    """Where the batch had to grow, sweeps may have been the wrong lever all along."""
    while MIN_BATCH < best.batch_size < _LARGEST and best.sweeps > 0:
        fewer = best.sweeps // 4
        larger = best.cost // (fewer + 1)
        traded = measured(dataclasses.replace(best, sweeps=fewer, batch_size=larger))
        if 1.2 * traded.noise > best.noise:
            break
        best = traded
    return best
