"""The base class of the models that represent each recording by one vector of descriptors.

Descriptors are hand-crafted features that do not depend on the recording equipment, such as relative power.
They come in named *blocks*, such as ``spectrum`` and ``coupling``.
"""

import zipfile
import zlib
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.cohorts.pooled import get_recorded_channels
from szdl.errors import SzdlError, raise_all
from szdl.frontends.nuisance import USABLE_BAND_FRACTION, RemoveNuisance
from szdl.models.base import Model, Requirements
from szdl.models.families.descriptors import compute_descriptors, compute_statistics, drop_silent_segments
from szdl.models.outputs import ALL_TARGET_KINDS
from szdl.progress import track

_MIN_FMAX = 8
_MIN_SEGMENT_SECONDS = 0.5
_MIN_RECORDING_SECONDS = 2
_BATCH_VALUES = 2**20  # The number of signal values that are processed at once.
# This is part of the cache key. Raise it whenever the descriptors change.
_DESCRIPTORS_VERSION = 1


@dataclass
class RecordingDescriptors:
    """The feature vectors (descriptors) of some recordings, with indices that link them to segments.

    Attributes:
        values: A structured array with a record for each recording, and a field for each block of features,
            such as ``spectrum``.
        first_rows: For each recording, the index in the cohort of one of its segments.
        recording_of_row: For each of the requested segments, the index of its recording in ``values``.
    """

    values: np.ndarray
    first_rows: np.ndarray
    recording_of_row: np.ndarray


@dataclass(kw_only=True)
class DescriptorModel(Model):
    """Base class of the models that predict a whole recording from equipment-independent features.

    The features are called descriptors, and ``szdl.models.families.descriptors`` defines them.

    Args:
        fmax: The highest frequency that is used, in hertz. It is lowered if the cohort's rate is too low.
    """

    fmax: float = 45

    def __post_init__(self) -> None:
        if not _MIN_FMAX <= self.fmax <= USABLE_BAND_FRACTION * 128:
            raise SzdlError(f"fmax={self.fmax:g} does not suit this model. Give {_MIN_FMAX} to 57 Hz.")

    @property
    @abstractmethod
    def descriptors(self) -> list[str]:
        """The feature sets that the model uses, such as ``spectrum``, as keys of ``descriptors.BLOCKS``."""

    @property
    def targets(self) -> tuple[str, ...]:
        return ALL_TARGET_KINDS

    @property
    def invariances(self) -> tuple[str, ...]:
        return ("gain", "reference", "offset", "drift", "mains")

    @property
    def min_recording_seconds(self) -> float:
        return _MIN_RECORDING_SECONDS

    def get_requirements(self, sfreq: float) -> Requirements:
        return Requirements(
            montage="montage" not in self.invariances,
            unit=False,
            sfreq=min(sfreq, self.fmax / USABLE_BAND_FRACTION),
        )

    def prepare(self, cohort: Cohort) -> None:
        """Compute and cache the descriptors of all recordings."""
        self._describe_complete_recordings(cohort)

    def describe_recordings(self, cohort: Cohort, rows: np.ndarray) -> RecordingDescriptors:
        """Compute one feature vector for each recording that has a segment in ``rows``.

        Args:
            cohort: The preprocessed segments and their table.
            rows: The indices of the segments. If they cover only part of a recording, only that part is used.

        Returns:
            The descriptors, with the recordings sorted by name.
        """
        recording_of_segment = _number_recordings(cohort)
        recordings, first_indices, recording_of_row = np.unique(
            recording_of_segment[rows], return_index=True, return_inverse=True
        )
        values = self._describe_complete_recordings(cohort)[recordings]
        is_partial = np.bincount(recording_of_row) != np.bincount(recording_of_segment)[recordings]
        for index in np.flatnonzero(is_partial):
            recording_rows = np.flatnonzero(recording_of_segment == recordings[index])
            statistics = cohort.cached(
                self._make_cache_key("segments", int(recordings[index])),
                partial(self._compute_statistics, cohort, recording_rows),
            )
            requested = drop_silent_segments(statistics[np.isin(recording_rows, rows)])
            if len(requested):
                values[index] = compute_descriptors(requested, self.descriptors)
        return RecordingDescriptors(values, rows[first_indices], recording_of_row)

    def _describe_complete_recordings(self, cohort: Cohort) -> np.ndarray:
        """Return the cached feature vectors of all recordings, each computed from all of its segments."""

        def describe() -> np.ndarray:
            recording_of_segment = _number_recordings(cohort)
            segment_seconds = cohort.signals.shape[-1] / cohort.sfreq
            values = []
            problems = []
            for recording in track(range(recording_of_segment.max() + 1), "Describing recordings"):
                rows = np.flatnonzero(recording_of_segment == recording)
                statistics = drop_silent_segments(self._compute_statistics(cohort, rows))
                name = cohort.table["recording"][int(rows[0])]
                if problem := _find_length_problem(name, len(statistics) * segment_seconds):
                    problems.append(problem)
                else:
                    values.append(compute_descriptors(statistics, self.descriptors))
            raise_all(problems)
            return np.array(values)

        return cohort.cached(self._make_cache_key(), describe)

    def _compute_statistics(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        """Compute the spectra and other per-segment statistics for the segments ``rows`` of one recording.

        Only the channels that were actually recorded in it are used.
        """
        frontend = self._build_frontend(cohort)
        channels = get_recorded_channels(cohort, rows[0])
        batch_size = max(1, _BATCH_VALUES // cohort.signals[0].size)
        statistics = []
        for start in range(0, len(rows), batch_size):
            signals = cohort.signals[rows[start : start + batch_size]]
            statistics.append(compute_statistics(signals[:, channels], frontend, self.descriptors))
        return np.concatenate(statistics)

    def _build_frontend(self, cohort: Cohort) -> RemoveNuisance:
        """Build the front-end that removes the equipment's effects, after checking the cohort."""
        if USABLE_BAND_FRACTION * cohort.sfreq < _MIN_FMAX:
            raise SzdlError(
                f"This model needs a rate of {np.ceil(_MIN_FMAX / USABLE_BAND_FRACTION):g} Hz or more, "
                f"and the data have {cohort.sfreq:g} Hz. Check data.sfreq and data.rate."
            )
        segment_seconds = cohort.signals.shape[-1] / cohort.sfreq
        if segment_seconds < _MIN_SEGMENT_SECONDS:
            raise SzdlError(
                f"This model needs segments of {_MIN_SEGMENT_SECONDS} s or more, and these last "
                f"{segment_seconds:.2g} s. Raise data.segment_seconds."
            )
        return RemoveNuisance(sfreq=cohort.sfreq, fmax=self.fmax)

    def _make_cache_key(self, *suffix: object) -> list[object]:
        return ["descriptors", _DESCRIPTORS_VERSION, self.fmax, self.descriptors, *suffix]


def read_arrays(path: Path, *names: str) -> list[np.ndarray]:
    """Read arrays from a saved model's .npz file. A file that contains a pickle is refused.

    Args:
        path: The file.
        *names: The names of the arrays.

    Returns:
        The arrays, in the order of ``names``.
    """
    try:
        with np.load(path, allow_pickle=False) as archive:
            return [archive[name] for name in names]
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise SzdlError(f"{path} is missing or damaged. Restore it from a backup, or train again.") from error


def _number_recordings(cohort: Cohort) -> np.ndarray:
    """Return, for each segment, the index of its recording among the sorted recording names."""
    return cohort.table["recording"].rank("dense").to_numpy().astype(int) - 1


def _find_length_problem(name: str, seconds: float) -> str | None:
    """Return a message if a recording has too few seconds of usable signal."""
    if seconds == 0:
        return (
            f"{name} is flat, or the same on all channels, so the average reference leaves nothing of it. "
            "Look at it with szdl inspect, or exclude it."
        )
    if seconds < _MIN_RECORDING_SECONDS:
        return (
            f"{name} gives {seconds:.2g} s of signal, and this model needs {_MIN_RECORDING_SECONDS} s or "
            "more. Use a longer recording, or exclude it."
        )
    return None
