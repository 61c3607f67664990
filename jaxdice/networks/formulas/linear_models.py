"""The columns of an operator's linear model, as R's `model.matrix` makes and names them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxdice.core import limits
from jaxdice.core.errors import InputError, shown
from jaxdice.networks.data.attributes import Attribute, columns_of_numbers, level_name
from jaxdice.networks.data.factors import levels_of
from jaxdice.networks.data.network import Network
from jaxdice.networks.formulas.arguments import on_nodes
from jaxdice.networks.formulas.formula import Applied, Argument
from jaxdice.networks.formulas.functions import polynomials

Term = frozenset[str]  # the variables of an interaction


class Column(NamedTuple):
    """Of one variable. A column of the model is a product of these."""

    name: str
    values: np.ndarray  # for each network
    is_numeric: bool


def model_columns(tree: Any, table: Network, kept: np.ndarray) -> list[tuple[Column, ...]]:
    """Arithmetic sees all the networks, and a factor has the levels of those that are kept."""
    algebra = _Algebra()
    terms = sorted(algebra.terms(tree), key=len)
    values = {text: on_nodes(variable, table) for text, variable in algebra.variables.items()}
    lacks_intercept = not algebra.has_intercept
    columns: list[tuple[Column, ...]] = [()] * algebra.has_intercept
    for place, term in enumerate(terms):
        each = []
        for text in (text for text in values if text in term):
            is_spanned = len(term) == 1 or any(term - {text} <= x for x in terms[:place])
            if not isinstance(values[text].values[0], bool | str):
                each.append(_of_numbers(values[text], table))
                continue
            # The first factor stands in for a missing intercept.
            has_contrasts = is_spanned and not lacks_intercept
            is_made = isinstance(algebra.variables[text].tree, Applied)
            each.append(_of_factor(values[text], kept, has_contrasts, is_made))
            lacks_intercept = lacks_intercept and not is_spanned
        _check_count(len(columns) + int(np.prod(list(map(len, each)), dtype=float)))
        columns += [parts[::-1] for parts in itertools.product(*reversed(each))]
    if not columns:
        raise InputError("The linear model has no column. Leave its intercept in.")
    return columns


class _Algebra:
    """That of R's formulas. Variables keep the order in which they first appear."""

    def __init__(self) -> None:
        self.variables: dict[str, Argument] = {}
        self.has_intercept = True

    def terms(self, tree: Any, is_added: bool = True) -> list[Term]:
        if isinstance(tree, Argument):
            return [frozenset([self.variables.setdefault(tree.text, tree).text])]
        if not isinstance(tree, Applied):
            if tree not in (0, 1):
                raise InputError(f"A linear model has no term {tree}. Put arithmetic inside I().")
            self.has_intercept = (tree == 1) == is_added
            return []
        mark, (*first, second), _ = tree
        left = self.terms(first[0], is_added) if first else []
        if mark == "^":
            return _power(left, second)
        right = self.terms(second, is_added != (mark == "-"))
        if mark == "-":
            return [term for term in left if term not in right]
        if mark != "+" and not (left and right):
            raise InputError(f"In a linear model, {mark} joins terms. Put arithmetic inside I().")
        if mark == "%in%":
            return _crossed(left, [frozenset().union(*right)])
        added = _crossed([frozenset().union(*left)], right) if mark == "/" else right
        crossed = _crossed(left, right) if mark in ":*" else []
        return crossed if mark == ":" else list(dict.fromkeys(left + added + crossed))


def _power(terms: list[Term], exponent: Any) -> list[Term]:
    if type(exponent) is not int or exponent < 1:
        raise InputError("In a linear model, ^ takes a whole number. Put arithmetic inside I().")
    crossed = terms
    for _ in range(1, min(exponent, len(terms))):
        crossed = _crossed(terms, crossed)
    return crossed


def _crossed(first: list[Term], second: list[Term]) -> list[Term]:
    _check_count(len(first) * len(second))
    return list(dict.fromkeys(a | b for a in first for b in second))


def _check_count(count: int) -> None:
    limits.check_limit("Interactions", count, limits.COEFFICIENTS, "Use fewer.")


def _of_numbers(variable: Attribute, table: Network) -> list[Column]:
    columns = [values for _, values in columns_of_numbers(table, variable)]
    return [
        Column(variable.name + str(k) * (len(columns) > 1), values, True)
        for k, values in enumerate(columns, 1)
    ]


def _of_factor(
    variable: Attribute, kept: np.ndarray, has_contrasts: bool, is_made: bool
) -> list[Column]:
    """R's contrasts are against the first level, or polynomials for an ordered factor that the
    formula makes. ergm.multi takes a network's own ordered factor for a plain one."""
    name, values = variable
    levels = levels_of(Attribute(name, list(itertools.compress(values, kept))))
    if len(levels) < 2:
        raise InputError(f"{shown(name)} is {shown(levels[0])} in every network. Leave it out.")
    indicators = 1.0 * np.equal.outer(list(map(level_name, values)), levels)
    if has_contrasts and is_made and getattr(values[0], "is_ordered", False):
        contrasts = indicators @ polynomials(np.arange(len(levels)), len(levels) - 1)
        degrees = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, len(levels)))]
        return [Column(name + degrees[k], x, False) for k, x in enumerate(contrasts.T)]
    columns = [Column(name + levels[k], x, False) for k, x in enumerate(indicators.T)]
    return columns[has_contrasts:]
