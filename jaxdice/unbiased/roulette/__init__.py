"""Draws N, pulls weights from a black box, and batches the ragged trials."""
