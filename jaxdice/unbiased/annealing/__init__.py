"""Annealed importance sampling: a base, a schedule and a kernel make weights."""
