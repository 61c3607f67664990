"""Timing, with compilation apart."""

import time
from typing import NamedTuple

import jax
import numpy as np

from jaxdice.core.execution.sharding import shard_rows


class Row(NamedTuple):
    what: str
    ours: str
    against: str
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    def as_markdown(self):
        ratio = (
            ""
            if self.ratio is None
            else f"{self.ratio:,.{0 if self.ratio > 99 else 2 if self.ratio < 3 else 1}f}x"
        )
        goal, met = "", ""
        if self.ratio is not None and (self.at_least or self.at_most):
            goal = f"≥ {self.at_least:,}x" if self.at_least else f"≤ {self.at_most}x"
            is_met = self.ratio >= self.at_least if self.at_least else self.ratio <= self.at_most
            met = "yes" if is_met else "**no**"
        return "| " + " | ".join([self.what, self.ours, self.against, ratio, goal, met]) + " |"


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    result: object

    def note(self):
        return f"(compile {self.compile_seconds:.1f} s)"


def timed(function, repeats=5):
    """The median of the repeats. What the first call takes beyond that is compilation."""
    return timed_in_turn([function], repeats)[0]


def timed_in_turn(functions, repeats=5):
    """Like `timed`. The functions take turns, so a slow spell of the machine falls on them all."""
    times, results = np.zeros((len(functions), repeats + 1)), {}
    for turn, index in np.ndindex(repeats + 1, len(functions)):
        start = time.perf_counter()
        results[index] = jax.block_until_ready(functions[index]())
        times[index, turn] = time.perf_counter() - start
    return [
        Timing(seconds, max(times[index, 0] - seconds, 0), results[index])
        for index, seconds in enumerate(np.median(times[:, 1:], axis=1).tolist())
    ]


def on_all_devices(function, rows):
    """A call that gives each device an equal slice of the rows."""

    def of_slice(_, rows):
        return function(rows)

    return lambda: shard_rows(of_slice, tuple(jax.devices()), None, rows)


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)
