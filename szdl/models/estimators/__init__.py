"""Classical estimators: classifiers, regressors, feature selection and calibration.

Saved ``.skops`` files name the scikit-learn estimators of this package by module and class, and hold their
attributes by name. None of those may be renamed. This file imports nothing, since scikit-learn loads slowly.
"""
