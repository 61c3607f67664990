"""Samplers over theta, optimisation, and the automatic fit. No I/O."""
