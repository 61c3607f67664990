"""Which draws go to tools that know nothing of signs or weights.

Such a tool must not find the run healthier than it was. So Markov chains stay the chains that they
were, in their own order, and the draws are thinned until they are worth no more than the run.
"""

import numpy as np

from jaxdice.core import series
from jaxdice.results.draws.draws import Draws
from jaxdice.results.draws.resample import plain_weights, systematic
from jaxdice.results.draws.verdict import MAX_R_HAT

_PARTS = 4  # of independent draws, since ArviZ wants several chains
_SHORTEST = 4  # chain that ArviZ takes
_SHORT = 20  # chains that thinning leaves shorter than this are joined


def plain_rows(draws: Draws, parameters: list[dict[str, float]], most: float) -> np.ndarray:
    """(chains, draws): rows of `flat_theta`, at most about `most` of them."""
    rng = np.random.default_rng(0)
    weights = plain_weights(draws)
    ess = np.nan_to_num([summary["ess"] for summary in parameters])
    chains = draws.chain_rows()
    if chains is None:
        length = max(int(min(ess.min(), weights.size, most)) // _PARTS, _SHORTEST)
        return systematic(weights, _PARTS * length, rng).reshape(_PARTS, length)

    do_agree = all(summary["r_hat"] <= MAX_R_HAT for summary in parameters)
    resample = _together if do_agree else _apart
    is_plain = np.ptp(weights) == 0
    count = min(weights.size, most)
    while True:
        rows = resample(chains, weights, int(count), rng)
        if is_plain or rows.size <= ess.min() or rows.shape[1] == _SHORTEST:
            return rows
        excess = np.max(_apparent_ess(draws.flat_theta[rows]) / np.maximum(ess, 1))
        if excess <= 1:
            return rows
        count *= np.clip(1 / excess, 0.25, 0.8)


def _together(
    chains: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Each chain gets its share of the weight, so it may run a little into its neighbour."""
    number = min(len(chains), max(count // _SHORT, _PARTS))
    length = max(count // number, _SHORTEST)
    order = chains.ravel()
    return order[systematic(weights[order], number * length, rng)].reshape(number, length)


def _apart(
    chains: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Chains that disagree are all shown, whatever their weight."""
    length = max(count // len(chains), _SHORTEST)
    shares = (chain if chain.any() else chain + 1 for chain in weights[chains])
    picks = np.array([systematic(chain, length, rng) for chain in shares])
    return np.take_along_axis(chains, picks, axis=1)


def _apparent_ess(theta: np.ndarray) -> np.ndarray:
    columns = np.moveaxis(theta, -1, 0)
    return np.array([x.size * x.var() / (series.long_run_variance(x) or 1) for x in columns])
