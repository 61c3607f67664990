"""How trials are grouped, and how their folds advance, on each kind of device.

A CPU runs small groups, whose weights stay in its cache. An accelerator pays for each step of a
loop, so it sorts the trials into tiers by length, and reads each in blocks of about that width.
"""

from typing import NamedTuple

import numpy as np

from jaxdice.unbiased.stopping import LONGEST

BUFFER_SIZE = 2**17  # weights, on a CPU
_GROUP_SIZE = 4096  # trials, so that each has room for 32 weights in that buffer
# Folds that advance in step on a CPU. Trials come sorted by length, so few wait on a neighbour.
FOLDS_IN_STEP = 64

# The longest trial, the block, and room for records. 2**30 independent weights set 21 records on
# average. In each tier, they set more than it has room for with probability below 1e-14.
_BLOCKS = ((2, 2, 2), (8, 8, 8), (64, 64, 32), (2**10, 2**10, 40), (2**14, 2**12, 48))
_LAST_BLOCK = (LONGEST, 2**16, 64)
_MOST_BYTES = 2**32  # for a group's folds; more would only leave the last group emptier
_FREE_BYTES = 2**28  # that an accelerator moves in the time of a few round trips
_BYTES_OF_PLAIN_FOLD = 2**12  # allowed for an estimator that has no form for blocks


class Tier(NamedTuple):
    """The trials that are too long for the tier before, and have at most `longest` weights."""

    longest: int
    group_size: int
    buffer_size: int
    block: int  # weights that a fold takes at a step; 0 for one, as a scalar
    max_records: int


def cpu_tiers(num_trials: int) -> list[Tier]:
    size = -(-num_trials // -(-num_trials // _GROUP_SIZE))
    size += -size % FOLDS_IN_STEP if size > FOLDS_IN_STEP else 0
    return [Tier(LONGEST, size, BUFFER_SIZE, 0, _LAST_BLOCK[2])]


def accelerator_tiers(num_trials: int, memory: float, has_blocks: bool) -> list[Tier]:
    """From the shortest trials to the longest. `memory` is in bytes."""
    memory = int(min(memory / 4, _MOST_BYTES))
    buffer_size = max(memory // 64, 1)
    if not has_blocks:
        size = int(np.clip(memory // _BYTES_OF_PLAIN_FOLD, 1, num_trials))
        return [Tier(LONGEST, size, buffer_size, 0, _LAST_BLOCK[2])]
    blocks = [_LAST_BLOCK]
    for shorter in reversed(_BLOCKS):  # each tier compiles the source again, so it has to pay
        if num_trials * _bytes_of_fold(*blocks[0][1:]) > _FREE_BYTES:
            blocks.insert(0, shorter)
    tiers: list[Tier] = []
    for longest, block, records in blocks:
        # Even under the paper's law, fewer than 1 / k of the trials have over k weights.
        expected = num_trials // (tiers[-1].longest if tiers else 1)
        size = max(min(memory // _bytes_of_fold(block, records), expected), 1)
        tiers.append(Tier(longest, size, min(size * longest, buffer_size), block, records))
    return tiers


def _bytes_of_fold(block: int, records: int) -> int:
    return 16 * records * max(block, 8 * records)
