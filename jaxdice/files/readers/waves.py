"""The order and the times of the waves in a file."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxdice.core.errors import InputError, listed
from jaxdice.files.readers.request import Request
from jaxdice.files.readers.ties import Listing
from jaxdice.networks.data.network import Level
from jaxdice.networks.data.wave_times import doubts_of_times, readings_of, timing


def in_time_order(names: Collection[str]) -> list[str]:
    """A factor's levels, numbers, dates, or texts such as "wave 10" that differ in one number."""
    declared = _in_declared_order(names)
    listing = declared or list(names)
    orders = {tuple(np.argsort(times.values)) for times in readings_of(listing)}
    if declared:
        if orders and tuple(range(len(listing))) not in orders:
            raise InputError(
                f"The levels of the factor put the waves in the order {listed(declared)}, and "
                "their names in another. Number the waves, or put the levels in the order of time."
            )
        return declared
    if len(orders) != 1 and len(listing) > 1:
        raise InputError(
            f"The order of the waves {listed(names)} is not clear. Number them, or write dates "
            "with the year first, as 2001-12-31."
        )
    return [listing[place] for place in next(iter(orders), range(len(listing)))]


def _in_declared_order(names: Collection[str]) -> list[str] | None:
    """Of a factor's levels, unless they are alphabetical, as R makes them by default."""
    values = {name: getattr(name, "value", name) for name in names}
    first = next((x for x in values.values() if isinstance(x, Level)), None)
    if first is None or not set(names) <= set(first.levels):
        return None
    is_default = list(first.levels) == sorted(first.levels, key=str.casefold)
    return None if is_default and not first.is_ordered else sorted(names, key=first.levels.index)


def are_times(names: Collection[str]) -> bool:
    """Unlike names that only count, such as Sheet1 and Sheet2."""
    counts = [tuple(range(first, first + len(names))) for first in (0, 1)]
    return any(times.unit or times.values not in counts for times in readings_of(list(names)))


def timed(waves: Mapping[str, Listing]) -> dict[str, Listing]:
    """At the times that their names stand for, if they do."""
    times, doubts, notes = timing(list(waves))
    return {
        name: wave._replace(
            network_attributes={**time, **wave.network_attributes}, doubts={**wave.doubts, **doubts}
        ).noting(*notes)
        for time, (name, wave) in zip(times, waves.items(), strict=True)
    }


def at_tergms_times(waves: Mapping[str, Listing], request: Request) -> dict[str, Listing]:
    """The members of a list in R are at 0, 1, 2 and so on, whatever their names."""
    doubts = {}
    if are_times(waves):
        question = (
            f"The waves of {request.path} are named {listed(waves)}, but tergm puts them at times "
            "0, 1, 2 and so on. For those, use .TimeID. For others, give each network its time as "
            "an attribute, and name that with waves=."
        )
        doubts = doubts_of_times(question)
    return {
        name: wave._replace(
            network_attributes={**wave.network_attributes, ".Time": time},
            doubts={**wave.doubts, **doubts},
        )
        for time, (name, wave) in enumerate(waves.items())
    }
