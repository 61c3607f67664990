"""Train a restricted Boltzmann machine with optax, on unbiased gradients of its likelihood."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdice

VISIBLE, HIDDEN = 6, 3
DATA = np.repeat([[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], [1, 1, 0, 0, 1, 1]], [3, 2, 1], axis=0)


def log_density(theta, visible):
    """With the hidden units summed out."""
    return visible @ theta["a"] + jax.nn.softplus(theta["b"] + visible @ theta["W"]).sum(axis=-1)


MODEL = jaxdice.custom_model(
    log_density, base=jaxdice.bernoulli(jnp.zeros(VISIBLE)), kernel=jaxdice.gibbs(2)
)


def loss(theta, key):
    return jaxdice.log_z(key, MODEL, theta, schedule=3) - log_density(theta, DATA).mean()


def exact_log_z(theta):
    states = np.array(list(itertools.product((0, 1), repeat=VISIBLE)))
    return jax.nn.logsumexp(log_density(theta, states))


def exact_loss(theta):
    return exact_log_z(theta) - log_density(theta, DATA).mean()


def train(key, steps=300):
    """The first parameters and the last."""
    start_key, key = jax.random.split(key)
    weights = 0.3 * jax.random.normal(start_key, (VISIBLE, HIDDEN))
    start = {"a": jnp.zeros(VISIBLE), "b": jnp.zeros(HIDDEN), "W": weights}
    optimiser = optax.adam(0.03)

    def step(carry, key):
        theta, state = carry
        updates, state = optimiser.update(jax.grad(loss)(theta, key), state)
        return (optax.apply_updates(theta, updates), state), None

    (theta, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key, steps))
    return start, theta


if __name__ == "__main__":
    first, last = train(jax.random.key(0))
    print(f"exact loss: {exact_loss(first):.3f} before, {exact_loss(last):.3f} after")
    estimates = jaxdice.grad_log_z(jax.random.key(1), MODEL, last, num_trials=4000)["a"]
    print("gradient in a:", estimates.mean(axis=0), "+-", estimates.std(axis=0) / 4000**0.5)
    print("enumerated:   ", jax.grad(exact_log_z)(last)["a"])
