"""Dyad-independent terms that count the ties between pairs of levels."""

import collections
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.networks.data.attributes import Attribute, Reference
from jaxdice.networks.data.factors import agreed, factor, pick, picked
from jaxdice.networks.terms.covariates import Covariates, of_traits, selection_of
from jaxdice.networks.terms.declaration import Use, term
from jaxdice.networks.terms.options import UNSET, Sides

_MOST_CELLS = 10_000  # pairs of levels. All get a name before `levels2` chooses among them


@term("nodemix")
def nodemix(
    use: Use,
    attr: Any,
    base: Any = None,
    b1levels: Any = None,
    b2levels: Any = None,
    levels: Any = None,
    levels2: Any = UNSET,
) -> Covariates:
    network = use.network
    selections = (levels, levels) if network.second_mode is None else (b1levels, b2levels)
    name = factor(network, attr, use._replace(mode=1).members).name
    cells = selection_of(UNSET if base is None else base, levels2)
    yield from _mixing(use, f"mix.{name}", Sides(attr, attr), selections, cells)


@term("mm")
def mm(use: Use, attrs: Any, levels: Any = None, levels2: Any = -1) -> Covariates:
    sides = attrs if isinstance(attrs, Sides) else Sides(attrs, attrs)
    selections = levels if isinstance(levels, Sides) else (levels, levels)
    yield from _mixing(use, "mm", sides, selections, levels2)


def _mixing(use: Use, stem: str, sides: Sides, selections: Any, cells: Any) -> Covariates:
    network = use.network
    anyone = Attribute("", [0] * network.num_nodes)
    factors = [
        factor(network, anyone if attr is None else attr, use._replace(mode=mode).members)
        for mode, attr in enumerate(sides, 1)
    ]
    selections = [x if trait.name else None for trait, x in zip(factors, selections, strict=True)]
    rows, columns = (trait.chosen(x) for trait, x in zip(factors, selections, strict=True))
    if len(rows) * len(columns) > _MOST_CELLS:
        raise InputError("There are too many pairs of levels. Choose some with levels=.")
    is_symmetric = not network.directed and network.second_mode is None
    is_symmetric = is_symmetric and sides.left == sides.right and rows == columns

    def label(*levels: str) -> str:
        if stem != "mm":
            return ".".join(levels)
        pairs = zip(factors, levels, strict=True)
        return ",".join(f"{trait.name}={level}" if trait.name else "." for trait, level in pairs)

    def pairs(rows: list[str], columns: list[str]) -> dict[str, tuple[str, str]]:
        return {
            label(row, column): (row, column)
            for place, column in enumerate(columns)
            for row in (rows[: place + 1] if is_symmetric else rows)
        }

    every: Any = pairs(rows, columns)
    by_network = [
        pairs(first.picked(selections[0]), second.picked(selections[1]))
        for first, second in zip(*(trait.parts() for trait in factors), strict=True)
    ]
    pooled = pick(list(every), cells, "pairs")
    chosen = agreed(pooled, (picked(list(x), cells) for x in by_network), "pairs of levels")
    yield Reference(stem, tuple(cell for cell in every if cell not in chosen))
    every = collections.ChainMap(every, *by_network)

    def of_cell(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        forward = tail[..., 0] & head[..., 1]
        backward = tail[..., 1] & head[..., 0] & (not network.directed)
        return forward | backward if is_symmetric else 1.0 * forward + backward

    for cell in chosen:
        has_it = [trait.has(level) for trait, level in zip(factors, every[cell], strict=True)]
        name = f"mm[{cell}]" if stem == "mm" else f"{stem}.{cell}"
        yield of_traits(name, np.column_stack(has_it), of_cell)
