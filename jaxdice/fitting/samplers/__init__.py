"""Samplers over theta, and the unbiased posterior density that they target."""
