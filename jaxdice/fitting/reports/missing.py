"""Each missing entry's posterior probability of being 1."""

import numpy as np
from scipy.special import expit

from jaxdice.core.runs.journal import Journal, Stage
from jaxdice.fitting.problem import Problem
from jaxdice.models.chains.runner import COHORT
from jaxdice.results.posterior.result import Posterior

_CHANCES = Stage("chances of the missing entries", 1)
_DRAWS_FOR_CHANCES = 512
_ROWS_FOR_CHANCES = 2e7  # draws times missing entries, which bounds the work


def with_chances(posterior: Posterior, problem: Problem, journal: Journal) -> Posterior:
    """The mean of a conditional probability, over draws of theta and an imputation at each."""
    missing = problem.missing
    if missing is None or not missing.labels or not posterior.draws.weights().sum() > 0:
        return posterior
    model, log_odds = missing.model, missing.log_odds
    assert model is not None and log_odds is not None
    wanted = min(_DRAWS_FOR_CHANCES, _ROWS_FOR_CHANCES / len(missing.labels))
    sweeps = int(8 * posterior.details.get("autocorrelation_sweeps", 0)) + 30

    def compute(rng: np.random.Generator) -> dict:
        batches = posterior.sample(
            COHORT * int(np.ceil(wanted / COHORT)), seed=int(rng.integers(2**31))
        )
        runner = None if problem.hidden is None else problem.factors[1].runner.near(posterior.mean)
        states = [problem.data] * COHORT
        sums = np.zeros((2, len(missing.labels)))
        for thetas in batches.reshape(-1, COHORT, batches.shape[1]):
            if runner is not None:
                walkers = runner.run(rng, runner.at_data(COHORT), thetas, sweeps).walkers
                states = runner.states(walkers)
            else:
                states = model.direct_draws(rng, thetas) or states
            for state, theta in zip(states, thetas, strict=True):
                sums += expit(log_odds(theta, state)) ** np.array([[1], [2]])
        mean, square = sums / len(batches)
        count = min(len(batches), np.nan_to_num(posterior.ess.min(), nan=1))
        return {"mean": mean, "mcse": np.sqrt(np.maximum(square - mean**2, 0) / count)}

    journal.progress("missing ties")
    record = journal.step(_CHANCES, compute)
    rows = zip(missing.labels, record["mean"].tolist(), record["mcse"].tolist(), strict=True)
    return posterior.with_details(
        missing_ties=[
            {"from": tail, "to": head, "probability": mean, "mcse": mcse}
            for (tail, head), mean, mcse in rows
        ]
    )
