"""Find a declared term by its name in a formula, or say why there is none for this network."""

import difflib
from collections.abc import Iterable

from jaxdice.core.errors import InputError, suggestion
from jaxdice.networks.data.network import Network
from jaxdice.networks.terms import (
    covariates,
    degrees,
    dyadic,
    mixing,
    paths,
    reciprocity,
    shared_partners,
)
from jaxdice.networks.terms.declaration import CATALOGUE, Declaration

# Importing a module declares its terms.
FAMILIES = (covariates, degrees, dyadic, mixing, paths, reciprocity, shared_partners)
_ADVICE = {
    "two-mode": "Name the attribute that gives each node's mode with bipartite=.",
    "undirected": "Use its in- or out- form, such as istar, odegree, sender or gwidegree.",
    "directed": "If ties have a direction, pass directed=True.",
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


def find_term(name: str, network: Network, user_terms: Iterable[str]) -> Declaration:
    kinds = ["any", "directed" if network.directed else "undirected"]
    kinds += ["two-mode"] * (network.second_mode is not None)
    known = {key: declared for key, declared in CATALOGUE.items() if declared.networks in kinds}
    if name in known:
        return known[name]
    if name in CATALOGUE:
        networks = CATALOGUE[name].networks
        raise InputError(f"This term is for {networks} networks. {_ADVICE[networks]}")
    if name in _LACKING.split():
        raise InputError(
            "This is a statnet term that jaxdice lacks. Leave it out, or write it yourself with "
            "jaxdice.ergm_term."
        )
    names = dict.fromkeys(x.name for kind in kinds for x in known.values() if x.networks == kind)
    # A misspelling is matched against all of statnet, lest it lead to a different statistic.
    usable = list(dict.fromkeys([*names, *user_terms, *known]))  # with aliases last
    everything = [*CATALOGUE, *user_terms, *_LACKING.split()]
    if difflib.get_close_matches(name[:100], everything, n=1, cutoff=0)[0] not in usable:
        raise InputError(
            "This term is unknown, and is most like one that jaxdice lacks for such a network. "
            f"It has: {', '.join([*names, *user_terms])}."
        )
    raise InputError(f"This term is unknown. {suggestion(name, usable)}")
