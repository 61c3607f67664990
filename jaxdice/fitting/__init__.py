"""The automatic fit: warm up, choose a route to Z, tune, sample and check."""
