"""szdl's non-trainable features as a scikit-learn transformer."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from szdl.api.estimator_base import SegmentEstimator, repeat_short_segments
from szdl.api.settings import Overrides
from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, require_choice
from szdl.jobs.build import build_model

# For each kind of feature, the overrides that select a model with those features and no others.
FEATURE_OVERRIDES = {
    "l1": ["model=l1_subspace_knn"],
    "band_power": ["model=band_forest"],
    "spectrum": ["model=fusion", "model.features.covariance=null", "model.features.patterns=null"],
    "covariance": ["model=tangent_logreg"],
    "entropy": ["model=entropy_subspace_knn"],
    "slbp": ["model=slbp_logitboost"],
    "lcp": ["model=lcp_knn"],
}


class EEGFeatures(TransformerMixin, SegmentEstimator):
    """A scikit-learn transformer from EEG segments `(segment, channel, time)` to `(segment, feature)`.

    Nothing is learned, so the features of a segment do not depend on the other segments.

    Args:
        name: The kind of features: `"l1"` (L1 norms of wavelet sub-bands), `"band_power"`, `"spectrum"`,
            `"covariance"`, `"entropy"`, `"slbp"` (symmetrically weighted local binary patterns) or `"lcp"`
            (local configuration patterns).
        sfreq: The sampling rate in Hz. It is not needed for MNE `Epochs`.
        channels: The name of each channel, in order.
        unit: `"V"`, `"mV"` or `"uV"`. By default, volts and microvolts are told apart by the magnitude of the
            values.
        overrides: Settings of the model that defines these features, such as `"model.features.l1.levels=4"`.
    """

    def __init__(
        self,
        name: str = "l1",
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        unit: str | None = None,
        overrides: Overrides | None = None,
    ) -> None:
        self.name = name
        self.sfreq = sfreq
        self.channels = channels
        self.unit = unit
        self.overrides = overrides

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Record the sampling rate, channels and unit of the data.

        Args:
            X: An array `(segment, channel, time)`, or MNE `Epochs`.
            y: Ignored.

        Returns:
            The transformer itself.
        """
        require_choice("name", self.name, FEATURE_OVERRIDES)
        self.model_ = build_model(self._compose_config(*FEATURE_OVERRIDES[self.name]))
        cohort = self._convert_training_data(X)
        first_segment = replace(cohort.select_rows(np.arange(1)), channels=self.channels_)
        _, names = self._compute_features(first_segment)
        self._feature_names = [_add_subband_frequencies(name, self.sfreq_) for name in names]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Compute the features of each segment.

        Args:
            X: Segments with the channels and the length of those passed to `fit`.

        Returns:
            An array `(segment, feature)`.
        """
        features, _ = self._compute_features(self._convert_new_data(X))
        return np.asarray(features, float)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the features.

        Args:
            input_features: Ignored. It is part of scikit-learn's interface.

        Returns:
            A name for each column, with its band and its channel, such as `l1 of D4 (4-8 Hz), Fz`.
        """
        check_is_fitted(self, "sfreq_")
        return np.array(self._feature_names, object)

    def _compute_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]]:
        cohort, n_copies = repeat_short_segments(cohort, self.model_)
        named_features = self.model_.compute_named_features(cohort)
        if named_features is None:
            raise SzdlError(
                "overrides= selects a model that has no hand-crafted features to extract. Remove model= from "
                "overrides=."
            )
        features, names = named_features
        return features[::n_copies], names


def _add_subband_frequencies(name: str, sfreq: float) -> str:
    """Turn ``l1 of D4, Fz`` into ``l1 of D4 (4-8 Hz), Fz``. Other names are returned unchanged."""
    from szdl.evaluation.inference.features import compute_subband_edges  # That module loads torch.

    def add_frequencies(subband: re.Match[str]) -> str:
        low, high = compute_subband_edges(subband[1], int(subband[2]), sfreq)
        return f"{subband[0]} ({low:.3g}-{high:.3g} Hz)"

    return re.sub(r"(?<=^l1 of )([AD])(\d+)", add_frequencies, name)
