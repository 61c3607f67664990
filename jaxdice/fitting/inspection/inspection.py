"""Run every check of a model, on each group of its observations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdice.core.pytrees import PyTree, full_precision, take
from jaxdice.fitting.inspection import base, data, kernel, reach
from jaxdice.fitting.inspection.given import wrong_by
from jaxdice.fitting.inspection.probe import TILE, Probe
from jaxdice.fitting.inspection.reach import Missed
from jaxdice.fitting.inspection.space import Space, find_space
from jaxdice.models.model import Model, weight_source
from jaxdice.models.parts.observations import Group
from jaxdice.results.draws.verdict import Check, worst_of
from jaxdice.unbiased.annealing.ais import Ais
from jaxdice.unbiased.annealing.path import Path
from jaxdice.unbiased.annealing.schedule import Schedule
from jaxdice.unbiased.annealing.smc import Smc

THETAS = 64
SWEEPS = 30  # for a check that has no fit's annealing to go by
REACH = "base's reach"
GIVEN_LOG_Z = "given log Z"
OF_WEIGHTS = (base.DENSITY, base.CONSTANT, kernel.NAME, REACH)
_PAIRS = 8
_ROWS_EACH = 4  # of an observation that has parameters of its own
_MOST_ROWS = 4096
_MOST_MISSED = 0.02  # of the likelihood


class Inspection(NamedTuple):
    checks: list[Check]
    support_moves: bool = False  # with theta


@dataclasses.dataclass(frozen=True)
class Inspector:
    model: Model
    state: PyTree  # the data, or `None`
    unravel: Callable[[Any], PyTree]
    names: tuple[str, ...]

    def inspect(
        self, rng: np.random.Generator, thetas: np.ndarray, schedule: Schedule | None
    ) -> Inspection:
        """At one flat theta, or at draws from a posterior. With no schedule, the costly check of
        the base's reach is left out."""
        parts = self._parts(rng, thetas)
        if not parts:
            reason = "the model has its own source of weights"
            return Inspection([Check(name, skipped=reason) for name in OF_WEIGHTS])
        with np.errstate(all="ignore"):
            found = [part.inspect(schedule) for part in parts]
        by_name: dict[str, list[Check]] = {}
        for check in (check for inspection in found for check in inspection.checks):
            by_name.setdefault(check.name, []).append(check)
        checks = list(map(worst_of, by_name.values()))
        return Inspection(checks, any(inspection.support_moves for inspection in found))

    def faults_of_reach(
        self, rng: np.random.Generator, theta: np.ndarray, schedule: Schedule
    ) -> list[str]:
        """The costly check alone, for a model that has passed the others."""
        with np.errstate(all="ignore"):
            checks = [part.reach(schedule) for part in self._parts(rng, theta[None])]
        return [check.fault for check in checks if check.fault][:1]

    def missed_log_z(
        self, rng: np.random.Generator, theta: np.ndarray, schedule: Schedule
    ) -> float:
        """About how far the weights at this theta fall short of log Z."""
        total = 0.0
        with np.errstate(all="ignore"):
            for part in self._parts(rng, theta[None]):
                if part.space is not None and not part.space.is_constrained:
                    missed = part.missed(part.rows(THETAS), schedule)
                    total += part.group.size * np.logaddexp(0, missed.log_ratio).mean()
        return total

    def lower_log_z(self, rng: np.random.Generator, theta: np.ndarray, centre: np.ndarray) -> float:
        """A value that is hardly ever far above log Z. It is -inf if none can be had."""
        parts = self._parts(rng, np.stack([centre, theta]))
        total = 0.0
        if len(parts) < len(self.model.groups(self.unravel(theta))):
            return -np.inf
        with np.errstate(all="ignore"):
            for part in parts:
                count = THETAS if part.group.is_shared else part.group.size
                if part.space is None or part.space.is_constrained or count > _MOST_ROWS:
                    return -np.inf
                rows = part.rows(count)[1]
                central, at_thetas = (take(part.params, (k, rows)) for k in (0, 1))
                found = reach.lower_log_z(part.probe, at_thetas, central, part.space)
                total += part.group.size * found.mean()
        return total

    def _parts(self, rng: np.random.Generator, thetas: np.ndarray) -> list["_Part"]:
        theta = self.unravel(thetas[0])
        if not any(_path(group.model) for group in self.model.groups(theta)):
            return []
        groups = self.model.groups(theta, self.state)
        thetas = np.resize(thetas, (THETAS, thetas.shape[1]))
        nearby = _nearby(rng, thetas, sum(group.size for group in groups))
        params, others = (
            jax.device_get(_params(self.model, self.unravel, x)) for x in (thetas, nearby)
        )
        return [
            _Part(Probe(path, take(at_thetas, 0), rng), group, at_thetas, other, thetas, self.names)
            for group, at_thetas, other in zip(groups, params, others, strict=True)
            if (path := _path(group.model))
        ]


@dataclasses.dataclass
class _Part:
    """One group. Its parameters have leading axes of thetas and of observations."""

    probe: Probe
    group: Group
    params: PyTree
    others: PyTree  # at nearby thetas
    thetas: np.ndarray
    names: tuple[str, ...]

    def rows(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Thetas, each with an observation."""
        size = 1 if self.group.is_shared else self.group.size
        order = self.probe.rng.permutation(size)
        return np.arange(count) % THETAS, np.resize(order, count)

    @functools.cached_property
    def first(self) -> PyTree:
        return take(self.params, np.s_[0, :1])

    @functools.cached_property
    def samples(self) -> np.ndarray:
        return self.probe.sample(self.first, TILE * max(self.probe.rows, 8))[0]

    @functools.cached_property
    def space(self) -> Space | None:
        if not np.isfinite(self.samples).all():
            return None
        return find_space(self.probe, self.first, self.samples)

    def missed(self, rows: tuple, schedule: Schedule) -> Missed:
        assert self.space is not None
        params = take(self.params, rows)
        return reach.missed_mass(self.probe, params, self.space, schedule, self.group.size)

    def inspect(self, schedule: Schedule | None) -> Inspection:
        has_data = self.group.states is not None
        fault = data.not_numbers(self.group) if has_data else None
        space = self.space
        probe = self.probe
        if space is not None and has_data and not fault:
            fault = data.foreign_data(probe, self.group, self.first, self.samples, space)
        of_data = Check(data.NAME, fault, None if has_data else "none were given", True)
        if space is None:
            place = self._theta(0)
            broken = f"The base draws NaN or infinite states at {place}. Keep its arguments valid."
            others = [Check(name, skipped="the base failed") for name in OF_WEIGHTS[1:]]
            return Inspection([of_data, Check(base.DENSITY, broken, is_final=True), *others])
        rows = self.rows(_PAIRS)
        density, has_moved = base.compare_bases(
            probe, take(self.params, rows), take(self.others, rows), len(self.samples) // 4
        )
        constant = base.check_constant(probe, self.first, self.samples, space)
        has_failed = constant.outcome == "failed"
        if has_failed and density.fault:  # one message is enough
            density = Check(base.DENSITY, skipped="the base failed")
        if density.fault or has_failed:
            rest = [Check(name, skipped="the base failed") for name in OF_WEIGHTS[2:]]
        else:
            first = (np.arange(_PAIRS), 0)  # observation, at several thetas
            of_kernel = kernel.check_kernel(probe, take(self.params, first), self.samples)
            rest = [of_kernel, self.reach(schedule)]
        return Inspection([of_data, density, constant, *rest, *self._given_log_z(rest)], has_moved)

    def reach(self, schedule: Schedule | None) -> Check:
        assert self.space is not None
        if schedule is None:
            return Check(REACH, skipped="no draws were made")
        if self.space.is_constrained:
            return Check(REACH, skipped="the states are constrained, as on a sphere")
        size = self.group.size
        most = max(_MOST_ROWS // self.probe.size, THETAS)
        rows = self.rows(
            THETAS if self.group.is_shared else int(np.clip(_ROWS_EACH * size, THETAS, most))
        )
        missed = self.missed(rows, schedule)
        in_log_z = np.logaddexp(0, missed.log_ratio)
        if self.group.is_shared:
            shares = -np.expm1(-size * in_log_z)
        else:
            shares = size * np.minimum(in_log_z, 3)
        if not shares.mean() > _MOST_MISSED:
            return Check(REACH)
        kind = int(np.bincount(missed.kind, shares).argmax())
        is_affected = (missed.kind == kind) & (shares > _MOST_MISSED)
        worst = int(np.argmax(np.where(missed.kind == kind, in_log_z, -1)))
        place = self._theta(rows[0][worst])
        if not self.group.is_shared:
            place += f", for observation {rows[1][worst]}"
        elif len(np.unique(self.thetas, axis=0)) > 1:
            place += f", and at {is_affected.mean():.0%} of the posterior draws"
        return Check(REACH, reach.describe(kind, place, take(missed, worst)), is_final=True)

    def _given_log_z(self, others: list[Check]) -> list[Check]:
        rows = self.rows(_PAIRS)
        params = take(self.params, rows)
        if jax.eval_shape(_known_log_z, self.group.model, params) is None:
            return []
        if others[0].skipped:
            return [Check(GIVEN_LOG_Z, skipped="the base failed")]
        assert self.space is not None
        given = np.asarray(_known_log_z(self.group.model, params), float)
        gaps = wrong_by(self.probe, params, self.space, given, not others[1].fault)
        if gaps is None:
            advice = "Give a base that is closer to the model, so that log_z can be confirmed."
            return [Check.unable(GIVEN_LOG_Z, "the base is too far from the model", advice)]
        if not gaps.any():
            return [Check(GIVEN_LOG_Z)]
        worst = np.abs(gaps).argmax()
        fault = (
            f"log_z differs by {gaps[worst]:.3g} from an estimate with the base, at "
            f"{self._theta(rows[0][worst])}. It must be log Z of one observation, with every "
            "constant. Correct it, or leave it out."
        )
        return [Check(GIVEN_LOG_Z, fault, is_final=True)]

    def _theta(self, row: int) -> str:
        pairs = [f"{name} = {x:.3g}" for name, x in zip(self.names, self.thetas[row], strict=True)]
        return ", ".join(pairs[:6]) + ", ..." * (len(pairs) > 6)


def _path(model: Model) -> Path | None:
    source = weight_source(model)
    return source.path if isinstance(source, Ais | Smc) and isinstance(source.path, Path) else None


def _nearby(rng: np.random.Generator, thetas: np.ndarray, observations: int) -> np.ndarray:
    """Far enough for the base of one observation to differ, and no farther than is plausible."""
    room = 0.2 * np.maximum(np.abs(thetas), 1)
    steps = np.sqrt(observations) * (rng.permutation(thetas) - thetas)
    if not steps.any():
        steps = room * rng.standard_normal(thetas.shape) / 2
    return thetas + steps / np.maximum(np.abs(steps / room).max(axis=1, keepdims=True), 1)


@functools.partial(jax.jit, static_argnums=1)
@full_precision
def _params(model: Model, unravel: Callable, thetas: jax.Array) -> list[PyTree]:
    return jax.vmap(lambda flat: [group.params for group in model.groups(unravel(flat))])(thetas)


@jax.jit
def _known_log_z(model: Model, params: PyTree) -> jax.Array | None:
    return jax.vmap(model.known_log_z)(params)
