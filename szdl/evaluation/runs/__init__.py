"""Splits, the fold loop, its workers, and the run's folder and identity."""
