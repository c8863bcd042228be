"""Bayesian linear regression that averages over hypotheses about which features carry the effect.

Under each hypothesis, the centred targets are Gaussian with the covariance::

    sigma^2 (N + ratio K + EFFECT_VARIANCE (1 + ratio) sum_j x_j x_j^T)

``N`` is the noise, which related subjects may share. ``K`` is the linear kernel of many features with small
effects, and the ``x_j`` are a few features with large effects (Zhou, Carbonetto and Stephens 2013). The scale
``sigma`` and the intercept are integrated out. Each hypothesis is weighted by its prior probability times its
marginal likelihood, so nothing is tuned and no inner folds are needed.

After one eigendecomposition of ``K``, a large effect is a rank-one update. Every single feature is tried.
A second effect is only tried together with the most probable first one, as in forward selection.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import helmert, solve_triangular

# The prior probability that nothing predicts the target, and those of one and of two large effects.
NULL_PRIOR = 0.2
SPARSE_PRIORS = (0.15, 0.1)
# The prior variance of a large effect of a standardised feature, relative to the rest of the variance.
EFFECT_VARIANCE = 1.0
# The shares of the variance that the small effects may explain: alone, and beside large effects.
DENSE_SHARES = (0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
BACKGROUND_SHARES = (0.0, 0.5, 0.9)
# The share of a kernel that comes from the features that a hypothesis singles out.
FOCUS = 0.8
# The correlations that the noise of related subjects may have.
RELATEDNESS = (0.0, 0.5, 0.95)
# This keeps a constant feature, which is only rounding error, from being magnified.
_VARIANCE_FLOOR = 1e-8
_BATCH_VALUES = 2**17


@dataclass
class Posterior:
    """The result of Bayesian model averaging. The first axis of each array runs over the target vectors.

    Attributes:
        weights: The coefficient of each column, for targets of unit variance.
        unexplained: The share of a new subject's variance that is expected to remain unexplained.
        null_probability: The probability that nothing predicts the target.
        kernel_probabilities: The posterior probability of each hypothesis that has only small effects. The
            first spreads them over all ``diffuse`` features, and each later one concentrates them in one of
            ``subsets`` (see ``HypothesisAverager``).
        candidate_probabilities: The posterior probability of large effects, divided among the features that
            have them, ``(target, feature)``. Together with ``null_probability`` and ``kernel_probabilities``,
            these sum to one.
    """

    weights: np.ndarray
    unexplained: np.ndarray
    null_probability: np.ndarray
    kernel_probabilities: np.ndarray
    candidate_probabilities: np.ndarray

    @classmethod
    def concatenate(cls, batches: Iterable[Self]) -> Self:
        """Join the batches that ``HypothesisAverager.fit`` yields."""
        return cls(*map(np.concatenate, zip(*(vars(batch).values() for batch in batches), strict=True)))


@dataclass
class _Kernel:
    """The eigendecomposition of a kernel matrix, after whitening the noise and removing the intercept.

    ``basis`` has the shape ``(n_samples, n_samples - 1)``, because the intercept takes one degree of freedom.
    """

    eigenvalues: np.ndarray
    basis: np.ndarray


@dataclass
class _Fit:
    """The model average over a set of hypotheses that share a kernel, for each target vector.

    ``effects`` and ``candidate_probabilities`` are None unless the hypotheses include large effects.
    """

    kernel_index: int
    log_evidence: np.ndarray
    duals: np.ndarray
    unexplained: np.ndarray
    effects: np.ndarray | None = None
    candidate_probabilities: np.ndarray | None = None


class HypothesisAverager:
    """Fits a Bayesian linear regression that averages over hypotheses about which features matter.

    The constructor does the eigendecompositions, which need no targets. ``fit`` is then fast for many target
    vectors, such as label permutations.

    Args:
        columns: The features ``(row, column)``, with mean zero. Their variances set their share of a kernel.
        diffuse: The indices of the columns that may all have small effects.
        subsets: For each further hypothesis, the indices of the columns that have most of the small effects.
        kernel_priors: The relative prior probabilities of ``diffuse`` and of each of ``subsets``.
        candidate_priors: For each column, its relative prior probability of a large effect, or 0.
        split_groups: Each row's split group. The rows of a group may have correlated noise.
    """

    def __init__(
        self,
        columns: np.ndarray,
        diffuse: np.ndarray,
        subsets: Sequence[np.ndarray],
        kernel_priors: np.ndarray,
        candidate_priors: np.ndarray,
        split_groups: np.ndarray,
    ) -> None:
        self._columns = columns
        self._subsets = [diffuse, *subsets]
        self._kernel_priors = kernel_priors / kernel_priors.sum() * (1 - NULL_PRIOR - sum(SPARSE_PRIORS))
        self._candidates = np.flatnonzero(candidate_priors)
        self._log_candidate_priors = np.log(candidate_priors[self._candidates] / candidate_priors.sum())
        self._candidate_scales = np.sqrt(columns[:, self._candidates].var(0) + _VARIANCE_FLOOR)
        self._standardized = columns[:, self._candidates] / self._candidate_scales

        grams = [(selected := columns[:, subset]) @ selected.T for subset in self._subsets]
        self._gram_scales = [max(np.trace(gram) / len(columns), 1e-12) for gram in grams]
        grams = [gram / scale for gram, scale in zip(grams, self._gram_scales, strict=True)]
        grams[1:] = [FOCUS * gram + (1 - FOCUS) * grams[0] for gram in grams[1:]]
        self._noise_models = []
        for whitener, log_determinant in _make_whiteners(split_groups):
            kernels = []
            for gram in grams:
                eigenvalues, eigenvectors = np.linalg.eigh(whitener @ gram @ whitener.T)
                kernels.append(_Kernel(eigenvalues.clip(0), whitener.T @ eigenvectors))
            self._noise_models.append((log_determinant, kernels, kernels[0].basis.T @ self._standardized))

    def fit(self, targets: np.ndarray) -> Iterator[Posterior]:
        """Fit each row of ``targets``, of shape ``(target, row)``, and yield the results in batches."""
        centred = targets - targets.mean(1, keepdims=True)
        standardized = centred / np.maximum(centred.std(1, keepdims=True), 1e-300)
        batch_size = max(1, _BATCH_VALUES // max(1, len(self._candidates)))
        for start in range(0, len(targets), batch_size):
            yield self._fit_batch(standardized[start : start + batch_size])

    def _fit_batch(self, targets: np.ndarray) -> Posterior:
        fits, null_evidences = [], []
        for log_determinant, kernels, candidates in self._noise_models:
            new_fits = [self._fit_dense(targets, index, kernel) for index, kernel in enumerate(kernels)]
            if len(self._candidates):
                new_fits += [
                    self._fit_sparse(targets, kernels[0], candidates, share) for share in BACKGROUND_SHARES
                ]
            for fit in new_fits:
                fit.log_evidence -= log_determinant / 2
            fits += new_fits
            squares = np.square(targets @ kernels[0].basis).sum(1) + 1e-300
            log_likelihood = -(len(self._columns) - 1) / 2 * np.log(squares) - log_determinant / 2
            null_evidences.append(np.log(NULL_PRIOR) + log_likelihood)
        probabilities, _ = _normalize(np.array([*(fit.log_evidence for fit in fits), *null_evidences]).T)

        null_probability = probabilities[:, len(fits) :].sum(1)
        posterior = Posterior(
            np.zeros((len(targets), self._columns.shape[1])),
            null_probability.copy(),
            null_probability,
            np.zeros((len(targets), len(self._subsets))),
            np.zeros((len(targets), self._columns.shape[1])),
        )
        duals = np.zeros((len(self._subsets), *targets.shape))
        effects = np.zeros((len(targets), len(self._candidates)))
        candidate_probabilities = np.zeros_like(effects)
        for fit, probability in zip(fits, probabilities.T[..., None], strict=False):
            focus = FOCUS if fit.kernel_index else 1
            duals[fit.kernel_index] += focus * probability * fit.duals
            duals[0] += (1 - focus) * probability * fit.duals
            posterior.unexplained += probability[:, 0] * fit.unexplained
            if fit.effects is None or fit.candidate_probabilities is None:
                posterior.kernel_probabilities[:, fit.kernel_index] += probability[:, 0]
            else:
                effects += probability * fit.effects
                candidate_probabilities += probability * fit.candidate_probabilities
        for subset, scale, subset_duals in zip(self._subsets, self._gram_scales, duals, strict=True):
            posterior.weights[:, subset] += subset_duals / scale @ self._columns[:, subset]
        posterior.weights[:, self._candidates] += effects / self._candidate_scales
        posterior.candidate_probabilities[:, self._candidates] = candidate_probabilities
        posterior.unexplained = posterior.unexplained.clip(1e-3, 1)
        return posterior

    def _fit_dense(self, targets: np.ndarray, index: int, kernel: _Kernel) -> _Fit:
        """Fit many small effects under one kernel, averaging over how much variance they explain."""
        rotated = targets @ kernel.basis
        n_free = rotated.shape[1]
        ratios = np.array(DENSE_SHARES) / (1 - np.array(DENSE_SHARES))
        precisions = 1 / (1 + ratios[:, None] * kernel.eigenvalues)  # (share, direction)
        squares = rotated**2 @ precisions.T + 1e-300  # (target, share)
        probabilities, log_evidence = _normalize(np.log(precisions).sum(1) / 2 - n_free / 2 * np.log(squares))
        duals = (rotated * ((probabilities * ratios) @ precisions)) @ kernel.basis.T
        # A left-out row's predictive variance is the inverse of its diagonal entry in the precision matrix.
        unexplained = (probabilities * squares / precisions.sum(1)).sum(1)
        return _Fit(
            index, log_evidence + np.log(self._kernel_priors[index] / len(ratios)), duals, unexplained
        )

    def _fit_sparse(self, targets: np.ndarray, kernel: _Kernel, candidates: np.ndarray, share: float) -> _Fit:
        """Fit the hypotheses of one or two features with large effects, on a background of small effects.

        ``candidates`` holds the features that may have a large effect, projected onto ``kernel.basis``.
        ``share`` is the fraction of the variance that the background explains.
        """
        rotated = targets @ kernel.basis
        n_free, each = rotated.shape[1], np.arange(len(targets))
        ratio = share / (1 - share)
        precisions = 1 / (1 + ratio * kernel.eigenvalues)
        effect_variance = EFFECT_VARIANCE * (1 + ratio)

        # The inner products under the background's precision: target with target, target with candidate, and
        # candidate with itself, to which the effect's prior adds.
        squares = (rotated**2 @ precisions)[:, None] + 1e-300
        products = (rotated * precisions) @ candidates
        norms = np.einsum("i,ij,ij->j", precisions, candidates, candidates) + 1 / effect_variance
        single_effects = products / norms
        single_squares = squares - products * single_effects
        log_factors = self._log_candidate_priors - np.log(effect_variance * norms) / 2
        log_singles = log_factors - n_free / 2 * np.log(single_squares)

        # Conditioning on the best candidate is a rank-one update of all those inner products.
        best = log_singles.argmax(1)
        overlaps = (candidates[:, best].T * precisions) @ candidates
        overlaps[each, best] = 0
        best_effects, slopes = single_effects[each, best, None], overlaps / norms[best, None]
        products = products - overlaps * best_effects
        products[each, best] = 0
        pair_norms = norms - overlaps * slopes
        pair_effects = products / pair_norms
        pair_squares = single_squares[each, best, None] - products * pair_effects
        log_pairs = log_factors[best, None] + self._log_candidate_priors + np.log(2)
        log_pairs -= np.log(effect_variance * pair_norms) / 2 + n_free / 2 * np.log(pair_squares)
        log_pairs[each, best] = -np.inf

        log_priors = np.log(np.array(SPARSE_PRIORS) / len(BACKGROUND_SHARES))
        probabilities, log_evidence = _normalize(
            np.hstack([log_singles + log_priors[0], log_pairs + log_priors[1]])
        )
        singles, pairs = np.hsplit(probabilities, 2)
        pair_effects *= pairs
        effects = singles * single_effects + pair_effects
        effects[each, best] += pairs.sum(1) * best_effects[:, 0] - (pair_effects * slopes).sum(1)
        candidate_probabilities = singles + pairs / 2
        candidate_probabilities[each, best] += pairs.sum(1) / 2

        residuals = rotated - effects @ candidates.T
        duals = (ratio * residuals * precisions) @ kernel.basis.T
        log_evidence += np.log(precisions).sum() / 2
        # The average fits the training rows better than its hypotheses do, by as much as they disagree.
        # On new rows, that disagreement adds to the error.
        mean_squares = (singles * single_squares + pairs * pair_squares).sum(1)
        disagreement = (mean_squares - residuals**2 @ precisions).clip(0)
        unexplained = (mean_squares + disagreement) / precisions.sum()
        return _Fit(0, log_evidence, duals, unexplained, effects, candidate_probabilities)


def _normalize(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights scaled to a sum of one in each row, and the logarithm of each row's sum."""
    largest = log_weights.max(1, keepdims=True)
    weights = np.exp((log_weights - largest).clip(-200))  # Smaller numbers would be slow to multiply.
    totals = weights.sum(1, keepdims=True)
    return weights / totals, (largest + np.log(totals))[:, 0]


def _make_whiteners(split_groups: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Yield a whitening matrix, and the log determinant of the noise covariance, for each noise model.

    The first model has independent noise. If any split group has several members, further models let their
    noise correlate. Each matrix also removes the intercept.
    """
    contrasts = helmert(len(split_groups))
    yield contrasts, 0.0
    is_related = split_groups[:, None] == split_groups
    if is_related.sum() > len(split_groups):
        shared = contrasts @ is_related @ contrasts.T
        for correlation in RELATEDNESS[1:]:
            factor = np.linalg.cholesky(correlation * shared + (1 - correlation) * np.eye(len(contrasts)))
            yield solve_triangular(factor, contrasts, lower=True), 2 * np.log(np.diag(factor)).sum()
