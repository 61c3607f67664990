"""The experiments that a config file describes."""
