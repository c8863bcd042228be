"""The AUC and R2, computed within sites and categories and adjusted for numeric covariates.

Scores take ``weights`` of shape ``(resample, row)`` and return one value per resample, so that a bootstrap
or a jackknife is a single call.
"""

from dataclasses import dataclass

import numpy as np

# Probabilities are kept this far from 0 and 1, so that their log odds are finite.
_MIN_PROBABILITY = 1e-4
_NEWTON_STEPS = 8


@dataclass
class Strata:
    """The strata within which the rows of a predictions table are compared, and the covariates to adjust for.

    Args:
        index: Each row's stratum, numbered from 0, ``(row,)``. A stratum is a combination of a site and
            the categorical covariates that are adjusted for.
        covariates: The standardised numeric covariates to adjust for, ``(row, covariate)``.
    """

    index: np.ndarray
    covariates: np.ndarray

    @classmethod
    def make_pooled(cls, n_rows: int) -> "Strata":
        """Make a single stratum of ``n_rows`` rows without covariates."""
        return cls(np.zeros(n_rows, int), np.zeros((n_rows, 0)))

    def compute_auc(
        self, is_positive: np.ndarray, probabilities: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Compute the share of patient-control pairs within a stratum that are ranked correctly.

        With covariates, this is Janes and Pepe's (2009) adjusted AUC: the log odds are regressed on the
        covariates within each group, and the AUC is computed from the residuals. Overlap weights (Li, Morgan
        and Zaslavsky 2018) give both groups the same distribution of covariates, so that a trend that is
        not linear does little harm.

        Args:
            is_positive: Whether each row belongs to the positive class, ``(row,)``.
            probabilities: The predicted probability of that class, ``(row,)``.
            weights: How often each row counts in each bootstrap or jackknife resample, ``(resample, row)``.

        Returns:
            The AUC, ``(resample,)``. It is NaN if no stratum has both classes.
        """
        if not self.covariates.size:
            return _compute_weighted_auc(is_positive, probabilities, self.index, weights)
        log_odds = np.log(probabilities.clip(_MIN_PROBABILITY) / (1 - probabilities).clip(_MIN_PROBABILITY))
        aucs = []
        for row_weights in weights:
            trend = self._fit_trend(log_odds, 2 * self.index + is_positive, row_weights)
            residuals = (log_odds - trend).round(9)
            balanced_weights = row_weights * self._compute_overlap_weights(is_positive, row_weights)
            aucs.append(_compute_weighted_auc(is_positive, residuals, self.index, balanced_weights[None]))
        return np.concatenate(aucs)

    def compute_r2(self, targets: np.ndarray, predictions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Compute ``1 - error / baseline error``, after regressing out the strata and covariates.

        Args:
            targets: The true values minus the baseline's prediction, ``(row,)``.
            predictions: The predicted values minus the baseline's prediction, ``(row,)``.
            weights: How often each row counts in each bootstrap or jackknife resample, ``(resample, row)``.

        Returns:
            The R2, ``(resample,)``.
        """
        errors, baseline_errors = targets - predictions, targets
        if self.index.any() or self.covariates.size:
            errors = np.array([self._regress_out(errors, row_weights) for row_weights in weights])
            baseline_errors = np.array([self._regress_out(targets, row_weights) for row_weights in weights])
        return 1 - safe_divide((weights * errors**2).sum(1), (weights * baseline_errors**2).sum(1), np.nan)

    def _regress_out(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Remove the covariates' trend and each stratum's mean."""
        detrended = values - self._fit_trend(values, self.index, weights)
        return _centre_within(detrended[:, None], self.index, weights)[:, 0]

    def _fit_trend(self, values: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Regress ``values`` on the covariates, and return the fitted trend without its intercepts.

        ``cells`` assigns each row to a subgroup, such as its stratum. Each subgroup has its own intercept,
        and all subgroups share the slopes.
        """
        centred = _centre_within(self.covariates, cells, weights)
        weighted = centred.T * weights
        ridge = 1e-6 * np.eye(centred.shape[1])
        slopes = np.linalg.solve(weighted @ centred + ridge, weighted @ values)
        return self.covariates @ slopes

    def _compute_overlap_weights(self, is_positive: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Estimate each row's probability of being in the other class, by logistic regression."""
        inputs = np.hstack([np.eye(self.index.max() + 1)[self.index], self.covariates])
        slopes = np.zeros(inputs.shape[1])
        ridge = 0.05 * np.eye(inputs.shape[1])
        for _ in range(_NEWTON_STEPS):
            propensity = (1 + np.tanh(inputs @ slopes / 2)) / 2
            hessian = (inputs.T * (weights * propensity * (1 - propensity))) @ inputs + ridge
            gradient = inputs.T @ (weights * (is_positive - propensity)) - ridge @ slopes
            slopes += np.linalg.solve(hessian, gradient)
        return np.abs(is_positive - propensity)


def compute_auc(scores: np.ndarray, labels: np.ndarray) -> float:
    """Compute the ordinary area under the ROC curve, without strata or weights.

    Args:
        scores: Any values that rank the rows, ``(row,)``.
        labels: 1 for the positive class and 0 for the other, ``(row,)``.

    Returns:
        The probability that a positive row scores higher than a negative one. Ties count as half.
    """
    n_rows = len(labels)
    return float(_compute_weighted_auc(labels == 1, scores, np.zeros(n_rows, int), np.ones((1, n_rows)))[0])


def safe_divide(numerator: np.ndarray, denominator: np.ndarray, undefined: float = 0) -> np.ndarray:
    """Divide element by element, without warnings.

    Args:
        numerator: An array in the shape of the result.
        denominator: An array that broadcasts to that shape.
        undefined: The result wherever the denominator is not positive.

    Returns:
        The quotients, as floats.
    """
    quotients = np.full(np.shape(numerator), float(undefined))
    return np.divide(numerator, denominator, out=quotients, where=denominator > 0)


def _centre_within(columns: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Centre ``columns`` on their weighted means within each subgroup. ``cells`` is each row's subgroup."""
    sums = np.zeros((cells.max() + 1, columns.shape[1]))
    np.add.at(sums, cells, columns * weights[:, None])
    return columns - safe_divide(sums, np.bincount(cells, weights)[:, None])[cells]


def _compute_weighted_auc(
    is_positive: np.ndarray, scores: np.ndarray, strata: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Compute the AUC over positive-negative pairs within strata, once for each row of ``weights``.

    The scores are sorted only once for all resamples.
    """
    correct_pairs = np.zeros(len(weights))
    all_pairs = np.zeros(len(weights))
    for stratum in np.unique(strata):
        positives = np.flatnonzero((strata == stratum) & is_positive)
        negatives = np.flatnonzero((strata == stratum) & ~is_positive)
        negatives = negatives[np.argsort(scores[negatives])]
        cumulative_weight = np.zeros((len(weights), len(negatives) + 1))
        np.cumsum(weights[:, negatives], 1, out=cumulative_weight[:, 1:])
        n_below = np.searchsorted(scores[negatives], scores[positives], "left")
        n_below_or_tied = np.searchsorted(scores[negatives], scores[positives], "right")
        # The mean of the two counts a tie as half.
        twice_outranked = cumulative_weight[:, n_below] + cumulative_weight[:, n_below_or_tied]
        correct_pairs += (weights[:, positives] * twice_outranked).sum(1) / 2
        all_pairs += weights[:, positives].sum(1) * cumulative_weight[:, -1]
    return safe_divide(correct_pairs, all_pairs, np.nan)
