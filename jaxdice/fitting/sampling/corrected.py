"""NUTS on a stand-in, with each draw weighted by an unbiased estimate of the posterior over it.

The result is exact whatever the stand-in's error (Vihola, Helske & Franks 2020). A trial is a
stretch of one chain. Where Z is known, the stand-in is the posterior, and no draw needs a weight.
"""

import dataclasses
from typing import Self

import numpy as np

from jaxdice.core.runs.budget import Budget
from jaxdice.core.runs.stages import NUTS_TRIALS
from jaxdice.fitting.sampling.evidence import NORMALISER, log_normaliser
from jaxdice.fitting.sampling.nuts import NUTS_CHAINS, Nuts
from jaxdice.fitting.sampling.trials import Sampler, Trials, weighted_record
from jaxdice.fitting.stand_in.pools import frozen_surface
from jaxdice.fitting.stand_in.surface import Surface
from jaxdice.fitting.weights.likelihood import Likelihood
from jaxdice.results.draws.trials import ChainTrialDraws
from jaxdice.results.draws.verdict import CORRECTION, DIVERGENCES, R_HAT
from jaxdice.unbiased.roulette.host import Estimates


@dataclasses.dataclass(frozen=True)
class CorrectedNuts(Sampler):
    likelihood: Likelihood
    surface: Surface
    chains: Nuts
    length: int  # of a trial
    scale: int = 1  # of the stand-in's pools
    method = "nuts"
    stage = NUTS_TRIALS
    mends = frozenset({DIVERGENCES, R_HAT})

    def step(self, trials: Trials, rng: np.random.Generator) -> dict:
        chains = self.chains
        if (last := trials.last) is not None:
            chains = dataclasses.replace(chains, thetas=last["theta"][:, -1])
        trace = chains.run(self.surface, rng, self.length)[1]
        if self.likelihood.is_exact:
            zeros = np.zeros(trace.heights.shape, int)
            estimates = Estimates(zeros + 1, trace.heights, zeros, zeros)
        else:
            estimates = self.likelihood.estimate(rng, trace.thetas)
        record = weighted_record(trace.thetas, trace.heights, estimates)
        return record | {"height": trace.heights, "is_divergent": trace.is_divergent}

    def draws(self, trials: Trials) -> ChainTrialDraws:
        return ChainTrialDraws.of(*trials.gather("theta", "sign", "log_weight"), chains=NUTS_CHAINS)

    def estimate(self, trials: Trials) -> ChainTrialDraws:
        """The evidence needs the stand-in's own normaliser."""
        draws = self.draws(trials)

        def compute(rng: np.random.Generator) -> dict:
            thetas = draws.by_chain(draws.theta)
            heights = draws.by_chain(trials.gather("height")[0].astype(float))
            guess = self.chains.metric.covariance
            return {"found": log_normaliser(self.surface, thetas, heights, guess, rng)}

        log_scale, se = trials.journal.step(NORMALISER, compute)["found"].tolist()
        log_weight = draws.log_weight + log_scale
        return draws.of(draws.theta, draws.sign, log_weight, chains=NUTS_CHAINS, scale_se=se)

    def retuned(self, likelihood: Likelihood, failed: set[str], budget: Budget) -> Self:
        sampler = dataclasses.replace(self, likelihood=likelihood)
        if failed & self.mends:
            chains = dataclasses.replace(self.chains, step_size=self.chains.step_size / 2.5)
            sampler = dataclasses.replace(sampler, chains=chains)
        if CORRECTION in failed:
            scale = 4 * self.scale
            problem = likelihood.denominator.problem
            surface = frozen_surface(problem, self.surface.pooling, budget.journal, scale)
            sampler = dataclasses.replace(sampler, surface=surface, scale=scale)
        return sampler

    def details(self) -> dict[str, float]:
        return {"step_size": self.chains.step_size}
