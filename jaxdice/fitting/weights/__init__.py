"""Weights with mean Z, the pilots that size them, and the likelihood that they give."""
