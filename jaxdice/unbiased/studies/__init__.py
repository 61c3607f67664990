"""Variance studies: the bias, variance and cost of estimators."""
