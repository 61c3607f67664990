"""Is a given log Z right? It is compared with the first estimate that is precise enough.

That comes from the base, or from wide proposals that move toward the model, or from annealing.
"""

from collections.abc import Iterator

import numpy as np

from jaxdice.core.pytrees import PyTree
from jaxdice.fitting.inspection.base import SIGNIFICANT
from jaxdice.fitting.inspection.probe import TILE, Probe
from jaxdice.fitting.inspection.reach import are_allowed
from jaxdice.fitting.inspection.space import Space
from jaxdice.fitting.inspection.widened import widened_draws
from jaxdice.results.draws.resample import systematic, tempered
from jaxdice.unbiased.annealing.schedule import schedule
from jaxdice.unbiased.signed import host_log_mean_exp

_MOST_ERROR = 0.1
_ROUNDING = 0.01
_ROUNDS = 12
_FOLLOWED = 64  # states that have a say in the next round's proposal
_SWEEPS = (64, 1024)


def wrong_by(
    probe: Probe, params: PyTree, space: Space, given: np.ndarray, is_reached: bool
) -> np.ndarray | None:
    """For each row of `params`, its error if that is plain and otherwise zero. `None` if no
    estimate can tell. `is_reached` says that the base reaches all of Z."""
    for log_weights, is_whole in _estimates(probe, params, space, is_reached):
        log_z = host_log_mean_exp(log_weights, axis=1)
        errors = np.exp(log_weights - log_z[:, None]).std(axis=1) / np.sqrt(log_weights.shape[1])
        if not np.all(errors < _MOST_ERROR):
            continue
        gaps = given - log_z
        # Too high a value may be the estimate's fault, or on a sphere that of another measure.
        sizes = np.abs(gaps) if is_whole else -gaps
        if space.is_constrained:
            sizes = np.maximum(sizes, np.abs(gaps - gaps.mean()) - SIGNIFICANT * errors.mean())
        is_wrong = sizes > SIGNIFICANT * errors + _ROUNDING
        if is_wrong.any() or is_whole or space.is_constrained or not np.any(gaps > _MOST_ERROR):
            return np.where(is_wrong, gaps, 0)
    return None


def _estimates(
    probe: Probe, params: PyTree, space: Space, is_reached: bool
) -> Iterator[tuple[np.ndarray, bool]]:
    """Log-weights (rows, count), and whether they see all of Z."""
    is_whole = is_reached and not space.is_constrained
    samples = probe.sample(params, 4 * TILE)
    log_base, log_target = probe.evaluate(params, samples)
    yield log_target - log_base, is_whole
    if not space.is_constrained:
        yield _adapted(probe, params, space, samples), True
    for sweeps in _SWEEPS:
        yield probe.forward(params, 4 * TILE, schedule(sweeps)), is_whole


def _adapted(probe: Probe, params: PyTree, space: Space, samples: np.ndarray) -> np.ndarray:
    rng = probe.rng
    followed = samples
    for count in [8 * TILE] * _ROUNDS + [32 * TILE]:
        states, log_proposal, _ = widened_draws(rng, followed, space, count)
        log_base, log_target = probe.evaluate(params, states)
        is_inside = are_allowed(probe, space, states, samples) & (log_base > -np.inf)
        log_weights = np.where(
            is_inside & (log_target < np.inf), log_target - log_proposal, -np.inf
        )
        if not np.isfinite(log_weights).any(axis=1).all():
            break
        picks = [systematic(tempered(row, _FOLLOWED), TILE, rng) for row in log_weights]
        followed = np.take_along_axis(states, np.array(picks)[..., None], axis=1)
    return log_weights
