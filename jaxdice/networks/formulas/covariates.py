"""Dyad-independent terms. Each gives a dyad a value, and its statistic sums that over the ties.

Arguments have statnet's names, order and defaults.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.networks.data.attributes import (
    Reference,
    as_in_r,
    columns_of_numbers,
    each_of,
    level_name,
    nodes_by_network,
    numbers,
    within,
)
from jaxdice.networks.data.factors import agreed, factor, pick, picked
from jaxdice.networks.data.network import Network
from jaxdice.networks.formulas import options
from jaxdice.networks.formulas.options import UNSET, mode_members


class Covariate(NamedTuple):
    name: str
    of_dyads: Callable[[np.ndarray, np.ndarray], Any]  # from tails and heads, which broadcast
    traits: np.ndarray | None  # nodes with equal rows here are alike; `None` if all are
    held: np.ndarray | None = None  # by node: what the statistic has when there are no ties
    is_numeric: bool = False  # so that it has a unit and an origin, unlike a count or an indicator
    parts: tuple[Any, ...] = ()  # the covariates of which it is the product, if it is one

    @property
    def factors(self) -> tuple["Covariate", ...]:
        return self.parts or (self,)

    def as_numeric(self) -> "Covariate":
        return self._replace(is_numeric=True)


Covariates = Iterator[Covariate | Reference]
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
    if first.held is not None or second.held is not None:
        raise InputError("Write the interaction inside the operator, as in Form(~a:b).")
    traits = [own.traits for own in (first, second) if own.traits is not None]
    return Covariate(
        f"{first.name}:{second.name}",
        lambda *ends: np.multiply(first.of_dyads(*ends), second.of_dyads(*ends), dtype=float),
        np.column_stack(traits) if traits else None,
        parts=first.factors + second.factors,
    )


def edges(network: Network) -> Covariates:
    yield Covariate("edges", lambda tails, heads: 1.0, None)


def node_sum(term: str, side: str, mode: int | None = None) -> Callable[..., Covariates]:
    def build(network: Network, attr: Any) -> Covariates:
        members = mode_members(network, mode)
        for one in each_of(attr):
            for name, values in columns_of_numbers(network, within(network, members, one)):
                own = values * (1 if members is None else members)
                yield of_traits(f"{term}.{name}", own, _SIDES[side]).as_numeric()

    return build


def node_factor(term: str, side: str, mode: int | None = None) -> Callable[..., Covariates]:
    def build(network: Network, attr: Any, base: Any = UNSET, levels: Any = UNSET) -> Covariates:
        own = factor(network, attr, mode_members(network, mode))
        chosen = own.chosen(selection_of(base, levels))
        yield Reference(f"{term}.{own.name}", tuple(x for x in own.levels if x not in chosen))
        for level in chosen:
            yield of_traits(f"{term}.{own.name}.{level}", 1.0 * own.has(level), _SIDES[side])

    return build


def node_effects(term: str, side: str, mode: int | None = None) -> Callable[..., Covariates]:
    """Nodes are numbered from 1. In a panel or among several networks, that would mean nothing."""

    def build(network: Network, base: Any = UNSET, nodes: Any = UNSET) -> Covariates:
        if network.blocks is not None:
            raise InputError("It is for one network. Use nodefactor on an attribute of ids.")
        members = mode_members(network, mode)
        places = np.arange(network.num_nodes) if members is None else np.flatnonzero(members)
        # statnet numbers the first mode first.
        first = 1 + (network.num_nodes - len(places)) * (mode == 2)
        place_of = {str(first + k): place for k, place in enumerate(places.tolist())}
        chosen = pick(list(place_of), selection_of(base, nodes), "node numbers")
        left_out = (place for number, place in place_of.items() if number not in chosen)
        yield Reference(term, tuple(network.labels[place] for place in left_out))
        for number in chosen:
            is_it = np.arange(network.num_nodes) == place_of[number]
            yield of_traits(term + number, 1.0 * is_it, _SIDES[side])

    return build


def mode_sociality(mode: int) -> Callable[..., Covariates]:
    def build(network: Network, nodes: Any = -1) -> Covariates:
        return node_effects(f"b{mode}sociality", "total", mode)(network, nodes=nodes)

    return build


def sociality(
    network: Network, attr: Any = None, base: Any = UNSET, levels: Any = None, nodes: Any = UNSET
) -> Covariates:
    options.require_unset(attr=attr, levels=levels)
    yield from node_effects("sociality", "total")(network, base, nodes)


def absdiff(network: Network, attr: Any, pow: Any = 1) -> Covariates:
    name, values = numbers(network, attr)
    pow = options.power(pow, 1e-300)
    label = f"absdiff.{name}" if pow == 1 else f"absdiff{as_in_r(pow)}.{name}"
    yield of_traits(label, values, lambda tail, head: np.abs(tail - head) ** pow).as_numeric()


def absdiffcat(network: Network, attr: Any, base: Any = None, levels: Any = UNSET) -> Covariates:
    name, values = numbers(network, attr)
    selection = selection_of(base, levels)
    what = f"differences in {shown(name)}"
    parts = [_gaps(values[nodes]) for nodes in nodes_by_network(network)]
    ordered = sorted(set().union(*parts), key=float) if parts else _gaps(values)
    chosen = agreed(pick(ordered, selection, what), (picked(x, selection) for x in parts), what)
    yield Reference(f"absdiff.{name}", tuple(gap for gap in ordered if gap not in chosen))

    def differ_by(gap: float, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        return np.isclose(np.abs(tail - head), gap, rtol=1e-14, atol=0)

    for gap in chosen:
        yield of_traits(f"absdiff.{name}.{gap}", values, functools.partial(differ_by, float(gap)))


def _gaps(values: np.ndarray) -> list[str]:
    distinct = np.unique(values)
    gaps = np.unique(np.abs(np.subtract.outer(distinct, distinct)))[1:]
    return list(dict.fromkeys(map(level_name, gaps.tolist())))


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

    parts = [f"diff{as_in_r(pow)}" if pow != 1 else "diff"]
    parts += [sign_action] * (sign_action != "identity") + [dir] * (sign_action != "abs")
    yield Covariate(".".join([*parts, name]), of_dyads, values, is_numeric=pow != 0)


def nodematch(
    network: Network, attr: Any, diff: Any = False, keep: Any = None, levels: Any = UNSET
) -> Covariates:
    own = factor(network, attr)
    selection = keep if levels is UNSET else levels
    name = f"nodematch.{own.name}"
    if options.logical("diff", diff):
        for level in own.chosen(selection):
            yield of_traits(f"{name}.{level}", own.of_node == level, np.logical_and)
    else:
        yield of_traits(name, own.groups(selection), lambda tail, head: (tail == head) & (tail > 0))


def selection_of(base: Any, levels: Any) -> Any:
    """statnet's older `base` holds the positions to leave out, and `levels` overrides it."""
    if levels is not UNSET or base is UNSET:
        return -1 if levels is UNSET else levels
    places = base if isinstance(base, tuple) else (base,)
    if base is None or (type(base) is int and base == 0):
        return None
    # Names and logicals are no positions, so they can only mean the levels to keep.
    return tuple(-place for place in places) if set(map(type, places)) == {int} else base
