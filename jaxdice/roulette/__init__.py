"""Draws N, pulls weights from a black-box sampler, and batches the ragged trials."""
