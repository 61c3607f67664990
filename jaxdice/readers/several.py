"""One network, several, or the waves of a panel: from a column, a list in R, or a workbook."""

import collections
import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxdice.core.errors import InputError, listed, shown
from jaxdice.models.ergm.networks.network import Level, Network, reordered
from jaxdice.readers.assembly import ids_to_match, network_of, with_nodes
from jaxdice.readers.cells import as_number, node_id
from jaxdice.readers.listings import read_listing
from jaxdice.readers.node_tables import Nodes, read_nodes
from jaxdice.readers.request import Request
from jaxdice.readers.sheets import Source, kind_of, members_of, read_sources
from jaxdice.readers.tables import Table
from jaxdice.readers.ties import Listing, ids_of, natural_order

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+Z?)?)?")


class Design(NamedTuple):
    column: str | None  # that tells networks or waves apart
    is_panel: bool


def read_networks(
    request: Request, format: str, table: Table | None, design: Design
) -> Network | list[Network]:
    source, request = _chosen(request, design)
    if isinstance(source, dict):
        return _of_list(source, request, format, table, design)
    listing = read_listing(source, request, format, table)
    nodes = table and read_nodes(table, ids_to_match(listing), listing.group, request)
    if listing.parts:
        return _of_parts(_split(listing, nodes, design), nodes, request, design)
    if design.is_panel:
        raise _no_column(request, design)
    if nodes is not None and len(set(nodes.ids)) < len(nodes.ids):
        raise _no_column(request, design)
    network = network_of(listing if nodes is None else with_nodes(listing, nodes, request.path))
    return network if design.column is None else _by_attribute(network, request, design)


def in_time_order(names: Collection[str]) -> list[str]:
    """A factor's levels, numbers, dates, or texts such as "wave 10" that differ in one number."""
    if (declared := _in_declared_order(names)) is not None:
        return declared
    if len({as_number(name) for name in names} - {None}) == len(names):
        return sorted(names, key=lambda name: as_number(name) or 0)
    if all(map(_ISO_DATE.fullmatch, names)):
        return sorted(names)
    if len({re.sub(r"\d+", "#", name) for name in names}) == 1:
        numbers = {name: list(map(int, re.findall(r"\d+", name))) for name in names}
        columns = zip(*numbers.values(), strict=True)
        if sum(len(set(column)) > 1 for column in columns) <= 1:
            return sorted(names, key=numbers.__getitem__)
    raise InputError(
        f"The order of the waves {listed(names)} is not clear. Number them, or write dates as "
        "2001-12-31."
    )


def _in_declared_order(names: Collection[str]) -> list[str] | None:
    """Of a factor's levels, unless they are alphabetical, as R makes them by default."""
    values = {name: getattr(name, "value", name) for name in names}
    first = next((x for x in values.values() if isinstance(x, Level)), None)
    if first is None or not set(names) <= set(first.levels):
        return None
    is_default = list(first.levels) == sorted(first.levels, key=str.casefold)
    return None if is_default and not first.is_ordered else sorted(names, key=first.levels.index)


def _chosen(request: Request, design: Design) -> tuple[Source | dict[str, Source], Request]:
    """One source, or else several that are each a network."""
    sources = read_sources(request.path)
    are_waves = design.is_panel and design.column is None and request.relation is None
    if are_waves and len(sources) > 1 and kind_of(sources) == "sheets":
        return sources, request
    source, request = request.choose(kind_of(sources), sources)
    while members := members_of(source):
        kinds = {
            (x.is_network, x.is_square, x.is_table, *x.about("names"))
            for x in members.values()
            if not isinstance(x, str)
        }
        are_alike = len(kinds) == 1 and not any(map(members_of, members.values()))
        names_weights = request.min_weight and not request.take(members, by_number=True)[0]
        if are_alike and len(members) > 1 and (request.relation is None or names_weights):
            return members, request
        source, request = request.choose("members of a list", members)
    return source, request


def _of_list(
    sources: dict[str, Source], request: Request, format: str, table: Table | None, design: Design
) -> list[Network]:
    listings = {}
    for name, source in sources.items():
        own = request._replace(parted_by=None)
        try:
            listings[name] = read_listing(source, own, format, table)
        except InputError as error:
            raise InputError(f"In network {shown(name)}: {error}") from None
    if design.column is not None and all(
        design.column in x.network_attributes for x in listings.values()
    ):
        named = {node_id(x.network_attributes[design.column]): x for x in listings.values()}
        listings = named if len(named) == len(listings) else listings
        if design.is_panel:
            listings = {name: listings[name] for name in in_time_order(listings)}
    elif design.is_panel and kind_of(sources) == "objects":
        listings = _at_tergms_times(listings, request)
    ids = set().union(*map(ids_to_match, listings.values()))
    nodes = table and read_nodes(table, ids, {}, request)
    if design.column is None and not design.is_panel:
        note = (
            f"{request.path} holds a list of {len(listings)} networks, which are read as "
            "independent. If they are waves, pass panel=True. To read one, name it with relation=."
        )
        listings = {name: listing.noting(note) for name, listing in listings.items()}
    return _of_parts(
        _on_all_ids(listings) if design.is_panel and not nodes else listings, nodes, request, design
    )


def _at_tergms_times(waves: Mapping[str, Listing], request: Request) -> dict[str, Listing]:
    """The members of a list in R are at 0, 1, 2 and so on, whatever their names."""
    numbers = [as_number(name) for name in waves]
    doubts = {}
    if None not in numbers and numbers not in (
        [k + first for k in range(len(waves))] for first in (0, 1)
    ):
        question = (
            f"The waves of {request.path} are named {listed(waves)}, but tergm puts them at times "
            "0, 1, 2 and so on. For those, use .TimeID. For others, give each network its time as "
            "an attribute, and name that with waves=."
        )
        doubts = dict.fromkeys((".Time", ".TimeDelta"), question)
    return {
        name: wave._replace(
            network_attributes={**wave.network_attributes, ".Time": time},
            doubts={**wave.doubts, **doubts},
        )
        for time, (name, wave) in enumerate(waves.items())
    }


def _split(listing: Listing, nodes: Nodes | None, design: Design) -> dict[str, Listing]:
    """A network with no tie shows only in the table of nodes."""
    ties = collections.defaultdict(list)
    for tie in listing.ties:
        ties[tie.part].append(tie)
    names = dict.fromkeys([*((nodes and nodes.parts) or ()), *listing.parts])
    listings = {}
    for name in in_time_order(names) if design.is_panel else names:
        ids = listing.parts.get(name, ())
        tied = ids_of([tie for tie in ties[name] if tie.weight != 0])
        shows_isolates = listing.nodes is not None or set(ids) != tied
        labels = sorted(ids, key=natural_order) if shows_isolates else None
        listings[name] = listing._replace(ties=ties[name], nodes=labels, parts={})
        if design.is_panel and name not in listing.parts:
            listings[name] = listings[name].noting(f"Wave {shown(name)} has no tie.")
    return _on_all_ids(listings) if design.is_panel and not nodes else listings


def _on_all_ids(waves: Mapping[str, Listing]) -> dict[str, Listing]:
    """Where a wave cannot show its isolates, it has the nodes of every wave."""
    labels = sorted(set().union(*map(ids_to_match, waves.values())), key=natural_order)
    note = (
        "Each wave has every node that is tied at some wave. If there are others, or some came or "
        "left, list the nodes of each wave in a table and pass nodes=."
    )
    return {
        name: wave._replace(nodes=labels).noting(note) if wave.nodes is None else wave
        for name, wave in waves.items()
    }


def _of_parts(
    listings: Mapping[str, Listing], nodes: Nodes | None, request: Request, design: Design
) -> list[Network]:
    if design.is_panel and len(listings) < 2:
        raise InputError(f"{request.path} has one wave, and a panel needs two. Leave out waves=.")
    networks = []
    for name, listing in listings.items():
        if nodes is not None:
            listing = with_nodes(listing, _nodes_of(name, nodes, design), request.path)
        networks.append(
            dataclasses.replace(network_of(listing), name=str(name), is_wave=design.is_panel)
        )
    return networks


def _nodes_of(name: str, nodes: Nodes, design: Design) -> Nodes:
    """A table with no column for the wave serves every wave."""
    if nodes.parts is None and design.is_panel:
        return nodes
    if nodes.parts is None:
        raise InputError(
            f"{nodes.path} does not say which network each node is in. Give it that column, and "
            "name the column with by=."
        )
    if name not in nodes.parts:
        raise InputError(
            f"{nodes.path} has no node under {shown(design.column)} {shown(name)}. Add those "
            "nodes, or spell it alike in both files."
        )
    return nodes.only([row for row, part in enumerate(nodes.parts) if part == name])


def _by_attribute(network: Network, request: Request, design: Design) -> list[Network]:
    """Where only the nodes say which network they are in."""
    names = list(network.attributes)
    if (column := request.part_column(names)) is None:
        raise _no_column(request, design)
    values = network.attributes[names[column]]
    for label in (label for label, x in zip(network.labels, values, strict=True) if x is None):
        raise InputError(f"Node {shown(label)} has no {shown(design.column)}. Fill that in.")
    parts = np.array([getattr(value, "text", None) or node_id(value) for value in values])
    if (across := network.adjacency & (parts[:, None] != parts)).any():
        raise InputError(
            f"{network.name_dyad(across)} are tied, but differ in {shown(design.column)}, so the "
            "networks are not independent. Remove such ties, or leave out by=."
        )
    return [
        dataclasses.replace(reordered(network, np.flatnonzero(parts == name).tolist()), name=name)
        for name in dict.fromkeys(parts.tolist())
    ]


def _no_column(request: Request, design: Design) -> InputError:
    if design.column is None:
        return InputError(
            f"{request.path} is one network. Name the column that tells its waves apart with "
            "waves=."
        )
    return InputError(
        f"{request.path} has no column {shown(design.column)}. Give it one that says which "
        f"{'wave' if design.is_panel else 'network'} each row is in, under a header."
    )
