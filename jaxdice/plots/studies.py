"""Figures of a variance study and of a sweep, drawn from their tidy tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxdice.plots.canvas import ALERT, colour, label, panels

Rows = Sequence[dict[str, Any]]
_MOST_PARAMETERS = 6


def study_panels(rows: Rows, level: str) -> Figure:
    figure, grid = panels(1, 3, 4.0, 3.4)
    _curves(grid[0, 0], rows, level, "relative_rmse", "RMSE / (1/Z)", "log")
    _curves(grid[0, 1], rows, level, "variance_times_cost", "relative variance × samples", "log")
    _curves(grid[0, 2], rows, level, "positive_fraction", "fraction positive")
    return _with_legend(figure, grid[0, 2], rows)


def error_panels(rows: Rows, level: str) -> Figure:
    """The three panels of the paper's Figure 1."""
    names = [row["estimator"] for row in rows]
    reference = "rbbce" if "rbbce" in names else names[0]
    baseline = {row[level]: row["relative_rmse"] for row in rows if row["estimator"] == reference}
    figure, grid = panels(1, 3, 3.8, 3.2)
    _curves(grid[0, 0], rows, level, "relative_rmse", "RMSE / (1/Z)", "log")
    title = f"RMSE relative to {label(reference)}"
    _curves(grid[0, 1], rows, level, "relative_rmse", title, "log", baseline)
    _curves(grid[0, 2], rows, level, "positive_fraction", "fraction positive")
    return _with_legend(figure, grid[0, 2], rows)


def efficiency_panels(rows: Rows, level: str) -> Figure:
    figure, grid = panels(1, 2, 4.8, 3.6)
    _curves(grid[0, 0], rows, level, "variance_times_cost", "relative variance × samples", "log")
    _curves(grid[0, 1], rows, level, "positive_fraction", "fraction positive")
    return _with_legend(figure, grid[0, 1], rows)


def run_label(row: dict[str, Any], swept: Sequence[str]) -> str:
    return ", ".join(
        str(row[key]) if isinstance(row[key], str) else f"{key}={row[key]}" for key in swept
    )


def sweep_panels(rows: Rows, swept: Sequence[str], level: str | None) -> Figure:
    if level is not None:
        done = [row for row in rows if "estimator" in row]
        named = [
            row | {"estimator": f"{row['estimator']}, {run_label(row, swept)}"} for row in done
        ]
        return efficiency_panels(named, level)
    runs = {row["run"]: label(run_label(row, swept)) for row in rows}
    place = {run: number for number, run in enumerate(runs)}
    names = list(dict.fromkeys(row["parameter"] for row in rows if "parameter" in row))
    names = names[:_MOST_PARAMETERS]
    figure, grid = panels(1, len(names) + 1, 3.6, min(1.4 + 0.3 * len(runs), 30))
    for axes, name in zip(grid.flat, names, strict=False):
        own = [row for row in rows if row.get("parameter") == name and row["mcse"] is not None]
        for row in own:
            shade = colour(0) if row["trustworthy"] else ALERT
            axes.errorbar(
                row["mean"], place[row["run"]], xerr=2 * row["mcse"], fmt="o", color=shade
            )
        exact = [(row["exact_mean"], place[row["run"]]) for row in own if "exact_mean" in row]
        if exact:
            axes.plot(*np.transpose(exact), "|", color="black", ms=18, label="exact")
        axes.set_xlabel(f"{label(name)}: mean ± 2 MCSE")
    rates = [min(row.get("ess_per_second", 0) for row in rows if row["run"] == run) for run in runs]
    grid[0, -1].barh(list(place.values()), rates, color=colour(0))
    grid[0, -1].set_xlabel("effective draws a second")
    for axes in grid.flat:
        axes.set_yticks(
            list(place.values()), list(runs.values()) if axes is grid[0, 0] else [""] * len(runs)
        )
        axes.set_ylim(len(runs) - 0.5, -0.5)
    figure.suptitle("black: exact, where known; orange: not trustworthy", size=9)
    return figure


def _curves(
    axes: Any,
    rows: Rows,
    level: str,
    column: str,
    title: str,
    scale: str = "linear",
    divisors: dict[float, float] | None = None,
) -> None:
    """A curve for each estimator, in a band of its intervals."""
    for index, name in enumerate(dict.fromkeys(row["estimator"] for row in rows)):
        own = [row for row in rows if row["estimator"] == name and row[column] is not None]
        places = np.array([row[level] for row in own])
        keys = [column + end for end in ("", "_low", "_high")]
        values = np.array([[row.get(key) for row in own] for key in keys], float)
        values /= [divisors[place] or np.nan for place in places] if divisors else 1
        shade = colour(index)
        style = "--" if name == "biased" else "o-"
        axes.plot(places, values[0], style, ms=3, color=shade, label=label(name))
        axes.fill_between(places, values[1], values[2], color=shade, alpha=0.2, linewidth=0)
        if column != "positive_fraction":
            marked = np.array([bool(row.get("few_trials_dominate")) for row in own], bool)
            axes.plot(places[marked], values[0, marked], "o", ms=6, mec=shade, mfc="white")
        if np.any(values[0] > 0):
            axes.set_yscale(scale)
    axes.set(xlabel=level, ylabel=title)


def _with_legend(figure: Figure, axes: Any, rows: Rows) -> Figure:
    axes.legend(frameon=False, fontsize=8)
    if any("relative_rmse_low" in row for row in rows):
        figure.suptitle("bands: 95% intervals; open circles: a few trials dominate", size=9)
    return figure
