"""Checks of whether the data, as szdl has read them, are plausible. They warn, and change nothing.

Input errors are too varied to rule out one by one, but they usually produce implausible values. ``tables``
looks for such values in targets and covariates, and ``signals`` in the recordings. The command line,
``szdl.load``, the estimators and ``predict`` all use these functions. The checks of models are in
``models/networks/output_checks.py`` and ``evaluation/scoring/prediction_checks.py``.
"""
