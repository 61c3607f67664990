"""A run as a sequence of steps, each a pure function of the seed and the steps before it.

A journal that has stored some steps hands them back instead of computing them. That is all there is
to resuming: the same code runs again, and reaches the same draws. This one stores in memory;
`files.checkpoints` stores on disk.
"""

import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxdice.core.pytrees import PyTree
from jaxdice.core.sharding import from_first_host

Record = dict[str, np.ndarray]


class Journal:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.count = 0  # steps so far
        self.elapsed = 0.0  # seconds, over all attempts, up to the last step
        self.last_duration = 0.0
        self._clock = time.monotonic()
        self._records: list[Record] = []

    def step(self, compute: Callable[[np.random.Generator], dict[str, Any]]) -> Record:
        """`compute` gets this step's own generator, and returns named arrays."""
        if self.is_stored(self.count):
            record = self.recall(self.count)
        else:
            rng = np.random.default_rng([self.seed, self.count])
            record = {name: np.asarray(value) for name, value in compute(rng).items()}
            record["elapsed"] = np.asarray(
                from_first_host(self.elapsed + time.monotonic() - self._clock)
            )
            self.store(self.count, record)
        self.last_duration = float(record["elapsed"]) - self.elapsed
        self.count, self.elapsed = self.count + 1, float(record["elapsed"])
        self._clock = time.monotonic()
        return record

    def gather(self, steps: Iterable[int], *names: str, axis: int = 0) -> list[np.ndarray]:
        """Each named array, joined over these steps."""
        parts = [[record[name] for name in names] for record in map(self.recall, steps)]
        return [np.concatenate(column, axis=axis) for column in zip(*parts, strict=True)]

    def is_stored(self, number: int) -> bool:
        return number < len(self._records)

    def store(self, number: int, record: Record) -> None:
        self._records.append(record)

    def recall(self, number: int) -> Record:
        return self._records[number]

    def progress(self, stage: str, done: float, total: float | None = None) -> None:
        """Called as work advances."""

    def note(self, message: str) -> None:
        """Called with what a user should know before the run ends."""


def as_record(tree: PyTree) -> dict[str, Any]:
    return {f"leaf{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}


def from_record(record: Record, like: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [record[f"leaf{index}"] for index in range(len(leaves))])
