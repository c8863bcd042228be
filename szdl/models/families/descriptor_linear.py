"""The base class of the models that are linear in a recording's standardised descriptors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import expit, softmax

from szdl.data.cohort import Cohort
from szdl.design.design import UNKNOWN_SITE
from szdl.design.folds import average_by_group
from szdl.errors import SzdlError, format_list
from szdl.models.families.descriptor_model import DescriptorModel, read_arrays
from szdl.models.families.descriptors import list_frequencies
from szdl.models.outputs import is_regression
from szdl.notices import Notice

PER_SITE = Notice(
    "standardized_per_site",
    "warning",
    "Features were standardised within each site, including the test site, without using its labels. Each "
    "probability therefore depends on the other recordings of that site, and is valid only if their "
    "proportions of groups are like those in training.",
)
_MIN_SITE_RECORDINGS = 6  # The fewest recordings from which a new site's scaling is estimated.
_SAVED_ARRAYS = ("sites", "scalings", "weights", "offset")


class LinearDescriptorModel(DescriptorModel):
    """Base class of the linear models on a recording's features (descriptors).

    This class standardises the features and predicts. A subclass fits the weights, with one sample per
    subject.

    A subclass is a dataclass that has the settings ``per_site`` and ``balance_sites``. In regression,
    predictions are clipped to the range of the training labels.

    Attributes:
        sites: After ``fit``, the names of the training sites. Without ``per_site`` there is one, unnamed.
        scalings: The centre and the scale of each site's features, shape ``(site, 2, feature)``.
        weights: The weights, ``(feature,)``, or ``(feature, group)`` in multiclass classification.
        offset: The intercept, or one for each group.
        limits: In regression, the lowest and the highest training label.
    """

    per_site: bool
    balance_sites: bool
    weights: np.ndarray
    offset: np.ndarray
    limits: np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        # The scaling that adapt_to_site or use_training_site has fixed for all later predictions.
        self._met: np.ndarray | None = None

    # Training

    def _fit_scalings(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit ``sites`` and ``scalings`` to the training subjects.

        Returns:
            For each subject: their standardised features, the index of one of their segments, and their
            split group.
        """
        recordings = self.describe_recordings(cohort, rows)
        features, first_recordings, _ = average_by_group(
            _concatenate_blocks(recordings.values), cohort.subjects[recordings.first_rows]
        )
        subject_rows = recordings.first_rows[first_recordings]
        split_groups = cohort.design.get_column("unit", cohort.subjects[subject_rows])
        if len(set(split_groups)) < 2:
            raise SzdlError(
                "This model chooses its penalty from its training subjects, so it needs at least two "
                "who may be in different folds, and one fold has fewer. Use more subjects, or more folds."
            )

        self.sites, site_of_subject = np.unique(self._get_sites(cohort, subject_rows), return_inverse=True)
        block_widths = _get_block_widths(recordings.values)
        self.scalings = np.array(
            [
                _compute_scaling(features[site_of_subject == site], block_widths)
                for site in range(len(self.sites))
            ]
        )
        inputs = (features - self.scalings[site_of_subject, 0]) / self.scalings[site_of_subject, 1]
        if self.per_site and not cohort.design.sites and cohort.name not in self.sites:
            # The only site of a cohort can also be referred to by the cohort's name.
            self.sites = np.append(self.sites, cohort.name)
            self.scalings = self.scalings[[0, 0]]
        return inputs, subject_rows, split_groups

    def _get_sites_to_balance(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray | None:
        return cohort.design.get_column("site", cohort.subjects[rows]) if self.balance_sites else None

    def _get_sites(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        """Return the site name of each segment in ``rows``, or empty names if ``per_site`` is off."""
        if not self.per_site:
            return np.full(len(rows), "")
        subjects = cohort.subjects[rows]
        sites = cohort.design.get_column("site", subjects).astype(str)
        if subjects_without_site := sorted(set(subjects[sites == UNKNOWN_SITE])):
            raise SzdlError(
                f"The column site is blank for {format_list(subjects_without_site)}. "
                "Fill it in, or leave them out with data.exclude."
            )
        return np.where(sites == "", cohort.name, sites)

    # Predicting

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        inputs, recording_of_row = self._standardize_recordings(cohort, rows)
        scores = inputs @ self.weights + self.offset
        if is_regression(self.fitted_target):
            return scores.clip(*self.limits)[recording_of_row]
        probabilities = expit(scores) if scores.ndim == 1 else softmax(scores, 1)
        return probabilities[recording_of_row]

    def _standardize_recordings(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardised features ``(recording, feature)``, and each segment's index into them."""
        recordings = self.describe_recordings(cohort, rows)
        features = _concatenate_blocks(recordings.values)
        sites = self._get_sites(cohort, recordings.first_rows)
        if features.shape[1] != self.scalings.shape[-1]:
            raise SzdlError(
                f"This model was fitted on other channels or at another rate than these "
                f"{len(cohort.channels)} at {cohort.sfreq:g} Hz. Prepare the recordings as in its training."
            )
        training_scalings = dict(zip(self.sites.tolist(), self.scalings, strict=True))
        for site in set(sites.tolist()):
            is_from_site = sites == site
            if self._met is not None:
                centre, scale = self._met
            elif site in training_scalings:
                centre, scale = training_scalings[site]
            else:
                centre, scale = _compute_new_site_scaling(recordings.values[is_from_site], site)
            features[is_from_site] = (features[is_from_site] - centre) / scale
        return features, recordings.recording_of_row

    def adapt_to_site(self, cohorts: Sequence[Cohort]) -> None:
        if self.per_site:
            batch = [self.describe_recordings(cohort, np.arange(len(cohort))).values for cohort in cohorts]
            self._met = _compute_new_site_scaling(np.concatenate(batch), "this batch")

    def use_training_site(self, name: str) -> None:
        if self.per_site:
            sites = self.sites.tolist()
            if name not in sites:
                raise SzdlError(
                    f"This model was not trained on a site named {name}. Name one of "
                    f"{format_list(sites, 20)}, or give recordings of the new site to standardise by."
                )
            self._met = self.scalings[sites.index(name)]

    # Saving and loading

    @property
    def _saved_arrays(self) -> tuple[str, ...]:
        """The names of the attributes that ridge.npz holds."""
        return (*_SAVED_ARRAYS, "limits") if is_regression(self.fitted_target) else _SAVED_ARRAYS

    def write_state(self, folder: Path) -> None:
        arrays = {name: getattr(self, name) for name in self._saved_arrays}
        np.savez(folder / "ridge.npz", allow_pickle=False, **arrays)

    def read_state(self, folder: Path, trusted: bool) -> None:
        arrays = read_arrays(folder / "ridge.npz", *self._saved_arrays)
        for name, array in zip(self._saved_arrays, arrays, strict=True):
            setattr(self, name, array)

    # The other hooks of Model

    @property
    def balances_groups(self) -> bool:
        return self.balance_sites

    @property
    def adapts_to_sites(self) -> bool:
        return self.per_site

    @property
    def caveats(self) -> list[Notice]:
        return [PER_SITE] if self.per_site else []

    def compute_named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        """Return the log spectrum features of each segment's recording, and their names, or None if unused.

        The model's other features are left out, because they have no names that a reader could interpret.
        """
        if "spectrum" in self.descriptors:
            block, channels = "spectrum", cohort.channels
        elif "mean_spectrum" in self.descriptors:
            block, channels = "mean_spectrum", ["all channels"]
        else:
            return None
        recordings = self.describe_recordings(cohort, np.arange(len(cohort)))
        freqs = list_frequencies(self._build_frontend(cohort).fmax)
        names = [f"log relative power at {freq:g} Hz, {channel}" for channel in channels for freq in freqs]
        return recordings.values[block][recordings.recording_of_row], names


def require_two_of_each_group(labellings: np.ndarray, n_groups: int) -> None:
    """Refuse training labels ``(labelling, subject)`` in which a group has fewer than two subjects."""
    smallest_group = min((labellings == label).sum(1).min() for label in range(n_groups))
    if smallest_group < 2:
        raise SzdlError(
            "This model calibrates itself on its training subjects, so it needs two of each group, and in "
            f"one fold a group has {smallest_group}. Use more subjects, or more folds."
        )


def _get_block_widths(descriptors: np.ndarray) -> list[int]:
    return [descriptors[name].shape[1] for name in descriptors.dtype.names or ()]


def _concatenate_blocks(descriptors: np.ndarray) -> np.ndarray:
    """Join the fields of a structured feature array, one per feature set, into ``(recording, feature)``."""
    return np.hstack([descriptors[name] for name in descriptors.dtype.names or ()], dtype=float)


def _compute_scaling(features: np.ndarray, block_widths: list[int]) -> np.ndarray:
    """Return each feature's mean and the divisor that standardises it, shape ``(2, feature)``.

    ``block_widths`` gives the number of columns in each feature set. After scaling, all sets have the same
    total variance, and the variances of all features sum to about 1.
    """
    n_blocks = len(block_widths)
    squared_scales = []
    for variances in np.split(features.var(0), np.cumsum(block_widths)[:-1]):
        # A feature that hardly varies is mostly rounding error, and must not be magnified like the others.
        floored_variances = variances + 0.01 * variances.mean() + 1e-6
        squared_scales.append(floored_variances * len(variances) * n_blocks)
    return np.array([features.mean(0), np.sqrt(np.concatenate(squared_scales))])


def _compute_new_site_scaling(descriptors: np.ndarray, site: str) -> np.ndarray:
    """Estimate the scaling of a site that was not in training, from its unlabelled recordings."""
    if len(descriptors) < _MIN_SITE_RECORDINGS:
        raise SzdlError(
            f"With model.per_site=true a new site is standardised by its own recordings, and {site} has "
            f"{len(descriptors)}. Give {_MIN_SITE_RECORDINGS} or more at once, of both groups, or train "
            "without that setting."
        )
    return _compute_scaling(_concatenate_blocks(descriptors), _get_block_widths(descriptors))
