"""The likelihood of a stack of networks, network by network."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdice.models.parts.observations import ByObservation, LogZTerm
from jaxdice.networks.statistics import Statistics
from jaxdice.networks.sums import sums_of


def likelihood_by_network(
    whole: Statistics,
    hidden: Statistics | None,
    adjacency: np.ndarray,
    names: list[str],
    as_model: Callable[[Statistics], Any],
) -> ByObservation:
    """`hidden` has only the missing dyads free, and so its Z is the likelihood's numerator."""
    observed = np.zeros((len(names), len(whole.to_raw)))
    summed = []
    estimated = []
    for place, nodes in enumerate(whole.blocks()):
        ties = adjacency[np.ix_(nodes, nodes)]
        for sign, stack in ((1, hidden), (-1, whole)):
            block = (whole if stack is None else stack).of_block(nodes)
            if stack is None or not block.dyads.any():
                observed[place] += sign * block.raw(ties)
            elif (sums := sums_of(block)) is not None:
                summed.append((sign, place, sums))
            else:
                estimated.append(LogZTerm(sign, [place], as_model(block), ties))

    def on_host(thetas: np.ndarray) -> np.ndarray:
        naturals = whole.naturals.at(thetas)
        values = naturals @ observed.T
        for sign, place, sums in summed:
            values[:, place] += sign * sums.at(naturals)
        return values

    return ByObservation("network", names, estimated, on_host=on_host)
