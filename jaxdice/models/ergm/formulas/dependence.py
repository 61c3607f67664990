"""Builders of the dyad-dependent terms. Arguments have statnet's names, order and defaults."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from jaxdice.core.errors import InputError
from jaxdice.models.ergm.formulas import options
from jaxdice.models.ergm.formulas.options import UNSET, fixed_decay, require_unset, whole_numbers
from jaxdice.models.ergm.networks.attributes import factor
from jaxdice.models.ergm.networks.network import Network
from jaxdice.models.ergm.terms import local_terms
from jaxdice.models.ergm.terms.counts import Between, Choose, Geometric, OfCount
from jaxdice.models.ergm.terms.local_terms import ByNode, DegreeTerm, Triangles
from jaxdice.models.ergm.terms.shared_partners import TYPES, SharedPartners
from jaxdice.models.ergm.terms.term import Term

Terms = Iterator[Term]
Builder = Callable[..., Terms]

_LARGEST_STAR = 20


def _counted(network: Network, mode: int | None) -> ByNode | None:
    members = options.mode_members(network, mode)
    return None if members is None else tuple(members.astype(int).tolist())


def of_degree(name: str, side: str, function: OfCount, mode: int | None = None) -> Builder:
    def build(network: Network, by: Any = None, levels: Any = None) -> Terms:
        require_unset(by=by, levels=levels)
        yield DegreeTerm(name, network.directed, side, function, _counted(network, mode))

    return build


def stars(name: str, side: str, mode: int | None = None) -> Builder:
    def build(network: Network, k: Any, attr: Any = None, levels: Any = None) -> Terms:
        require_unset(attr=attr, levels=levels)
        for size in whole_numbers(k, 1, _LARGEST_STAR):
            yield from of_degree(f"{name}{size}", side, Choose(size), mode)(network)

    return build


def degree_counts(name: str, side: str, mode: int | None = None) -> Builder:
    def build(
        network: Network, d: Any, by: Any = None, homophily: Any = False, levels: Any = None
    ) -> Terms:
        require_unset(by=by, homophily=homophily, levels=levels)
        for degree in whole_numbers(d, 0, network.num_nodes - 1):
            yield from of_degree(f"{name}{degree}", side, Between(degree, degree + 1), mode)(
                network
            )

    return build


def degree_ranges(name: str, side: str, mode: int | None = None) -> Builder:
    def build(
        network: Network,
        from_: Any,
        to: Any = math.inf,
        by: Any = None,
        homophily: Any = False,
        levels: Any = None,
    ) -> Terms:
        require_unset(by=by, homophily=homophily, levels=levels)
        lows = whole_numbers(from_, 0, 10**6)
        highs = to if isinstance(to, tuple) else (to,)
        whole_numbers(tuple(high for high in highs if high != math.inf), 1, 10**6)
        count = max(len(lows), len(highs))
        if {len(lows), len(highs)} - {1, count}:
            raise InputError("from and to must have one length, or one of them a single value.")
        for low, high in zip((lows * count)[:count], (highs * count)[:count], strict=True):
            if low >= high:
                raise InputError("from must be below to, which is not part of the range.")
            label = f"{name}{low}+" if high == math.inf else f"{name}{low}to{high}"
            yield from of_degree(label, side, Between(low, high), mode)(network)

    return build


def weighted_degree(name: str, side: str, mode: int | None = None) -> Builder:
    def build(
        network: Network,
        decay: Any = None,
        fixed: Any = False,
        attr: Any = None,
        cutoff: Any = 30,  # in statnet it matters only if the decay is estimated
        levels: Any = None,
    ) -> Terms:
        require_unset(attr=attr, levels=levels)
        label = f"{name}.fixed.{fixed_decay(decay, fixed)}"
        yield from of_degree(label, side, Geometric(decay), mode)(network)

    return build


def _partner_type(network: Network, type: Any) -> tuple[str, str]:
    """The type, which only a directed network has, and its part of a name."""
    options.one_of("type", type, TYPES)
    return (type, f".{type}") if network.directed else ("OTP", "")


def weighted_partners(name: str, edgewise: bool, mode: int | None = None) -> Builder:
    def build(
        network: Network, decay: Any = None, fixed: Any = False, cutoff: Any = 30, type: Any = "OTP"
    ) -> Terms:
        # Release 0.2.0 had the type in third place.
        kind, part = _partner_type(network, cutoff if isinstance(cutoff, str) else type)
        label = f"{name}{part}.fixed.{fixed_decay(decay, fixed)}"
        counted = _counted(network, mode)
        yield SharedPartners(label, network.directed, Geometric(decay), edgewise, kind, counted)

    return build


def partner_counts(name: str, edgewise: bool, mode: int | None = None) -> Builder:
    def build(network: Network, d: Any, type: Any = "OTP") -> Terms:
        kind, part = _partner_type(network, type)
        counted = _counted(network, mode)
        for count in whole_numbers(d, 0, network.num_nodes - 2):
            label = f"{name}{part}{count}"
            function = Between(count, count + 1)
            yield SharedPartners(label, network.directed, function, edgewise, kind, counted)

    return build


def closed_ties(name: str, type: str) -> Builder:
    def build(network: Network, attr: Any = None, levels: Any = None) -> Terms:
        require_unset(attr=attr, levels=levels)
        yield SharedPartners(name, network.directed, Geometric(0), True, type)

    return build


def triangles(name: str, transitive: bool, cyclic: bool) -> Builder:
    def build(network: Network, attr: Any = None, diff: Any = False, levels: Any = None) -> Terms:
        require_unset(attr=attr, diff=diff, levels=levels)
        yield Triangles(name, network.directed, transitive, cyclic)

    return build


def isolates(network: Network) -> Terms:
    yield from of_degree("isolates", "total", Between(0, 1))(network)


def mutual(
    network: Network,
    same: Any = None,
    by: Any = None,
    diff: Any = False,
    keep: Any = None,
    levels: Any = UNSET,
) -> Terms:
    require_unset(by=by)
    if same is None:
        yield local_terms.Mutual("mutual", True)
        return
    own = factor(network, same)
    chosen = own.chosen(keep if levels is UNSET else levels)
    sets = {f"mutual.{own.name}": chosen}
    if options.logical("diff", diff):
        sets = {f"mutual.same.{own.name}.{level}": [level] for level in chosen}
    for name, members in sets.items():
        place = {level: number for number, level in enumerate(members, 1)}
        yield local_terms.Mutual(name, True, tuple(place.get(x, 0) for x in own.of_node.tolist()))


def asymmetric(
    network: Network, attr: Any = None, diff: Any = False, keep: Any = None, levels: Any = None
) -> Terms:
    require_unset(attr=attr, diff=diff, keep=keep, levels=levels)
    yield local_terms.Asymmetric("asymmetric", True)


def two_paths(name: str) -> Builder:
    def build(network: Network) -> Terms:
        if network.directed:
            yield local_terms.TwoPaths(name, True)
        else:
            yield DegreeTerm(name, False, "total", Choose(2))

    return build


def threetrail(network: Network, keep: Any = None, levels: Any = None) -> Terms:
    require_unset(keep=keep, levels=levels)
    if network.directed:
        raise InputError("statnet has this term for directed networks too, but jaxdice lacks that.")
    yield local_terms.ThreeTrails("threetrail", False)


def cycle(network: Network, k: Any, semi: Any = False) -> Terms:
    require_unset(semi=semi)
    for length in whole_numbers(k, 2 if network.directed else 3, network.num_nodes):
        name = f"cycle{length}"
        if length > 4:
            raise InputError("statnet counts cycles longer than 4, but jaxdice lacks them.")
        if length == 2:
            yield local_terms.Mutual(name, True)
        elif length == 3:
            yield Triangles(name, network.directed, not network.directed, True)
        elif network.directed:
            yield local_terms.DirectedFourCycles(name, True)
        else:  # each has two pairs of opposite nodes
            yield SharedPartners(name, False, Choose(2, 0.5), False)
