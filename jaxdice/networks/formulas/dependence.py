"""Builders of the dyad-dependent terms. Arguments have statnet's names, order and defaults."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.networks.data.attributes import as_in_r
from jaxdice.networks.data.factors import Factor, factor
from jaxdice.networks.data.network import Network
from jaxdice.networks.formulas import options
from jaxdice.networks.formulas.options import UNSET, mode_members, require_unset, whole_numbers
from jaxdice.networks.terms import local_terms
from jaxdice.networks.terms.composed import Sum, on_layer
from jaxdice.networks.terms.counts import (
    Alternating,
    AtLeast,
    Between,
    Choose,
    Geometric,
    OfCount,
)
from jaxdice.networks.terms.layers import Layer
from jaxdice.networks.terms.local_terms import ByNode, DegreeTerm, LocalTerm, Triangles
from jaxdice.networks.terms.shared_partners import TYPES, SharedPartners

_LARGEST_STAR = 20
_FIRST_DECAY = 0.5


class Curved(NamedTuple):
    """A term whose decay is estimated. Its statistics tally the counts."""

    term: LocalTerm
    start: float  # of the decay

    @property
    def name(self) -> str:
        return self.term.name


Terms = Iterator[LocalTerm | Curved]
Builder = Callable[..., Terms]


def _by_node(values: np.ndarray | None) -> ByNode | None:
    return None if values is None else tuple(values.astype(int).tolist())


def _within(network: Network, term: LocalTerm, groups: np.ndarray) -> LocalTerm:
    """On the ties within each group. Group 0 is left out."""
    kept = (groups[:, None] == groups) & (groups > 0)
    return on_layer(term, Layer.of(kept, None, network.directed))


def _matching(
    network: Network,
    name: str,
    make: Callable,
    attr: Any,
    levels: Any,
    diff: Any = False,
    *,
    pools: bool = False,
) -> Terms:
    """`make(name)`, among nodes that agree on any attribute. With `diff`, level by level.

    Where statnet `pools`, the levels that are not chosen form one more group.
    """
    if attr is None:
        yield make(name)
        return
    own = factor(network, attr)
    for label, groups in _groupings(f"{name}.{own.name}", own, levels, diff):
        yield _within(network, make(label), groups + (pools and not diff))


def _groupings(name: str, own: Factor, levels: Any, diff: Any) -> list[tuple[str, np.ndarray]]:
    if options.logical("diff", diff):
        return [(f"{name}.{level}", 1 * own.has(level)) for level in own.chosen(levels)]
    return [(name, own.groups(levels))]


def _weighted(
    network: Network, make: Callable, names: tuple[str, str], decay: Any, fixed: Any
) -> LocalTerm | Curved:
    """`make(name, function)`. `names` are for an estimated decay, and for a fixed one in "{}"."""
    if not options.is_decay_estimated(decay, fixed):
        return make(names[1].replace("{}", as_in_r(decay), 1), Geometric(decay))
    size = network.num_nodes if network.blocks is None else network.blocks.largest
    return Curved(make(names[0], AtLeast(size - 1)), _FIRST_DECAY if decay is None else decay)


class Degrees(NamedTuple):
    """The builders of the terms of one kind of degree."""

    prefix: str  # of their names: "", "i", "o", "b1" or "b2"
    side: str
    mode: int | None = None

    def term(
        self, network: Network, name: str, function: OfCount, counted: np.ndarray | None = None
    ) -> DegreeTerm:
        counted = mode_members(network, self.mode) if counted is None else counted
        return DegreeTerm(name, network.directed, self.side, function, _by_node(counted))

    def plain(self, name: str, function: OfCount) -> Builder:
        def build(network: Network) -> Terms:
            yield self.term(network, self.prefix + name, function)

        return build

    def stars(self, network: Network, k: Any, attr: Any = None, levels: Any = None) -> Terms:
        if self.mode is not None:
            require_unset(attr=attr, levels=levels)
        for size in whole_numbers(k, 1, _LARGEST_STAR):

            def make(name: str, size: int = size) -> LocalTerm:
                return self.term(network, name, Choose(size))

            name = f"{self.prefix or 'k'}star{size}"
            yield from _matching(network, name, make, attr, levels, pools=True)

    def counts(
        self, network: Network, d: Any, by: Any = None, homophily: Any = False, levels: Any = None
    ) -> Terms:
        stem = f"{self.prefix}degree" if by is None else f"{self.prefix}deg"
        degrees = whole_numbers(d, 0, network.num_nodes - 1)
        ranges = [(f"{stem}{degree}", Between(degree, degree + 1)) for degree in degrees]
        yield from self._by_level(network, ranges, by, homophily, levels, ".")

    def ranges(
        self,
        network: Network,
        from_: Any,
        to: Any = math.inf,
        by: Any = None,
        homophily: Any = False,
        levels: Any = None,
    ) -> Terms:
        lows = whole_numbers(from_, 0, 10**6)
        highs = to if isinstance(to, tuple) else (to,)
        whole_numbers(tuple(high for high in highs if high != math.inf), 1, 10**6)
        count = max(len(lows), len(highs))
        if {len(lows), len(highs)} - {1, count}:
            raise InputError("from and to must have one length, or one of them a single value.")
        ranges = []
        for low, high in zip((lows * count)[:count], (highs * count)[:count], strict=True):
            if low >= high:
                raise InputError("from must be below to, which is not part of the range.")
            span = f"{low}+" if high == math.inf else f"{low}to{high}"
            ranges.append((f"{self.prefix}deg{span}", Between(low, high)))
        yield from self._by_level(network, ranges, by, homophily, levels, "")

    def concurrent(self, network: Network, by: Any = None, levels: Any = None) -> Terms:
        ranges = [(f"{self.prefix}concurrent", Between(2, math.inf))]
        yield from self._by_level(network, ranges, by, False, levels, "")

    def weighted(
        self,
        network: Network,
        decay: Any = None,
        fixed: Any = False,
        attr: Any = None,
        cutoff: Any = 30,  # statnet's limit on a count, for which there is no need here
        levels: Any = None,
    ) -> Terms:
        name = f"gw{self.prefix}deg"
        if attr is None:
            names = (f"{name}ree", name + ".fixed.{}")
            yield _weighted(network, lambda *parts: self.term(network, *parts), names, decay, fixed)
            return
        if options.is_decay_estimated(decay, fixed):
            raise InputError("As in statnet, attr needs a decay, and fixed=TRUE.")
        functions = [(name + as_in_r(decay), Geometric(decay))]
        yield from self._by_level(network, functions, attr, False, levels, ".")

    def _by_level(
        self, network: Network, functions: list, by: Any, homophily: Any, levels: Any, mark: str
    ) -> Terms:
        """`mark` stands between the attribute and its level, in a name."""
        if by is None:
            yield from (self.term(network, *named) for named in functions)
            return
        own = factor(network, by, mode_members(network, self.mode))
        if options.logical("homophily", homophily):
            yield from self._among_alike(network, functions, own, own.groups(levels) + 1)
            return
        for level in own.chosen(levels):
            for name, function in functions:
                yield self.term(
                    network, f"{name}.{own.name}{mark}{level}", function, own.has(level)
                )

    def _among_alike(
        self, network: Network, functions: list, own: Factor, groups: np.ndarray
    ) -> Terms:
        if self.mode is not None:
            raise InputError("jaxdice lacks homophily for two modes.")
        for name, function in functions:
            term = self.term(network, f"{name}.homophily.{own.name}", function)
            yield _within(network, term, groups)


def altkstar(network: Network, lambda_: Any = None, fixed: Any = False) -> Terms:
    if fixed is not True or type(lambda_) not in (int, float) or not 0.5 <= lambda_ <= 100:
        raise InputError(
            "Give a lambda from 0.5 to 100, and fixed=TRUE. To estimate it, use gwdegree, which "
            "gives the same model beside edges."
        )
    yield DegreeTerm(f"altkstar.{lambda_:.15g}", False, "total", Alternating(lambda_))


class Partners(NamedTuple):
    """The builders of the terms of shared partners."""

    name: str  # it ends in "esp" for ties, "dsp" for all pairs, or "nsp" for those with no tie
    mode: int | None = None

    def counts(self, network: Network, d: Any, type: Any = "OTP") -> Terms:
        kind, part = _partner_type(network, type)
        for count in whole_numbers(d, 0, network.num_nodes - 2):
            yield self._term(network, kind, f"{self.name}{part}{count}", Between(count, count + 1))

    def weighted(
        self,
        network: Network,
        decay: Any = None,
        fixed: Any = False,
        cutoff: Any = 30,
        type: Any = "OTP",
    ) -> Terms:
        # Release 0.2.0 had the type in third place.
        kind, part = _partner_type(network, cutoff if isinstance(cutoff, str) else type)
        name = f"gw{self.name}{part}"
        names = (name, name + ".fixed.{}")
        yield _weighted(network, lambda *x: self._term(network, kind, *x), names, decay, fixed)

    def _term(self, network: Network, kind: str, name: str, function: OfCount) -> LocalTerm:
        counted = _by_node(mode_members(network, self.mode))
        of_pairs, of_ties = (
            SharedPartners(name, network.directed, function, edgewise, kind, counted)
            for edgewise in (False, True)
        )
        of_others = Sum(name, network.directed, (of_pairs, of_ties), (1, -1))
        return {"dsp": of_pairs, "esp": of_ties, "nsp": of_others}[self.name[-3:]]


def _partner_type(network: Network, type: Any) -> tuple[str, str]:
    """The type, which only a directed network has, and its part of a name."""
    options.one_of("type", type, TYPES)
    return (type, f".{type}") if network.directed else ("OTP", "")


def matched_paths(mode: int) -> Builder:
    """Two-paths whose ends are of this mode, and agree on an attribute."""

    def build(
        network: Network,
        attr: Any,
        diff: Any = False,
        keep: Any = None,
        beta: Any = 1,
        alpha: Any = 1,
        byb1attr: Any = None,
        byb2attr: Any = None,
        levels: Any = UNSET,
    ) -> Terms:
        require_unset(byb1attr=byb1attr, byb2attr=byb2attr, alpha=alpha != 1, beta=beta != 1)
        own = factor(network, attr, mode_members(network, mode))
        stars = Degrees("", "total", 3 - mode).term(network, "", Choose(2))

        def of_level(has_it: np.ndarray) -> LocalTerm:
            return on_layer(stars, Layer.of(has_it[:, None] | has_it, None, False))

        selection = keep if levels is UNSET else levels
        for name, groups in _groupings(f"b{mode}nodematch.{own.name}", own, selection, diff):
            parts = tuple(of_level(groups == k) for k in range(1, max(groups.max(), 1) + 1))
            yield Sum(name, False, parts, (1,) * len(parts))

    return build


def closed_ties(name: str, type: str) -> Builder:
    def build(network: Network, attr: Any = None, diff: Any = False, levels: Any = None) -> Terms:
        def make(name: str) -> LocalTerm:
            return SharedPartners(name, network.directed, Geometric(0), True, type)

        yield from _matching(network, name, make, attr, levels, diff, pools=True)

    return build


def triangles(name: str, transitive: bool, cyclic: bool) -> Builder:
    def build(network: Network, attr: Any = None, diff: Any = False, levels: Any = None) -> Terms:
        def make(name: str) -> LocalTerm:
            return Triangles(name, network.directed, transitive, cyclic)

        pools = transitive != cyclic
        terms = list(_matching(network, name, make, attr, levels, diff, pools=pools))
        if pools and diff and levels is not None and len(terms) == 1:
            raise InputError(
                "With one level, ergm ignores diff=TRUE and counts the other levels too. Choose "
                f"more levels, or write F(~{name}, ~nodematch(attr, levels=...))."
            )
        yield from terms

    return build


def transitive(network: Network) -> Terms:
    """ergm counts transitive triples under this name, though its manual speaks of triads."""
    yield Triangles("transitive", True, True, False)


def mutual(
    network: Network,
    same: Any = None,
    by: Any = None,
    diff: Any = False,
    keep: Any = None,
    levels: Any = UNSET,
) -> Terms:
    if same is None and by is None:
        yield local_terms.Mutual("mutual", True)
        return
    if same is not None and by is not None:
        raise InputError("Give same or by, and not both.")
    own = factor(network, by if same is None else same)
    selection = keep if levels is UNSET else levels
    if same is None:
        for level in own.chosen(selection):
            counted: Any = _by_node(own.has(level))
            yield local_terms.MutualAtNodes(f"mutual.by.{own.name}.{level}", True, counted)
        return
    stem = f"mutual.same.{own.name}" if diff else f"mutual.{own.name}"
    for name, groups in _groupings(stem, own, selection, diff):
        yield local_terms.Mutual(name, True, _by_node(groups))


def asymmetric(
    network: Network, attr: Any = None, diff: Any = False, keep: Any = None, levels: Any = UNSET
) -> Terms:
    def make(name: str) -> LocalTerm:
        return local_terms.Asymmetric(name, True)

    yield from _matching(
        network, "asymmetric", make, attr, keep if levels is UNSET else levels, diff
    )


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
