"""Sample a smooth stand-in for the posterior, and correct it. docs/many.md has the method."""
