"""Run Markov chains in blocks, on all devices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdice.core.errors import RefusalError
from jaxdice.core.pytrees import PyTree
from jaxdice.core.sharding import map_rows, row_seeds, seed_keys
from jaxdice.core.status import Status
from jaxdice.fitting.problem import Problem
from jaxdice.fitting.route import Run
from jaxdice.fitting.warm_up import WarmStart
from jaxdice.posterior.draws import Draws
from jaxdice.posterior.verdict import count_statuses
from jaxdice.runs.budget import Budget
from jaxdice.runs.journal import Journal, Record, Stage, as_record, from_record
from jaxdice.runs.stages import CHAIN_DRAWS, CHAIN_STARTS
from jaxdice.samplers.metropolis import PseudoMarginalMh, pseudo_marginal_mh
from jaxdice.samplers.proposal import Proposal
from jaxdice.samplers.target import Target

_ADAPTING = Stage("adapting the chains", 1)
_ADAPTIVE_CHAINS = 16


class Chains:
    """The current states of several chains. Their past is in the journal."""

    def __init__(self, journal: Journal, algorithm: Any, positions: PyTree) -> None:
        self.journal, self.algorithm = journal, algorithm
        self.durations: list[float] = []
        self.count = len(jax.tree.leaves(positions)[0])

        def start(rng: np.random.Generator) -> dict:
            return as_record(map_rows(_init, algorithm, (row_seeds(rng, self.count), positions)))

        like = jax.eval_shape(_init, algorithm, (np.zeros((self.count, 2), np.uint32), positions))
        self.states = from_record(journal.step(CHAIN_STARTS, start), like)
        if not np.all(np.abs(self.states.sign) == 1):
            raise RefusalError(
                "The estimate at a chain's start is zero or failed. Start inside the prior, and "
                "check that the model's weights are finite there."
            )

    def advance(self, stage: Stage, steps: int, keep: int | None = None) -> Record:
        """One block. `keep` trims what is recorded, so a short last block needs no recompiling."""

        def compute(rng: np.random.Generator) -> dict:
            seeds = row_seeds(rng, self.count * steps).reshape(self.count, steps, 2)
            states, trace = map_rows(_advance, self.algorithm, (seeds, self.states))
            theta, sign, accepted, status, num_samples = (values[:, :keep] for values in trace)
            return as_record(states) | {
                "theta": theta.astype(float),
                "sign": sign.astype(np.int8),
                "accepted": accepted,
                "status_counts": count_statuses(status)[:, None],
                "num_samples": num_samples.sum(keepdims=True, dtype=np.int64),
            }

        record = self.journal.step(stage, compute)
        self.states = from_record(record, self.states)
        self.durations.append(self.journal.last_duration)
        return record

    def collect(self, method: str, first_step: int, discard: int = 0) -> tuple[Run, float]:
        """The draws since a step of the journal, and their acceptance rate."""
        names = ("theta", "sign", "accepted", "status_counts", "num_samples")
        theta, sign, accepted, statuses, num_samples = self.journal.gather(
            CHAIN_DRAWS, first_step, *names, axis=1
        )
        draws = Draws(theta[:, discard:], sign[:, discard:])
        # The first block's time is largely compilation, so it is charged at the others' rate.
        durations = self.durations[-(self.journal.count(CHAIN_DRAWS) - first_step) :]
        seconds = float(np.mean(durations[1:] or durations)) * len(durations)
        statuses = statuses.sum(axis=1)
        lost = statuses[Status.ZERO_WEIGHT] / statuses.sum()
        return Run(method, draws, statuses, int(num_samples.sum()), seconds, lost), accepted.mean()


def run_fixed(chains: Chains, iterations: int, burn_in: int, method: str) -> tuple[Run, float]:
    """`iterations` draws from each chain, after `burn_in` more."""
    journal, total = chains.journal, iterations + burn_in
    first_step, block = journal.count(CHAIN_DRAWS), min(total, 200)
    journal.progress("sampling", 0, total)
    for done in range(0, total, block):
        chains.advance(CHAIN_DRAWS, block, keep=total - done)
        journal.progress("sampling", min(done + block, total), total)
    return chains.collect(method, first_step, discard=burn_in)


def run_adaptive(
    problem: Problem, target: Target, warm: WarmStart, ess: float, budget: Budget
) -> Run:
    """Pseudo-marginal MH: adapt the proposal, freeze it, and run until `ess` or the budget."""
    (mixture, thetas), journal, size = warm, budget.journal, len(problem.names)
    spread, centres = mixture.parts[0], np.array([part.mean for part in mixture.parts])
    block, scale = problem.round_size // _ADAPTIVE_CHAINS, 2.0 / np.sqrt(size)

    def algorithm() -> PseudoMarginalMh:
        plain = pseudo_marginal_mh(target, step_size=scale * spread.factor)
        return plain if len(centres) == 1 else dataclasses.replace(plain, modes=jnp.array(centres))

    chains = Chains(journal, algorithm(), jax.vmap(problem.unravel)(thetas[:_ADAPTIVE_CHAINS]))
    for done in range(5):
        journal.progress("adapting", done)
        blocks = -(-(20 + 5 * size) // block)
        budget.require(journal.last_duration * blocks * (done > 0), "adapting the chains")
        records = [chains.advance(_ADAPTING, block) for _ in range(blocks)]
        visited = np.concatenate([record["theta"].reshape(-1, size) for record in records])
        if len(centres) > 1:
            visited = visited - centres[mixture.log_terms(visited).argmax(axis=0)]
        spread = Proposal(visited.mean(axis=0), (np.cov(visited.T) + spread.covariance) / 2)
        scale *= np.exp(2 * (np.mean([record["accepted"] for record in records]) - 0.22))
        chains.algorithm = algorithm()

    first_step, next_look = journal.count(CHAIN_DRAWS), 4.0
    journal.progress("sampling", 0, ess)
    while True:
        chains.advance(CHAIN_DRAWS, block)
        blocks, has_time = journal.count(CHAIN_DRAWS) - first_step, budget.allows_another_step()
        if blocks >= next_look or not has_time:
            run, _ = chains.collect("mcmc", first_step)
            reached = np.nan_to_num([run.draws.describe(k)["ess"] for k in range(size)]).min()
            journal.progress("sampling", min(reached, ess), ess)
            if (reached >= ess and blocks * block >= 200) or not has_time:
                return run
            next_look = 1.2 * blocks
            del run


def _init(algorithm: Any, rows: tuple) -> PyTree:
    return jax.vmap(algorithm.init)(rows[1], seed_keys(rows[0]))


def _advance(algorithm: Any, rows: tuple) -> tuple:
    def step(states: PyTree, keys: jax.Array) -> tuple:
        states, info = jax.vmap(algorithm.step)(keys, states)
        flat = jax.vmap(lambda position: ravel_pytree(position)[0])(states.position)
        return states, (flat, states.sign, *info)

    trace: tuple
    states, trace = jax.lax.scan(step, rows[1], seed_keys(rows[0]).T)
    return states, jax.tree.map(lambda values: values.swapaxes(0, 1), trace)
