"""``model=adaptive``: learns where in the features the group difference or target effect lies.

It may be spread over all features, or lie in one feature set (block), one scalp region or a few features.
"""

from collections import defaultdict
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

    ``descriptor_hypotheses`` lists the hypotheses, and ``hypothesis_averaging`` weighs them. Classification
    is done by regressing a 0/1 group indicator on the features. With more than two groups, each group has its
    own regression, and so its own weights for the hypotheses.

    After ``fit``, ``chosen["hypotheses"]`` has the weight of each kind of hypothesis. ``chosen["blocks"]``,
    ``["regions"]`` and ``["features"]`` divide those weights further. With more than two groups, the weights
    are averaged over the groups.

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
        inputs, subject_rows, split_groups = self._fit_scalings(cohort, rows)
        labels = cohort.labels[subject_rows]
        n_groups = cohort.target.width
        if is_regression(cohort.target):
            targets = labels[None].astype(float)
        else:
            require_two_of_each_group(labels[None], n_groups)
            targets = np.eye(n_groups)[1 if n_groups == 2 else 0 :, labels]

        hypotheses = self._list_hypotheses(cohort)
        cases = _Cases(hypotheses, inputs, split_groups, _number_cases(labels, split_groups))
        case_targets = targets[:, cases.first_subjects]
        centred = self._centre(case_targets, cohort, subject_rows[cases.first_subjects])
        posterior = Posterior.concatenate(cases.averager.fit(centred))
        weights = hypotheses.fold_contrasts(posterior.weights)
        if is_regression(cohort.target):
            slopes, offsets = centred.std(1), case_targets.mean(1)
            self.limits = np.array([labels.min(), labels.max()])
        else:
            slopes, offsets = self._compute_calibration(case_targets, targets.mean(1), posterior, n_groups)
        weights *= slopes[:, None]
        outputs = 0 if len(weights) == 1 else slice(None)
        self.weights, self.offset = weights[outputs].T, (offsets - weights @ cases.centre)[outputs]
        self.chosen = {"n_features": weights.shape[1], **_summarize_posterior(posterior, hypotheses)}

    def predict_permuted(
        self, cohort: Cohort, train: np.ndarray, test: np.ndarray, labellings: np.ndarray, seed: int = 0
    ) -> np.ndarray:
        """Fit and predict for many sets of labels, sharing all other work. See ``Model.predict_permuted``."""
        model = self.clone()
        inputs, subject_rows, split_groups = model._fit_scalings(cohort, train)
        targets = np.asarray(labellings)[:, subject_rows].astype(float)
        require_two_of_each_group(targets, 2)
        hypotheses = model._list_hypotheses(cohort)
        test_inputs, recording_of_row = model._standardize_recordings(cohort, test)

        # Labellings share the work if they merge the same relatives. Without relatives, all of them do.
        labellings_by_cases = defaultdict(list)
        for index, labels in enumerate(targets):
            labellings_by_cases[tuple(_number_cases(labels, split_groups).tolist())].append(index)
        log_odds = np.empty((len(targets), len(test_inputs)))
        for case_of_subject, remaining in labellings_by_cases.items():
            cases = _Cases(hypotheses, inputs, split_groups, np.array(case_of_subject))
            test_columns = hypotheses.add_contrasts(test_inputs - cases.centre)
            case_targets = targets[:, cases.first_subjects]
            centred = model._centre(case_targets[remaining], cohort, subject_rows[cases.first_subjects])
            for posterior in cases.averager.fit(centred):
                batch, remaining = remaining[: len(posterior.weights)], remaining[len(posterior.weights) :]
                prevalences = targets[batch].mean(1)
                slopes, offsets = model._compute_calibration(case_targets[batch], prevalences, posterior, 2)
                log_odds[batch] = posterior.weights @ test_columns.T * slopes[:, None] + offsets[:, None]
        return expit(log_odds)[:, recording_of_row]

    def _list_hypotheses(self, cohort: Cohort) -> Hypotheses:
        layout = self._describe_complete_recordings(cohort).dtype
        return Hypotheses(
            cohort.channels,
            self._build_frontend(cohort).fmax,
            {name: layout[name].shape[0] for name in self.descriptors},
            self.scalings[:, 1].mean(0),
        )

    def _centre(self, targets: np.ndarray, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        """Centre targets ``(target, sample)`` on their mean, or with ``balance_sites`` on each site's."""
        sites = self._get_sites_to_balance(cohort, rows)
        if sites is None:
            return targets - targets.mean(1, keepdims=True)
        site_means, _, site_of_case = average_by_group(targets.T, sites)
        return targets - site_means[site_of_case].T

    def _compute_calibration(
        self, indicators: np.ndarray, prevalences: np.ndarray, posterior: Posterior, n_groups: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes and offsets that turn predicted standardised indicators into logits.

        By Bayes' rule, a group's probability is its share of the training subjects, times the predictive
        density of its indicator, divided by that density without the features. If the weights were known
        exactly, this would be linear discriminant analysis. With two groups the logit is the log odds.
        """
        shares = indicators.mean(1)
        if self.balance_sites:
            shares = prevalences = np.full(len(indicators), 1 / n_groups)
        # However well a few subjects are separated, they do not justify odds much beyond their number.
        unexplained = np.maximum(posterior.unexplained, min(1, 1 / np.log(indicators.shape[1])))
        excess = (1 / unexplained - 1) / 2
        odds = shares / (1 - shares)
        slopes, offsets = odds**-0.5 / unexplained, np.log(prevalences) - excess / odds
        if n_groups == 2:  # The controls' indicator is the negative of the patients'.
            return slopes + odds**0.5 / unexplained, offsets - np.log(1 - prevalences) + excess * odds
        return slopes, offsets


class _Cases:
    """The training samples, called cases, and a ``HypothesisAverager`` that is set up for their features.

    A case is one subject, or the mean of a split group, such as a family, whose members all have the same
    label. See ``_number_cases``.

    Attributes:
        first_subjects: The index of one subject of each case.
        centre: The cases' mean descriptors.
        averager: Fits targets that have a value for each case.
    """

    def __init__(
        self,
        hypotheses: Hypotheses,
        inputs: np.ndarray,
        split_groups: np.ndarray,
        case_of_subject: np.ndarray,
    ) -> None:
        means, self.first_subjects, _ = average_by_group(inputs, case_of_subject)
        self.centre = means.mean(0)
        self.averager = HypothesisAverager(
            hypotheses.add_contrasts(means - self.centre),
            hypotheses.diffuse,
            [*hypotheses.blocks.values(), *hypotheses.regions.values()],
            hypotheses.kernel_priors,
            hypotheses.candidate_priors,
            split_groups[self.first_subjects],
        )


def _number_cases(labels: np.ndarray, split_groups: np.ndarray) -> np.ndarray:
    """Return an ID for each subject's training sample (case), merging relatives who all share a label.

    The members of a split group get the same ID if their labels are all equal. Relatives have similar EEG, so
    as separate samples their resemblance would be mistaken for evidence of an effect.
    """
    _, first_subjects, group_of_subject = np.unique(split_groups, return_index=True, return_inverse=True)
    first_relatives = first_subjects[group_of_subject]
    is_mixed = np.bincount(group_of_subject, labels != labels[first_relatives]) > 0
    return np.where(is_mixed[group_of_subject], np.arange(len(labels)), first_relatives)


def _summarize_posterior(posterior: Posterior, hypotheses: Hypotheses) -> dict[str, Any]:
    """Summarise the posterior probabilities by kind of hypothesis, feature set, region and feature.

    They are averaged over the targets, and stored in ``chosen``. A large effect in a feature that averages
    over a region is counted under that region.
    """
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
