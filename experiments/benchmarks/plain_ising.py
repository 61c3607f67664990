"""The baseline: AIS as one would first write it. One chain, a masked checkerboard, and vmap."""

import jax
import jax.numpy as jnp


def neighbour_field(spins, across, down):
    if jnp.ndim(across) == 0:
        x = jnp.pad(spins, 1)
        return across * (x[1:-1, 2:] + x[1:-1, :-2] + x[2:, 1:-1] + x[:-2, 1:-1])
    x, across, down = (
        jnp.pad(spins, 1),
        jnp.pad(across, [(0, 0), (1, 1)]),
        jnp.pad(down, [(1, 1), (0, 0)]),
    )
    sideways = across[:, 1:] * x[1:-1, 2:] + across[:, :-1] * x[1:-1, :-2]
    return sideways + down[1:] * x[2:, 1:-1] + down[:-1] * x[:-2, 1:-1]


def log_density(spins, alpha, across, down):
    return jnp.sum(spins * (alpha + neighbour_field(spins, across, down) / 2), axis=(-2, -1))


def gibbs_sweep(key, spins, t, alpha, across, down):
    colour = jnp.indices(spins.shape).sum(axis=0) % 2
    for active, colour_key in enumerate(jax.random.split(key)):
        up = jax.nn.sigmoid(2 * t * (alpha + neighbour_field(spins, across, down)))
        drawn = jnp.where(jax.random.uniform(colour_key, spins.shape) < up, 1.0, -1.0)
        spins = jnp.where(colour == active, drawn, spins)
    return spins


def log_weight(key, params, shape=(10, 30), sweeps=30):
    """From the uniform base. `params` is (alpha, horizontal couplings, vertical couplings)."""
    start_key, key = jax.random.split(key)

    def step(spins, inputs):
        return gibbs_sweep(inputs[0], spins, inputs[1], *params), log_density(spins, *params)

    spins = jax.random.rademacher(start_key, shape, float)
    inputs = (jax.random.split(key, sweeps), jnp.arange(1, sweeps + 1) / (sweeps + 1))
    spins, energies = jax.lax.scan(step, spins, inputs)
    return spins.size * jnp.log(2.0) + (energies.sum() + log_density(spins, *params)) / (sweeps + 1)
