"""What a result says beyond its parameters."""
