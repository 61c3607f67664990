"""What releases up to 0.5.0 hashed of a term. Their stored runs need it: add nothing here."""

from typing import Any

import numpy as np

from jaxdice.networks.terms.bounds import Bounds
from jaxdice.networks.terms.composed import Placed, Sum
from jaxdice.networks.terms.degrees import DegreeTerm
from jaxdice.networks.terms.dyadic import DyadStates
from jaxdice.networks.terms.reciprocity import Mutual, MutualAtNodes
from jaxdice.networks.terms.term import Term


def hashed_arrays(term: Term) -> list[Any]:
    match term:
        case DegreeTerm() | MutualAtNodes() if term.counted is not None:
            return [np.array(term.counted)]
        case DyadStates():
            return [term.of_arcs.values, term.of_pairs.values]
        case Bounds():
            return [np.array([term.least, term.most])]
        case Sum():
            return [array for part in term.parts for array in hashed_arrays(part)]
        case Placed():
            layer = (
                [] if term.layer is None else [term.layer.kept.values, term.layer.flipped.values]
            )
            return [*hashed_arrays(term.inner), *layer, np.array(term.weights or ())]
    return []


def has_unhashed_groups(term: Term) -> bool:
    if isinstance(term, Placed):
        return has_unhashed_groups(term.inner)
    return isinstance(term, Mutual) and term.groups is not None
