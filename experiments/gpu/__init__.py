"""Checks and timings on an accelerator. `__main__` runs them, and `compiled` needs no card."""
