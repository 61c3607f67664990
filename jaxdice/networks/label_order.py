"""An ERGM in a form that is the same in whatever order its nodes and networks were listed."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxdice.networks.freedom import Freedom
from jaxdice.networks.statistics import Statistics


def in_label_order(summary: Statistics, labels: Sequence[str]) -> Iterator[tuple[list, Statistics]]:
    """Each network's labels and statistics. The terms must be built in."""
    held = None if summary.freedom is None else summary.freedom.held_matrix(summary.directed)
    free = None if summary.freedom is None else summary.freedom.matrix()
    for block in summary.blocks():
        nodes = np.array(sorted(block, key=labels.__getitem__))
        ends = np.ix_(nodes, nodes)
        found = summary.class_of_node[nodes]
        classes = found[np.sort(np.unique(found, return_index=True)[1])]
        numbers = np.zeros(len(summary.features), int)
        numbers[classes] = np.arange(len(classes))
        ordered = dataclasses.replace(
            summary,
            class_of_node=numbers[found],
            features=summary.features[np.ix_(classes, classes)],
            dyads=summary.dyads[np.ix_(classes, classes)],
            freedom=None
            if free is None or held is None
            else Freedom.of(free[ends], held[ends], summary.directed),
            second_mode=None if summary.second_mode is None else summary.second_mode[nodes],
            terms=tuple(term.on_nodes(nodes) for term in summary.local_terms),
            block_of_node=None,
        )
        yield [labels[node] for node in nodes], ordered
