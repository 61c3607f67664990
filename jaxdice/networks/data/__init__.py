"""Observed networks: their ties, nodes and attributes."""
