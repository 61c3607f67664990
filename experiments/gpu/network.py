"""An energy model with a million weights, and the gradient of its log Z by hand-written AIS."""

import jax
import jax.numpy as jnp

import jaxdice

SIZE = 16
SWEEPS = 10
STEP = 0.3
BATCH = 16
CHAINS = 3 * BATCH  # the coupling draws two batches, and at least one more to meet


def weights(width=1000):
    first, second = jax.random.split(jax.random.key(0))
    return {
        "W": jax.random.normal(first, (SIZE, width)) / SIZE**0.5,
        "V": jax.random.normal(second, (width, width)) / width**0.5,
    }


def log_ratio(theta, x):
    """Of the model to a standard normal, up to a constant."""
    return jnp.tanh(jnp.tanh(x @ theta["W"]) @ theta["V"]).mean(axis=-1)


MODEL = jaxdice.custom_model(
    lambda theta, x: log_ratio(theta, x) - x @ x / 2,
    base=jaxdice.normal(jnp.zeros(SIZE), 1.0),
    kernel=jaxdice.random_walk(STEP),
)


def gradient(key, theta):
    return jax.grad(jaxdice.log_z, 2)(key, MODEL, theta, schedule=SWEEPS, batch_size=BATCH)


@jax.default_matmul_precision("highest")
def gradient_by_hand(key, theta):
    """Self-normalised, and so biased. It evaluates the network once in a sweep."""

    def sweep(carry, inputs):
        x, ratios, log_weights = carry
        move_key, accept_key = jax.random.split(inputs[0])
        moved = x + STEP * jax.random.normal(move_key, x.shape)
        moved_ratios = log_ratio(theta, moved)
        gain = inputs[1] * (moved_ratios - ratios) - (moved**2 - x**2).sum(axis=1) / 2
        is_accepted = -jax.random.exponential(accept_key, gain.shape) < gain
        ratios = jnp.where(is_accepted, moved_ratios, ratios)
        x = jnp.where(is_accepted[:, None], moved, x)
        return (x, ratios, log_weights + ratios / (SWEEPS + 1)), None

    keys = jax.random.split(key, SWEEPS + 1)
    x = jax.random.normal(keys[0], (CHAINS, SIZE))
    ratios = log_ratio(theta, x)
    steps = (keys[1:], jnp.arange(1, SWEEPS + 1) / (SWEEPS + 1))
    (x, _, log_weights), _ = jax.lax.scan(sweep, (x, ratios, ratios / (SWEEPS + 1)), steps)
    return jax.grad(lambda theta: jax.nn.softmax(log_weights) @ log_ratio(theta, x))(theta)


def working_bytes(program):
    """Of a compiled program, with its results and without its arguments."""
    analysis = program.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes
