"""What the scikit-learn estimators share: their settings, and ``X`` as a cohort."""

import math
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from szdl.api.settings import Overrides, listed
from szdl.data.cohort import Cohort
from szdl.data.readers.base import Header, microvolts_per
from szdl.data.readers.memory import open_memory
from szdl.errors import SzdlError, first_line, format_list
from szdl.jobs.build import Config
from szdl.jobs.compose import composed

if TYPE_CHECKING:
    from szdl.models.base import Model

# Settings of a whole run, which an estimator that is handed its segments and its folds cannot honour.
_OF_RUNS = (
    "data",
    "test_data",
    "cv",
    "design",
    "logger",
    "output_dir",
    "experiment",
    "start_from",
    "start_overlap",
)


class SegmentEstimator(BaseEstimator):
    """Takes ``(segment, channel, time)``, and treats each segment as a recording of its own."""

    sfreq: float | None
    channels: Sequence[str] | None
    unit: str | None
    overrides: Overrides | None
    # Within szdl.train, the cohort's rate, channels and unit take the place of those above.
    takes_cohort_layout = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _configuration(self, *chosen: str) -> Config:
        words = listed(self.overrides)
        if stray := [word for word in words if word.lstrip("+").replace("=", ".").split(".")[0] in _OF_RUNS]:
            raise SzdlError(
                f"{type(self).__name__} takes its segments as they are, so {format_list(stray)} does not apply. "
                "Use szdl.train for that."
            )
        return composed([*chosen, *words])

    def _first_cohort(self, X: Any) -> Cohort:
        """Note how ``X`` is laid out, as ``fit`` does."""
        values, header = self._opened(X, self.sfreq, self.channels, self.unit)
        self.sfreq_, self.channels_, self.unit_ = float(header.rates[0]), list(header.labels), header.units[0]
        self.n_features_in_, self.n_samples_in_ = values.shape[1:]
        self._names = [channel.name for channel in header.details]
        return self._cohort(values, self.unit_)

    def _later_cohort(self, X: Any) -> Cohort:
        check_is_fitted(self, "sfreq_")
        stated = self.unit or self.unit_
        # Arrays whose rows had no names are opened without, so that the shapes can be compared below.
        values, _ = self._opened(X, self.sfreq_, self.channels_ if hasattr(X, "info") else None, stated)
        if values.shape[1:] != (self.n_features_in_, self.n_samples_in_):
            raise SzdlError(
                f"X has the shape {values.shape}, and {type(self).__name__} was fitted to segments of "
                f"{self.n_features_in_} channels and {self.n_samples_in_} samples. Cut them alike."
            )
        unit = "V" if hasattr(X, "info") and not self.unit else stated
        if not self.unit and np.ptp(values, axis=-1).any():
            with suppress(SzdlError):  # Between volts and microvolts, it is taken to be as in fit.
                unit = open_memory(values, name="X", sfreq=self.sfreq_).units[0]
        return self._cohort(values, unit)

    @staticmethod
    def _opened(X: Any, sfreq: float | None, channels: Any, unit: str | None) -> tuple[np.ndarray, Header]:
        if hasattr(X, "info") and hasattr(X, "get_data"):
            open_memory(X, name="X", sfreq=sfreq, channels=channels, unit=unit)
            picked = X.copy().load_data().pick("eeg" if channels is None else list(channels), exclude="bads")
            X, sfreq, channels, unit = picked.get_data(), X.info["sfreq"], picked.ch_names, unit or "V"
        elif isinstance(X, list) and X and all(hasattr(one, "drop_bad") for one in X):
            import mne  # scikit-learn's splitters part Epochs into a list of single ones.

            return SegmentEstimator._opened(mne.concatenate_epochs(X, verbose="error"), sfreq, channels, unit)
        try:
            values = np.asarray(X)
        except (ValueError, TypeError, RuntimeError) as error:
            raise SzdlError(f"X is no array ({first_line(error)}). Pass segments of one shape.") from error
        if values.ndim != 3:
            raise SzdlError(f"X has the shape {values.shape}. Pass (segment, channel, time).")
        if values.dtype.kind in "fiu" and len(bad := np.flatnonzero(~np.isfinite(values).all((1, 2)))):
            raise SzdlError(
                f"X holds NaN or infinite values in the segment {format_list(bad)}. Mend or drop those."
            )
        return values, open_memory(values, name="X", sfreq=sfreq, channels=channels, unit=unit)

    def _cohort(self, values: np.ndarray, unit: str) -> Cohort:
        signals = np.array(values, np.float32, order="C")
        signals *= np.float32(microvolts_per(unit) or 1)
        names = [f"segment {row:0{len(str(len(values)))}d}" for row in range(len(values))]
        table = pl.DataFrame(
            {"subject": names, "label": 0, "recording": names, "onset": 0.0, "condition": ""}
        )
        return Cohort(signals, table.cast({"label": pl.Int64}), self.sfreq_, list(self._names), name="X")


def lengthened(cohort: Cohort, model: "Model") -> tuple[Cohort, int]:
    """With each segment as often as makes it a recording long enough for ``model``, and how often that is.

    What a model averages over a recording stays that of the one segment.
    """
    times = math.ceil(_least_seconds(model) * cohort.sfreq / cohort.signals.shape[2])
    return (cohort.among(np.arange(len(cohort)).repeat(times)), times) if times > 1 else (cohort, 1)


def _least_seconds(model: "Model") -> float:
    from szdl.models.families.bags import BagNetwork
    from szdl.models.families.descriptor_model import DescribedModel

    if members := getattr(model, "members", None):
        return max(map(_least_seconds, members))
    return 4 if isinstance(model, BagNetwork) else 2 if isinstance(model, DescribedModel) else 0


def seed_of(random_state: Any, default: int) -> int:
    if random_state is None:
        return default
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    raise SzdlError(f"random_state={random_state!r} must be a whole number, 0 or more.")
