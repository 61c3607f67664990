"""Simulated data as CSV files, which `read_network` and R read."""

from typing import Any

import jax
import numpy as np

from jaxdice.core.labels import is_frame
from jaxdice.core.text import as_csv
from jaxdice.networks.data.network import Network

Rows = list[dict[str, Any]]


def data_files(draws: list) -> dict[str, bytes]:
    """From each draw, in the form in which data are given."""
    if is_frame(draws[0]):
        return {"simulated_data.csv": _of_tables(draws)}
    if not isinstance(jax.tree.leaves(draws[0])[0], Network):
        rows = [{"draw": k} | row for k, data in enumerate(draws, 1) for row in _array_rows(data)]
        return {"simulated_data.csv": as_csv(rows)}
    ties: Rows = []
    nodes: Rows = []
    for number, draw in enumerate(draws, 1):
        for network in jax.tree.leaves(draw):
            place = {"draw": number} | ({} if draw is network else {"network": network.name})
            ties += [place | row for row in _tie_rows(network)]
            nodes += _node_rows(network, place)
    headings = [*place, "from", "to", *["directed"] * network.directed]
    return {
        "simulated_ties.csv": as_csv(ties, headings, is_data=True),
        "simulated_nodes.csv": as_csv(nodes, is_data=True),
    }


def by_draw(names: tuple[str, ...], values: np.ndarray) -> bytes:
    rows = (dict(zip(names, row, strict=True)) for row in values.tolist())
    return as_csv([{"draw": number} | row for number, row in enumerate(rows, 1)])


def _of_tables(tables: list) -> bytes:
    heading = "draw"
    while heading in tables[0].columns:
        heading += "_"
    rows = (
        {heading: number} | row
        for number, table in enumerate(tables, 1)
        for row in table.to_dict("records")
    )
    return as_csv(list(rows), is_data=True)


def _tie_rows(network: Network) -> Rows:
    ties = np.argwhere(network.adjacency if network.directed else np.triu(network.adjacency))
    labels = network.labels
    return [{"from": labels[tail], "to": labels[head], "directed": "TRUE"} for tail, head in ties]


def _node_rows(network: Network, place: dict[str, Any]) -> Rows:
    columns = {name + "_" * (name in place): x for name, x in network.attributes.items()}
    columns["id"] = network.labels
    if (second := network.second_mode) is not None:
        columns.setdefault("mode", (1 + second).tolist())
        columns["bipartite"] = (1 * second).tolist()  # by which the modes are known again
    return [
        place | {"id": label} | {name: getattr(x[k], "text", x[k]) for name, x in columns.items()}
        for k, label in enumerate(network.labels)
    ]


def _array_rows(data: Any) -> Rows:
    """A matrix gives a line for each of its rows. Anything else gives one line."""
    if getattr(data, "ndim", 0) == 2:
        lines = (dict(enumerate(line, 1)) for line in data.tolist())
        return [
            {"row": k} | {str(j): x for j, x in line.items()} for k, line in enumerate(lines, 1)
        ]
    row: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        row |= {f"{stem}{list(at) or ''}": x.item() for at, x in np.ndenumerate(leaf)}
    return [row]
