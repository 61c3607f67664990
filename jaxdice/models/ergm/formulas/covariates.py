"""Dyad-independent terms. Each gives a dyad a value, and its statistic sums that over the ties.

Arguments have statnet's names, order and defaults.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.models.ergm.formulas import options
from jaxdice.models.ergm.formulas.options import UNSET, mode_members
from jaxdice.models.ergm.networks.attributes import (
    Caution,
    Reference,
    factor,
    numbers,
    pick,
    within,
)
from jaxdice.models.ergm.networks.network import ROUNDING, Network


class Covariate(NamedTuple):
    name: str
    of_dyads: Callable[[np.ndarray, np.ndarray], Any]  # from tails and heads, which broadcast
    traits: np.ndarray | None  # nodes with equal rows here are alike; `None` if all are


Covariates = Iterator[Covariate | Caution | Reference]
Combine = Callable[[Any, Any], Any]

_SIDES: dict[str, Combine] = {
    "total": np.add,
    "in": lambda _, head: head,
    "out": lambda tail, _: tail,
}
_SIGN_ACTIONS: dict[str, Callable[[Any], Any]] = {
    "identity": np.positive,
    "abs": np.abs,
    "posonly": lambda gap: np.maximum(gap, 0),
    "negonly": lambda gap: np.minimum(gap, 0),
}
_DIRECTIONS = {"t-h": 1, "tail-head": 1, "b1-b2": 1, "h-t": -1, "head-tail": -1, "b2-b1": -1}


def of_traits(name: str, traits: np.ndarray, combine: Combine) -> Covariate:
    return Covariate(name, lambda tails, heads: combine(traits[tails], traits[heads]), traits)


def interaction(first: Covariate, second: Covariate) -> Covariate:
    traits = [own.traits for own in (first, second) if own.traits is not None]
    return Covariate(
        f"{first.name}:{second.name}",
        lambda *ends: np.multiply(first.of_dyads(*ends), second.of_dyads(*ends), dtype=float),
        np.column_stack(traits) if traits else None,
    )


def edges(network: Network) -> Covariates:
    yield Covariate("edges", lambda tails, heads: 1.0, None)


def node_sum(term: str, side: str, mode: int | None = None) -> Callable[..., Covariates]:
    def build(network: Network, attr: Any) -> Covariates:
        members = mode_members(network, mode)
        name, values = numbers(network, within(network, members, attr))
        yield of_traits(
            f"{term}.{name}", values * (1 if members is None else members), _SIDES[side]
        )

    return build


def node_factor(term: str, side: str, mode: int | None = None) -> Callable[..., Covariates]:
    def build(network: Network, attr: Any, base: Any = UNSET, levels: Any = UNSET) -> Covariates:
        members = mode_members(network, mode)
        own = factor(network, attr, members)
        selection = _selection(base, levels)
        chosen = own.chosen(selection)
        yield from own.cautions(selection)
        yield Reference(f"{term}.{own.name}", tuple(x for x in own.levels if x not in chosen))
        for level in chosen:
            has_it = (own.of_node == level) & (True if members is None else members)
            yield of_traits(f"{term}.{own.name}.{level}", 1.0 * has_it, _SIDES[side])

    return build


def node_effects(term: str, side: str) -> Callable[..., Covariates]:
    def build(network: Network, base: Any = UNSET, nodes: Any = UNSET) -> Covariates:
        selection = _selection(base, nodes)
        places = range(1, network.num_nodes + 1)
        chosen = pick(list(map(str, places)), selection, "node numbers")
        left_out = set(places) - set(map(int, chosen))
        yield Reference(term, tuple(network.labels[place - 1] for place in sorted(left_out)))
        for place in chosen:
            yield of_traits(term + place, 1.0 * (np.array(places) == int(place)), _SIDES[side])

    return build


def sociality(
    network: Network, attr: Any = None, base: Any = UNSET, levels: Any = None, nodes: Any = UNSET
) -> Covariates:
    options.require_unset(attr=attr, levels=levels)
    yield from node_effects("sociality", "total")(network, base, nodes)


def absdiff(network: Network, attr: Any, pow: Any = 1) -> Covariates:
    name, values = numbers(network, attr)
    pow = options.power(pow, 1e-300)
    label = f"absdiff.{name}" if pow == 1 else f"absdiff{pow:g}.{name}"
    yield of_traits(label, values, lambda tail, head: np.abs(tail - head) ** pow)


def diff(
    network: Network, attr: Any, pow: Any = 1, dir: Any = "t-h", sign_action: Any = "identity"
) -> Covariates:
    name, values = numbers(network, attr)
    pow = options.power(pow, 0)
    sign = _DIRECTIONS[options.one_of("dir", dir, _DIRECTIONS)]
    action = _SIGN_ACTIONS[options.one_of("sign.action", sign_action, _SIGN_ACTIONS)]
    second = network.second_mode
    if not network.directed and second is None and sign_action != "abs":
        raise InputError("An undirected tie has no tail or head. Use absdiff, or directed=True.")
    if pow % 1 and sign_action in ("identity", "negonly"):
        raise InputError("A negative difference needs a whole pow. Use sign.action='abs'.")
    # An undirected tie of a two-mode network runs from the first mode.
    turned = np.ones(len(values)) if second is None else np.where(second, -1, 1)

    def of_dyads(tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
        gaps = action(sign * turned[tails] * (values[tails] - values[heads]))
        return gaps**pow if pow else np.sign(gaps)

    parts = [f"diff{pow:g}" if pow != 1 else "diff"]
    parts += [sign_action] * (sign_action != "identity") + [dir] * (sign_action != "abs")
    yield Covariate(".".join([*parts, name]), of_dyads, values)


def nodematch(
    network: Network, attr: Any, diff: Any = False, keep: Any = None, levels: Any = UNSET
) -> Covariates:
    own = factor(network, attr)
    selection = keep if levels is UNSET else levels
    chosen = own.chosen(selection)
    name = f"nodematch.{own.name}"
    yield from own.cautions(selection)
    if options.logical("diff", diff):
        for level in chosen:
            yield of_traits(f"{name}.{level}", own.of_node == level, np.logical_and)
    else:
        place = {level: number for number, level in enumerate(chosen, 1)}
        group = np.array([place.get(level, 0) for level in own.of_node.tolist()])
        yield of_traits(name, group, lambda tail, head: (tail == head) & (tail > 0))


def nodemix(
    network: Network,
    attr: Any,
    base: Any = None,
    b1levels: Any = None,
    b2levels: Any = None,
    levels: Any = None,
    levels2: Any = UNSET,
) -> Covariates:
    is_two_mode = network.second_mode is not None
    modes = [mode_members(network, mode) for mode in (1, 2)]
    factors = [factor(network, attr, members) for members in modes]
    selections = (b1levels, b2levels) if is_two_mode else (levels, levels)
    rows, columns = (own.chosen(x) for own, x in zip(factors, selections, strict=True))
    if len(rows) * len(columns) > 10_000:
        raise InputError("There are too many pairs of levels. Choose some with levels=.")
    is_ordered = network.directed or is_two_mode
    name = f"mix.{factors[0].name}"
    cells = {
        f"{row}.{column}": (row, column)
        for place, column in enumerate(columns)
        for row in (rows if is_ordered else rows[: place + 1])
    }
    chosen = pick(list(cells), _selection(UNSET if base is None else base, levels2), "pairs")
    yield Reference(name, tuple(cell for cell in cells if cell not in chosen))
    if any(own.levels != own.in_r for own in factors):
        yield Caution(
            f"R in an English locale sorts the levels of {shown(factors[0].name)} otherwise, so "
            "statnet's pairs and reference may differ. To match it, name them in levels=."
        )

    def of_cell(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        forward = tail[..., 0] & head[..., 1]
        return forward if network.directed else forward | (tail[..., 1] & head[..., 0])

    for cell in chosen:
        ends = zip(factors, cells[cell], modes, strict=True)
        has_it = [(own.of_node == level) & (True if x is None else x) for own, level, x in ends]
        yield of_traits(f"{name}.{cell}", np.column_stack(has_it), of_cell)


def edgecov(network: Network, x: Any, attrname: Any = None) -> Covariates:
    options.require_unset(attrname=attrname)
    if not isinstance(x, str) or x not in network.tie_covariates:
        raise InputError(
            f"There is no tie covariate {shown(x)}. Supply it with tie_covariates=. "
            f"{suggestion(str(x), network.tie_covariates)}"
        )
    values = np.array(network.tie_covariates[x])
    if values.shape != network.adjacency.shape or values.dtype.kind not in "biuf":
        raise InputError(f"{shown(x)} must be a matrix of numbers, {network.adjacency.shape}.")
    np.fill_diagonal(values, 0)
    if (second := network.second_mode) is not None:
        values[second[:, None] == second] = 0
    if not network.directed and values.dtype.kind == "f":
        is_rounded = np.isclose(values, values.T, rtol=ROUNDING, atol=0)
        values = np.where(is_rounded, (values + values.T) / 2, values)
    for faults, problem in (
        (~np.isfinite(values), "is missing. Fill it in."),
        ((values != values.T) & (not network.directed), "is asymmetric, unlike the network."),
    ):
        if faults.any():
            raise InputError(f"The value of {shown(x)} for {network.name_dyad(faults)} {problem}")
    yield Covariate(
        f"edgecov.{x}", lambda tails, heads: values[tails, heads], np.arange(len(values))
    )


def _selection(base: Any, levels: Any) -> Any:
    """statnet's older `base` holds the positions to leave out, and `levels` overrides it."""
    if levels is not UNSET or base is UNSET:
        return -1 if levels is UNSET else levels
    places = base if isinstance(base, tuple) else (base,)
    if base is None or (type(base) is int and base == 0):
        return None
    # Names and logicals are no positions, so they can only mean the levels to keep.
    return tuple(-place for place in places) if set(map(type, places)) == {int} else base
