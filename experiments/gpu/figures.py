"""What a part measures, and the table that sets the accelerator beside the CPU."""

from pathlib import Path
from typing import NamedTuple

from jaxdice.core.text import table


class Setting(NamedTuple):
    data: Path  # holds reference.json and data/
    is_small: bool

    def size(self, full, small):
        return small if self.is_small else full


class Figure(NamedTuple):
    job: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    gain: float | None = None  # the least ratio of the CPU's value to the accelerator's
    is_check: bool = False  # of an answer, so that to miss it is a failure on any device

    def is_met(self, cpu=None):
        """`None` if there is nothing to hold it to."""
        if self.gain is not None:
            return None if cpu is None else cpu / self.value >= self.gain
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most

    @property
    def goal(self):
        bounds = {"<= {:g}": self.at_most, ">= {:g}": self.at_least, "gain >= {:.3g}": self.gain}
        return "".join(form.format(x) for form, x in bounds.items() if x is not None)


def described(rows):
    """From the rows of the JSON file."""

    def cells(row):
        value, cpu = row["value"], row["cpu_value"]
        return {
            "job": row["job"],
            "value": f"{value:.3g}",
            "CPU": "" if cpu is None else f"{cpu:.3g} on {row['cpu_cores']} cores",
            "gain": f"{cpu / value:.3g}" if cpu and row["gain"] else "",
            "goal": row["goal"],
            "met": {True: "yes", False: "NO", None: ""}[row["is_met"]],
        }

    return table(list(map(cells, rows))) if rows else ""
