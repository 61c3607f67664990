"""Look for a second mode of theta with no estimate of Z, where the search before the fit had none.

The usual cause is a symmetry: a change of sign, or a swap of labels. At such an image of the
posterior's centre the model is nearly the same, so states drawn at the centre give the ratio of Zs.
"""

import numpy as np

from jaxdice.core.errors import listed
from jaxdice.core.pytrees import take
from jaxdice.core.runs.journal import Stage
from jaxdice.fitting.checks.case import Case
from jaxdice.fitting.locate.modes import LEFT_TO_A_STAND_IN, NAME, reflected
from jaxdice.fitting.problem import BATCH
from jaxdice.results.draws.verdict import Check

_SEARCH = Stage("search for images of the mode", 1)
_STATES = 16
_SWEEPS = 30
_MOST_SPREAD = 2.0  # of the log ratios of the densities, beyond which they say nothing of Z
_NEGLIGIBLE = 4.0  # in the log density
_FAR = 4.0  # in sds, beyond every draw


def check_modes(case: Case) -> Check:
    """A density that is linear in theta has no such symmetry."""
    problem = case.problem
    is_linear = problem.model.is_linear() or case.modes.skipped in LEFT_TO_A_STAND_IN
    if not case.modes.skipped or is_linear or problem.has_only_chains or case.why_no_weights:
        return case.modes
    if case.run is None or (thetas := case.thetas) is None:
        return case.modes
    centre = thetas.mean(axis=0)

    def compute(rng: np.random.Generator) -> dict:
        images = np.vstack([reflected(rng, centre[None]) for _ in range(4)])
        gaps = np.maximum(images - thetas.max(axis=0), thetas.min(axis=0) - images)
        images = np.unique(images[(gaps > _FAR * thetas.std(axis=0)).any(axis=1)], axis=0)
        return {"found": images[_are_as_high(case, centre, images, rng)] if len(images) else images}

    found = case.journal.step(_SEARCH, compute)["found"]
    if not len(found):
        return Check(NAME)
    moved = [name for name, a, b in zip(problem.names, centre, found[0], strict=True) if a != b]
    fault = (
        f"The posterior has a mode that the draws miss, where {listed(moved)} change sign or "
        "places. Remove the symmetry, by ordering or bounding parameters in the prior."
    )
    return Check(NAME, fault, is_final=True)


def _are_as_high(
    case: Case, centre: np.ndarray, images: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    problem = case.problem
    points = np.vstack([centre, images])
    states = problem.simulate(rng, np.tile(centre, (BATCH, 1)), problem.data, _SWEEPS)
    own = take(states, np.arange(BATCH) % _STATES)
    padded = np.resize(points, (-(-len(points) * _STATES // BATCH), BATCH // _STATES, len(centre)))
    values = [problem.log_densities(np.repeat(at, _STATES, axis=0), own) for at in padded]
    log_densities = np.reshape(values, (-1, _STATES))[: len(points)]
    with np.errstate(invalid="ignore"):
        ratios = log_densities - log_densities[0]
        heights = problem.log_known(points) - ratios.mean(axis=1) - ratios.var(axis=1) / 2
        return ((heights > heights[0] - _NEGLIGIBLE) & (ratios.std(axis=1) < _MOST_SPREAD))[1:]
