"""What a file's silence means: nodes that named nobody, and ties that were not returned."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np
from scipy.special import gammainc

from jaxdice.core.errors import InputError, listed, shown
from jaxdice.files.readers.request import Request
from jaxdice.files.readers.ties import Listing, ids_of
from jaxdice.models.absence import MISSING, NO_TIES, OUTSIDE
from jaxdice.networks.data.absence import silent_nodes, without_answers
from jaxdice.networks.data.network import Network

_SURPRISING = 0.005  # a tail probability
_LONG_ALONE = 0.05  # the chance that an isolate stays one for so long
_MOST_ISOLATES = 0.15  # as a share; among more, those who were not there would not show
_FEWEST_WAVES = 4  # in fewer, one who left cannot be told from one who stayed alone
_FEWEST_TIES = 20  # from which to tell the turnover


def settled(network: Network, listing: Listing, request: Request) -> Network:
    """It comes last, since two modes or a file of missing dyads may leave nothing to ask."""
    if listing.direction_doubt and not request.undirected and network.second_mode is None:
        raise InputError(
            f"{listing.direction_doubt} If ties have a direction, pass directed=True. If a pair "
            "is tied when either names the other, pass undirected=True."
        )
    if network.is_wave:
        network = dataclasses.replace(network, absent=request.absent)
    if request.absent == NO_TIES or not (labels := _silent(network, listing, request)):
        return network
    absent = request.absent or MISSING
    is_mutual = listing.answered is None or not network.directed
    fate = "are left out"
    if absent != OUTSIDE:
        fate = f"have {'all their dyads' if is_mutual else 'their own nominations'} summed over"
    note = f"{len(labels)} nodes{_of(network)} were not observed, and {fate}: {listed(labels)}."
    network = without_answers(network, labels, absent, both_ways=is_mutual)
    return dataclasses.replace(network, notes=(*network.notes, note))


def _silent(network: Network, listing: Listing, request: Request) -> list[str]:
    """The nodes whose lack of ties is no observation."""
    if strangers := [label for label in network.labels if label in listing.strangers]:
        if request.absent is None:
            raise InputError(
                f"{len(strangers)} nodes have no tie in the chosen group, and may be of another: "
                f"{listed(strangers)}. Give the nodes an attribute {listed(listing.group)}. Or "
                'pass absent="no-ties" if they are of this group, and absent="outside" if not.'
            )
        return strangers
    if listing.answered is None:
        is_unseen = silent_nodes(network) & (request.absent == OUTSIDE)
        if request.absent is not None and listing.is_open:
            seen = ids_of(listing.ties).union(*listing.parts.values())
            is_unseen |= [label not in seen for label in network.labels]
        return list(itertools.compress(network.labels, is_unseen))
    answered = listing.answered.get("", {})
    is_asked = ~silent_nodes(network)
    if (second := network.second_mode) is not None:  # one mode names the other
        is_asked &= np.isin(second, second[np.isin(network.labels, list(answered))])
    asked = [label for label, was_asked in zip(network.labels, is_asked, strict=True) if was_asked]
    silent = [label for label in asked if not answered.get(label)]
    if request.absent is None and any(label not in answered for label in silent):
        raise InputError(  # of all, since the answer will hold for all
            f"In {request.path}, {len(silent)} nodes{_of(network)} have an empty row or none: "
            f'{listed(silent)}. If they named nobody, pass absent="no-ties". If they did not '
            'answer, pass absent="missing". If they are no part of the network, pass '
            'absent="outside". If it is some of each, write 0 for nobody. Correct any slip.'
        )
    return silent


def are_isolates_by_chance(waves: Iterable[Listing]) -> bool:
    """Whether the ordinary turnover of ties explains every node that has none at some wave."""
    ties = [
        {x.ends if wave.directed else tuple(sorted(x.ends)) for x in wave.ties if x.weight == 1}
        for wave in waves
    ]
    steps = list(itertools.pairwise(ties))
    if len(ties) < _FEWEST_WAVES or not all(
        _is_turnover(a, b) and _is_turnover(b, a) for a, b in steps
    ):
        return False
    # One who left, or came late, gains no tie for wave after wave.
    everyone = _ends(set().union(*ties))
    chances = dict.fromkeys(everyone, 1.0)
    for first, second in steps:
        lacking = everyone - _ends(first | second)
        of_none = np.exp(-2 * len(second - first) / len(everyone))
        chances = {node: chances[node] * of_none if node in lacking else 1 for node in everyone}
        if min(chances.values(), default=1) < _LONG_ALONE:
            return False
    return True


def _ends(ties: set) -> set[str]:
    return {end for tie in ties for end in tie}


def _is_turnover(first: set, second: set) -> bool:
    """For the nodes that only the first has. To have no tie, one must lose all and gain none."""
    degrees = collections.Counter(end for tie in first for end in tie)
    stayers = _ends(second) & set(degrees)
    if len(stayers) == len(degrees):
        return True
    before, after = ({tie for tie in wave if stayers.issuperset(tie)} for wave in (first, second))
    if len(before) < _FEWEST_TIES:
        return False
    loss = len(before - after) / len(before)
    chances = {
        k: loss**k * np.exp(-2 * len(after - before) / len(stayers)) for k in degrees.values()
    }
    if np.mean([chances[k] for k in degrees.values()]) > _MOST_ISOLATES:
        return False
    gone = [k for node, k in degrees.items() if node not in stayers]
    for least in set(gone):  # the Poisson tail, among nodes of at least this degree
        expected = sum(chances[k] for k in degrees.values() if k >= least)
        if gammainc(sum(k >= least for k in gone), expected) < _SURPRISING:
            return False
    return True


def _of(network: Network) -> str:
    kind = "wave" if network.is_wave else "network"
    return "" if network.name is None else f" of {kind} {shown(network.name)}"
