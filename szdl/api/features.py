"""szdl's fixed features as a scikit-learn transformer."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from szdl.api.segments import SegmentEstimator, lengthened
from szdl.api.settings import Overrides
from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, require_choice
from szdl.jobs.build import build_model

# The model that each kind of feature belongs to, without its other features.
KINDS = {
    "l1": ["model=l1_subspace_knn"],
    "band_power": ["model=band_forest"],
    "spectrum": ["model=fusion", "model.features.covariance=null", "model.features.patterns=null"],
    "covariance": ["model=tangent_logreg"],
    "entropy": ["model=entropy_subspace_knn"],
    "slbp": ["model=slbp_logitboost"],
    "lcp": ["model=lcp_knn"],
}


class EEGFeatures(TransformerMixin, SegmentEstimator):
    """Fixed features of each segment: `(segment, channel, time)` to `(segment, feature)`.

    Nothing is learned, so a segment's features do not depend on the others.

    Args:
        name: `"l1"` (wavelet norms), `"band_power"`, `"spectrum"`, `"covariance"`, `"entropy"`,
            `"slbp"` or `"lcp"`.
        sfreq: The rate in hertz. MNE's `Epochs` state their own.
        channels: The names of the channels, in order.
        unit: `"V"`, `"mV"` or `"uV"`. Without it, the size of the numbers tells volts from microvolts.
        overrides: Settings of the model that has these features, such as `"model.features.l1.levels=4"`.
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
        self.name, self.sfreq, self.channels, self.unit, self.overrides = (
            name,
            sfreq,
            channels,
            unit,
            overrides,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the rate, the channels and the unit. `y` is not used."""
        require_choice("name", self.name, KINDS)
        self.model_ = build_model(self._configuration(*KINDS[self.name]))
        cohort = self._first_cohort(X)
        first = replace(cohort.among(np.arange(1)), channels=self.channels_)
        self._feature_names = [_with_band(name, self.sfreq_) for name in self._named(first)[1]]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The features, `(segment, feature)`."""
        cohort = self._later_cohort(X)
        return np.asarray(self._named(cohort)[0], float)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """A name for each column, with its channel and its band, such as `l1 of D4 (4-8 Hz), Fz`."""
        check_is_fitted(self, "sfreq_")
        return np.array(self._feature_names, object)

    def _named(self, cohort: Cohort) -> tuple[np.ndarray, list[str]]:
        cohort, times = lengthened(cohort, self.model_)
        found = self.model_.named_features(cohort)
        if found is None:
            raise SzdlError("The overrides choose a model without fixed features. Leave model= out.")
        return found[0][::times], found[1]


def _with_band(name: str, sfreq: float) -> str:
    """A wavelet's detail at level n holds the octave below ``sfreq / 2**n``, its approximation the rest."""

    def stated(level: re.Match[str]) -> str:
        top = sfreq / 2 ** int(level[2])
        low, high = (0, top / 2) if level[1] == "A" else (top / 2, top)
        return f"{level[0]} ({low:.3g}-{high:.3g} Hz)"

    return re.sub(r"(?<=^l1 of )([AD])(\d+)", stated, name)
