"""Presents results: HTML reports, figures, tables, and experiment tracking with Weights & Biases."""
