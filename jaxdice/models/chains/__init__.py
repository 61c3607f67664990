"""Markov chains on a model's states, whose parameters may move."""
