"""Tests of many measures at once, corrected together by permutation.

Each measure is regressed on the target, the strata and the covariates. With ``x`` and ``e`` the residuals of
the target and of the measure after the strata and covariates, its statistic is::

    T = sum(x e) / sqrt(sum(x^2 e^2))

The denominator allows for groups with unequal variances. The null distribution comes from permuting ``x``
(Smith's procedure in Winkler et al. 2014), and is that of the largest ``|T|`` of all measures (Westfall and
Young 1993). For all permutations together, that takes two matrix products.

Connectivity measures far outnumber single-channel measures, and would dominate that maximum. So the measures
are divided into families, such as these two, and ``|T|`` is first standardised by the mean and spread of its
own family's maximum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from szdl.design.folds import derive_seed, encode_as_integers
from szdl.design.strata import safe_divide

ALPHA = 0.05
MIN_PERMUTATIONS = 19

_MIN_DEGREES_OF_FREEDOM = 2
# A measure is only tested if at least this share of each group has a value.
_MIN_SHARE_MEASURED = 0.5
# Variation below this share of a measure's size is the rounding error of float32.
_RESOLUTION = 1e-5
_VALUES_PER_CHUNK = 2**21
# Permutations are drawn in batches, so that any number of them fits in memory.
_PERMUTATIONS_PER_BATCH = 1000


@dataclass
class Contrast:
    """A comparison of two groups, or the association with a numeric target.

    Args:
        rows: The indices of its subjects, ``(subject,)``. The other arrays cover only these subjects, in this
            order.
        target: 0 or 1 for the two groups, or the values of the numeric target, ``(subject,)``.
        has_groups: Whether it compares two groups.
        nuisance: The nuisance regressors, ``(subject, column)``. Their stratum indicators also serve as the
            intercept.
        sites: Each subject's site as an integer, ``(subject,)``.
        split_groups: Each subject's split group as an integer, ``(subject,)``.
    """

    rows: np.ndarray
    target: np.ndarray
    has_groups: bool
    nuisance: np.ndarray
    sites: np.ndarray
    split_groups: np.ndarray


@dataclass
class Effects:
    """The results of one contrast. Each array is ``(measure,)``, and NaN where a measure was not tested.

    Args:
        effect: Hedges' g, or the partial correlation with a numeric target.
        low: The lower limit of its 95 % confidence interval, which is not corrected for multiplicity.
        high: The upper limit.
        p_corrected: The p-value, corrected for all measures and contrasts.
        n_subjects: The number of subjects with a value.
    """

    effect: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_corrected: np.ndarray
    n_subjects: np.ndarray


def compare_measures(
    values: np.ndarray,
    contrasts: Sequence[Contrast],
    n_permutations: int,
    seed: int,
    families: np.ndarray | None = None,
) -> list[Effects]:
    """Estimate and test the effect of each contrast on each measure.

    Each contrast is permuted independently among its own subjects. So a real difference of one group cannot
    produce a false one between two others.

    Args:
        values: ``(subject, measure)``, with NaN for missing values.
        contrasts: The comparisons.
        n_permutations: The number of permutations.
        seed: The random seed.
        families: Each measure's family, numbered from 0, ``(measure,)``. The families get about equal shares
            of the error rate. By default there is one.

    Returns:
        The results of each contrast.
    """
    if families is None:
        families = np.zeros(values.shape[1], int)
    null_maxima = np.zeros((families.max() + 1, n_permutations))
    estimates = np.full((len(contrasts), 5, values.shape[1]), np.nan)
    for index, contrast in enumerate(contrasts):
        residual_target = _residualise(contrast.target.astype(float), _find_basis(contrast.nuisance))
        for start in range(0, n_permutations, _PERMUTATIONS_PER_BATCH):
            maxima = null_maxima[:, start : start + _PERMUTATIONS_PER_BATCH]
            permutations = draw_group_permutations(
                contrast.sites, contrast.split_groups, maxima.shape[1], derive_seed(seed, index, start)
            )
            for subset, measure_indices in _group_by_missing_values(values, contrast):
                # The first row is the true target.
                targets = np.vstack([residual_target, residual_target[permutations]])[:, subset.is_used]
                targets = _residualise(targets.T, subset.basis).T
                for columns, residuals in subset.compute_residuals(values, measure_indices):
                    statistics = _compute_statistics(targets, residuals)
                    for family in np.unique(families[columns]):
                        largest = statistics[1:].max(1, where=families[columns] == family, initial=0)
                        maxima[family] = np.maximum(maxima[family], largest)
                    if start == 0:
                        estimates[index, :3, columns] = subset.estimate_effects(residuals)
                        estimates[index, 3, columns] = statistics[0]
                        estimates[index, 4, columns] = len(residuals)

    p_values = _correct_together(estimates[:, 3], families, null_maxima)
    return [
        Effects(effect, low, high, p, n_subjects)
        for (effect, low, high, _, n_subjects), p in zip(estimates, p_values, strict=True)
    ]


def _correct_together(statistics: np.ndarray, families: np.ndarray, null_maxima: np.ndarray) -> np.ndarray:
    """Convert test statistics into p-values that control the family-wise error rate over all tests.

    ``statistics`` is the observed ``|T|``, ``(contrast, measure)``. ``families`` is each measure's family.
    ``null_maxima`` is the largest ``|T|`` of each family in each permutation, ``(family, permutation)``.
    """
    observed_maxima = np.zeros(len(null_maxima))
    np.maximum.at(observed_maxima, families, np.nan_to_num(statistics).max(0))
    # The true target counts as one of the permutations, which keeps the test exact.
    maxima = np.column_stack([observed_maxima, null_maxima])
    means, spreads = maxima.mean(1), np.maximum(maxima.std(1), 1e-3)
    is_tested = maxima.any(1)
    null_scores = ((null_maxima - means[:, None]) / spreads[:, None])[is_tested].max(0, initial=-np.inf)
    # A permutation that reproduces the true target must count as a tie, despite rounding errors.
    scores = (statistics * (1 - 1e-5) - means[families]) / spreads[families]
    n_as_large = len(null_scores) - np.searchsorted(np.sort(null_scores), scores)
    return np.where(np.isnan(statistics), np.nan, (1 + n_as_large) / (1 + len(null_scores)))


def draw_group_permutations(sites: np.ndarray, split_groups: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Draw permutations that keep subjects within their sites, and relatives together.

    Split groups with the same number of members at each site are exchanged as wholes, and the members of each
    are shuffled (Winkler et al. 2015). Unlike ``permute_labels``, this returns indices, so it can permute
    continuous values too.

    Args:
        sites: Each subject's site as an integer, ``(subject,)``.
        split_groups: Each subject's split group as an integer, ``(subject,)``.
        count: The number of permutations.
        seed: The random seed.

    Returns:
        Indices of subjects, ``(count, subject)``.
    """
    order = np.lexsort([sites, split_groups])
    exchangeable: dict[tuple[int, ...], list[np.ndarray]] = {}
    for members in np.split(order, np.flatnonzero(np.diff(split_groups[order])) + 1):
        exchangeable.setdefault(tuple(sites[members]), []).append(members)

    rng = np.random.default_rng(seed)
    permutations = np.empty((count, len(sites)), int)
    for member_sites, groups in exchangeable.items():
        members = np.array(groups)  # (split group, member)
        donors = members[rng.permuted(np.tile(np.arange(len(members)), (count, 1)), axis=1)]
        shuffles = np.argsort(np.array(member_sites) + rng.random(donors.shape), axis=-1)
        permutations[:, members] = np.take_along_axis(donors, shuffles, axis=-1)
    return permutations


class _Subset:
    """A contrast's linear model, restricted to the subjects who have no missing value in a set of measures.

    Args:
        contrast: The comparison.
        is_used: Whether each of its subjects has the values, ``(subject,)``.
    """

    def __init__(self, contrast: Contrast, is_used: np.ndarray) -> None:
        self.contrast, self.is_used = contrast, is_used
        self.basis = _find_basis(contrast.nuisance[is_used])
        self.target = _residualise(contrast.target[is_used].astype(float), self.basis)
        self.degrees_of_freedom = len(self.target) - self.basis.shape[1] - 1

    @property
    def is_testable(self) -> bool:
        """Whether subjects are left to compare once the strata and covariates are accounted for."""
        size = np.abs(self.contrast.target).max()
        return self.degrees_of_freedom >= _MIN_DEGREES_OF_FREEDOM and np.abs(self.target).max() > 1e-8 * size

    def compute_residuals(
        self, values: np.ndarray, measure_indices: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Regress the nuisance out of the measures, and yield ``(measure indices, residuals)`` in chunks.

        The residuals are ``(subject, measure)``, and each column has unit norm. Constant measures are
        skipped.
        """
        rows = self.contrast.rows[self.is_used]
        chunk_size = _VALUES_PER_CHUNK // max(len(rows), _PERMUTATIONS_PER_BATCH)
        for start in range(0, len(measure_indices), chunk_size):
            columns = measure_indices[start : start + chunk_size]
            measured = values[np.ix_(rows, columns)].astype(float)
            residuals = _residualise(measured, self.basis)
            lengths = np.linalg.norm(residuals, axis=0)
            varies = lengths > _RESOLUTION * np.linalg.norm(measured, axis=0)
            if varies.any():
                yield columns[varies], residuals[:, varies] / lengths[varies]

    def estimate_effects(self, residuals: np.ndarray) -> np.ndarray:
        """Return the effect and the limits of its interval, ``(measure, 3)``.

        The slope's variance is a sandwich estimate over split groups, corrected for leverage. For two groups
        of unrelated subjects it equals Welch's.
        """
        target, freedom = self.target, self.degrees_of_freedom
        target_squares = target @ target
        slopes = target @ residuals / target_squares
        errors = residuals - np.outer(target, slopes)
        error_variances = np.maximum((errors**2).sum(0), 1e-12) / freedom

        leverages = (self.basis**2).sum(1) + target**2 / target_squares
        scores = (target / np.sqrt(np.maximum(1 - leverages, 1e-6)))[:, None] * errors
        split_groups = encode_as_integers(self.contrast.split_groups[self.is_used])
        order = np.argsort(split_groups, kind="stable")
        starts = np.searchsorted(split_groups[order], np.arange(split_groups.max() + 1))
        if 1 < len(starts) < len(target):
            scores = np.add.reduceat(scores[order], starts) * np.sqrt(len(starts) / (len(starts) - 1))
        # The variance of the slope, in units of the errors' variance.
        variances = (scores**2).sum(0) / target_squares**2 / error_variances
        quantiles = stdtrit(min(freedom, len(scores) - 1), 0.975) * np.array([0, -1, 1])

        if self.contrast.has_groups:
            cohens_d = slopes / np.sqrt(error_variances)
            margins = np.outer(np.sqrt(variances + cohens_d**2 / (2 * freedom)), quantiles)
            return (1 - 3 / (4 * freedom - 1)) * (cohens_d[:, None] + margins)
        fisher_z = np.arctanh((slopes * np.sqrt(target_squares)).clip(-1 + 1e-12, 1 - 1e-12))
        margins = np.outer(np.sqrt(variances * target_squares / (freedom - 1)), quantiles)
        return np.tanh(fisher_z[:, None] + margins)


def _group_by_missing_values(values: np.ndarray, contrast: Contrast) -> Iterator[tuple[_Subset, np.ndarray]]:
    """Group the measures by which subjects lack them, and yield each group's model and measure indices.

    A group of measures is skipped if too few subjects have values.
    """
    has_value = np.isfinite(values)[contrast.rows]
    is_complete = has_value.all(0)
    measures_by_pattern = {b"": np.flatnonzero(is_complete).tolist()} if is_complete.any() else {}
    for measure in np.flatnonzero(~is_complete).tolist():
        measures_by_pattern.setdefault(has_value[:, measure].tobytes(), []).append(measure)

    classes = contrast.target.astype(int) if contrast.has_groups else np.zeros(len(contrast.rows), int)
    for measure_indices in measures_by_pattern.values():
        is_used = has_value[:, measure_indices[0]]
        # A site may lack a channel altogether, which says nothing about the subjects at the other sites.
        could_have_value = np.isin(contrast.sites, contrast.sites[is_used])
        n_measured, n_possible = (np.bincount(classes, mask) for mask in (is_used, could_have_value))
        if (n_measured >= np.maximum(2, _MIN_SHARE_MEASURED * n_possible)).all():
            subset = _Subset(contrast, is_used)
            if subset.is_testable:
                yield subset, np.array(measure_indices)


def _compute_statistics(targets: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return ``|T|`` for targets ``(permutation, subject)`` and residuals ``(subject, measure)``."""
    targets = safe_divide(targets, np.linalg.norm(targets, axis=1, keepdims=True)).astype(np.float32)
    residuals = residuals.astype(np.float32)
    return np.abs(targets @ residuals) / np.sqrt(targets**2 @ residuals**2 + np.float32(1e-12))


def _find_basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the column space of ``columns``, which may be rank-deficient."""
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > 1e-9 * lengths.max()]


def _residualise(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove from ``(subject, ...)`` what the orthonormal ``basis`` explains."""
    return values - basis @ (basis.T @ values)
