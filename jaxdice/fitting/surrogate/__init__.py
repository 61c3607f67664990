"""Smooth, cheap surrogates for log Z, which only propose."""
