"""Splits, the fold loop, metrics, statistics, and what is done with a finished run."""
