"""From a statnet formula to a model's statistics."""
