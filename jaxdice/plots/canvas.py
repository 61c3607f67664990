"""Figures that need no display and touch no global state."""

import io
import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jaxdice.core.text import plain
from jaxdice.storage.atomic import write_bytes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777", "#000000")
ALERT = "#D55E00"


class NotebookFigure(Figure):
    """A notebook shows it even if pyplot was never loaded."""

    def _repr_png_(self) -> bytes:
        return _as_png(self)


def panels(rows: int, columns: int, width: float = 3.6, height: float = 2.8) -> tuple[Figure, Any]:
    figure = NotebookFigure(figsize=(max(width * columns, 4), height * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", nbins=5)
    return figure, grid


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(text: object) -> str:
    """A user's text as it is: matplotlib would read a pair of $ as mathematics."""
    shortened = plain(text) if len(plain(text)) <= 48 else plain(text)[:45] + "..."
    return shortened.replace("$", r"\$")


def save(figure: Figure, path: Path) -> None:
    write_bytes(path, _as_png(figure))


def _as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # such as a glyph that the font lacks
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
