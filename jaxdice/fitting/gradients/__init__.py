"""Unbiased gradients of log Z, and the optimisers that use them."""
