"""Fit a stand-in to scores, in rounds: chains run at thetas from its posterior, and it is fitted
again to all that they have measured. It only proposes, so any error costs time and not truth."""

import functools
from typing import NamedTuple

import numpy as np

from jaxdice.core.execution.sharding import in_parts
from jaxdice.core.runs.budget import Budget
from jaxdice.core.runs.journal import Stage, as_record, from_record
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.locate.phases import require_one_phase
from jaxdice.fitting.locate.prior_modes import with_modes_of_prior
from jaxdice.fitting.options import FitOptions
from jaxdice.fitting.problem import UnsuitableError
from jaxdice.fitting.samplers.proposal import Mixture
from jaxdice.fitting.sampling.explore import explore
from jaxdice.fitting.sampling.nuts import Nuts
from jaxdice.fitting.scores import Slopes
from jaxdice.fitting.stand_in.least_squares import fitted, misfit
from jaxdice.fitting.stand_in.ridges import Ridges
from jaxdice.fitting.stand_in.surface import Surface, data_slopes
from jaxdice.models.chains.runner import WALKERS
from jaxdice.results.draws.verdict import Check

_SCORES = Stage("scores for the stand-in", 1)
_FITTING = Stage("fitting the stand-in", 1)
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 10
_THETAS_PER_DRAW = 1 / 40  # in a round, for each effective draw that is wanted
_WIDEST = 1.5
_SHORTEST_CHAIN = 8  # autocorrelation times
_GOOD_MISFIT = 0.2
_MISFIT_OF_PARAMETER = 0.018  # short chains understate their noise, which then passes for misfit
_AT_ONCE = 1024


class StandIn(NamedTuple):
    located: Located  # with its posterior's spreads and draws. The ridges stay those of the start
    ridges: Ridges
    proposal: Mixture | Nuts
    measured: Slopes | None = None
    misfit: float = np.inf
    modes: Check | None = None  # if the prior's were sought

    @property
    def surface(self) -> Surface:
        return _surface(self.located, self.ridges)

    @property
    def chain_times(self) -> float:
        """The autocorrelation times in each measured slope. A curvature has size**2 / 2 entries."""
        return max(_SHORTEST_CHAIN, len(self.ridges.centre) / 4)


def fitted_stand_in(located: Located, options: FitOptions, budget: Budget) -> StandIn:
    ridges = located.ridges
    assert ridges is not None
    located, modes = with_modes_of_prior(located, _surface(located, ridges), budget.journal)
    first = StandIn(located, ridges, located.mixture, modes=modes)
    return refined(_explored(first, options.method, budget), options, budget)


def refined(stand_in: StandIn, options: FitOptions, budget: Budget) -> StandIn:
    """Until it predicts new slopes well, or stops getting better."""
    journal = budget.journal
    tolerance = max(_GOOD_MISFIT, min(len(stand_in.ridges.centre), 32) * _MISFIT_OF_PARAMETER)
    for done in range(_MOST_ROUNDS):
        journal.progress("fitting the stand-in", done)
        located = stand_in.located
        record = journal.step(_SCORES, functools.partial(_measure, stand_in, options.planned_ess))
        new = Slopes(record["thetas"], record["slopes"], record["drifts"])
        if not np.isfinite(new.slopes).all():
            raise UnsuitableError("its density has no finite gradient near the posterior")
        error = misfit(stand_in.ridges, new, located.spread)
        has_stalled = error > 0.8 * stand_in.misfit and done >= 3
        measured = new if stand_in.measured is None else stand_in.measured.joined(new)
        stand_in = stand_in._replace(measured=measured, misfit=error)
        record = journal.step(_FITTING, functools.partial(_fit, stand_in))
        ridges = from_record(record, stand_in.ridges)
        stand_in = _explored(stand_in._replace(ridges=ridges), options.method, budget)
        has_stayed = stand_in.located.spread.is_near(located.spread)
        if done + 1 >= _FEWEST_ROUNDS and has_stayed and (error < tolerance or has_stalled):
            break
    return stand_in


def _surface(located: Located, ridges: Ridges) -> Surface:
    problem = located.problem
    return Surface(problem.prior, None, ridges, problem.unravel, _AT_ONCE)


def _explored(stand_in: StandIn, method: str, budget: Budget) -> StandIn:
    located = stand_in.located
    proposal = stand_in.proposal
    if isinstance(proposal, Nuts):
        proposal, visited = proposal.adapted(stand_in.surface, budget)
    else:
        method = "importance" if len(located.spreads) > 1 else method  # NUTS keeps to one mode
        proposal, visited = explore(stand_in.surface, located, method, budget)
    spreads = [proposal.metric] if isinstance(proposal, Nuts) else list(proposal.parts)
    thetas = np.random.default_rng(0).permutation(visited)
    require_one_phase(located.chains[0], thetas[:256])
    located = located._replace(spreads=spreads, thetas=thetas)
    return stand_in._replace(located=located, proposal=proposal)


def _measure(stand_in: StandIn, ess: float, rng: np.random.Generator) -> dict:
    located = stand_in.located

    def at(thetas: np.ndarray) -> Slopes:
        traces = []
        for chains in located.chains:
            # Half of the burn-in leaves far less bias than the stand-in has anyway.
            walkers = chains.runner.at_data(len(thetas))
            walkers = chains.runner.trace(rng, walkers, thetas, chains.burn_in // 2, exact=False)[1]
            sweeps = chains.sweeps(stand_in.chain_times)
            traces.append(chains.runner.trace(rng, walkers, thetas, sweeps, exact=False)[0])
        return Slopes.of(thetas, data_slopes(located.problem, thetas), traces)

    size = located.thetas.shape[1]
    wanted = max(2 * size + 16, min(_THETAS_PER_DRAW * ess, len(located.thetas)))
    count = WALKERS * int(np.ceil(wanted / WALKERS))
    thetas = np.resize(located.thetas, (count, size))
    # The tails need slopes too, or one trial there will outweigh hundreds.
    stretch = np.maximum(rng.uniform(-1, 1, (count, 1)), 0) * _WIDEST / np.sqrt(size + 3)
    wider = thetas + stretch * (thetas - thetas.mean(axis=0))
    thetas = np.where(np.isfinite(located.problem.log_known(wider))[:, None], wider, thetas)
    return in_parts(at, thetas, WALKERS)._asdict()


def _fit(stand_in: StandIn, rng: np.random.Generator) -> dict:
    located = stand_in.located
    assert located.ridges is not None and stand_in.measured is not None
    return as_record(fitted(located.ridges, stand_in.measured, located.spread))
