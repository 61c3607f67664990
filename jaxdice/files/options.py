"""What a user may say of a data file and its model: a config's `[model]`, or a command's flags.

A run's default folder is named by a hash of these fields, but for those that are `None`. So that
the same command finds its run after an upgrade, keep their order and start a new one at `None`.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from jaxdice.core.options import Option, Role, fields_of
from jaxdice.models.absence import MISSING, NO_TIES, OUTSIDE

Codes = list[str | int | float]
Switch = bool | None

_TABLES = ("edges", "nominations", "matrix", "two-mode")
_GRAPH_FILES = ("graphml", "gexf", "mtx", "dl", "gml", "pajek")

Header = Annotated[
    bool | None,
    Option("the file starts with a header (default: detect)", negation="it has no header"),
]
MissingCodes = Annotated[
    Codes | None,
    Option(
        "a value that stands for a missing one, such as -99; repeat it for several",
        "CODE",
        flag="--missing-code",
        negation="every value is real, however like a code it looks",
    ),
]
Encoding = Annotated[
    str | None, Option("such as cp1252 (default: Unicode)", "NAME", role=Role.READING)
]
Decimal = Annotated[
    str | None,
    Option(
        '"." or ",", if a number such as 1,250 is unclear',
        "MARK",
        choices=(".", ","),
        role=Role.READING,
    ),
]


def _file(help: str, metavar: str = "FILE", flag: str | None = None) -> Option:
    return Option(help, metavar, flag=flag, is_path=True)


class ErgmOptions:
    kind: Literal["ergm"]
    data: Annotated[
        str, _file("a list of ties, a matrix, a workbook, a graph file or an R file", "EDGES")
    ]
    formula: Annotated[str, Option('such as "edges + kstar(2)"')]
    nodes: Annotated[str | None, _file("a table of all nodes and their attributes")] = None
    directed: Annotated[bool, Option("ties have a direction")] = False
    format: Annotated[
        str,
        Option(
            f"{', '.join(_TABLES)}, if the contents do not settle it",
            "NAME",
            choices=("auto", *_TABLES, *_GRAPH_FILES),
        ),
    ] = "auto"
    header: Header = None
    tie_covariates: Annotated[
        dict[str, str], _file("values for edgecov", "NAME=FILE", "--edgecov")
    ] = {}  # noqa: RUF012
    single_base: Annotated[bool, Option("anneal from one sparse base, as the paper does")] = False
    missing: Annotated[str | None, _file("the dyads that were not observed")] = None
    fixed: Annotated[str | None, _file("the dyads to hold as they are")] = None
    bipartite: Annotated[str | None, Option("it gives each node's mode", "ATTRIBUTE")] = None
    relation: Annotated[
        str | None, Option("which of a file's networks, waves or groups to read", "NAME")
    ] = None
    offset: Annotated[
        list[float | Literal["-Inf", "Inf"]] | None,
        Option("for each offset() in turn; -Inf forbids its ties", "VALUE"),
    ] = None
    ends: Annotated[
        list[str | int] | None, Option("the columns that hold each tie's nodes", ("FROM", "TO"))
    ] = None
    min_weight: Annotated[float | None, Option("the least weight that counts as a tie", "W")] = None
    drop_loops: Annotated[Switch, Option("drop ties from a node to itself")] = None
    by: Annotated[str | None, Option("it tells independent networks apart", "COLUMN")] = None
    waves: Annotated[str | None, Option("it tells the waves of a panel apart", "COLUMN")] = None
    panel: Annotated[
        Switch, Option("the networks of a list in R, or the sheets of a workbook, are waves")
    ] = None
    constraints: Annotated[str | None, Option('such as "bd(maxout=4)"', "TEXT")] = None
    missing_codes: MissingCodes = None
    undirected: Annotated[
        Switch, Option("a pair is tied if either names the other", role=Role.READING)
    ] = None
    absent: Annotated[
        str | None,
        Option(
            "nodes with no row or an empty one have no ties, were not observed, or were not there",
            choices=(NO_TIES, MISSING, OUTSIDE),
            role=Role.READING,
        ),
    ] = None
    encoding: Encoding = None
    decimal: Decimal = None


class IsingOptions:
    kind: Literal["ising"]
    data: Annotated[str | None, _file("a grid, or rows of row, column, value", "LATTICE")] = None
    format: Annotated[
        str, Option("if the contents do not settle it", choices=("auto", "grid", "long"))
    ] = "auto"
    covariates: Annotated[
        list[str] | None,
        Option("of a long file, to add to the field", "COLUMN", flag="--covariate"),
    ] = None
    missing_codes: MissingCodes = None
    absent: Annotated[
        str | None,
        Option(
            "cells with no spin were not surveyed, or are no part of the map",
            choices=(MISSING, OUTSIDE),
            role=Role.READING,
        ),
    ] = None
    encoding: Encoding = None
    decimal: Decimal = None


class IsingNetworkOptions:
    kind: Literal["ising-network"]
    data: Annotated[str, _file("a row for each respondent, a column for each item")]
    ignore: Annotated[list[str], Option("one that is not an item", "COLUMN")] = []  # noqa: RUF012
    ordinal: Annotated[Switch, Option("allow items with over two levels")] = None
    levels: Annotated[
        Codes | dict[str, Codes] | list[Codes | dict[str, Codes]] | None,
        Option(
            'a scale in rising order, such as "never,sometimes,often"; repeat it for several',
            "[ITEM=]LOW,...,HIGH",
        ),
    ] = None
    drop_incomplete: Annotated[bool, Option("leave out respondents who lack an answer")] = False
    header: Header = None
    missing_codes: MissingCodes = None
    encoding: Encoding = None


class WeightsOptions:
    """Of a file of log-weights."""

    column: Annotated[str | None, Option("its heading, if the file has several")] = None
    header: Header = None
    missing_codes: MissingCodes = None
    encoding: Encoding = None
    decimal: Decimal = None


MODEL_OPTIONS = {"ergm": ErgmOptions, "ising": IsingOptions, "ising-network": IsingNetworkOptions}


def with_paths(options: type, values: dict[str, Any], place: Callable[[str], Any]) -> dict:
    """`place` is applied to each path among the values."""

    def placed(value: Any) -> Any:
        return {k: place(x) for k, x in value.items()} if isinstance(value, dict) else place(value)

    paths = [name for name, field in fields_of(options).items() if field.option.is_path]
    return values | {name: placed(values[name]) for name in paths if name in values}
