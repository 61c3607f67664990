"""Models: an unnormalised density, a sampler for its Z, and a Markov chain."""
