"""Progress on stderr: a bar on a terminal, and a line a minute in a log file."""

import sys
import time
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from jaxdice.core.text import duration, plain
from jaxdice.storage.checkpoints import DiskJournal

_LOG_INTERVAL = 60.0


class Display:
    def __init__(self, *, quiet: bool) -> None:
        self.is_first_host = jax.process_index() == 0
        self.quiet = quiet or not self.is_first_host
        self.bar: Any = None
        self.stage, self.began, self.done_before = "", 0.0, 0.0
        self.logged = time.monotonic()

    def say(self, message: str) -> None:
        self.close()
        if self.is_first_host:
            print(plain(message), flush=True)

    def update(self, stage: str, done: float, total: float | None) -> None:
        if self.quiet:
            return
        now = time.monotonic()
        if stage != self.stage:
            self.close()
            self.stage, self.began, self.done_before = stage, now, done
            if sys.stderr.isatty():
                shape = (
                    "{desc}: {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
                    if total
                    else "{desc} ..."
                )
                self.bar = tqdm(
                    desc=stage, total=total, initial=done, bar_format=shape, leave=False
                )
        if self.bar is not None:
            self.bar.update(done - self.bar.n)
        elif now - self.logged >= _LOG_INTERVAL:
            self.logged, line = now, stage
            if total and done > self.done_before:
                left = (now - self.began) * (total - done) / (done - self.done_before)
                line += f": {done / total:.0%}, about {duration(left)} left"
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar, self.stage = None, ""


class ShownJournal(DiskJournal):
    def __init__(self, display: Display, seed: int, folder: Path) -> None:
        super().__init__(seed, folder)
        self.display = display
        if self.num_stored:
            display.say(f"Resuming after {self.num_stored} saved steps.")

    def progress(self, stage: str, done: float, total: float | None = None) -> None:
        if self.count >= self.num_stored:  # replayed steps would skew the time remaining
            self.display.update(stage, done, total)

    def note(self, message: str) -> None:
        self.display.say(f"warning: {message}")
