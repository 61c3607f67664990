"""Checks of a model itself: its base, its kernel and its data."""
