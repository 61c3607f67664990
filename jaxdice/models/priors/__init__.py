"""Priors on theta, and each model's default."""
