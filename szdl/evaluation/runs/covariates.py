"""Linear models that show what the covariates predict, alone and together with the EEG.

If the groups were matched on a covariate, holding out subjects unbalances the rest in the opposite direction.
A model that learns this imbalance scores far below chance. So a covariate is only used in a fold whose
training subjects show an association with the target.
"""

import numpy as np
import polars as pl
from scipy.special import chdtrc, logit

from szdl.data.cohort import Cohort
from szdl.design.folds import average_by_group, encode_as_integers

# Probabilities are kept this far from 0 and 1, so that their log odds are finite.
_MIN_PROBABILITY = 1e-3
# The probability that a fold uses any covariate if none is informative. It is about that of Akaike's
# criterion for one covariate. A stricter level would understate what the covariates predict.
_SELECTION_LEVEL = 0.15


def predict_from_covariates(
    cohort: Cohort,
    train: np.ndarray,
    test: np.ndarray,
    eeg_outputs: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Predict the test subjects with a linear model of the covariates that ``design.adjust`` names.

    Args:
        cohort: The data. ``design.adjust`` names the covariates.
        train: The indices of the training segments.
        test: The indices of the test segments.
        eeg_outputs: An EEG model's outputs, to use as further inputs. The first are out-of-fold outputs for
            ``train``, and the second are those of the fold's model for ``test``.

    Returns:
        The outputs for the segments ``test``. If no covariate is informative, the EEG model's test outputs
        are returned unchanged. Without an EEG model, the outputs are then equal probabilities of all groups,
        or the training subjects' mean.
    """
    train_outputs, test_outputs = eeg_outputs or (None, None)
    target = cohort.target
    subjects, first_rows = np.unique(cohort.subjects[train], return_index=True)
    labels = cohort.labels[train[first_rows]]
    columns = _select_covariates(cohort, subjects, labels)
    if not columns:
        if test_outputs is not None:
            return test_outputs
        shape = target.make_ideal_outputs(cohort.labels[test]).shape
        return np.full(shape, 1 / target.width if target.has_groups else labels.mean())
    train_inputs, _, _ = _make_subject_inputs(cohort, columns, train, train_outputs)
    test_inputs, _, test_subject_index = _make_subject_inputs(cohort, columns, test, test_outputs)
    return fit_predict_linear(cohort, train_inputs, labels, test_inputs, "balanced")[test_subject_index]


def fit_predict_linear(
    cohort: Cohort,
    train_inputs: np.ndarray,
    labels: np.ndarray,
    test_inputs: np.ndarray,
    class_weight: str | None = None,
) -> np.ndarray:
    """Impute and standardise the inputs, fit a logistic or ridge regression, and predict.

    Args:
        cohort: The cohort, whose target decides between classification and regression.
        train_inputs: ``(training subject, feature)``, with NaN for missing values.
        labels: ``(training subject,)``.
        test_inputs: ``(test subject, feature)``.
        class_weight: As in scikit-learn's ``LogisticRegression``.

    Returns:
        ``(test subject, group)`` for multiclass classification, and otherwise ``(test subject,)``.
    """
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    # Hundreds of spectral values need strong regularisation. With a few features, that would shrink every
    # prediction to the larger class.
    n_features = train_inputs.shape[1]
    inverse_penalty = 0.1 if n_features > 10 else 10
    scaling = [SimpleImputer(keep_empty_features=True), StandardScaler()]
    if not cohort.target.has_groups:
        regressor = Ridge(n_features / inverse_penalty)
        return make_pipeline(*scaling, regressor).fit(train_inputs, labels).predict(test_inputs)
    classifier = LogisticRegression(C=inverse_penalty, max_iter=2000, class_weight=class_weight)
    probabilities = make_pipeline(*scaling, classifier).fit(train_inputs, labels).predict_proba(test_inputs)
    return probabilities if probabilities.shape[1] > 2 else probabilities[:, 1]


def _select_covariates(cohort: Cohort, subjects: np.ndarray, labels: np.ndarray) -> list[str]:
    """Name the covariates that are associated with these subjects' labels within sites, by a score test."""
    design = cohort.design
    rows = design.find_rows(subjects)
    outcomes = cohort.target.make_ideal_outputs(labels).reshape(len(rows), -1)
    sites = design.get_sites(subjects)
    level = _SELECTION_LEVEL / design.adjusted.width
    selected = []
    for column in design.adjusted:
        has_value = column.is_not_null().to_numpy()[rows]
        if not has_value.any():
            continue
        inputs = _encode_columns(column.to_frame())[rows]
        site_index = encode_as_integers(sites[has_value])
        input_basis = _find_basis_within_sites(inputs[has_value], site_index)
        outcome_basis = _find_basis_within_sites(outcomes[has_value], site_index)
        correlations = input_basis.T @ outcome_basis
        statistic = (has_value.sum() - site_index.max() - 1) * (correlations**2).sum()
        if correlations.size and chdtrc(correlations.size, statistic) <= level:
            selected.append(column.name)
    return selected


def _find_basis_within_sites(columns: np.ndarray, site_index: np.ndarray) -> np.ndarray:
    """Centre ``columns`` within each site, and return an orthonormal basis of their column space."""
    centred = columns - average_by_group(columns, site_index)[0][site_index]
    vectors, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    return vectors[:, lengths > 1e-10 * np.abs(columns).max()]


def _make_subject_inputs(
    cohort: Cohort, columns: list[str], rows: np.ndarray, eeg_outputs: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build the linear model's inputs for the segments ``rows``: the covariates, and any EEG outputs.

    Returns the inputs averaged by subject, the position of each subject's first segment, and each segment's
    subject index.
    """
    subjects = cohort.subjects[rows]
    inputs = _encode_columns(cohort.design.adjusted[columns])[cohort.design.find_rows(subjects)]
    if eeg_outputs is not None:
        if cohort.target.has_groups:
            eeg_outputs = logit(eeg_outputs.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY))
        inputs = np.column_stack([inputs, eeg_outputs])
    return average_by_group(inputs, subjects)


def _encode_columns(table: pl.DataFrame) -> np.ndarray:
    """Keep numeric columns as they are, and one-hot encode the others."""
    encoded = [column if column.dtype.is_float() else column.to_dummies() for column in table]
    return np.column_stack([part.to_numpy() for part in encoded])
