"""Rounding in float32 is measured, and then avoided or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp

import jaxdice
from jaxdice.core.float64 import run_in_float64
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
        log_factorial = gammaln((jnp.abs(k) + 1.0).astype(jnp.float32 if is_cast else float))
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
