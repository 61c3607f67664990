"""From a located posterior to what the trials need: weights, any surrogate, and a sampler.

Everything that is adapted here is frozen before the first trial, so each estimate is unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdice.core.runs.budget import Budget
from jaxdice.core.runs.stages import CHAIN_DRAWS, IMPORTANCE_DRAWS
from jaxdice.fitting.locate.exchange import with_bases
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.options import FitOptions
from jaxdice.fitting.problem import BATCH
from jaxdice.fitting.sampling.chains import tuned_chains
from jaxdice.fitting.sampling.corrected import CorrectedNuts
from jaxdice.fitting.sampling.explore import adapted_to, explore
from jaxdice.fitting.sampling.nuts import Nuts
from jaxdice.fitting.sampling.student import StudentT
from jaxdice.fitting.sampling.trials import POOR_SHARE, Sampler
from jaxdice.fitting.surrogate.pools import across_modes, anchored_among, frozen_surface
from jaxdice.fitting.surrogate.surface import Surface
from jaxdice.fitting.weights.exact import ExactWeights
from jaxdice.fitting.weights.fresh import pilot_fresh
from jaxdice.fitting.weights.likelihood import Likelihood
from jaxdice.fitting.weights.pools import pooled_likelihood, thetas_per_trial
from jaxdice.results.draws.verdict import Check


class Frozen(NamedTuple):
    likelihood: Likelihood
    sampler: Sampler
    surrogate: Surface | None = None  # the log posterior, or something smooth that is near it
    modes: Check | None = None  # from a search on the surrogate, which replaces the first one
    again: Callable[[set[str], Budget], "Frozen"] | None = None  # if all must be frozen anew

    def can_mend(self, failed: set[str]) -> bool:
        return not self.likelihood.is_exact or bool(failed & self.sampler.mends)


def strengthened(frozen: Frozen, failed: set[str], budget: Budget) -> Frozen:
    """With more effort, after these checks failed."""
    if frozen.again is not None:
        return frozen.again(failed, budget)
    likelihood = frozen.likelihood
    sampler = frozen.sampler
    if not failed or failed - sampler.mends:
        likelihood = likelihood.strengthened(failed)
    return frozen._replace(
        likelihood=likelihood, sampler=sampler.retuned(likelihood, failed, budget)
    )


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


def with_surface(located: Located, options: FitOptions, budget: Budget) -> Frozen:
    """The exact surface, or a surrogate from pools, which other pools then correct."""
    journal = budget.journal
    problem = located.problem
    pooling = located.pooling
    centres = np.array([spread.mean for spread in located.spreads])
    if pooling is not None and len(centres) > 1:
        pooling = across_modes(problem, pooling, centres, np.random.default_rng(journal.seed))
    surface = frozen_surface(problem, pooling, journal)
    proposal, visited = explore(surface, located, options.method, budget)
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
            proposal = adapted_to(surface, proposal, budget)
        shuffled = np.random.default_rng(journal.seed).permutation(visited)
        thetas = np.vstack([np.resize(shuffled, (count - 1, len(centre))), centre])
        likelihood = pooled_likelihood(problem, pooling, thetas, options.planned_ess, budget)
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
