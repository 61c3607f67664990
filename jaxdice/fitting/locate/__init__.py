"""Find roughly where the posterior lies. Nothing here enters the answer."""
