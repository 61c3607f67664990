"""What may be wrong with a fit, and how each fault shows."""
