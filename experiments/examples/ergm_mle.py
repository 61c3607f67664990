"""Maximum likelihood for an ERGM.

python experiments/examples/ergm_mle.py EDGES NODES FORMULA [--directed]
"""

import sys

import jaxdice


def estimate(edges, nodes, formula, directed=False):
    network = jaxdice.read_network(edges, nodes=nodes, directed=directed)
    return jaxdice.maximum_likelihood(jaxdice.ergm(network, formula), network)


if __name__ == "__main__":
    optimum = estimate(*sys.argv[1:4], directed="--directed" in sys.argv)
    for name, value, se in zip(optimum.names, optimum.theta, optimum.se, strict=True):
        print(f"{name:<24}{value:10.4f} ({se:.4f})")
    print("converged" if optimum.converged else "NOT converged")
