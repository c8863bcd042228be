"""``model=adaptive``: learns whether an effect is diffuse, or in one block, one region or a few features."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from szdl.data.cohort import Cohort
from szdl.design.folds import average_by_group
from szdl.models.estimators.hypothesis_averaging import HypothesisAverager, Posterior
from szdl.models.families.descriptor_hypotheses import DIFFUSE_BLOCKS, Hypotheses
from szdl.models.families.descriptor_linear import LinearDescriptorModel, require_two_of_each_group
from szdl.models.outputs import is_regression

# A feature is named in ``chosen`` if it has at least this share of the total weight.
_MIN_NAMED_WEIGHT = 0.005


@dataclass(kw_only=True)
class Adaptive(LinearDescriptorModel):
    """A Bayesian linear model of the descriptors, averaged over hypotheses about where the effect lies.

    ``descriptor_hypotheses`` lists the hypotheses, and ``hypothesis_averaging`` weighs them. A classifier
    regresses each group's indicator on the features, so each of several groups has its own hypotheses.

    After ``fit``, ``chosen["hypotheses"]`` has the weight of each kind of hypothesis. ``chosen["blocks"]``,
    ``["regions"]`` and ``["features"]`` divide those weights further. With several groups they are means.

    Args:
        fmax: The highest frequency that is used, in hertz.
        per_site: Standardise each site with its own recordings. A new site then needs a batch of recordings.
        balance_sites: Subtract the site's mean from each label, so that recognising the site gains nothing.
    """

    per_site: bool = False
    balance_sites: bool = False

    @property
    def descriptors(self) -> list[str]:
        return [*DIFFUSE_BLOCKS, "topography"]

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        self.fitted_target = cohort.target
        hypotheses, averager, subject_rows = self._prepare_hypotheses(cohort, rows)
        labels = cohort.labels[subject_rows]
        n_groups = cohort.target.width
        if is_regression(cohort.target):
            targets = labels[None].astype(float)
        else:
            require_two_of_each_group(labels[None], n_groups)
            targets = np.eye(n_groups)[1 if n_groups == 2 else 0 :, labels]

        centred = self._centre(targets, cohort, subject_rows)
        posterior = Posterior.concatenate(averager.fit(centred))
        weights = hypotheses.fold_contrasts(posterior.weights)
        if is_regression(cohort.target):
            self.weights, self.offset = weights[0] * centred.std(), np.asarray(labels.mean())
            self.limits = np.array([labels.min(), labels.max()])
        else:
            slopes, offsets = self._compute_calibration(targets, posterior, n_groups)
            outputs = 0 if n_groups == 2 else slice(None)
            self.weights, self.offset = (weights * slopes[:, None])[outputs].T, offsets[outputs]
        self.chosen = {"n_features": weights.shape[1], **_summarize_posterior(posterior, hypotheses)}

    def predict_permuted(
        self, cohort: Cohort, train: np.ndarray, test: np.ndarray, labellings: np.ndarray, seed: int = 0
    ) -> np.ndarray:
        """Fit and predict for many sets of labels, sharing all other work. See ``Model.predict_permuted``."""
        model = self.clone()
        hypotheses, averager, subject_rows = model._prepare_hypotheses(cohort, train)
        targets = np.asarray(labellings)[:, subject_rows].astype(float)
        require_two_of_each_group(targets, 2)
        test_inputs, recording_of_row = model._standardize_recordings(cohort, test)
        test_columns = hypotheses.add_contrasts(test_inputs)

        def predict_batches() -> Iterator[np.ndarray]:
            start = 0
            for posterior in averager.fit(model._centre(targets, cohort, subject_rows)):
                stop = start + len(posterior.weights)
                slopes, offsets = model._compute_calibration(targets[start:stop], posterior, 2)
                yield expit(posterior.weights @ test_columns.T * slopes[:, None] + offsets[:, None])
                start = stop

        return np.vstack(list(predict_batches()))[:, recording_of_row]

    def _prepare_hypotheses(
        self, cohort: Cohort, rows: np.ndarray
    ) -> tuple[Hypotheses, HypothesisAverager, np.ndarray]:
        """Do all the fitting that needs no labels. The array has one segment of each training subject."""
        inputs, subject_rows, split_groups = self._fit_scalings(cohort, rows)
        layout = self._describe_complete_recordings(cohort).dtype
        hypotheses = Hypotheses(
            cohort.channels,
            self._build_frontend(cohort).fmax,
            {name: layout[name].shape[0] for name in self.descriptors},
            self.scalings[:, 1].mean(0),
        )
        averager = HypothesisAverager(
            hypotheses.add_contrasts(inputs),
            hypotheses.diffuse,
            [*hypotheses.blocks.values(), *hypotheses.regions.values()],
            hypotheses.kernel_priors,
            hypotheses.candidate_priors,
            split_groups,
        )
        return hypotheses, averager, subject_rows

    def _centre(self, targets: np.ndarray, cohort: Cohort, subject_rows: np.ndarray) -> np.ndarray:
        """Subtract from ``(target, subject)`` the overall mean, or with ``balance_sites`` the site's."""
        sites = self._get_sites_to_balance(cohort, subject_rows)
        if sites is None:
            return targets - targets.mean(1, keepdims=True)
        site_means, _, site_of_subject = average_by_group(targets.T, sites)
        return targets - site_means[site_of_subject].T

    def _compute_calibration(
        self, indicators: np.ndarray, posterior: Posterior, n_groups: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes and offsets that turn predicted standardised indicators into logits.

        By Bayes' rule, a group's probability is its share of the training subjects, times the predictive
        density of its indicator, divided by that density without the features. If the weights were known
        exactly, this would be linear discriminant analysis. With two groups the logit is the log odds.
        """
        shares = np.full(len(indicators), 1 / n_groups) if self.balance_sites else indicators.mean(1)
        # However well a few subjects are separated, they do not justify odds much beyond their number.
        unexplained = np.maximum(posterior.unexplained, 1 / np.log(indicators.shape[1]))
        excess = (1 / unexplained - 1) / 2
        odds = shares / (1 - shares)
        slopes, offsets = odds**-0.5 / unexplained, np.log(shares) - excess / odds
        if n_groups == 2:  # The controls' indicator is the negative of the patients'.
            return slopes + odds**0.5 / unexplained, offsets - np.log(1 - shares) + excess * odds
        return slopes, offsets


def _summarize_posterior(posterior: Posterior, hypotheses: Hypotheses) -> dict[str, Any]:
    """Name the hypotheses' weights, averaged over targets. A regional contrast counts for its region."""
    diffuse_weight, *subset_weights = posterior.kernel_probabilities.mean(0).tolist()
    blocks = dict(zip(hypotheses.blocks, subset_weights, strict=False))
    regions = dict(zip(hypotheses.regions, subset_weights[len(blocks) :], strict=True))
    column_weights = posterior.candidate_probabilities.mean(0)
    features, sparse_weight = {}, 0.0
    for family in hypotheses.candidates:
        weights = column_weights[family.columns]
        for column in family.columns[weights >= _MIN_NAMED_WEIGHT]:
            features[family.name_column(column)] = float(column_weights[column])
        if family.is_regional:
            for name, weight in zip(regions, weights.reshape(len(regions), -1).sum(1), strict=True):
                regions[name] += float(weight)
        else:
            sparse_weight += float(weights.sum())
    kinds = {
        "none": float(posterior.null_probability.mean()),
        "diffuse": diffuse_weight,
        "block": sum(blocks.values()),
        "region": sum(regions.values(), 0.0),
        "features": sparse_weight,
    }
    return {"hypotheses": kinds, "blocks": blocks, "regions": regions, "features": features}
