"""Anchored weights: anneal once, and serve many thetas. docs/anchored.md describes the method."""
