"""The base class of szdl's scikit-learn estimators, which checks ``X`` and converts it to a cohort."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from szdl.api.settings import Overrides, parse_overrides
from szdl.data.cohort import Cohort
from szdl.data.plausibility.signals import check_segments
from szdl.data.readers.base import Header, parse_voltage_unit
from szdl.data.readers.memory import drop_trailing_axis, open_memory
from szdl.errors import SzdlError, first_line, format_list
from szdl.jobs.compose import compose_user_config
from szdl.jobs.settings import Config
from szdl.notices import Notice, notify

if TYPE_CHECKING:
    from szdl.models.base import Model

# These settings concern an entire run. An estimator cannot honour them: its caller cuts and splits the data.
_RUN_SETTINGS = (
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
    """An estimator of ``(segment, channel, time)`` that treats each segment as a separate recording.

    Attributes:
        sfreq_: The sampling rate of the data passed to ``fit``, in Hz.
        channels_: Their channel names.
        unit_: Their unit.
        n_features_in_: Their number of channels.
        n_samples_in_: Their number of samples per segment.
    """

    sfreq: float | None
    channels: Sequence[str] | None
    unit: str | None
    overrides: Overrides | None
    # Tells szdl.train to replace sfreq, channels and unit with those of its cohort.
    takes_cohort_layout = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags

    def _compose_config(self, *selections: str) -> Config:
        """Compose the configuration of the selected model with ``self.overrides``."""
        overrides = parse_overrides(self.overrides)
        unsupported = [
            override
            for override in overrides
            if override.lstrip("+").partition("=")[0].partition(".")[0] in _RUN_SETTINGS
        ]
        if unsupported:
            raise SzdlError(
                f"{type(self).__name__} uses its segments as they are, so {format_list(unsupported)} does "
                "not apply. Use szdl.train for such settings."
            )
        return compose_user_config([*selections, *overrides])

    def _convert_training_data(self, X: Any) -> Cohort:
        """Convert the ``X`` of ``fit`` to a cohort, and record its rate, channels, unit and shape."""
        values, header = _read_segments(_join_epochs(X), self.sfreq, self.channels, self.unit)
        self.sfreq_ = float(header.rates[0])
        self.channels_ = list(header.labels)
        self.unit_ = header.units[0]
        self.n_features_in_, self.n_samples_in_ = values.shape[1:]
        self._names = [channel.name for channel in header.details]
        cohort = self._make_cohort(values, self.unit_)
        self._is_unit_doubtful = any(notice.code == "implausible_amplitude" for notice in cohort.notices)
        return cohort

    def _convert_new_data(self, X: Any) -> Cohort:
        """Convert the ``X`` of ``predict`` or ``transform`` to a cohort.

        Raises an error if its segments differ in shape from those passed to ``fit``.
        """
        check_is_fitted(self, "sfreq_")
        X = _join_epochs(X)
        is_mne_object = hasattr(X, "info")
        unit = self.unit or self.unit_
        if is_mne_object:
            values, _ = _read_segments(X, self.sfreq_, self.channels_, unit)
        else:
            values = _to_segment_array(X)
        if values.shape[1:] != (self.n_features_in_, self.n_samples_in_):
            raise SzdlError(
                f"X has the shape {values.shape}, but {type(self).__name__} was fitted to segments of "
                f"{self.n_features_in_} channels and {self.n_samples_in_} samples. "
                "Pass segments of that shape."
            )
        open_values = partial(open_memory, values, name="X", sfreq=self.sfreq_, channels=self.channels_)
        open_values(unit=unit)  # Refuses values that are not real numbers.
        if not self.unit:
            if is_mne_object:
                unit = "V"
            # Training data in a wrong unit were not corrected, so new data must not be corrected either.
            if np.ptp(values, axis=-1).any() and not getattr(self, "_is_unit_doubtful", False):
                with suppress(SzdlError):  # The magnitude may suit neither volts nor microvolts.
                    unit = open_values().units[0]
        return self._make_cohort(values, unit)

    def _make_cohort(self, values: np.ndarray, unit: str) -> Cohort:
        """Make and check a cohort in microvolts, in which each segment is its own subject and recording."""
        signals = np.array(values, np.float32, order="C")
        signals *= np.float32(parse_voltage_unit(unit) or 1)
        digits = len(str(len(values)))
        names = [f"segment {row:0{digits}d}" for row in range(len(values))]
        table = pl.DataFrame(
            {"subject": names, "label": 0, "recording": names, "onset": 0.0, "condition": ""}
        )
        warnings = check_segments(
            signals, self.channels_, f"They were read in {unit}. State the unit with unit=."
        )
        for notice in warnings:
            notify(notice)
        table = table.cast({"label": pl.Int64})
        return Cohort(signals, table, self.sfreq_, list(self._names), name="X", caveats=[*warnings])


def repeat_short_segments(cohort: Cohort, model: "Model") -> tuple[Cohort, int]:
    """Repeat each segment until it makes a recording that is long enough for a model.

    This does not change anything that the model averages over a recording.

    Args:
        cohort: A cohort with one segment per recording.
        model: The model that will see it.

    Returns:
        The cohort with the copies of each segment in consecutive rows, and the number of copies.
    """
    n_copies = math.ceil(model.min_recording_seconds * cohort.sfreq / cohort.signals.shape[2])
    if n_copies <= 1:
        return cohort, 1
    return cohort.select_rows(np.arange(len(cohort)).repeat(n_copies)), n_copies


def _join_epochs(X: Any) -> Any:
    """Concatenate a list of ``Epochs`` into one, and return any other input unchanged.

    scikit-learn's splitters produce such a list when they index an ``Epochs`` object.
    """
    if isinstance(X, list | tuple) and X and all(hasattr(item, "drop_bad") for item in X):
        import mne

        try:
            return mne.concatenate_epochs(list(X), verbose="error")
        except ValueError as error:
            raise SzdlError(
                f"The Epochs in X cannot be joined ({first_line(error)}). Give them the same channels, bad "
                "channels and times."
            ) from error
    return X


def _read_segments(X: Any, sfreq: float | None, channels: Any, unit: str | None) -> tuple[np.ndarray, Header]:
    """Validate an array or an ``Epochs``, and return its values and a header with rate, channels and unit."""
    if hasattr(X, "info") and hasattr(X, "get_data"):
        open_memory(X, name="X", sfreq=sfreq, channels=channels, unit=unit)  # Refuses conflicting arguments.
        epochs = X.copy().load_data().pick("eeg" if channels is None else list(channels), exclude="bads")
        sfreq, channels = epochs.info["sfreq"], epochs.ch_names
        unit = unit or "V"
        if bad_channels := epochs.info["bads"]:
            text = (
                f"The channel {format_list(bad_channels)} is marked as bad, but the estimator uses it. "
                "Call interpolate_bads on the Epochs, or fit with other channels=."
            )
            notify(Notice("bad_channel_used", "warning", text))
        X = epochs.get_data()
    values = _to_segment_array(X)
    return values, open_memory(values, name="X", sfreq=sfreq, channels=channels, unit=unit)


def _to_segment_array(X: Any) -> np.ndarray:
    """Convert ``X`` to an array ``(segment, channel, time)``, and refuse NaN and infinite values."""
    try:
        values = drop_trailing_axis(np.asarray(X))
    except (ValueError, TypeError, RuntimeError) as error:
        raise SzdlError(
            f"X cannot be converted to an array ({first_line(error)}). Pass segments of equal shape."
        ) from error
    if values.ndim != 3:
        raise SzdlError(f"X has the shape {values.shape}. Pass an array (segment, channel, time).")
    if values.dtype.kind in "fiu":
        invalid_segments = np.flatnonzero(~np.isfinite(values).all((1, 2)))
        if len(invalid_segments):
            raise SzdlError(
                f"X contains NaN or infinite values in segment {format_list(invalid_segments)}. "
                "Fix or remove those segments."
            )
    return values
