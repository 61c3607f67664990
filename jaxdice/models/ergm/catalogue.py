"""From the calls in a formula to named statistics, in statnet's spelling."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown, suggestion
from jaxdice.models.ergm import covariates, terms
from jaxdice.models.ergm.covariates import Covariate
from jaxdice.models.ergm.formula import Call, parse_formula
from jaxdice.models.ergm.network import Network
from jaxdice.models.ergm.terms import Term

Builder = Callable[..., Iterable[Term | Covariate]]
UserTerms = Mapping[str, Term | Callable[..., Any]]

_LARGEST_STAR = 20
_LARGEST_DECAY = 20


class Statistic(NamedTuple):
    name: str
    source: Term | Covariate
    divisor: float


def _stars(name: str, side: str) -> Builder:
    def build(network: Network, k: Any) -> Iterator[Term]:
        for size in _whole_numbers(k, 1, _LARGEST_STAR):
            yield terms.Stars(f"{name}{size}", network.directed, side, size)

    return build


def _degree_counts(name: str, side: str) -> Builder:
    def build(network: Network, d: Any) -> Iterator[Term]:
        for degree in _whole_numbers(d, 0, network.num_nodes - 1):
            yield terms.DegreeCount(f"{name}{degree}", network.directed, side, degree)

    return build


def _weighted_degree(name: str, side: str) -> Builder:
    def build(network: Network, decay: Any, fixed: Any = False) -> Iterator[Term]:
        label = f"{name}.fixed.{_fixed_decay(decay, fixed)}"
        yield terms.WeightedDegree(label, network.directed, side, decay)

    return build


def _shared_partners(name: str, edgewise: bool) -> Builder:
    def build(
        network: Network, decay: Any, fixed: Any = False, type: Any = "OTP"
    ) -> Iterator[Term]:
        if type != "OTP":
            raise InputError("Only type='OTP', outgoing two-paths, is supported.")
        label = f"{name}{'.OTP' * network.directed}.fixed.{_fixed_decay(decay, fixed)}"
        yield terms.SharedPartners(label, network.directed, decay, edgewise)

    return build


def _plain(kind: Callable[..., Term], name: str, *settings: Any) -> Builder:
    return lambda network: [kind(name, network.directed, *settings)]


_EITHER: dict[str, Builder] = {
    "edges": covariates.edges,
    "nodecov": covariates.nodecov,
    "nodefactor": covariates.nodefactor,
    "nodematch": covariates.nodematch,
    "absdiff": covariates.absdiff,
    "edgecov": covariates.edgecov,
    "isolates": _plain(terms.DegreeCount, "isolates", "total", 0),
    "triangle": _plain(terms.Triangles, "triangle", True, True),
    "triangles": _plain(terms.Triangles, "triangle", True, True),
    "gwesp": _shared_partners("gwesp", edgewise=True),
    "gwdsp": _shared_partners("gwdsp", edgewise=False),
    "transitiveties": _plain(terms.SharedPartners, "transitiveties", 0, True),
}
_UNDIRECTED: dict[str, Builder] = {
    "kstar": _stars("kstar", "total"),
    "degree": _degree_counts("degree", "total"),
    "gwdegree": _weighted_degree("gwdeg", "total"),
    "concurrent": _plain(terms.Concurrent, "concurrent", "total", 2),
}
_DIRECTED: dict[str, Builder] = {
    "mutual": _plain(terms.Mutual, "mutual"),
    "asymmetric": _plain(terms.Asymmetric, "asymmetric"),
    "twopath": _plain(terms.TwoPaths, "twopath"),
    "istar": _stars("istar", "in"),
    "ostar": _stars("ostar", "out"),
    "idegree": _degree_counts("idegree", "in"),
    "odegree": _degree_counts("odegree", "out"),
    "gwidegree": _weighted_degree("gwideg", "in"),
    "gwodegree": _weighted_degree("gwodeg", "out"),
    "ttriple": _plain(terms.Triangles, "ttriple", True, False),
    "ctriple": _plain(terms.Triangles, "ctriple", False, True),
    "nodeicov": covariates.nodeicov,
    "nodeocov": covariates.nodeocov,
}


def build_statistics(network: Network, formula: str, user_terms: UserTerms) -> list[Statistic]:
    statistics: list[Statistic] = []
    for call in parse_formula(formula):
        try:
            for source in _expand(network, call, user_terms):
                suffix = "" if call.divisor == 1 else f"_over_{call.divisor:g}"
                statistics.append(Statistic(source.name + suffix, source, call.divisor))
                limits.check_limit(
                    "Coefficients",
                    len(statistics),
                    limits.COEFFICIENTS,
                    "Use fewer terms or levels.",
                )
        except InputError as error:
            raise InputError(f"In the term {shown(call.text)}: {error}") from None
    names = [statistic.name for statistic in statistics]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{shown(name)} appears twice, so the terms are collinear. Remove one.")
    return statistics


def _expand(network: Network, call: Call, user_terms: UserTerms) -> Iterable[Term | Covariate]:
    own, other = (_DIRECTED, _UNDIRECTED) if network.directed else (_UNDIRECTED, _DIRECTED)
    builders: dict[str, Any] = {**_EITHER, **own, **user_terms}
    if call.name not in builders:
        if call.name not in other:
            raise InputError(f"This term is unknown. {suggestion(call.name, builders)}")
        if network.directed:
            raise InputError(
                "This term is for undirected networks. Use its in- or out- form, such as istar, "
                "odegree or gwidegree."
            )
        raise InputError(
            "This term is for directed networks. If ties have a direction, pass directed=True."
        )
    entry = builders[call.name]
    builder: Callable = (lambda network: entry) if isinstance(entry, Term) else entry
    signature = inspect.signature(builder)
    try:
        signature.bind(network, *call.args, **call.keywords)
    except TypeError as error:
        valid = ", ".join(list(signature.parameters)[1:]) or "none"
        raise InputError(f"{str(error).capitalize()}. Its arguments are: {valid}.") from None
    built = builder(network, *call.args, **call.keywords)
    if call.name not in user_terms:
        return built
    made = [built] if isinstance(built, Term) else built
    return [dataclasses.replace(term, directed=network.directed) for term in made]


def _whole_numbers(value: Any, least: int, most: int) -> tuple[int, ...]:
    numbers = value if isinstance(value, tuple) else (value,)
    if not all(type(number) is int and least <= number <= most for number in numbers):
        raise InputError(f"Give whole numbers from {least} to {most}, as in 2, 2:3 or c(2, 4).")
    return numbers


def _fixed_decay(decay: Any, fixed: Any) -> str:
    if type(decay) not in (int, float) or not 0 <= decay <= _LARGEST_DECAY:
        raise InputError(f"The decay must be a number from 0 to {_LARGEST_DECAY}.")
    if fixed is not True:
        raise InputError("Only a fixed decay is supported. Add fixed=TRUE.")
    return f"{decay:.15g}"
