"""The dyad-dependent terms: statistics, and their changes."""
