"""The terms that a formula may name, by the kind of network that each is for."""

import difflib
import math
from collections.abc import Callable, Mapping
from typing import Any

from jaxdice.core.errors import InputError, suggestion
from jaxdice.models.ergm.formulas import covariates, dependence
from jaxdice.models.ergm.networks.network import Network
from jaxdice.models.ergm.terms.counts import Between, Power

Builders = dict[str, Callable[..., Any]]


def _by_side(letter: str, side: str) -> Builders:
    return {
        f"node{letter}cov": covariates.node_sum(f"node{letter}cov", side),
        f"node{letter}factor": covariates.node_factor(f"node{letter}factor", side),
        f"{letter}degree1.5": dependence.of_degree(f"{letter}degree1.5", side, Power(1.5)),
        **_of_degrees(letter, side, None),
    }


def _by_mode(mode: int) -> Builders:
    b = f"b{mode}"
    return {
        f"{b}cov": covariates.node_sum(f"{b}cov", "total", mode),
        f"{b}factor": covariates.node_factor(f"{b}factor", "total", mode),
        f"{b}concurrent": dependence.of_degree(f"{b}concurrent", "total", _SEVERAL, mode),
        f"{b}dsp": dependence.partner_counts(f"{b}dsp", False, mode),
        f"gw{b}dsp": dependence.weighted_partners(f"gw{b}dsp", False, mode),
        **_of_degrees(b, "total", mode),
    }


def _of_degrees(prefix: str, side: str, mode: int | None) -> Builders:
    return {
        f"{prefix or 'k'}star": dependence.stars(f"{prefix or 'k'}star", side, mode),
        f"{prefix}degree": dependence.degree_counts(f"{prefix}degree", side, mode),
        f"{prefix}degrange": dependence.degree_ranges(f"{prefix}deg", side, mode),
        f"gw{prefix}degree": dependence.weighted_degree(f"gw{prefix}deg", side, mode),
    }


_SEVERAL = Between(2, math.inf)
_UNDIRECTED: Builders = {
    **_by_side("", "total"),
    "concurrent": dependence.of_degree("concurrent", "total", _SEVERAL),
    "sociality": covariates.sociality,
}
_EITHER: Builders = {
    "edges": covariates.edges,
    "nodecov": _UNDIRECTED.pop("nodecov"),
    "nodefactor": _UNDIRECTED.pop("nodefactor"),
    "nodematch": covariates.nodematch,
    "nodemix": covariates.nodemix,
    "absdiff": covariates.absdiff,
    "diff": covariates.diff,
    "edgecov": covariates.edgecov,
    "isolates": dependence.isolates,
    "triangle": dependence.triangles("triangle", True, True),
    "twopath": dependence.two_paths("twopath"),
    "threetrail": dependence.threetrail,
    "cycle": dependence.cycle,
    "esp": dependence.partner_counts("esp", edgewise=True),
    "dsp": dependence.partner_counts("dsp", edgewise=False),
    "gwesp": dependence.weighted_partners("gwesp", edgewise=True),
    "gwdsp": dependence.weighted_partners("gwdsp", edgewise=False),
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
    **{f"d{name}": name for name in ("esp", "dsp", "gwesp", "gwdsp")},
}
# The other terms and operators of ergm 4.12.
_LACKING = """
    absdiffcat altkstar attrcov b1covrange b1factordistinct b1mindegree b1nodematch b1sociality
    b1starmix b1twostar b2covrange b2factordistinct b2mindegree b2nodematch b2sociality b2starmix
    b2twostar balance coincidence concurrentties Curve degcor degcrossprod density dgwnsp dnsp
    dyadcov Exp F For gwnsp hamming I intransitive isolatededges Label localtriangle Log meandeg mm
    nearsimmelian nodecovrange nodefactordistinct nodeicovrange nodeifactordistinct NodematchFilter
    nodeocovrange nodeofactordistinct nsp Offset opentriad Parametrise Parametrize Passthrough Prod
    Proj1 Proj2 Project S simmelian simmelianties smalldiff Sum Symmetrize transitive triadcensus
    tripercent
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
