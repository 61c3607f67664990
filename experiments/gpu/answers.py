"""Right answers: the worst gap to an exact or reference value, in standard errors."""

import jax
import numpy as np
import pandas as pd

import jaxdice
from experiments import sizes
from experiments.gpu.figures import Figure
from jaxdice.app.configs.variance_config import lognormal
from tests.support import z_score

KEY_SEED = 0
ESTIMATORS = (
    "averaged_rbbce",
    "rbbce",
    "fce",
    "iae",
    "lyne",
    "multilevel",
    "taylor",
    "block_poisson",
)


def check(job, gaps):
    precision = jax.dtypes.result_type(float)
    worst = float(np.abs(gaps).max())
    return Figure(f"{job}, {precision}: standard errors off", worst, at_most=4, is_check=True)


def estimators(setting):
    # Under a heavy-tailed law, a standard error needs weights that vary little.
    options = {"num_trials": setting.size(60_000, 64), "batch_size": 10, "log_z": np.zeros(1)}
    chosen = {name: getattr(jaxdice, name) for name in setting.size(ESTIMATORS, ESTIMATORS[:1])}
    key = jax.random.key(KEY_SEED)
    rows = jaxdice.variance_study(
        key, lognormal, np.array([0.5]), estimators=chosen, **options
    ).table
    yield check(
        "the estimators' means", [row["relative_bias"] / row["relative_se"] for row in rows]
    )


def lattice(setting):
    key = jax.random.key(KEY_SEED)
    model, theta = jaxdice.ising_lattice(setting.size((10, 30), (2, 3))), np.array([0.1, 0.2])
    options = {"estimator": jaxdice.biased, "batch_size": 1, "num_trials": setting.size(2**14, 64)}
    reciprocals, _ = jaxdice.reciprocal_z(key, model.sampler(30), theta, **options)
    log_weights = -np.asarray(reciprocals.log_abs, float) - model.exact_log_z(theta)
    yield check("AIS on a lattice", z_score(np.exp(log_weights), 1))

    steps = 1e-5 * np.eye(2)
    truth = (model.exact_log_z(theta + steps) - model.exact_log_z(theta - steps)) / 2e-5
    gradients = jaxdice.grad_log_z(key, model, theta, num_trials=setting.size(1024, 32))
    yield check("the gradient of log Z", z_score(gradients, truth))


def posteriors(setting):
    def gaps(posterior, truth):
        errors = np.hypot(posterior.mcse, truth.get("mcse", 0))
        return (posterior.mean - truth["mean"]) / errors if posterior.trustworthy else np.inf

    network = jaxdice.florentine_business()
    posterior = jaxdice.fit_ergm(network, "edges + kstar(2)", ess=setting.size(4000, 400))
    # By quadrature, with exact Z.
    yield check("the Florentine posterior", gaps(posterior, {"mean": [-2.2652, 0.06855]}))
    if not setting.is_small:
        table = pd.read_csv(setting.data / "data" / "adhd.csv").drop(columns="group")
        prior = jaxdice.normal(0, np.repeat([3.0, 1.0], [18, 153]))  # that of the reference
        posterior = jaxdice.fit_ising_network(table, prior=prior, ess=1000)
        yield check("the adhd posterior", gaps(posterior, sizes.references(setting.data)["adhd"]))
