"""Signed, weighted draws: their summaries and errors, and the verdict on them."""
