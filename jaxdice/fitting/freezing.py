"""From a located posterior to what the trials need: weights, any stand-in, and a sampler.

Everything that is adapted here is frozen before the first trial, so each estimate is unbiased.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxdice.draws.resample import effective_size, systematic
from jaxdice.draws.series import pareto_k
from jaxdice.fitting.locate.exchange import with_bases
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.options import FitOptions
from jaxdice.fitting.problem import BATCH, UnsuitableError
from jaxdice.fitting.sampling.chains import tuned_chains
from jaxdice.fitting.sampling.corrected import CorrectedNuts
from jaxdice.fitting.sampling.nuts import NUTS_CHAINS, Nuts
from jaxdice.fitting.sampling.student import StudentT, adapt_mixture, draw_round
from jaxdice.fitting.sampling.trials import POOR_SHARE, Sampler
from jaxdice.fitting.stand_in.pools import across_modes, anchored_among, frozen_surface
from jaxdice.fitting.stand_in.surface import Surface
from jaxdice.fitting.weights.anchored_pilot import BranchPilot, pilot_anchored
from jaxdice.fitting.weights.exact import ExactWeights
from jaxdice.fitting.weights.fresh import pilot_fresh
from jaxdice.fitting.weights.likelihood import Likelihood
from jaxdice.fitting.weights.pools import pilot_pools, thetas_per_trial
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Stage
from jaxdice.runs.stages import CHAIN_DRAWS, IMPORTANCE_DRAWS
from jaxdice.samplers.proposal import Mixture, even_mixture

_EXPLORING = Stage("exploring", 1)
_MOST_FOR_STUDENT = 40  # parameters
_ROUND = 1024  # of thetas on a surface
_VISITED = 256
_GOOD_SHARE = 0.25  # of a Student-t's draws that are effective
_GOOD_TAIL = 0.5  # Pareto k


class Frozen(NamedTuple):
    likelihood: Likelihood
    sampler: Sampler
    stand_in: Surface | None = None  # the log posterior, or something smooth that is near it

    def can_mend(self, failed: set[str]) -> bool:
        return not self.likelihood.is_exact or bool(failed & self.sampler.mends)


def strengthened(frozen: Frozen, failed: set[str], budget: Budget) -> Frozen:
    """With more effort, after these checks failed."""
    likelihood, sampler, stand_in = frozen
    if not failed or failed - sampler.mends:
        likelihood = likelihood.strengthened(failed)
    return Frozen(likelihood, sampler.retuned(likelihood, failed, budget), stand_in)


def with_known_z(located: Located, options: FitOptions, budget: Budget) -> Frozen:
    problem = located.problem
    likelihood = Likelihood(ExactWeights(problem))
    sampler = _on_the_likelihood(likelihood, located, options.method, budget)
    return Frozen(likelihood, sampler, Surface.of(problem, problem.known_log_z))


def with_fresh_ais(
    located: Located, options: FitOptions, budget: Budget, *, most_sweeps: float
) -> Frozen:
    likelihood = fresh_likelihood(located, budget, most_sweeps)
    return Frozen(likelihood, _on_the_likelihood(likelihood, located, options.method, budget))


def fresh_likelihood(located: Located, budget: Budget, most_sweeps: float) -> Likelihood:
    denominator = pilot_fresh(located.problem, located.thetas, budget, most_sweeps)
    if (hidden := located.problem.of_missing_part) is None:
        return Likelihood(denominator)
    return Likelihood(denominator, pilot_fresh(hidden, located.thetas, budget))


def with_trunks(
    located: Located, options: FitOptions, budget: Budget, *, branches: BranchPilot
) -> Frozen:
    likelihood, proposal = pilot_anchored(located, branches, options.planned_ess, budget)
    return Frozen(likelihood, StudentT(likelihood, even_mixture([proposal])))


def with_surface(located: Located, options: FitOptions, budget: Budget) -> Frozen:
    """The exact surface, or a stand-in from pools, which other pools then correct."""
    journal = budget.journal
    problem = located.problem
    pooling = located.pooling
    centres = np.array([spread.mean for spread in located.spreads])
    if pooling is not None and len(centres) > 1:
        pooling = across_modes(problem, pooling, centres, np.random.default_rng(journal.seed))
    surface = frozen_surface(problem, pooling, journal)
    proposal, visited = _explore(surface, located, options.method, budget)
    count = thetas_per_trial(options.planned_ess, len(problem.start), isinstance(proposal, Nuts))
    likelihood = Likelihood(ExactWeights(problem))
    if pooling is not None:
        # The first pools were drawn at a peak, which may lie well off the posterior's centre.
        centre = visited.mean(axis=0)
        if len(centres) > 1 or not problem.allows(centre):
            centre = centres[0]
        problem = with_bases(problem, np.resize(visited, (BATCH, len(centre))), journal)
        pooling = anchored_among(problem, surface, centre, visited)
        surface = frozen_surface(problem, pooling, journal)
        if isinstance(proposal, Nuts):
            proposal, visited = proposal.adapted(surface, budget)
        else:
            proposal = _adapted(surface, proposal, budget)
        shuffled = np.random.default_rng(journal.seed).permutation(visited)
        thetas = np.vstack([np.resize(shuffled, (count - 1, len(centre))), centre])
        likelihood = Likelihood(pilot_pools(problem, pooling, thetas, options.planned_ess, budget))
    if isinstance(proposal, Nuts):
        return Frozen(likelihood, CorrectedNuts(likelihood, surface, proposal, count), surface)
    return Frozen(likelihood, StudentT(likelihood, proposal), surface)


def _on_the_likelihood(
    likelihood: Likelihood, located: Located, method: str, budget: Budget
) -> Sampler:
    """A Student-t, or Markov chains if they are asked for or it fits poorly."""
    journal = budget.journal
    sampler = StudentT(likelihood, located.mixture)
    if method != "mcmc":
        sampler = sampler.adapted(budget)
        is_poor = method == "auto" and sampler.effective_share < POOR_SHARE
        # Draws that an older release stored settle the choice.
        is_poor = is_poor and not journal.is_stored(IMPORTANCE_DRAWS)
        if not is_poor and not journal.is_stored(CHAIN_DRAWS):
            return sampler
    return tuned_chains(likelihood, sampler.mixture, located.thetas, budget)


def _explore(
    surface: Surface, located: Located, method: str, budget: Budget
) -> tuple[Mixture | Nuts, np.ndarray]:
    """A way to propose, and draws from the surface. A Student-t serves if it fits well."""
    journal = budget.journal
    rng = np.random.default_rng(journal.seed)
    is_plausible = len(located.spread.mean) <= _MOST_FOR_STUDENT and located.is_level
    if method == "importance" or (method == "auto" and is_plausible):
        mixture = _adapted(surface, located.mixture, budget)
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


def _adapted(surface: Surface, mixture: Mixture, budget: Budget) -> Mixture:
    """A stand-in may be far off in the masses of modes, so none is dropped on its word."""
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
