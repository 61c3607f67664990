"""Nodes that one of several networks lacks, and nodes whose own ties were not observed."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError, listed, shown
from jaxdice.models.absence import MISSING, OUTSIDE
from jaxdice.networks.data.network import Network, reordered, with_dyads


def all_labels(networks: Sequence[Network]) -> list[str]:
    return list(dict.fromkeys(label for network in networks for label in network.labels))


def require_every_node(wave: object, known: set[str], labels: Sequence[str], remedy: str) -> None:
    """For a wave that cannot show its isolates, and has only the `known` nodes."""
    if lacking := [label for label in labels if label not in known]:
        raise InputError(
            f"Wave {shown(wave)} has no tie of {len(lacking)} nodes that other waves have: "
            f'{listed(lacking)}. If they were there with no ties, pass absent="no-ties". If they '
            'had left or not yet come, pass absent="outside". If their ties were not observed, '
            f'pass absent="missing". If it is some of each, {remedy}.'
        )


def on_all_nodes(networks: Sequence[Network], absent: str) -> list[Network]:
    """Each gains the nodes that it lacks, with those attributes that no node ever changes."""
    steady: dict[str, dict[str, Any]] = {}
    for name in {name for network in networks for name in network.attributes}:
        columns = (zip(x.labels, x.attributes.get(name, ()), strict=False) for x in networks)
        pairs = [pair for column in columns for pair in column]
        last = dict(pairs)
        steady[name] = last if all(str(last[label]) == str(x) for label, x in pairs) else {}
    second = {x.labels[k] for x in networks for k in np.flatnonzero(np.array(x.second_mode, bool))}
    labels = all_labels(networks)
    return [_padded(network, labels, steady, second, absent) for network in networks]


def _padded(
    network: Network, labels: Sequence[str], steady: dict, second: set[str], absent: str
) -> Network:
    size = network.num_nodes
    if size == len(labels):
        return network
    known = set(network.labels)
    new = [label for label in labels if label not in known]

    def wider(matrix: Any, fill: Any = False) -> Any:
        return None if matrix is None else np.pad(matrix, (0, len(new)), constant_values=fill)

    every = (*network.labels, *new)
    padded = dataclasses.replace(
        network,
        adjacency=wider(network.adjacency),
        labels=every,
        attributes={
            name: [*values, *map(steady[name].get, new)]
            for name, values in network.attributes.items()
        },
        tie_covariates={
            name: wider(np.asarray(values, float), np.nan)
            for name, values in network.tie_covariates.items()
        },
        missing=wider(network.missing),
        fixed=wider(network.fixed),
        second_mode=None if network.second_mode is None else np.isin(every, list(second)),
    )
    if absent == MISSING:
        is_new = np.arange(len(labels)) >= size
        padded = with_dyads(padded, is_new[:, None] | is_new, None)
    place = {label: k for k, label in enumerate(every)}
    return reordered(padded, [place[label] for label in labels])


def silent_nodes(network: Network) -> np.ndarray:
    """Those none of whose own ties was observed."""
    if network.missing is None:
        return np.zeros(network.num_nodes, bool)
    free = network.free_dyads()
    seen = ~network.missing & (~np.eye(network.num_nodes, dtype=bool) if free is None else free)
    return network.missing.any(axis=1) & ~seen.any(axis=1)


def without_answers(
    network: Network, labels: Collection[str], absent: str, *, both_ways: bool
) -> Network:
    """These nodes were not observed. With no direction, the ties that others gave them go too:
    keeping those alone would make whether a dyad is missing depend on its value."""
    is_silent = np.isin(network.labels, list(labels))
    if absent == OUTSIDE:
        return with_dyads(reordered(network, np.flatnonzero(~is_silent).tolist()), None, None)
    unseen = np.broadcast_to(is_silent[:, None], network.adjacency.shape)
    if both_ways:
        unseen = unseen | unseen.T
    if network.fixed is not None:
        unseen = unseen & ~network.fixed
    observed = dataclasses.replace(network, adjacency=network.adjacency & ~unseen)
    return with_dyads(observed, unseen, None)


def as_earlier_wave(wave: Network) -> Network:
    """The part of it on which the next wave can be conditioned."""
    if wave.absent not in (MISSING, OUTSIDE):
        return wave
    return reordered(wave, np.flatnonzero(~silent_nodes(wave)).tolist())
