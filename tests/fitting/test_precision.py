"""Rounding in float32 is measured, and then avoided or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp
from scipy import special, stats

import jaxdice
from jaxdice.core import float64
from jaxdice.core.float64 import in_float64, run_in_float64
from jaxdice.fitting.checks.precision import check_rounding
from jaxdice.fitting.problem import make_problem


def test_a_traced_program_runs_in_float64_through_loops_and_casts():
    def program(x):
        x = jax.lax.fori_loop(0, 2, lambda _, x: x + 2**26, x.astype(jnp.float32))
        x = jax.lax.while_loop(lambda x: x > 2**25, lambda x: x - 2**26, x)
        x = jax.lax.cond(x > -1, jax.nn.relu, jnp.negative, x)
        return jnp.zeros(2).at[jnp.array([0, 0])].add(x) @ jnp.ones(2)

    assert program(jnp.array(0.25)) == 0
    assert run_in_float64(jax.make_jaxpr(program)(0.25), [0.25]) == [0.5]


@jax.custom_vjp
def own_reverse(x):
    return 1.0 * x


own_reverse.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
EYE = np.eye(2)
IDENTITIES = {
    "solve": lambda x: jnp.linalg.solve(EYE, x),
    "inverse": lambda x: jnp.linalg.inv(EYE * x / x) @ x,
    "cholesky": lambda x: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(EYE), x),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
    "root": lambda x: jax.lax.custom_root(lambda y: y - x, x, lambda f, y: y, lambda g, y: y),
    "fft": lambda x: jnp.fft.ifft(jnp.fft.fft(x)).real,
    "custom_vjp": own_reverse,
    "checkpoint": jax.checkpoint(lambda x: x * np.ones(2)),
    "scan": lambda x: jax.lax.scan(lambda total, y: (total + y, y), 0.0, x)[1],
    "bits": lambda x: x * jnp.frexp(1.5 * x)[1] / 27 + 0 * jax.random.normal(jax.random.key(0)),
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_float64_reaches_inside_every_kind_of_operation(name):
    program = jax.make_jaxpr(lambda x: IDENTITIES[name](x + 2**26) - 2**26)(jnp.ones(2))
    assert run_in_float64(program, [np.array([0.25, 0.5])])[0] == pytest.approx([0.25, 0.5])


def gaussian_with(prior):
    one = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal())
    return make_problem(one, 1.0, prior, 0.0)


@pytest.mark.parametrize(("size", "outcome"), [(1.0, "passed"), (1e8, "failed")])
def test_a_callback_is_judged_by_the_size_of_what_it_returns(size, outcome):
    def prior(t):
        like = jax.ShapeDtypeStruct((), np.float32)
        shifted = lambda t: np.float32(size - t**2)  # noqa: E731
        return jax.pure_callback(shifted, like, t, vmap_method="sequential") - size

    assert check_rounding(gaussian_with(prior), np.ones((1, 1))).outcome == outcome


def test_a_cast_to_float32_is_seen_in_a_program_that_runs_in_float64():
    with in_float64():
        for kind, outcome in ((np.float32, "failed"), (np.float64, "passed")):
            problem = gaussian_with(lambda t, kind=kind: (1e9 - t**2).astype(kind) - 1e9)
            assert check_rounding(problem, np.ones((1, 1))).outcome == outcome


def test_rounding_that_cannot_be_measured_is_a_fault(monkeypatch):
    monkeypatch.setattr(float64, "_FIXED_TYPES", ())
    problem = gaussian_with(lambda t: -jnp.ldexp(*jnp.frexp(t**2)))
    check = check_rounding(problem, np.ones((1, 1)))
    assert check.outcome.startswith("not run") and "could not run" in check.fault


@pytest.mark.slow
def test_a_prior_that_solves_a_system_gets_the_right_evidence():
    counts = np.random.default_rng(0).poisson(30_000, 150).astype(float)
    centre = np.log(30_000)
    one = jaxdice.custom_model(
        lambda t, k: k * t[0] - gammaln(jnp.abs(k) + 1),
        base=jaxdice.normal(30_000, 300),
        log_z=lambda t: jnp.exp(t[0]),
    )

    def prior(t):
        squares = (t - centre) @ jnp.linalg.solve(1e-4 * jnp.eye(1), t - centre)
        return -(squares + np.log(2 * np.pi * 1e-4)) / 2

    start = np.array([centre])
    posterior = jaxdice.fit(
        jaxdice.iid(one, 150), counts, prior=prior, initial_theta=start, ess=400
    )
    grid, step = np.linspace(centre - 0.01, centre + 0.01, 4001, retstep=True)
    joint = stats.poisson.logpmf(counts[:, None], np.exp(grid)).sum(0)
    exact = special.logsumexp(joint + stats.norm.logpdf(grid, centre, 0.01)) + np.log(step)
    evidence = posterior.log_evidence
    assert posterior.trustworthy and abs(evidence["estimate"] - exact) < 4 * evidence["se"]


def test_data_that_float32_cannot_hold_are_flagged():
    one = jaxdice.custom_model(lambda t, x: -((x - 2**30 - t) ** 2) / 2, base=jaxdice.normal(2**30))
    for gaps, outcome in (([1.0, 3.0], "failed"), ([0.0, 0.0], "passed")):
        problem = make_problem(jaxdice.iid(one, 2), 2**30 + np.array(gaps), None, 0.0)
        assert check_rounding(problem, np.ones((1, 1))).outcome == outcome


@pytest.mark.parametrize("is_cast", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_large_counts_get_their_evidence_or_are_flagged(is_cast):
    mean = 30_000
    counts = np.round(np.random.default_rng(0).normal(mean, np.sqrt(mean / 1.5), 150))
    support = np.arange(mean - 4330.0, mean + 4330)

    def log_density(t, k):
        log_factorial = gammaln(jnp.abs(k) + 1.0)
        if is_cast:  # a plain cast would cost 0.0997 nats, too near the check's limit to tell
            log_factorial = (log_factorial + 2**22).astype(jnp.float32).astype(float) - 2**22
        return jnp.exp(t["log_nu"]) * (k * t["log_mu"] - log_factorial)

    one = jaxdice.custom_model(
        log_density,
        base=jaxdice.normal(mean, 300),
        log_z=lambda t: logsumexp(log_density(t, jnp.asarray(support))),
    )
    start = {"log_mu": np.log(mean), "log_nu": 0.4}
    prior = {"log_mu": jaxdice.normal(np.log(mean), 0.03), "log_nu": jaxdice.normal(0.4, 0.2)}
    posterior = jaxdice.fit(
        jaxdice.iid(one, 150), counts, prior=prior, initial_theta=start, ess=400
    )
    assert posterior.details["precision"] == "float64" and jnp.asarray(support).dtype == np.float32
    if is_cast:
        assert not posterior.trustworthy and posterior.details["checks"]["rounding"] == "failed"
    else:
        evidence = posterior.log_evidence
        assert posterior.trustworthy and abs(evidence["estimate"] + 954.451) < 4 * evidence["se"]
