"""Proposals of theta, and the one loop of trials."""
