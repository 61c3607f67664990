"""The start and the path of an ERGM's trunks.

A trunk starts from an exact draw of a dyad-independent model, and raises the dyad-dependent
coefficients along a path on which the other statistics keep their means. Each stretch gets time in
proportion to its length under the friction of Sivak & Crooks (2012), which minimises the noise.
"""

import numpy as np

from jaxdice.annealing.runner import WALKERS, ChainRunner
from jaxdice.models.ergm.statistics import Statistics, Ties

_KNOTS = 8


def fit_path(
    runner: ChainRunner,
    statistics: Statistics,
    rng: np.random.Generator,
    thetas: np.ndarray,
    autocorrelation_time: float,
) -> dict:
    """Walk down from the target, correcting the columns' coefficients by Newton steps."""
    point = runner.parameters(thetas).mean(axis=0)
    columns = statistics.num_columns
    levels = 1 - np.linspace(0, 1, _KNOTS + 1) ** 1.5
    terms = point[columns:]
    # One tie's worth, so that a rare level's coefficient cannot run away.
    ridge = np.diag(np.abs(statistics.features).max(axis=(0, 1)) ** 2 + 1e-9)
    walkers = runner.at_data(WALKERS // 2)
    path = []
    frictions = []
    means = []
    for level, following in zip(levels, [*levels[1:], 0], strict=True):
        stops = np.broadcast_to(point, (WALKERS // 2, 31, len(point)))
        sweeps = np.ceil(autocorrelation_time * max(level**2, 0.25) / 3)  # weak dependence is fast
        walkers, _, summaries = runner.travel(rng, walkers, stops, sweeps)
        trace = np.concatenate(summaries[:, 6:], dtype=float)
        batches = trace.reshape(-1, 8, len(point)).mean(axis=1)
        path.append(point)
        frictions.append(np.cov(batches.T) * sweeps)
        means.append(trace.mean(axis=0)[:columns])
        covariance = np.cov(trace.T)
        gap = means[0] - means[-1] - covariance[:columns, columns:] @ ((following - level) * terms)
        shift = np.linalg.solve(covariance[:columns, :columns] + ridge, gap)
        point = np.append(point[:columns] + shift, following * terms)
    steps = np.diff(path, axis=0)
    friction = np.add(frictions[1:], frictions[:-1])
    lengths = np.sqrt(np.einsum("ki,kij,kj->k", steps, friction, steps)) + 1e-9
    return {"path": np.array(path[::-1]), "shares": lengths[::-1] / lengths.sum()}


def independent_ties(statistics: Statistics, rng: np.random.Generator, rates: np.ndarray) -> Ties:
    """A dyad is tied if a Poisson process hits it, at the rate -log(1 - probability)."""
    size = statistics.num_nodes
    sizes = np.bincount(statistics.class_of_node)
    nodes = np.argsort(statistics.class_of_node)
    firsts = np.cumsum(sizes) - sizes
    means = np.outer(sizes, sizes) * rates / (2 - statistics.directed)
    pairs = rng.choice(means.size, rng.poisson(means.sum()), p=means.ravel() / means.sum())
    tails, heads = (
        nodes[firsts[classes] + rng.integers(sizes[classes])]
        for classes in np.divmod(pairs, len(means))
    )
    if not statistics.directed:
        tails, heads = np.sort([tails, heads], axis=0)
    freedom = statistics.freedom
    is_free = tails != heads if freedom is None else freedom.allows(tails, heads)
    codes = np.unique((tails * size + heads)[is_free])
    if freedom is not None:
        codes = np.append(codes, freedom.held[0] * size + freedom.held[1])
    return np.divmod(rng.permutation(codes), size)
