"""Checks of whether the data, as szdl has read them, are plausible. They warn, and change nothing.

Wrong input cannot be listed in advance, but it usually leaves a trace in the outcome. ``tables`` looks for
such traces in targets and covariates, and ``signals`` in the recordings. Files, ``szdl.load``, the estimators
and ``predict`` all use these functions. The checks of models are in ``models/networks/output_checks.py`` and
``evaluation/scoring/prediction_checks.py``.
"""
