"""Figures, report.html and W&B."""
