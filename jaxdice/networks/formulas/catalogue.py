"""The terms that a formula may name, by the kind of network that each is for."""

import difflib
from collections.abc import Callable, Mapping
from typing import Any

from jaxdice.core.errors import InputError, suggestion
from jaxdice.networks.data.network import Network
from jaxdice.networks.formulas import covariates, dependence, dyadic, mixing
from jaxdice.networks.formulas.dependence import Degrees, Partners
from jaxdice.networks.terms.counts import Between, Power

Builders = dict[str, Callable[..., Any]]


def _by_side(letter: str, side: str) -> Builders:
    degrees = Degrees(letter, side)
    return {
        f"node{letter}cov": covariates.node_sum(f"node{letter}cov", side),
        f"node{letter}factor": covariates.node_factor(f"node{letter}factor", side),
        f"{letter}degree1.5": degrees.plain("degree1.5", Power(1.5)),
        **_of_degrees(degrees),
    }


def _by_mode(mode: int) -> Builders:
    b = f"b{mode}"
    degrees = Degrees(b, "total", mode)
    return {
        f"{b}cov": covariates.node_sum(f"{b}cov", "total", mode),
        f"{b}factor": covariates.node_factor(f"{b}factor", "total", mode),
        f"{b}sociality": covariates.mode_sociality(mode),
        f"{b}nodematch": dependence.matched_paths(mode),
        f"{b}concurrent": degrees.concurrent,
        **_of_partners(Partners(f"{b}dsp", mode)),
        **_of_degrees(degrees),
    }


def _of_degrees(degrees: Degrees) -> Builders:
    prefix = degrees.prefix
    return {
        f"{prefix or 'k'}star": degrees.stars,
        f"{prefix}degree": degrees.counts,
        f"{prefix}degrange": degrees.ranges,
        f"gw{prefix}degree": degrees.weighted,
    }


def _of_partners(partners: Partners) -> Builders:
    return {partners.name: partners.counts, f"gw{partners.name}": partners.weighted}


_UNDIRECTED: Builders = {
    **_by_side("", "total"),
    "concurrent": Degrees("", "total").concurrent,
    "altkstar": dependence.altkstar,
    "sociality": covariates.sociality,
}
_EITHER: Builders = {
    "edges": covariates.edges,
    "nodecov": _UNDIRECTED.pop("nodecov"),
    "nodefactor": _UNDIRECTED.pop("nodefactor"),
    "nodematch": covariates.nodematch,
    "nodemix": mixing.nodemix,
    "mm": mixing.mm,
    "absdiff": covariates.absdiff,
    "absdiffcat": covariates.absdiffcat,
    "diff": covariates.diff,
    "edgecov": dyadic.edgecov,
    "dyadcov": dyadic.dyadcov,
    "memory": dyadic.memory,
    "delrecip": dyadic.delrecip,
    "timecov": dyadic.timecov,
    "isolates": Degrees("", "total").plain("isolates", Between(0, 1)),
    "triangle": dependence.triangles("triangle", True, True),
    "twopath": dependence.two_paths("twopath"),
    "threetrail": dependence.threetrail,
    "cycle": dependence.cycle,
    **_of_partners(Partners("esp")),
    **_of_partners(Partners("dsp")),
    **_of_partners(Partners("nsp")),
    "transitiveties": dependence.closed_ties("transitiveties", "OTP"),
    "cyclicalties": dependence.closed_ties("cyclicalties", "ITP"),
}
_DIRECTED: Builders = {
    **_by_side("i", "in"),
    **_by_side("o", "out"),
    "sender": covariates.node_effects("sender", "out"),
    "receiver": covariates.node_effects("receiver", "in"),
    "mutual": dependence.mutual,
    "asymmetric": dependence.asymmetric,
    "transitive": dependence.transitive,
    "m2star": dependence.two_paths("m2star"),
    "ttriple": dependence.triangles("ttriple", True, False),
    "ctriple": dependence.triangles("ctriple", False, True),
}
_TWO_MODE = _by_mode(1) | _by_mode(2)
_ALIASES = {
    "nodemain": "nodecov",
    "match": "nodematch",
    "triangles": "triangle",
    "threepath": "threetrail",
    "ttriad": "ttriple",
    "ctriad": "ctriple",
    **{f"d{name}": name for name in ("esp", "dsp", "nsp", "gwesp", "gwdsp", "gwnsp")},
}
# The other terms and operators of ergm 4.12.
_LACKING = """
    attrcov b1covrange b1factordistinct b1mindegree b1starmix b1twostar b2covrange b2factordistinct
    b2mindegree b2starmix b2twostar balance coincidence concurrentties Curve degcor degcrossprod
    density Exp For hamming I intransitive isolatededges Label localtriangle Log meandeg
    nearsimmelian nodecovrange nodefactordistinct nodeicovrange nodeifactordistinct NodematchFilter
    nodeocovrange nodeofactordistinct Offset opentriad Parametrise Parametrize Passthrough Prod
    Proj1 Proj2 Project S simmelian simmelianties smalldiff Sum Symmetrize triadcensus tripercent
"""


def find_builder(name: str, network: Network, user_terms: Mapping[str, Any]) -> Any:
    known = _EITHER | (_DIRECTED if network.directed else _UNDIRECTED)
    known |= _TWO_MODE if network.second_mode is not None else {}
    if name in user_terms:
        return user_terms[name]
    if (name := _ALIASES.get(name, name)) in known:
        return known[name]
    if name in _TWO_MODE:
        raise InputError(
            "This term is for two-mode networks. Name the attribute that gives each node's mode "
            "with bipartite=."
        )
    if name in _UNDIRECTED:
        raise InputError(
            "This term is for undirected networks. Use its in- or out- form, such as istar, "
            "odegree, sender or gwidegree."
        )
    if name in _DIRECTED:
        raise InputError(
            "This term is for directed networks. If ties have a direction, pass directed=True."
        )
    if name in _LACKING.split():
        raise InputError(
            "This is a statnet term that jaxdice lacks. Leave it out, or write it yourself with "
            "jaxdice.ergm_term."
        )
    # A misspelling is matched against all of statnet, lest it lead to a different statistic.
    usable = [*known, *user_terms, *(alias for alias in _ALIASES if _ALIASES[alias] in known)]
    everything = [*usable, *_TWO_MODE, *_DIRECTED, *_UNDIRECTED, *_LACKING.split()]
    if difflib.get_close_matches(name[:100], everything, n=1, cutoff=0)[0] not in usable:
        raise InputError(
            "This term is unknown, and is most like one that jaxdice lacks for such a network. "
            f"It has: {', '.join([*known, *user_terms])}."
        )
    raise InputError(f"This term is unknown. {suggestion(name, usable)}")


def mode_of(name: str) -> int | None:
    """Of a term that is about one mode."""
    return next((mode for mode in (1, 2) if name in _by_mode(mode)), None)
