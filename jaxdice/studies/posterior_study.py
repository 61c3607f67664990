"""One posterior, by the method that the config names."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdice.core.distributions import Uniform
from jaxdice.core.errors import InputError
from jaxdice.fitting.chains import Chains, run_fixed
from jaxdice.fitting.checks import audit
from jaxdice.fitting.driver import AUTOMATIC_METHODS, FitOptions
from jaxdice.fitting.effort import Effort
from jaxdice.fitting.predictive import goodness_of_fit
from jaxdice.fitting.problem import Problem, make_problem
from jaxdice.fitting.ready_made import fit_checked
from jaxdice.models.ergm.model import Ergm
from jaxdice.models.ising.model import Ising
from jaxdice.posterior.quadrature import MAX_GRID, quadrature
from jaxdice.posterior.result import Posterior, judged
from jaxdice.posterior.verdict import failed_estimates
from jaxdice.runs.journal import Journal
from jaxdice.samplers import exchange
from jaxdice.samplers.metropolis import pseudo_marginal_mh
from jaxdice.samplers.slice import pseudo_marginal_slice
from jaxdice.samplers.steps import as_scale
from jaxdice.studies import parts, schema
from jaxdice.studies.parts import Subject

_BIASED = "The biased estimator 1/w does not target the posterior. It is here only for comparison."


def check_study(config: schema.PosteriorStudy, subject: Subject) -> None:
    """Raise now for what would otherwise fail only after the sampling."""
    problem, start = make_problem(subject.model, subject.data, subject.prior, subject.initial_theta)
    if config.exact is not None:
        if not isinstance(subject.model, Ergm | Ising) or len(start) > 3:
            raise InputError(
                "[exact] needs an ERGM or Ising model of up to 3 parameters. Remove it."
            )
        if config.exact.points ** len(start) > MAX_GRID:
            raise InputError(
                f"exact.points is {config.exact.points}, too many for {len(start)} parameters. "
                f"Use at most {int(MAX_GRID ** (1 / len(start)))}."
            )
        subject.model.exact_log_z(start)
    if config.method not in AUTOMATIC_METHODS:
        _algorithm(config, problem)
        _start(config, start)


def run_study(config: schema.PosteriorStudy, subject: Subject, journal: Journal) -> Posterior:
    if config.method in AUTOMATIC_METHODS:
        limits = (config.fit.ess, config.fit.max_seconds)
        options = FitOptions(subject.prior, subject.initial_theta, *limits, config.method)
        posterior = fit_checked(subject.model, subject.data, options, journal, journal.note)
        posterior = _with_goodness_of_fit(posterior, subject, journal)
    else:
        posterior = _run_chains(config, subject, journal)
    if isinstance(config.model, schema.ErgmModel):
        posterior = posterior.with_details(formula=config.model.formula)
    if config.exact is not None:
        journal.progress("exact posterior", 0)
        try:
            posterior = posterior.with_details(
                exact=_exact(subject, posterior, config.exact.points)
            )
        except InputError as error:  # the draws are worth keeping without it
            posterior = posterior.with_details(f"The exact posterior is left out. {error}")
    unsaid = [note for note in subject.notes if note not in posterior.warnings]
    return posterior.with_details(*unsaid, data=subject.description)


def _with_goodness_of_fit(posterior: Posterior, subject: Subject, journal: Journal) -> Posterior:
    if not isinstance(subject.model, Ergm | Ising) or not posterior.draws.weights().sum() > 0:
        return posterior
    journal.progress("goodness of fit", 0)
    sweeps = int(np.clip(2e8 / subject.model.sweep_cost(), 10, 100))
    comparisons = goodness_of_fit(subject.model, subject.data, posterior, sweeps=sweeps)
    record = {
        name: {
            "labels": labels,
            "observed": observed.tolist(),
            "quantiles": np.quantile(simulated, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0).tolist(),
        }
        for name, (labels, observed, simulated) in comparisons.items()
    }
    return posterior.with_details(goodness_of_fit=record)


def _algorithm(config: schema.PosteriorStudy, problem: Problem) -> tuple[Any, Problem]:
    model, size, target = problem.model, len(problem.names), problem.target
    step_size = parts.per_parameter("chains.step_size", config.chains.step_size, size)
    if config.method not in schema.PSEUDO_MARGINAL_METHODS:
        sweeps = None if config.method == "exchange" else max(config.annealing.sweeps, 1)
        scale = as_scale("step_size", step_size)
        return exchange.Exchange(model, target.data, target.prior, scale, sweeps), problem
    if config.estimator.name == "taylor":
        raise InputError(
            "taylor needs a pilot at each theta, so chains cannot use it. Choose rbbce."
        )
    estimator, law = parts.build_estimator(config.estimator)
    options = tuple(parts.sampler_options(model, config.annealing).items())
    effort = _effort(config, problem)
    problem = dataclasses.replace(problem, sampler_options=options)
    problem = problem.using(model, effort.schedule, effort.batch_size, law)
    # One step of a few chains needs few samples, and a full chunk would be mostly idle.
    needed = config.chains.count * config.chains.num_trials * effort.batch_size
    chunk_size = min(problem.target.sampler.lanes(), max(32, 1 << needed.bit_length()))
    target = dataclasses.replace(
        problem.target,
        estimator=estimator,
        num_trials=config.chains.num_trials,
        chunk_size=chunk_size,
    )
    if config.method == "mh":
        return pseudo_marginal_mh(target, step_size=step_size), problem
    width = 5 * step_size if config.chains.slice_width is None else config.chains.slice_width
    width = parts.per_parameter("chains.slice_width", width, size)
    return pseudo_marginal_slice(target, width=width), problem


def _effort(config: schema.PosteriorStudy, problem: Problem) -> Effort:
    annealing = config.annealing
    return Effort(problem.model, annealing.sweeps, config.estimator.batch_size, annealing.power)


def _start(config: schema.PosteriorStudy, default: np.ndarray) -> np.ndarray:
    given = config.chains.start
    return default if given is None else parts.per_parameter("chains.start", given, len(default))


def _run_chains(config: schema.PosteriorStudy, subject: Subject, journal: Journal) -> Posterior:
    problem, start = make_problem(subject.model, subject.data, subject.prior, subject.initial_theta)
    algorithm, problem = _algorithm(config, problem)
    starts = np.tile(_start(config, start), (config.chains.count, 1))
    journal.progress("starting", 0)
    chains = Chains(journal, algorithm, jax.vmap(problem.unravel)(starts))
    run, acceptance = run_fixed(chains, config.chains.iterations, config.chains.burn_in, "sampling")
    faults = failed_estimates(run.status_counts)
    if config.method in schema.PSEUDO_MARGINAL_METHODS:
        found = audit(problem, _effort(config, problem), run.draws, journal)
        faults += found.missed_modes + found.drift + [_BIASED] * (config.estimator.name == "biased")
    elif config.method == "approximate_exchange":
        faults.append(exchange.APPROXIMATE)
    return judged(
        problem.names,
        run.draws,
        faults,
        method=config.method,
        seed=config.seed,
        acceptance_rate=float(acceptance),
        num_samples=run.num_samples,
        sampling_seconds=run.seconds,
        seconds=journal.elapsed,
        data_fingerprint=problem.data_fingerprint(),
    )


def _exact(subject: Subject, posterior: Posterior, points: int) -> dict[str, Any]:
    model: Any = subject.model
    problem, start = make_problem(model, subject.data, subject.prior, subject.initial_theta)
    data, prior = problem.target.data, problem.target.prior

    def log_joint(thetas: np.ndarray) -> np.ndarray:
        known = jax.vmap(lambda theta: prior(theta) + model.log_density(theta, data))(thetas)
        return np.asarray(known, float) - model.exact_log_z(thetas)

    if isinstance(box := prior.distribution, Uniform):
        low, high = (np.broadcast_to(edge, start.shape) for edge in (box.low, box.high))
    else:
        spread = 12 * np.nan_to_num(posterior.sd, nan=1.0) + 1e-3
        low, high = np.nan_to_num(posterior.mean) - spread, np.nan_to_num(posterior.mean) + spread
    return quadrature(log_joint, low, high, points=points).record()
