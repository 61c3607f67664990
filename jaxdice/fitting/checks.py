"""Look for mass that the sampler missed, at thetas drawn from the posterior that it gave.

Unbiasedness is no help if the weights that matter are too rare to be seen: Z then comes out too
small, the posterior too large, and the draws look healthy. Two checks catch this. Chains from the
data and from extreme states yield lower bounds on log Z. And annealing for longer must not move it.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxdice.annealing.schedule import Schedule
from jaxdice.core.pytrees import repeat
from jaxdice.core.sharding import map_rows, row_seeds, seed_keys
from jaxdice.fitting.effort import Effort
from jaxdice.fitting.pilot import uncorrected
from jaxdice.fitting.problem import CHAINS, Problem
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.resample import systematic
from jaxdice.roulette.source import log_mean_exp
from jaxdice.runs.journal import Journal

# A sound witness exceeds log Z by c with probability below exp(-c). Pairs of (c, share allowed).
_EXCESS_LIMITS = ((4.0, 0.03), (12.0, 0.004))
_MAX_DRIFT = 0.25  # in log evidence, and in posterior sds, beyond four standard errors
_LONGER = 4
_FACTOR_DRAWS = 32


class Audit(NamedTuple):
    missed_modes: list[str]
    drift: list[str]


def audit_size(problem: Problem) -> int:
    return {2048: 512, 256: 128}.get(problem.round_size, CHAINS)


def audit(problem: Problem, effort: Effort, draws: Draws, journal: Journal) -> Audit:
    sizes = np.abs(draws.weights()).ravel()
    if not sizes.any():
        return Audit([], [])

    def compute(rng: np.random.Generator) -> dict:
        thetas = draws.flat_theta[systematic(sizes, audit_size(problem), rng)]
        log_known = np.add(*problem.log_terms(thetas))
        usual, longer = (
            log_known - uncorrected(problem, level).estimate(rng, thetas).log_abs
            for level in (effort, effort.with_more_sweeps(_LONGER))
        )
        excess = _witness_excess(problem, effort, thetas, usual, rng)
        return {"theta": thetas, "drift": longer - usual, "excess": excess}

    journal.progress("checking", 0)
    record = journal.step(compute)
    return Audit(_missed_modes(record["excess"]), _drift(record["theta"], record["drift"]))


def _witness_excess(
    problem: Problem,
    effort: Effort,
    thetas: np.ndarray,
    log_z: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(starts, thetas, factors): by how much each witness exceeds the estimate of log Z."""
    data, sweeps = problem.target.data, int(np.clip(2 * effort.sweeps, 30, 100))
    shared, parts = (problem, effort.schedule), np.split(thetas, len(thetas) // CHAINS)
    witnesses = []
    for start in [data, *problem.model.extreme_states(data)]:
        for part in parts:
            states = problem.simulate(rng, part, start, sweeps)
            witnesses.append(map_rows(_witness, shared, (row_seeds(rng, CHAINS), part, states)))
    if witnesses[0] is None:
        return np.zeros((0, len(thetas), 1))
    values = np.reshape(witnesses, (-1, len(thetas), witnesses[0].shape[1]))
    if values.shape[2] == 1:
        return values - log_z[:, None]
    by_factor = [
        map_rows(_log_z_by_factor, problem, (row_seeds(rng, CHAINS), part)) for part in parts
    ]
    return values - np.concatenate(by_factor)


def _witness(shared: tuple[Problem, Schedule], rows: tuple) -> jax.Array | None:
    (problem, schedule), (seeds, thetas, states) = shared, rows
    thetas = jax.vmap(problem.unravel)(thetas)
    return problem.model.log_z_witness(seed_keys(seeds), thetas, states, schedule)


def _log_z_by_factor(problem: Problem, rows: tuple) -> jax.Array:
    sampler = problem.target.sampler
    strata = (np.arange(_FACTOR_DRAWS, dtype=np.float32)[:, None] + 0.5) / _FACTOR_DRAWS

    def at(row: tuple) -> jax.Array:
        keys = jax.random.split(seed_keys(row[0]), _FACTOR_DRAWS)
        prepared = repeat(sampler.prepare(problem.unravel(row[1])), _FACTOR_DRAWS)
        spread = jax.numpy.tile(strata, sampler.num_factors())
        return log_mean_exp(sampler.draw(keys, prepared, spread))

    return jax.lax.map(at, rows)


def _missed_modes(excess: np.ndarray) -> list[str]:
    for start, values in enumerate(excess):
        for margin, allowed in _EXCESS_LIMITS:
            if (share := np.mean(values > margin)) > allowed:
                origin = (
                    "an extreme state, such as the empty or the full one" if start else "the data"
                )
                return [
                    f"The sampler misses a mode. At {share:.1%} of the posterior draws, a chain "
                    f"from {origin} shows that log Z is too low, by up to {np.nanmax(values):.0f}. "
                    "Give each phase a base, or use a model or prior that avoids the second phase "
                    "(for a network, gwesp or gwdegree in place of triangle or kstar)."
                ]
    return []


def _drift(thetas: np.ndarray, drift: np.ndarray) -> list[str]:
    if not np.isfinite(drift).all():
        return ["Some weights failed in the final check. Check the density for NaN and overflow."]
    centred = thetas - thetas.mean(axis=0)
    standard = centred / np.maximum(centred.std(axis=0), 1e-300)
    # The mean of a log-weight lies about half its variance below log Z.
    in_evidence = drift.mean() - drift.var() / 2 - 4 * drift.std() / np.sqrt(len(drift))
    tilts = standard * (drift - drift.mean())[:, None]
    in_means = np.abs(tilts.mean(axis=0)) - 4 * tilts.std(axis=0) / np.sqrt(len(drift))
    if max(in_evidence, in_means.max()) <= _MAX_DRIFT:
        return []
    return [
        f"Annealing {_LONGER} times as long changes log Z, by {drift.mean():.2f} on average, so "
        "rare large weights are being missed. Allow more time, or use a better base."
    ]
