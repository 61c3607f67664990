"""The objects of statnet's package `network`."""

import math
import numbers
import unicodedata
from typing import Any

import numpy as np

from jaxdice.core.errors import InputError, listed
from jaxdice.models.ergm.networks.network import TIE_ATTRIBUTE
from jaxdice.readers.cells import node_id
from jaxdice.readers.node_attributes import checked_attributes
from jaxdice.readers.r_files import RValue, require_known_class
from jaxdice.readers.request import Request
from jaxdice.readers.ties import Listing, Tie, numbered

_STRUCTURE = ("n", "mnext", "directed", "hyper", "loops", "multiple", "bipartite")


def read_statnet(network: RValue, request: Request) -> Listing:
    """As in ergm, a tie counts whatever its attributes are, unless `min_weight` is given."""
    require_known_class(network, request.path)
    parts = network.by_name()
    whole = parts["gal"].by_name()
    facts = _single_values(parts["gal"])
    if facts.get("hyper"):
        raise InputError("it is a hypergraph. Save it as a two-mode network.")
    names = numbered(int(facts["n"]))
    by_node = _columns(parts["val"].values)
    by_node.pop("na", None)
    labels, notes = _labels(by_node.get("vertex.names"), names)
    attributes = checked_attributes(by_node, request.path, request.codes)
    directed, declared = request.direction(bool(facts["directed"]))

    edges = [edge.by_name() for edge in parts["mel"].values if edge.values]  # deleted ones are NULL
    ends = [[int(edge[end].values[0]) - 1 for edge in edges] for end in ("outl", "inl")]
    by_tie = _columns([edge["atl"] for edge in edges])
    are_missing = by_tie.pop("na", [False] * len(edges))
    numeric = {name: own for name, own in by_tie.items() if _are_numbers(own)}
    weights = [1.0] * len(edges)
    if request.min_weight is not None and numeric:
        weights = request.choose("attributes of ties", numeric)[0]
    elif by_tie:
        notes.append(f"Every tie of {request.path} counts, whatever its {listed(by_tie)}.")
    ties = [
        Tie(labels[tail], labels[head], str(request.path), math.nan if is_missing else weight)
        for tail, head, weight, is_missing in zip(
            *ends, np.array(weights, float).tolist(), are_missing, strict=True
        )
    ]
    covariates = {
        name: _in_order(value, labels)
        for name, value in whole.items()
        if value.is_square and value.about("dim")[0] == len(labels)
    }
    for name, values in numeric.items():
        covariates[TIE_ATTRIBUTE + name] = _by_dyad(len(labels), ends, values, directed)
    first_mode = facts.get("bipartite")
    return Listing(
        ties,
        directed,
        labels,
        attributes.values,
        [*declared, *notes, *attributes.notes],
        second_mode=frozenset(labels[int(first_mode) :]) if first_mode else None,
        doubts=attributes.doubts,
        tie_covariates=covariates,
        network_attributes={name: x for name, x in facts.items() if name not in _STRUCTURE},
    )


def read_edgelist(matrix: RValue, request: Request) -> Listing:
    """From `as.edgelist`. Its nodes are numbers, and its attributes tell of the rest."""
    labels, notes = _labels(matrix.about("vnames") or None, numbered(int(matrix.about("n")[0])))
    directed, declared = request.direction(any(matrix.about("directed")))
    ties = [
        Tie(labels[int(tail) - 1], labels[int(head) - 1], str(request.path), *weight[:1])
        for tail, head, *weight in matrix.as_matrix().tolist()
    ]
    first_mode = sum(matrix.about("bipartite"))
    second_mode = frozenset(labels[int(first_mode) :]) if first_mode else None
    return Listing(ties, directed, labels, notes=[*declared, *notes], second_mode=second_mode)


def _single_values(entries: RValue) -> dict[str, Any]:
    members = entries.by_name().items()
    return {name: x.values[0] for name, x in members if len(x.values) == 1 and not x.is_list}


def _columns(lists: list[RValue]) -> dict[str, list]:
    rows = list(map(_single_values, lists))
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _are_numbers(values: list) -> bool:
    return all(value is None or isinstance(value, numbers.Real) for value in values)


def _labels(given: list | None, numbers: list[str]) -> tuple[list[str], list[str]]:
    if given is None or set(given) == {None}:
        return numbers, []
    labels = [unicodedata.normalize("NFC", node_id(name)) for name in given]
    if None in given or len(set(labels)) < len(labels):
        return numbers, ["Some vertex.names are missing or repeated, so the nodes are numbered."]
    return labels, []


def _in_order(value: RValue, labels: list[str]) -> np.ndarray:
    """By its labels, if they are those of the nodes."""
    matrix = value.as_matrix()
    for axis in (0, 1):
        if set(own := value.labels(axis) or []) == set(labels):
            place = {label: number for number, label in enumerate(own)}
            matrix = matrix.take([place[label] for label in labels], axis)
    return matrix


def _by_dyad(size: int, ends: list[list[int]], values: list, directed: bool) -> np.ndarray:
    matrix = np.zeros((size, size))
    for tails, heads in [ends] if directed else [ends, ends[::-1]]:
        matrix[tails, heads] = np.array(values, float)
    return matrix
