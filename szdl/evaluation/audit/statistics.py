"""The statistics of the search for confounds.

They test whether a candidate (a possible confound) differs between the groups, and whether a model's
predictions depend on it. All arrays have one entry per subject. ``labels`` are 0 or 1, and ``strata`` are
integers: subjects are only compared within their stratum.
"""

from collections.abc import Sequence

import numpy as np

from szdl.design.folds import draw_permutations
from szdl.design.strata import compute_auc
from szdl.evaluation.audit.candidates import ConfoundCandidate

# The level of significance.
ALPHA = 0.05
# The smallest number of permutations with which p can reach ALPHA.
MIN_PERMUTATIONS = 19
_N_PERMUTATIONS = 1999
# Matched subjects differ by at most this many standard deviations.
_CALIPER = 0.25
_IQR_OF_STANDARD_NORMAL = 1.35


def is_testable(candidate: ConfoundCandidate, labels: np.ndarray, strata: np.ndarray) -> bool:
    """Tell whether a possible confound can be tested.

    Args:
        candidate: The possible confound, with a value for each subject.
        labels: Each subject's label, ``(subject,)``.
        strata: Each subject's stratum, such as their site, within which groups are compared, ``(subject,)``.

    Returns:
        True if at least two subjects of each group have a value, and the values vary within a stratum.
    """
    is_in_both_groups = np.bincount(labels[candidate.has_value], minlength=2).min() >= 2
    return bool(is_in_both_groups and _varies_within(candidate, strata))


def compute_corrected_p(
    candidates: Sequence[ConfoundCandidate], labels: np.ndarray, strata: np.ndarray
) -> np.ndarray:
    """Test whether each possible confound differs between the groups, correcting for their number.

    This is Westfall and Young's permutation test of the maximum statistic. It is exact, and correlated
    candidates cost little power. Chi-square tail probabilities only put the statistics on a common scale.

    Args:
        candidates: The possible confounds, each with a value for each subject.
        labels: Each subject's label, ``(subject,)``.
        strata: Each subject's stratum, such as their site, within which groups are compared, ``(subject,)``.

    Returns:
        For each candidate, the share of permutations in which any candidate predicts the labels as well as
        this one predicts the true labels, ``(candidate,)``.
    """
    from scipy.special import chdtrc, erfc

    # The first row holds the true labels.
    labellings = np.vstack([labels, labels[draw_permutations(strata, _N_PERMUTATIONS)]]).astype(float)
    tails = np.ones((len(candidates), len(labellings)))
    for row, candidate in enumerate(candidates):
        basis = _make_basis(candidate, strata)
        n_dimensions = basis.shape[1]
        explained = ((labellings @ basis) ** 2).sum(1)
        null_mean, null_std = explained[1:].mean(), explained[1:].std()
        if null_std < 1e-9:
            continue
        if n_dimensions == 1:  # This equals the next case, and is far quicker.
            tails[row] = erfc(np.sqrt(explained / null_mean / 2))
        elif candidate.features is None:
            tails[row] = chdtrc(n_dimensions, explained * n_dimensions / null_mean)
        else:
            # For a ridge fit, use the chi-square distribution that has the skewness of the null distribution.
            z_scores = (explained - null_mean) / null_std
            degrees = 8 / max(np.mean(z_scores[1:] ** 3), 0.1) ** 2
            tails[row] = chdtrc(degrees, np.maximum(degrees + z_scores * np.sqrt(2 * degrees), 0))
    smallest_tails = tails.min(0, initial=1)
    return (smallest_tails <= tails[:, :1] * (1 + 1e-9)).mean(1)


def compute_candidate_auc(candidate: ConfoundCandidate, labels: np.ndarray, strata: np.ndarray) -> float:
    """Compute how well a possible confound alone tells the groups apart.

    Args:
        candidate: The possible confound. If it is categorical, each subject is scored by the share of
            patients in their category.
        labels: Each subject's label, ``(subject,)``.
        strata: Each subject's stratum, such as their site, within which groups are compared, ``(subject,)``.

    Returns:
        The AUC, in whichever direction is at least 0.5. A candidate with ``features`` has cross-validated
        probabilities as its values, and their AUC can be lower.
    """
    has_value = candidate.has_value
    if candidate.features is not None:
        return compute_auc(candidate.values[has_value], labels[has_value])
    regressors = _make_regressors(candidate, strata)[has_value]
    fitted = regressors @ np.linalg.lstsq(regressors, labels[has_value], rcond=None)[0]
    auc = compute_auc(fitted.round(9), labels[has_value])
    return max(auc, 1 - auc)


def compute_dependence_p(
    candidate: ConfoundCandidate, scores: np.ndarray, labels: np.ndarray, strata: np.ndarray
) -> float | None:
    """Run the partial confounder test (Spisak 2022) on a model's predictions.

    Its null hypothesis is that the predictions are independent of the candidate, given the diagnosis. Its
    statistic is the R2 between the ranks of the predictions and the candidate. Since the diagnosis has two
    values, the conditional permutation needs no model: it is a permutation within each group.

    Args:
        candidate: The possible confound, with a value for each subject.
        scores: The model's predictions, ``(subject,)``, with NaN for subjects who were not tested.
        labels: Each subject's label, ``(subject,)``.
        strata: Each subject's stratum, such as their site, within which groups are compared, ``(subject,)``.

    Returns:
        The p-value, or None if the candidate does not vary within any group.
    """
    is_usable = candidate.has_value & np.isfinite(scores)
    usable = ConfoundCandidate("", "", candidate.values[is_usable])
    blocks = 2 * strata[is_usable] + labels[is_usable]
    if not is_usable.any() or not _varies_within(usable, blocks):
        return None
    # The first row is the true order.
    orders = np.vstack([np.arange(is_usable.sum()), draw_permutations(blocks, _N_PERMUTATIONS)])
    explained = ((_rank(scores[is_usable])[orders] @ _make_basis(usable, strata[is_usable])) ** 2).sum(1)
    return float((explained >= explained[0] * (1 - 1e-9)).mean())


def match_subjects(
    candidate: ConfoundCandidate, is_eligible: np.ndarray, labels: np.ndarray, strata: np.ndarray
) -> np.ndarray:
    """Match patients with controls on a possible confound, within strata and closest pairs first.

    Categorical values must be equal. Numeric values must lie within a caliper of 0.25 within-group standard
    deviations. The model's predictions play no part in the choice.

    Args:
        candidate: The candidate to match on.
        is_eligible: Whether each subject may be used, ``(subject,)``.
        labels: Each subject's label, ``(subject,)``.
        strata: Each subject's stratum, such as their site, within which groups are compared, ``(subject,)``.

    Returns:
        The sorted indices of all subjects who are in a pair.
    """
    order = np.random.default_rng(0).permutation(np.flatnonzero(candidate.has_value & is_eligible))
    controls = order[labels[order] == 0]
    patients = order[labels[order] == 1]
    if not len(controls) or not len(patients):
        return np.zeros(0, int)

    control_values, patient_values = candidate.values[controls], candidate.values[patients]
    if candidate.is_numeric:
        distances = np.abs(control_values[:, None] - patient_values)
        # Use the interquartile range, since a single outlier would otherwise let everyone match.
        ranges = [np.ptp(np.quantile(values, [0.25, 0.75])) for values in (control_values, patient_values)]
        max_distance = _CALIPER * (np.mean(ranges) / _IQR_OF_STANDARD_NORMAL)
    else:
        distances = (control_values[:, None] != patient_values).astype(float)
        max_distance = 0.0

    is_allowed = (distances <= max_distance) & (strata[controls][:, None] == strata[patients])
    rows, columns = np.nonzero(is_allowed)
    matched: set[int] = set()
    for index in np.argsort(distances[rows, columns], kind="stable"):
        pair = {int(controls[rows[index]]), int(patients[columns[index]])}
        if matched.isdisjoint(pair):
            matched |= pair
    return np.array(sorted(matched), int)


def _rank(values: np.ndarray) -> np.ndarray:
    """Rank along the last axis, starting from 1. Tied values share their mean rank."""
    ordered = np.sort(values, -1).reshape(-1, values.shape[-1])
    ranks = [
        (np.searchsorted(ordered_row, row, "left") + np.searchsorted(ordered_row, row, "right") + 1) / 2
        for ordered_row, row in zip(ordered, values.reshape(ordered.shape), strict=True)
    ]
    return np.reshape(ranks, values.shape)


def _make_regressors(candidate: ConfoundCandidate, strata: np.ndarray) -> np.ndarray:
    """Encode a possible confound as regressors ``(subject, column)``: ranks, or one-hot categories.

    The columns are centred within each stratum, and are zero for subjects without a value.
    """
    if candidate.features is not None:
        has_value = np.ones(len(strata), bool)
        columns = _rank(candidate.features.T).T
    else:
        has_value = candidate.has_value
        values = candidate.values[has_value]
        if candidate.is_numeric:
            columns = _rank(values)[:, None]
        else:
            columns = (values[:, None] == np.unique(values)).astype(float)
    for stratum in np.unique(strata[has_value]):
        in_stratum = strata[has_value] == stratum
        columns[in_stratum] -= columns[in_stratum].mean(0)
    regressors = np.zeros((len(has_value), columns.shape[1]))
    regressors[has_value] = columns
    return regressors


def _varies_within(candidate: ConfoundCandidate, strata: np.ndarray) -> bool:
    """Whether the possible confound varies between the subjects of at least one stratum."""
    return np.abs(_make_regressors(candidate, strata)).max() > 1e-8


def _make_basis(candidate: ConfoundCandidate, strata: np.ndarray) -> np.ndarray:
    """Return a basis ``(subject, dimension)`` for regressing labels or predictions on a possible confound.

    The squared length of a vector's projection onto it is the explained sum of squares. The basis is
    orthonormal, except for a candidate with ``features``, where it is shrunk as in ridge regression.
    """
    vectors, singular_values, _ = np.linalg.svd(_make_regressors(candidate, strata), full_matrices=False)
    is_nonzero = singular_values > 1e-8
    vectors, singular_values = vectors[:, is_nonzero], singular_values[is_nonzero]
    if candidate.features is None or not len(singular_values):
        return vectors
    variances = singular_values**2
    return vectors * np.sqrt(variances / (variances + np.mean(variances)))
