"""How to propose thetas from a surface: by a Student-t for each mode if that fits, or by NUTS."""

import dataclasses
import functools

import numpy as np
from scipy.special import softmax

from jaxdice.core.runs.budget import Budget
from jaxdice.core.runs.journal import Stage
from jaxdice.core.series import pareto_k
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.problem import UnsuitableError
from jaxdice.fitting.samplers.proposal import Mixture
from jaxdice.fitting.sampling.nuts import NUTS_CHAINS, Nuts
from jaxdice.fitting.sampling.student import adapt_mixture, draw_round
from jaxdice.fitting.surrogate.surface import Surface
from jaxdice.results.draws.resample import effective_size, systematic

_EXPLORING = Stage("exploring", 1)
_MOST_FOR_STUDENT = 40  # parameters
_ROUND = 1024  # of thetas on a surface
_VISITED = 256
_GOOD_SHARE = 0.25  # of a Student-t's draws that are effective
_GOOD_TAIL = 0.5  # Pareto k


def explore(
    surface: Surface, located: Located, method: str, budget: Budget
) -> tuple[Mixture | Nuts, np.ndarray]:
    """A way to propose, and draws from the surface. A Student-t serves if it fits well."""
    journal = budget.journal
    rng = np.random.default_rng(journal.seed)
    is_plausible = len(located.spread.mean) <= _MOST_FOR_STUDENT and located.is_level
    if method == "importance" or (method == "auto" and is_plausible):
        mixture = adapted_to(surface, located.mixture, budget)
        test = functools.partial(draw_round, surface.estimate, (2 * _ROUND,), mixture)
        record = journal.step(_EXPLORING, test)
        if not np.isfinite(record["log_weight"]).any():
            raise UnsuitableError("its density is zero right beside its peak")
        sizes = softmax(record["log_weight"])
        is_even = pareto_k(sizes) < _GOOD_TAIL or sizes.max() < 8 * sizes[sizes > 0].mean()
        share = effective_size(sizes) / np.count_nonzero(sizes)
        if method == "importance" or (share > _GOOD_SHARE and is_even):
            return mixture, _from_each_mode(mixture, record["theta"], record["log_weight"], rng)
    # With chains in every mode, R-hat shows whether they cross between them.
    each = [Nuts.about(surface, spread, rng) for spread in located.spreads]
    starts = np.array([each[chain % len(each)].thetas[chain] for chain in range(NUTS_CHAINS)])
    chains, visited = dataclasses.replace(each[0], thetas=starts).adapted(surface, budget)
    return chains, rng.permutation(visited)


def adapted_to(surface: Surface, mixture: Mixture, budget: Budget) -> Mixture:
    """A surrogate may be far off in the masses of modes, so none is dropped on its word."""
    return adapt_mixture(surface.estimate, _ROUND, mixture, budget, least_mass=0)[0]


def _from_each_mode(
    mixture: Mixture, thetas: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Resampled draws, in which the modes take turns, so that even a slight one gets anchors."""
    nearest = mixture.log_terms(thetas).argmax(axis=0)
    each = []
    for mode in np.unique(nearest[np.isfinite(log_weights)]):
        sizes = softmax(np.where(nearest == mode, log_weights, -np.inf))
        each.append(thetas[rng.permutation(systematic(sizes, _VISITED, rng))])
    return np.stack(each, axis=1).reshape(-1, thetas.shape[1])
