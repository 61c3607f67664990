"""Build stand-ins for log Z from pools, and find the peak that they give.

Newton's method takes only steps that the pools still cover, and new pools are drawn after each
(Geyer & Thompson 1992). Nothing here enters a posterior, except through its efficiency.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdice.annealing.schedule import schedule
from jaxdice.core.sharding import map_rows, row_seeds
from jaxdice.fitting.modes import locate_each
from jaxdice.fitting.problem import Problem
from jaxdice.fitting.smooth.surface import NotSmoothError, Surface
from jaxdice.fitting.warm_up import first_ensemble
from jaxdice.models.model import Group
from jaxdice.models.pools import ANCHORS, Pooling, StandIn, draw_pools, states_in_a_pass
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal, Stage
from jaxdice.samplers.proposal import Proposal

_NEWTON = Stage("Newton steps", 1)
_STAND_IN = Stage("stand-in", 1)
_MOST_STEPS = 60
_EARLY_STEP = 4
_LENGTHS = np.append(0.7 ** np.arange(31), 0)
_MOST_LOSS = 1.5  # in a step, in the log of a pool's effective size
_UNEVEN = np.log(4)
_CORRECTING_POOLS = 8
_MANY_POOLS = 1000
_NEGLIGIBLE = 15.0  # in the log mass of a mode
_ERROR_IN_LOG_Z = 0.1  # of one observation, at most
_ONE_ANCHOR_SERVES = 1.2  # the log loss of a typical theta


class Peak(NamedTuple):
    spread: Proposal  # the Laplace approximation
    sweeps: int
    round_bits: int
    log_mass: float  # by that approximation
    is_level: bool  # if not, `spread` is about an early point of a climb that had no end


@dataclasses.dataclass(frozen=True)
class Surfaces:
    """A source of surfaces: the exact one, or stand-ins from fresh pools."""

    problem: Problem
    is_exact: bool
    has_prior: bool = True
    scale: int = 1  # of the pools

    def pooling(self, centre: np.ndarray, sweeps: int, round_bits: int) -> Pooling:
        offsets = [np.zeros((1 if group.is_shared else group.size, 1)) for group in self.groups]
        anchors, problem = np.tile(centre, (ANCHORS, 1)), self.problem
        settings = (schedule(sweeps), anchors, offsets, np.int32(round_bits), np.int32(0))
        return Pooling(problem.model, *settings, problem.unravel)

    @functools.cached_property
    def groups(self) -> list[Group]:
        return self.problem.model.groups(self.problem.unravel(self.problem.start))

    def draw(self, pooling: Pooling, rng: np.random.Generator) -> Surface:
        if self.is_exact:
            assert self.problem.known_log_z is not None
            return Surface.of(self.problem, self.problem.known_log_z, self.has_prior)
        size, passes = len(self.problem.start), [self._passes(group) for group in self.groups]
        seeds = np.resize(row_seeds(rng, max(passes)), (-(-max(passes) // 2), 2, 2))
        parts = [map_rows(draw_pools, pooling, pair) for pair in seeds]
        drawn = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        pools = [
            jax.tree.map(lambda x, count=count: np.concatenate(x[:count], axis=1), pool)
            for pool, count in zip(drawn, passes, strict=True)
        ]
        stand_in = StandIn(pooling, pools, jnp.zeros(size), jnp.zeros((size, size)))
        return Surface.of(self.problem, jax.device_put(stand_in), self.has_prior)

    def corrected(self, pooling: Pooling, journal: Journal) -> Surface:
        """With the gradient and Hessian at the centre that several more pools give. Those carry
        most of a pool's error, and cost nothing to evaluate. They say nothing of another mode."""
        centre = np.asarray(pooling.anchors[0])
        if self.is_exact or len(self.problem.peaks) > 1 or not self._has_one_pool():
            return self.draw(pooling, np.random.default_rng(journal.seed))

        def compute(rng: np.random.Generator) -> dict:
            seeds = rng.integers(2**31, size=_CORRECTING_POOLS)
            found = [
                self.draw(pooling, np.random.default_rng(s)).derivatives(centre) for s in seeds
            ]
            slopes, curvatures = map(np.array, zip(*found, strict=True))
            return {
                "seed": seeds[0],
                "tilt": slopes[0] - slopes.mean(axis=0),
                "curvature": curvatures.mean(axis=0) - curvatures[0],
            }

        record = journal.step(_STAND_IN, compute)
        surface = self.draw(pooling, np.random.default_rng(int(record["seed"])))
        assert isinstance(surface.log_z, StandIn)
        return dataclasses.replace(
            surface, log_z=surface.log_z.corrected(record["tilt"], record["curvature"])
        )

    def _has_one_pool(self) -> bool:
        """Through a link or a hierarchy, a pool's error is far from quadratic in theta."""
        first = self.groups[0]
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(first.params))
        return len(self.groups) == 1 and first.is_shared and size == len(self.problem.start)

    def _passes(self, group: Group) -> int:
        """Beyond its quadratic, a shared pool's error has a variance of about size**2 / states."""
        if not group.is_shared:
            return self.scale * (2 if group.size > _MANY_POOLS else 4)
        wanted = max(8 * group.size, 0.75 * len(self.problem.start) ** 2, 4096)
        return self.scale * int(np.ceil(wanted / states_in_a_pass(1)))


def find_modes(surfaces: Surfaces, budget: Budget) -> list[Peak]:
    """Every peak that may have any mass. The likeliest of the level ones is first."""
    problem, is_exact = surfaces.problem, surfaces.is_exact

    def locate(own: Problem) -> tuple[Peak, Proposal]:
        tolerance = 0.05 if is_exact else (len(own.start) + 1) / 4
        peak = find_peak(Surfaces(own, is_exact), budget, tolerance)
        return peak, peak.spread

    peaks = [peak for peak, _ in locate_each(problem, locate)]
    peaks.sort(key=lambda peak: (not peak.is_level, -peak.log_mass))
    error = 0 if is_exact else _ERROR_IN_LOG_Z * sum(group.size for group in surfaces.groups)
    return [peak for peak in peaks if not peak.log_mass < peaks[0].log_mass - _NEGLIGIBLE - error]


def find_peak(surfaces: Surfaces, budget: Budget, tolerance: float) -> Peak:
    """Until a Newton step would gain less than `tolerance` in log density."""
    journal, problem = budget.journal, surfaces.problem
    journal.progress("finding the peak")
    theta = problem.start
    if not problem.is_start_given or not np.isfinite(problem.log_known(theta[None])[0]):
        ensemble = journal.step(_NEWTON, functools.partial(first_ensemble, problem))
        is_inside = np.isfinite(problem.log_known(ensemble["mean"][None])[0])
        theta = ensemble["mean"] if is_inside else ensemble["thetas"][0]
    peak = Peak(Proposal(theta, np.eye(len(theta))), 0, 0, -np.inf, False)
    path: list[Peak] = []
    while len(path) < _MOST_STEPS:
        record = journal.step(_NEWTON, functools.partial(_newton_step, surfaces, peak))
        spread = Proposal(record["theta"], record["covariance"])
        is_level = bool(record["gain"] < tolerance and not record["is_cut"])
        log_mass = float(record["height"]) + np.linalg.slogdet(spread.covariance)[1] / 2
        peak = Peak(spread, int(record["sweeps"]), int(record["round_bits"]), log_mass, is_level)
        if is_level:
            return peak
        path.append(peak)
        if record["is_stuck"] and (surfaces.is_exact or len(path) > 3 * _EARLY_STEP):
            break
        budget.require(journal.last_duration * (len(path) > 1), "finding the peak")
    # A hierarchical prior can rise for ever, as its scale shrinks.
    return peak if record["is_stuck"] else path[_EARLY_STEP]


def across_modes(
    surfaces: Surfaces, pooling: Pooling, centres: np.ndarray, journal: Journal
) -> Pooling:
    """With an anchor at every mode."""
    rng, log_z = np.random.default_rng(journal.seed), []
    for centre in centres:
        own = dataclasses.replace(pooling, anchors=np.tile(centre, (ANCHORS, 1)))
        by_group = _by_observation(surfaces.draw(own, rng).log_z, own.anchors)
        log_z.append([_as_offsets(np.asarray(values)) for values, _ in by_group])
    turns = np.arange(ANCHORS) % len(centres)
    offsets = [
        np.column_stack([log_z[k][group][:, 0] for k in turns]) for group in range(len(log_z[0]))
    ]
    return dataclasses.replace(pooling, anchors=centres[turns], offsets=offsets)


def with_anchors(surface: Surface, pooling: Pooling, thetas: np.ndarray) -> Pooling:
    """Centred on the first of these thetas. A group that it covers thinly uses them all."""
    offsets = []
    by_group = jax.device_get(_by_observation(surface.log_z, thetas))
    for old, (log_z, losses) in zip(pooling.offsets, by_group, strict=True):
        # One observation with an outlying covariate is enough.
        is_thin = not np.quantile((losses - losses[0]).max(axis=1), 0.75) < _ONE_ANCHOR_SERVES
        offsets.append(_as_offsets(log_z) if is_thin or old.shape[1] > 1 else old)
    return dataclasses.replace(pooling, anchors=thetas, offsets=offsets)


def _as_offsets(log_z: np.ndarray) -> np.ndarray:
    """From (thetas, observations)."""
    return np.where(np.isfinite(log_z), log_z, 0).T.astype(float)


def positive_inverse(curvature: np.ndarray) -> np.ndarray:
    """With each eigenvalue replaced by its size, so that a step always climbs."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-12))
    values, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
    root = axes / np.sqrt(np.maximum(np.abs(values), 1e-7)) / scale[:, None]
    return root @ root.T


def _newton_step(surfaces: Surfaces, peak: Peak, rng: np.random.Generator) -> dict:
    theta = peak.spread.mean
    surface, sweeps, round_bits = _evened(surfaces, peak, rng)
    slope, curvature = surface.derivatives(theta)
    covariance = positive_inverse(curvature)
    step = covariance @ slope
    # Where the curvature is slight, the Newton step is too long to search along.
    shrink = min(1, 3 / max(np.max(np.abs(step) / np.maximum(np.abs(theta), 1)), 1e-300))
    candidates = theta + shrink * _LENGTHS[:, None] * step
    heights, losses = surface.heights(candidates), surface.log_losses(candidates)
    is_covered = np.all(losses - losses[-1] < _MOST_LOSS, axis=1)
    best = int(np.argmax(np.where(is_covered, heights, -np.inf)))
    gain = step @ slope / 2
    if gain < 0.05 and is_covered[0] and np.isfinite(heights[0]):  # heights are mostly rounding
        best = 0
    return {
        "theta": candidates[best],
        "covariance": covariance,
        "height": heights[best],
        "gain": gain,
        "is_cut": shrink < 1 or not is_covered[0],
        "is_stuck": gain >= 0.05 and not heights[best] > heights[-1] + 0.01,
        "sweeps": sweeps,
        "round_bits": round_bits,
    }


def _evened(surfaces: Surfaces, peak: Peak, rng: np.random.Generator) -> tuple[Surface, int, int]:
    """A surface whose pools have fairly even weights, by more sweeps or more rounds."""
    theta = peak.spread.mean

    def attempt(sweeps: int, round_bits: int) -> tuple[float, Surface, int, int]:
        surface = surfaces.draw(surfaces.pooling(theta, sweeps, round_bits), rng)
        loss = np.nan_to_num(surface.log_losses(theta[None]), nan=np.inf).max()
        return loss, surface, sweeps, round_bits

    best = attempt(peak.sweeps, peak.round_bits)
    for _ in range(3):
        _, _, sweeps, round_bits = best
        if best[0] < _UNEVEN or (sweeps + 1) << round_bits > 256:
            break
        options = (attempt(max(4 * sweeps, 3), round_bits), attempt(sweeps, round_bits + 2))
        best = min(reversed(options), key=lambda option: option[0])
    if not best[0] < 1e300:
        raise NotSmoothError("some pools have no weight, or weights that are not finite")
    return best[1:]


@jax.jit
def _by_observation(stand_in: StandIn, thetas: jax.Array) -> list[tuple]:
    return jax.lax.map(lambda flat: stand_in.by_observation(stand_in.pooling.unravel(flat)), thetas)
