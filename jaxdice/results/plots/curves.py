"""What the figure of a study shows. It does not need matplotlib, which is slow to import."""

from collections.abc import Sequence
from typing import Any, NamedTuple

Rows = Sequence[dict[str, Any]]


class Curves(NamedTuple):
    rows: Rows  # one for each estimator and level
    level: str
    title: str = ""


def run_label(row: dict[str, Any], swept: Sequence[str]) -> str:
    return ", ".join(
        str(row[key]) if isinstance(row[key], str) else f"{key}={row[key]}" for key in swept
    )
