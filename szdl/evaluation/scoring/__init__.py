"""Metrics, confidence intervals and comparisons, computed from tables of predictions."""
