"""Models: an unnormalised density, weights for its Z, and a Markov chain."""
