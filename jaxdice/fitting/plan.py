"""Which routes to Z a problem tries, and in what order. Every threshold of that choice is here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdice.core.errors import InputError
from jaxdice.core.runs.journal import Journal
from jaxdice.core.runs.stages import ANCHORED_TRIALS, FRESH_PILOT, POOLED_TRIALS, SCORED_TRIALS
from jaxdice.fitting.options import ANCHORED_ROUTES, ROUTES, FitOptions
from jaxdice.fitting.problem import Problem

# In the nanoseconds of `Model.sweep_cost`.
COSTLY_OBSERVATION = 3e4
_COSTLY_SWEEP = 3e5
_QUICK_FIT = 4e11

_OF_ESTIMATES = (FRESH_PILOT, SCORED_TRIALS, ANCHORED_TRIALS, POOLED_TRIALS)
_FEW_PARAMETERS = 8
_MANY_OBSERVATIONS = 100
_WEIGHTS_PER_EFFECTIVE_DRAW = 3
_WITH_BAD_KERNEL = 2000  # sweeps in a weight; more would only add to the error


class Facts(NamedTuple):
    """All that the choice rests on. The defaults are those of a small model, fitted plainly."""

    route: str = "auto"
    method: str = "auto"  # or "peak", for an optimiser
    ess: float = 4000
    size: int = 2  # of theta
    observations: int = 1
    has_link: bool = False  # so that observations have parameters of their own
    sweep_cost: float = 1e3
    observation_cost: float = 1e3
    has_known_z: bool = False
    is_linear: bool = False
    has_faster_chains: bool = False
    has_only_chains: bool = False
    has_missing_part: bool = False  # whose Z has to be estimated
    has_missing_rows: bool = False  # so that it is a product, as pools need
    has_bad_kernel: bool = False
    support_moves: bool = False
    modes: int = 1
    is_migrated: bool = False  # from format 1, which knew no surfaces and no anchors
    has_trunk_trials: bool = False  # stored by a release that knew no scores

    @property
    def is_exact(self) -> bool:
        return self.has_known_z and self.route == "auto"

    @property
    def is_costly(self) -> bool:
        return self.sweep_cost >= _COSTLY_SWEEP

    @property
    def is_forced(self) -> bool:
        return self.route in ANCHORED_ROUTES


class Candidate(NamedTuple):
    route: str
    most_sweeps: float = np.inf  # in a weight of fresh AIS, or else its pilot passes it over


def facts_of(
    problem: Problem, options: FitOptions, has_bad_kernel: bool, journal: Journal
) -> Facts:
    trials = journal.peek(SCORED_TRIALS)
    if trials is not None and trials["log_bridges"].shape[1] > 1 and problem.hidden is None:
        raise InputError(
            "This run estimated the sum over its missing ties, which is now exact, so its trials "
            "cannot be added to. Fit again in another folder, or with overwrite=True."
        )
    # An earlier release may have estimated a Z that is now summed. Its run keeps to its route.
    has_weights = any(map(journal.is_stored, _OF_ESTIMATES))
    return Facts(
        route=options.route,
        method="peak" if options.seeks_peak else options.method,
        ess=options.planned_ess,
        size=len(problem.start),
        observations=sum(group.size for group in problem.groups),
        has_link=not all(group.is_shared for group in problem.groups),
        sweep_cost=problem.model.sweep_cost(),
        observation_cost=max(group.model.sweep_cost() for group in problem.groups),
        has_known_z=problem.known_log_z is not None and not has_weights,
        is_linear=problem.model.is_linear(),
        has_faster_chains=problem.has_faster_chains,
        has_only_chains=problem.has_only_chains,
        has_missing_part=problem.hidden is not None,
        has_missing_rows=problem.has_missing_rows,
        has_bad_kernel=has_bad_kernel,
        support_moves=problem.support_moves,
        modes=1 if options.seeks_peak else max(len(problem.peaks), 1),
        is_migrated=journal.is_migrated,
        has_trunk_trials=journal.is_stored(ANCHORED_TRIALS),
    )


def _suits_surface(facts: Facts) -> bool:
    is_asked = facts.method in ("nuts", "peak")
    return is_asked or (facts.size > _FEW_PARAMETERS and not facts.is_migrated)


def _suits_pools(facts: Facts) -> bool:
    if facts.method == "nuts" or facts.has_missing_rows:
        return True
    is_ruled_out = facts.is_migrated or facts.support_moves or facts.has_missing_part
    if is_ruled_out or facts.observation_cost > COSTLY_OBSERVATION:
        return False
    if facts.observations == 1:  # a built-in model has scores for many parameters
        return facts.size > _FEW_PARAMETERS and not facts.is_linear
    # An outlying covariate makes pools noisy in the posterior's tail, where fresh AIS is not.
    many = _MANY_OBSERVATIONS * (3 if facts.has_link else 1)
    few = 4 if facts.observations >= 20 else _FEW_PARAMETERS
    return facts.is_forced or facts.observations >= many or facts.size > few


def _suits_trunks(facts: Facts) -> bool:
    if facts.has_only_chains:
        return True
    if facts.method == "peak":
        return facts.has_faster_chains
    is_in_one_piece = facts.modes == 1 and not facts.support_moves
    return not facts.is_migrated and (facts.is_forced or is_in_one_piece)


def _may_be_quick(facts: Facts) -> bool:
    return _suits_trunks(facts) and not facts.has_faster_chains and not facts.is_costly


def _suits_scores(facts: Facts) -> bool:
    return _suits_trunks(facts) and not facts.has_trunk_trials


def _suits_bridges(facts: Facts) -> bool:
    return _suits_trunks(facts) and (facts.route == "bridged" or facts.has_trunk_trials)


class _Row(NamedTuple):
    route: str
    methods: tuple[str, ...]  # besides "auto" and "importance"
    routes: tuple[str, ...]  # the values of `route=` that allow it
    suits: Callable[[Facts], bool] = lambda facts: True


_FREE = ("auto", "estimated")
_ON_THE_MODELS_WEIGHTS = ("pools", "quick AIS", "fresh AIS")
_OF_KNOWN_Z = (
    _Row("known Z, smooth", ("nuts", "peak"), ROUTES, _suits_surface),
    _Row("known Z", ("mcmc",), ROUTES),
    _Row("fresh AIS", ("peak",), ROUTES, lambda facts: facts.method == "peak"),
)
_OF_ESTIMATED_Z = (
    _Row("pools", ("nuts", "peak"), (*_FREE, "anchored", "pooled"), _suits_pools),
    _Row("quick AIS", (), _FREE, _may_be_quick),
    _Row("scores", ("peak",), (*_FREE, "anchored", "pooled", "scored"), _suits_scores),
    _Row("bridges", (), (*_FREE, *ANCHORED_ROUTES), _suits_bridges),
    _Row("fresh AIS", ("mcmc", "peak"), (*_FREE, "fresh")),
)


def plan(facts: Facts) -> list[Candidate]:
    if facts.has_bad_kernel and not facts.is_exact:
        return [Candidate("fresh AIS", _WITH_BAD_KERNEL)]
    quick = _QUICK_FIT / (_WEIGHTS_PER_EFFECTIVE_DRAW * facts.ess * facts.sweep_cost)
    candidates = [
        Candidate("fresh AIS", quick) if row.route == "quick AIS" else Candidate(row.route)
        for row in (_OF_KNOWN_Z if facts.is_exact else _OF_ESTIMATED_Z)
        if facts.method in ("auto", "importance", *row.methods)
        and facts.route in row.routes
        and row.suits(facts)
        and (row.route == "pools" or not facts.has_missing_rows)
        and not (facts.has_only_chains and row.route in _ON_THE_MODELS_WEIGHTS)
    ]
    if not candidates:
        only = "pools" if facts.has_missing_rows else "its own chains"
        raise InputError(f"Only {only} can serve this model. Leave route and method unset.")
    return candidates
