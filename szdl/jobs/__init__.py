"""Turns overrides such as ``model=spwvd_cnn data=kaggle`` into finished runs.

One job goes through these modules in order:

1. ``compose`` resolves the overrides to a configuration, with Hydra.
2. ``build`` makes the dataset, model and cross-validation protocol from that configuration.
3. ``preflight`` checks them before any signal is read.
4. ``training`` prepares the cohort, cross-validates the model and writes the report.

Sweeps, benchmarks and reproductions of papers consist of many such jobs, which ``runner`` runs.
"""
