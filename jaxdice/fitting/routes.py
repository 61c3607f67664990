"""The parts that make up each route of the plan, and the first route that suits a problem."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxdice.core.errors import InputError, RefusalError
from jaxdice.core.runs.budget import Budget
from jaxdice.fitting import anchoring, freezing, objectives
from jaxdice.fitting.locate.exchange import by_exchange, by_metropolis
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.locate.newton import by_newton
from jaxdice.fitting.locate.phases import FarPhaseError
from jaxdice.fitting.locate.scoring import by_scoring
from jaxdice.fitting.options import FitOptions
from jaxdice.fitting.plan import Candidate, Facts, plan
from jaxdice.fitting.problem import Problem, UnsuitableError

Result = TypeVar("Result")


class Route(NamedTuple):
    title: str  # for a refusal
    locate: Callable[[Problem, Budget], Located]
    freeze: Callable[[Located, FitOptions, Budget], freezing.Frozen]  # for a fit
    objective: Callable[[Located, Budget], objectives.Objective] | None  # for an optimiser


def route_of(candidate: Candidate, facts: Facts) -> Route:
    partial = functools.partial
    exactly = partial(by_newton, exact_tolerance=1e-4 if facts.method == "peak" else 0.05)
    fresh = partial(freezing.with_fresh_ais, most_sweeps=candidate.most_sweeps)
    annealed = partial(objectives.of_annealing, most_sweeps=candidate.most_sweeps)
    smooth = "NUTS" if facts.method == "nuts" else "Newton's method"
    return {
        "known Z": Route("Known Z", by_metropolis, freezing.with_known_z, None),
        "known Z, smooth": Route(smooth, exactly, freezing.with_surface, objectives.of_surface),
        "pools": Route(smooth, by_newton, freezing.with_surface, objectives.of_surface),
        "fresh AIS": Route("Fresh AIS", by_exchange, fresh, annealed),
        "scores": Route(
            "Anchored weights", by_scoring, anchoring.with_scores, objectives.of_chains
        ),
        "bridges": Route("Anchored weights", by_scoring, anchoring.with_trunks, None),
    }[candidate.route]


def on_first_route(
    problem: Problem, facts: Facts, budget: Budget, prepare: Callable[[Route, Located], Result]
) -> Result:
    """Locate the posterior and `prepare`, on each route in turn until no pilot passes one over."""
    locate = functools.cache(lambda way: way(problem, budget))  # routes may share theirs
    reason = ""
    for candidate in plan(facts):
        route = route_of(candidate, facts)
        try:
            with budget.enforced("the warm-up and pilot"):
                return prepare(route, locate(route.locate))
        except UnsuitableError as error:
            reason = f"{route.title} cannot serve this model: {error}."
            # Fresh AIS has a base for each phase, but a large model would only use up the budget.
            if isinstance(error, FarPhaseError) and facts.is_costly:
                break
        except (RefusalError, InputError) as refusal:
            if not reason:
                raise
            raise RefusalError(f"{reason} The next route was tried instead. {refusal}") from None
    raise RefusalError(reason)
