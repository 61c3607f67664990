"""From weights and loops to binary ties, by `min_weight` and `drop_loops`."""

import collections
from collections.abc import Callable

import numpy as np

from jaxdice.core.errors import InputError, listed, shown
from jaxdice.files.readers.request import Request
from jaxdice.files.readers.ties import Listing, Tie


def with_binary_ties(listing: Listing, request: Request) -> Listing:
    """Each weight becomes 0, 1 or NaN. A dropped tie stays at 0, to show that its nodes exist."""
    if listing.is_binary:
        return listing
    ties = listing.ties
    weights, notes = binary_weights(
        np.array([tie.weight for tie in ties], float),
        np.array([tie.tail == tie.head for tie in ties], bool),
        lambda number: ties[number],
        request,
    )
    binary = [tie._replace(weight=new) for tie, new in zip(ties, weights.tolist(), strict=True)]
    _require_agreement(binary, listing.directed or request.undirected)
    if request.min_weight is not None:
        _require_no_sum(ties, binary, request.min_weight)
    kept = _either_way(binary) if request.undirected else binary
    return listing._replace(ties=kept).noting(*notes)


def _either_way(ties: list[Tie]) -> list[Tie]:
    """A tie beats none. A missing answer beats both, or being missing would depend on the value."""
    weights: dict[tuple[str, ...], float] = collections.defaultdict(float)
    for tie in ties:
        weights[_dyad(tie, False)] = np.maximum(weights[_dyad(tie, False)], tie.weight)
    return [x for x in ties if np.isnan(x.weight) or x.weight == weights[_dyad(x, False)]]


def binary_weights(
    weights: np.ndarray, is_loop: np.ndarray, tie_at: Callable[[int], Tie], request: Request
) -> tuple[np.ndarray, list[str]]:
    """The new weights, and notes on what was dropped. `tie_at` describes an entry in a message."""
    least = request.min_weight
    is_listed = np.nan_to_num(weights) != 0
    is_weighted = is_listed & (weights != 1) & ~is_loop
    is_light = np.zeros_like(is_listed) if least is None else is_listed & (weights < least)
    loops = np.flatnonzero(is_loop & is_listed & ~is_light)
    notes = []
    if least is None and is_weighted.any():
        tie = tie_at(int(is_weighted.argmax()))
        also = " It has self-loops too, which drop_loops=True drops." if len(loops) else ""
        raise InputError(
            f"{tie.place}: the tie has weight {tie.weight:g}, but ties are binary. Give the least "
            "weight that counts as a tie with min_weight=. If that number stands for a missing "
            f"tie, declare it with missing_codes=.{'' if request.drop_loops else also}"
        )
    if len(loops) and not request.drop_loops:
        tie = tie_at(int(loops[0]))
        raise InputError(
            f"{tie.place}: {shown(tie.tail)} has a self-loop, which the model cannot hold. Drop "
            "all loops with drop_loops=True."
        )
    if len(loops):
        names = listed(tie_at(number).tail for number in loops.tolist())
        notes.append(f"{len(loops):,} self-loops were dropped, at {names}.")
    if least is not None:
        notes += request.codes.settle(weights[~is_loop], f"the weights of {request.path}")
        notes.append(_light_ties_note(is_light, is_listed & ~is_light & ~is_loop, tie_at, request))
    binary = np.where(np.isnan(weights), np.nan, is_listed & ~is_light)
    return np.where(is_loop, 0, binary), notes


def _light_ties_note(
    is_light: np.ndarray, is_kept: np.ndarray, tie_at: Callable[[int], Tie], request: Request
) -> str:
    least = f"{request.min_weight:g}"
    if not is_light.any():
        return f"No tie has a weight below {least}, so none was dropped for its weight."
    if not is_kept.any():
        raise InputError(f"No tie in {request.path} has a weight of {least}. Lower min_weight=.")
    first = tie_at(int(is_light.argmax()))
    return (
        f"{is_light.sum():,} ties with a weight below {least} were dropped, such as that of "
        f"{shown(first.tail)} and {shown(first.head)}. {is_kept.sum():,} were kept."
    )


def _require_agreement(ties: list[Tie], directed: bool) -> None:
    first_of: dict[tuple[str, ...], Tie] = {}
    for tie in ties:
        first = first_of.setdefault(_dyad(tie, directed), tie)
        if str(first.weight) == str(tie.weight):
            continue
        if first.ends != tie.ends:
            raise InputError(
                f"{tie.place}: the same pair has another value the other way round. If ties have "
                "a direction, pass directed=True. If a pair is tied when either names the other, "
                "pass undirected=True."
            )
        raise InputError(
            f"{tie.place}: {shown(tie.tail)} and {shown(tie.head)} are listed twice, and only once "
            "as a tie. Keep one, or add a column 'wave' and choose with relation=."
        )


def _require_no_sum(ties: list[Tie], binary: list[Tie], least: float) -> None:
    """Nothing says whether the weights of a pair that is listed twice are to be added."""
    totals: dict[tuple[str, ...], float] = collections.defaultdict(float)
    for tie, new in zip(ties, binary, strict=True):
        if new.weight == 0 and tie.tail != tie.head:
            totals[tie.part, *tie.ends] += tie.weight
            if totals[tie.part, *tie.ends] >= least:
                raise InputError(
                    f"{tie.place}: {shown(tie.tail)} and {shown(tie.head)} are listed more than "
                    f"once, and reach {least:g} only in sum. Give each pair one weight."
                )


def _dyad(tie: Tie, directed: bool) -> tuple[str, ...]:
    return (tie.part, *(tie.ends if directed else sorted(tie.ends)))
