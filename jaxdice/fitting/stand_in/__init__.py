"""Smooth, cheap stand-ins for log Z, which only propose."""
