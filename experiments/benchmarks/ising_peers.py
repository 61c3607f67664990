"""Other libraries on the 10 x 30 lattice at (0.1, 0.1). Each maps keys to one chain's result."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks import plain_ising


def thrml_gibbs(bonds, sweeps):
    """Block Gibbs alone: it computes no weights."""
    from thrml import Block, SamplingSchedule, SpinNode, sample_states
    from thrml.models import IsingEBM, IsingSamplingProgram, hinton_init

    nodes = [SpinNode() for _ in range(300)]
    edges = [(nodes[i], nodes[j]) for i, j in np.asarray(bonds)]
    model = IsingEBM(nodes, edges, jnp.full(300, 0.1), jnp.full(len(edges), 0.1), jnp.array(1.0))
    colours = np.indices((10, 30)).sum(axis=0).ravel() % 2
    blocks = [Block([nodes[i] for i in np.flatnonzero(colours == c)]) for c in (0, 1)]
    program = IsingSamplingProgram(model, blocks, clamped_blocks=[])
    schedule = SamplingSchedule(n_warmup=sweeps, n_samples=1, steps_per_sample=1)

    def chain(key):
        start_key, key = jax.random.split(key)
        start = hinton_init(start_key, model, blocks, ())
        return sample_states(key, program, schedule, start, [], [Block(nodes)])[0].sum()

    return chain


def tfp_ais(sweeps):
    """Its AIS has no kernel for spins, so it is given the baseline's checkerboard sweep."""
    import collections

    from tensorflow_probability.substrates import jax as tfp

    params = (0.1, 0.1, 0.1)
    results = collections.namedtuple("Results", "proposed_results accepted_results")
    inner = collections.namedtuple("Inner", "target_log_prob")

    class Checkerboard(tfp.mcmc.TransitionKernel):
        is_calibrated = True

        def __init__(self, log_prob):
            self.log_prob = log_prob

        def bootstrap_results(self, state):
            return results(*[inner(self.log_prob(state))] * 2)

        def one_step(self, state, previous, seed=None):
            up = jnp.ones_like(state)
            t = self.log_prob(up) / plain_ising.log_density(up, *params)
            state = plain_ising.gibbs_sweep(seed, state, t, *params)
            return state, previous

    def chain(key):
        start_key, key = jax.random.split(key)
        return tfp.mcmc.sample_annealed_importance_chain(
            num_steps=sweeps,
            proposal_log_prob_fn=lambda spins: 0 * spins.sum(),
            target_log_prob_fn=lambda spins: plain_ising.log_density(spins, *params),
            current_state=jax.random.rademacher(start_key, (10, 30), float),
            make_kernel_fn=Checkerboard,
            seed=key,
        )[1]

    return chain
