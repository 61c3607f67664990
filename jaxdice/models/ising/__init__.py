"""Ising and autologistic models on lattices and graphs."""
