"""Unbiased estimates of 1/Z from log-weights. This layer knows nothing of models."""
