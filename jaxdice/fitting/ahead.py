"""What a route will compile later, and may compile while it warms up."""

import numpy as np

from jaxdice.core.execution.rehearsal import rehearse
from jaxdice.fitting.checks.missed_modes import excess_over
from jaxdice.fitting.plan import Facts, plan
from jaxdice.fitting.problem import BATCH, Problem
from jaxdice.fitting.surrogate.pools import draw_surface, pooling_at
from jaxdice.fitting.weights.effort import Effort
from jaxdice.fitting.weights.fresh import FreshWeights
from jaxdice.fitting.weights.pools import PoolWeights, thetas_per_trial

_MOST_PARAMETERS = 200  # beyond which compiling is little of a fit, and its memory is needed


def compile_ahead(problem: Problem, facts: Facts) -> None:
    """For the plan's first route, in the order in which it needs them."""
    if facts.size > _MOST_PARAMETERS or facts.has_only_chains:
        return
    rng = np.random.default_rng(0)
    thetas = np.tile(problem.start, (BATCH, 1))
    fresh = FreshWeights(problem, Effort(problem.model))

    def of_pools() -> None:
        pooling = pooling_at(problem, problem.start)
        draw_surface(problem, pooling, rng)
        if not facts.has_link:  # or else their number of anchors is not yet known
            count = thetas_per_trial(facts.ess, facts.size, facts.method == "nuts")
            PoolWeights(problem, pooling, count).repeated(rng, thetas[:1], 1)

    def of_fresh_ais() -> None:
        problem.simulate(rng, thetas, problem.data, 1)
        fresh.repeated(rng, thetas, 1)

    if work := {"pools": of_pools, "fresh AIS": of_fresh_ais}.get(plan(facts)[0].route):
        rehearse(work)
        rehearse(lambda: excess_over(fresh, thetas, np.zeros(BATCH), rng))
