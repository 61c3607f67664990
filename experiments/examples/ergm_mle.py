"""Maximum likelihood for an ERGM.

    python experiments/examples/ergm_mle.py [EDGES NODES FORMULA [--directed]]

Without arguments, it fits NetworkX's Florentine marriages.
"""

import sys

import networkx as nx

import jaxdice


def estimate(edges, nodes, formula, directed=False):
    network = jaxdice.read_network(edges, nodes=nodes, directed=directed)
    return jaxdice.maximum_likelihood(jaxdice.ergm(network, formula), network)


def marriages():
    graph = nx.florentine_families_graph()
    graph.add_node("Pucci")  # an isolate, which NetworkX leaves out
    return jaxdice.maximum_likelihood(jaxdice.ergm(graph, "edges + triangle"), graph)


if __name__ == "__main__":
    files = sys.argv[1:4]
    optimum = estimate(*files, directed="--directed" in sys.argv) if files else marriages()
    for name, value, se in zip(optimum.names, optimum.theta, optimum.se, strict=True):
        print(f"{name:<24}{value:10.4f} ({se:.4f})")
    print("converged" if optimum.converged else "NOT converged")
