"""A value for each dyad of a known network, from a matrix or from a list of dyads."""

from collections.abc import Sequence

import numpy as np

from jaxdice.core.errors import InputError, shown
from jaxdice.models.ergm.network import Network
from jaxdice.readers import edge_lists, matrices
from jaxdice.readers.decoding import PathLike
from jaxdice.readers.tables import Table, as_number, read_table, unclear_number
from jaxdice.readers.ties import Tie, adjacency_of, as_weight


def read_dyad_values(path: PathLike, network: Network, is_covariate: bool) -> np.ndarray:
    """A list of a covariate has a third column, and gives 0 to the dyads that it leaves out. Any
    other list marks its dyads with 1."""
    table, second = read_table(path), network.second_mode
    sizes = [network.num_nodes] + ([] if second is None else [int(second.sum())])
    is_wide = table.width - 1 in sizes or table.width in sizes
    is_matrix = matrices.has_matching_labels(table) or (
        not edge_lists.find_header(table)
        and (
            table.width > 3
            or (is_wide and len(table.rows) <= sizes[0] + 1 and _has_no_ids(table, network))
        )
    )
    if is_matrix:
        return _from_matrix(table, network)
    columns = edge_lists.find_columns(table, None, network.labels)
    rows, labels = columns.table.rows, list(network.labels)
    ties = [
        Tie(*pair, f"{path}, line {row.line}")
        for pair, row in zip(columns.pairs(), rows, strict=True)
    ]
    adjacency_of([tie for tie in ties if tie.tail != tie.head], labels, True)  # checks the ids
    if len(columns.others) > 1 or (is_covariate and not columns.others):
        raise InputError(
            f"{path} has {len(columns.others)} columns besides its two of nodes. Give it "
            f"{'one, of values' if is_covariate else 'none, or one of 0 and 1'}."
        )
    cells = columns.values(columns.others[0]) if columns.others else ["1"] * len(ties)
    if unclear := unclear_number(cells, table.separator):
        raise InputError(
            f"{path}: the comma in {shown(unclear)} may mark thousands or decimals. Remove it, or "
            f"write a point."
        )
    place = {label: number for number, label in enumerate(labels)}
    found: dict[tuple[str, str], float] = {}
    for tie, cell in zip(ties, cells, strict=True):
        if (value := as_weight(cell)) is None:
            raise InputError(f"{tie.place}: {shown(cell)} is not a number. Correct it.")
        for pair in [tie[:2], (tie.head, tie.tail)][: 1 if network.directed else 2]:
            if tie.tail != tie.head and found.setdefault(pair, value) != value and value == value:
                raise InputError(f"{tie.place}: this dyad already has another value. Keep one.")
    values = np.zeros((len(labels),) * 2, float if is_covariate else np.float32)
    for (tail, head), value in found.items():
        values[place[tail], place[head]] = value
    return values


def positions(own: Sequence[str], wanted: Sequence[str], path: PathLike) -> list[int]:
    place = {label: number for number, label in enumerate(own)}
    for label in (label for label in wanted if label not in place):
        raise InputError(
            f"The id {shown(label)} is unknown in {path}. Use the same ids in all files."
        )
    return [place[label] for label in wanted]


def _has_no_ids(table: Table, network: Network) -> bool:
    seconds = [row.cells[1] for row in table.rows[1:] if len(row.cells) > 1]
    return not all(cell in network.labels for cell in seconds) and all(
        as_number(cell) is not None for cell in seconds
    )


def _from_matrix(table: Table, network: Network) -> np.ndarray:
    labels, second = np.array(network.labels), network.second_mode
    is_across = second is not None and table.width < len(labels)
    values, rows, columns = matrices.read_matrix(table, size=len(labels), is_two_mode=is_across)
    sides = [labels[~second], labels[second]] if second is not None and is_across else [labels] * 2
    for axis, (own, wanted) in enumerate(zip((rows, columns), sides, strict=True)):
        if own is not None:
            values = values.take(positions(own, wanted.tolist(), table.path), axis)
        elif values.shape[axis] != len(wanted):
            raise InputError(
                f"{table.path} has {values.shape[axis]} {('rows', 'columns')[axis]} for "
                f"{len(wanted)} nodes. Give one for each."
            )
    if not is_across:
        np.fill_diagonal(values, 0)
    return values
