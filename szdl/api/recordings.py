"""Divides the data that were passed to ``szdl.load`` into recordings, and copies those into the cache."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from szdl.api.subjects import RowMetadata
from szdl.data.cohorts.memory import ListedRecording, Listing, Memory
from szdl.data.preprocessing.segmentation import DEFAULT_SECONDS
from szdl.data.readers.annotations import is_bad
from szdl.data.readers.base import Header, Signals
from szdl.data.readers.memory import drop_trailing_axis, open_memory
from szdl.data.store.cache import get_cache_folder
from szdl.data.store.snapshots import write_snapshot
from szdl.errors import SzdlError, condense_problems, format_list, raise_all
from szdl.notices import Notice
from szdl.progress import track

# Do not reword this. It is stored in the listing, whose digest is part of cache keys and run identities.
_STORED_WARNING_OF_NO_SUBJECTS = (
    "No subjects were named, so each recording counts as a person of their own. If somebody has several, "
    "the score is too high: pass subjects= to szdl.load."
)
# The rows of a single array are taken to be segments, not recordings, if they are shorter than this.
_MIN_RECORDING_SECONDS = 10


@dataclass
class InputData:
    """The ``data`` argument of ``szdl.load``, with what the user stated about it.

    Attributes:
        rows: A sequence of recordings, or one array or ``Epochs`` whose rows are segments.
        are_segments: Whether the rows are segments, which must be grouped into recordings by subject.
        sfreq: The sampling rate of arrays in Hz.
        channels: The names of an array's channels.
        unit: The unit of the values.
    """

    rows: Any
    are_segments: bool
    sfreq: float | None
    channels: list[str] | None
    unit: str | None

    @classmethod
    def parse(cls, data: Any, sfreq: float | None, channels: list[str] | None, unit: str | None) -> Self:
        """Recognise the form of the data.

        Args:
            data: Any form that ``szdl.load`` accepts, except a folder or the name of a cohort.
            sfreq: As for ``szdl.load``.
            channels: As for ``szdl.load``.
            unit: As for ``szdl.load``.

        Returns:
            The data as rows. No signal is copied.
        """
        is_epochs = hasattr(data, "drop_bad")
        if is_epochs:
            epochs = data if data.preload else data.copy().drop_bad(verbose="error")
            return cls(epochs, True, sfreq, channels, unit)
        rows = _list_rows(data)
        parsed = cls(rows, False, sfreq, channels, unit)
        shapes = {tuple(getattr(row, "shape", ())) for row in rows}
        if len(shapes) == 1 and len(next(iter(shapes))) == 2:
            min_seconds = DEFAULT_SECONDS if isinstance(rows, list) else _MIN_RECORDING_SECONDS
            parsed.are_segments = parsed._measure_row_seconds() < min_seconds
        return parsed

    @property
    def row_kind(self) -> str:
        """The word for the items of the data in error messages: ``segments`` or ``recordings``."""
        return "segments" if self.are_segments else "recordings"

    @property
    def has_arrays(self) -> bool:
        """Whether any recording or segment is a plain array, which has no channel names of its own."""
        rows = [self.rows] if hasattr(self.rows, "info") else self.rows
        return not all(hasattr(row, "info") or isinstance(row, str | PathLike) for row in rows)

    def select_recording(self, rows: list[int]) -> Any:
        """Return one recording. ``rows`` holds the indices of its segments, or just its own index."""
        if not self.are_segments:
            return self.rows[rows[0]]
        if hasattr(self.rows, "info"):
            return self.rows[rows]
        return np.stack([self.rows[row] for row in rows])

    def _measure_row_seconds(self) -> float:
        first = self.rows[0]
        header = open_memory(
            first, name="The first recording", sfreq=self.sfreq, channels=self.channels, unit="uV"
        )
        return first.shape[-1] / header.rates[0]


class _Layout(NamedTuple):
    """A recording's sampling rate, and either its channels' names or the number of its unnamed channels."""

    sfreq: float | None
    channels: tuple[str, ...] | None
    n_unnamed: int = 0


def copy_to_cache(data: InputData, metadata: RowMetadata, skip_nan: bool) -> tuple[Memory, list[Notice]]:
    """Copy the recordings into the cache one at a time, so that loading takes little memory.

    Args:
        data: The signals. Paths are recorded, and their files are not copied.
        metadata: The subject, label and covariates of each row.
        skip_nan: Whether to accept signals that contain NaN or infinite values.

    Returns:
        The dataset that reads the copies, and notices about the covariates.
    """
    if data.are_segments and not metadata.has_subject_ids:
        raise SzdlError(
            f"The data are {len(metadata.subjects)} segments without subject IDs, so one subject could end "
            "up in both the training and the test set. Pass subjects= with an ID for each segment."
        )
    recordings, notices = _group_into_recordings(data, metadata)
    entries = [entry for entry, _ in recordings]
    layouts, problems = [], []
    cohorts_folder = get_cache_folder() / "cohorts"
    cohorts_folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=cohorts_folder) as staging:
        for entry, rows in track(recordings, "Loading"):
            try:
                layouts.append(
                    _store_recording(entry, data.select_recording(rows), data, Path(staging), skip_nan)
                )
            except SzdlError as error:
                problems.append(str(error))
        raise_all(condense_problems(problems, [entry.name for entry in entries]))
        unnamed_counts = {layout.n_unnamed for layout in layouts if layout.n_unnamed}
        if len(unnamed_counts) > 1:
            raise SzdlError(
                f"The arrays differ in their number of channels ({format_list(sorted(unnamed_counts))}), and "
                "the channels have no names by which to match them. Give all arrays the same channels, or "
                "convert each to an mne.io.RawArray with channel names."
            )
        warnings = [] if metadata.has_subject_ids else [_STORED_WARNING_OF_NO_SUBJECTS]
        root, listing = Listing(entries, metadata.label_header, warnings).save(Path(staging))
    rate = _find_common_value(layout.sfreq for layout in layouts)
    channels = _find_common_value(layout.channels for layout in layouts)
    dataset = Memory(
        str(root), listing, rate=rate, unit=data.unit, columns=list(channels) if channels else None
    )
    return dataset, notices


def _list_rows(data: Any) -> Any:
    """Return an array as it is, and any other collection of recordings as a list."""
    if hasattr(data, "info") and hasattr(data, "ch_names"):
        raise SzdlError(
            "The data are a single recording, but a cohort needs more. Pass a list of recordings."
        )
    if hasattr(data, "shape") and getattr(data, "dtype", None) != np.dtype(object):
        data = drop_trailing_axis(data)
        if len(data.shape) not in (3, 4) or 0 in data.shape:
            raise SzdlError(
                f"The array has the shape {tuple(data.shape)}. Pass an array (segment, channel, time), "
                "or a list with an array (channel, time) for each recording."
            )
        return data
    if not isinstance(data, Iterable):
        raise SzdlError(
            f"The data are a {type(data).__name__}. Pass a path, or a list of Raw, Epochs or arrays."
        )
    rows = list(map(drop_trailing_axis, data.values() if isinstance(data, Mapping) else data))
    if not rows:
        raise SzdlError("The list of recordings is empty. Pass at least one recording for each subject.")
    return rows


def _find_common_value(values: Iterable[Any]) -> Any:
    """Return the single value in ``values`` if they are all equal, and otherwise None."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def _group_into_recordings(
    data: InputData, metadata: RowMetadata
) -> tuple[list[tuple[ListedRecording, list[int]]], list[Notice]]:
    """Return a description of each recording, with its indices into ``data.rows``, and any warnings.

    If the data are segments, those with the same subject and the same target value form one recording.
    """
    rows_by_recording = defaultdict(list)
    for row, subject in enumerate(metadata.subjects):
        key = metadata.covariates[row].get(metadata.target or "") if data.are_segments else row
        rows_by_recording[subject, key].append(row)
    recording_counts = Counter(subject for subject, _ in rows_by_recording)
    recording_numbers = Counter[str]()
    recordings, varying = [], set()
    for (subject, _), rows in rows_by_recording.items():
        recording_numbers[subject] += 1
        name = subject
        if recording_counts[subject] > 1:
            digits = len(str(recording_counts[subject]))
            name = f"{subject} ({recording_numbers[subject]:0{digits}d})"
        first, *others = (metadata.covariates[row] for row in rows)
        constant = {
            column: value
            for column, value in first.items()
            if all(other.get(column, value) == value for other in others)
        }
        varying |= first.keys() - constant.keys()
        recordings.append((ListedRecording(name, subject, metadata.groups[rows[0]], constant), rows))
    if not varying:
        return recordings, []
    text = (
        "These covariates vary between the segments of a subject, and are treated as missing for that "
        f"subject: {format_list(sorted(varying))}."
    )
    return recordings, [Notice("covariate_varies_within_subject", "warning", text, columns=sorted(varying))]


def _store_recording(
    entry: ListedRecording, recording: Any, data: InputData, folder: Path, skip_nan: bool
) -> _Layout:
    """Copy a recording from memory into ``folder``, and set ``entry.file`` to the copy.

    A recording that is given as a path is not copied, and ``entry.file`` is set to that path.
    """
    if isinstance(recording, str | PathLike):
        path = Path(recording).expanduser().absolute()
        if not path.exists():
            raise SzdlError(f"{path} does not exist. Check the list of recordings.")
        entry.file = str(path)
        return _Layout(data.sfreq, tuple(data.channels) if data.channels else None)
    header = open_memory(recording, name=entry.name, sfreq=data.sfreq, channels=data.channels, unit=data.unit)
    signals = header.load(list(range(len(header.labels))))
    if not skip_nan:
        _require_finite(entry.name, header, signals)
    annotated_channels = getattr(getattr(recording, "annotations", None), "ch_names", [])
    entry.file = write_snapshot(folder, header, signals, marks_by_channel=any(map(len, annotated_channels)))
    sfreq = float(header.rates[0])
    return _Layout(sfreq, tuple(header.labels)) if header.named else _Layout(sfreq, None, len(header.labels))


def _require_finite(name: str, header: Header, signals: Signals) -> None:
    """Raise an error for NaN or infinite values, except on bad channels and within bad annotations."""
    bad_sample_ranges = [
        (annotation.onset * signals.sfreq - 1, (annotation.onset + annotation.duration) * signals.sfreq + 1)
        for annotation in signals.marks
        if is_bad(annotation)
    ]
    for channel, series in zip(header.details, signals.values, strict=True):
        if not channel.is_good_eeg:
            continue
        invalid = np.flatnonzero(~np.isfinite(series))
        if not len(invalid):
            continue
        for start, stop in bad_sample_ranges:
            invalid = invalid[(invalid < start) | (invalid > stop)]
        if len(invalid):
            raise SzdlError(
                f"{name} contains NaN or infinite values, first on {channel.name} at "
                f"{invalid[0] / signals.sfreq:g} s. Fix them, annotate them as bad, or pass skip_nan=True to "
                "exclude those times."
            )
