"""Runs as named, versioned stages of steps, with budgets and progress."""
