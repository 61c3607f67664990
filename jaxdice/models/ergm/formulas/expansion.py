"""From a formula to its named statistics and offsets."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown
from jaxdice.core.labels import in_order
from jaxdice.models.ergm.formulas.arguments import value_within
from jaxdice.models.ergm.formulas.catalogue import find_builder, mode_of
from jaxdice.models.ergm.formulas.covariates import Covariate, interaction
from jaxdice.models.ergm.formulas.formula import Call, Entry, parse_formula
from jaxdice.models.ergm.formulas.options import mode_members
from jaxdice.models.ergm.networks.attributes import Caution, Reference
from jaxdice.models.ergm.networks.network import Network
from jaxdice.models.ergm.terms.term import Term

UserTerms = Mapping[str, Term | Callable[..., Any]]

_IN_PYTHON = {"from": "from_", "sign.action": "sign_action"}
_BASE = (
    "In {}, the second argument is statnet's base: the level to leave out. jaxdice 0.2.0 read it "
    "as the level to keep, which is levels=."
)


class Statistic(NamedTuple):
    name: str
    source: Term | Covariate
    divisor: float
    offset: float | None = None  # its coefficient, if that is not estimated


class Expansion(NamedTuple):
    statistics: list[Statistic]
    remarks: list[Caution | Reference]


def expand_formula(
    network: Network, formula: str, user_terms: UserTerms, offset: Any = None
) -> Expansion:
    found = Expansion([], [])
    for entry in parse_formula(formula):
        try:
            for source in _sources(network, entry, user_terms, found.remarks):
                name = source.name + ("" if entry.divisor == 1 else f"_over_{entry.divisor:g}")
                value = math.nan if entry.is_offset else None
                found.statistics.append(Statistic(name, source, entry.divisor, value))
                _check_count(len(found.statistics))
        except InputError as error:
            text = ":".join(call.text for call in entry.factors)
            raise InputError(f"In the term {shown(text)}: {error}") from None
    names = [statistic.name for statistic in found.statistics if statistic.offset is None]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{shown(name)} appears twice, so the terms are collinear. Remove one.")
    if not names:
        raise InputError("Every term is an offset, so there is nothing to estimate. Add a term.")
    return Expansion(_with_offsets(found.statistics, offset), list(dict.fromkeys(found.remarks)))


def _check_count(count: int) -> None:
    limits.check_limit("Coefficients", count, limits.COEFFICIENTS, "Use fewer terms or levels.")


def _with_offsets(statistics: list[Statistic], offset: Any) -> list[Statistic]:
    labels = tuple(statistic.name for statistic in statistics if statistic.offset is not None)
    offset = in_order(offset, labels, "offset=", "the formula's offsets")
    try:
        values = np.array([] if offset is None else offset, float).ravel().tolist()
    except (TypeError, ValueError):
        values = [math.nan]
    if len(values) != len(labels) or any(map(math.isnan, values)):
        names = ", ".join(map(shown, labels)) or "none"
        raise InputError(
            f"The formula has {len(labels)} offsets ({names}). Give a number for each, in order, "
            "with offset=."
        )
    given = iter(values)
    return [own if own.offset is None else own._replace(offset=next(given)) for own in statistics]


def _sources(network: Network, entry: Entry, user_terms: UserTerms, remarks: list) -> list:
    sources: list = []
    for place, call in enumerate(entry.factors):
        own: list = []
        for made in _built(network, call, user_terms):
            (remarks if isinstance(made, Caution | Reference) else own).append(made)
            _check_count(len(own) * max(len(sources), 1))
        if len(entry.factors) > 1 and not all(isinstance(made, Covariate) for made in own):
            raise InputError("Only dyad-independent terms can interact, as in statnet.")
        sources = [interaction(a, b) for b in own for a in sources] if place else own
    return sources


def _built(network: Network, call: Call, user_terms: UserTerms) -> Iterator:
    entry = find_builder(call.name, network, user_terms)
    is_own = call.name in user_terms
    builder: Callable = (lambda network: entry) if isinstance(entry, Term) else entry
    signature = inspect.signature(builder)
    spelling = {} if is_own else _IN_PYTHON
    members = None if is_own else mode_members(network, mode_of(call.name))
    args = [value_within(argument, network, members) for argument in call.args]
    keywords = {
        spelling.get(name, name): value_within(argument, network, members)
        for name, argument in call.keywords.items()
    }
    try:
        signature.bind(network, *args, **keywords)
    except TypeError as error:
        valid = ", ".join(list(signature.parameters)[1:]) or "none"
        message = f"{str(error).capitalize()}. Its arguments are: {valid}."
        for in_r, in_python in spelling.items():
            message = message.replace(in_python, in_r)
        raise InputError(message) from None
    built = builder(network, *args, **keywords)
    if is_own:
        made = [built] if isinstance(built, Term) else built
        yield from (dataclasses.replace(term, directed=network.directed) for term in made)
        return
    yield from built
    if call.name == "nodefactor" and len(args) == 2 and np.asarray(args[1]).dtype.kind == "i":
        yield Caution(_BASE.format(call.text))
