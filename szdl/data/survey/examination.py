"""Collect the metadata and signal quality of unprocessed recordings for the confound audit, with caching."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.readers.base import to_decimal_year
from szdl.data.recording import Dataset, Recording, Source
from szdl.data.store import drop_location_settings
from szdl.data.store.cache import CACHE_VERSION, digest, file_digest, get_cache_folder, load_or_compute_arrays
from szdl.data.survey.overlap import compute_signature
from szdl.data.survey.signal_quality import SignalQuality, measure_signal_quality
from szdl.errors import SzdlError
from szdl.progress import track
from szdl.specs import to_spec

# Part of cache keys. Increase it when the definition of a quality measure or of the signature changes.
SURVEY_VERSION = 1
# Increase this instead to recompute the cached results without changing their keys.
_CACHE_STAMP = 1


@dataclass
class FileMetadata:
    """What a file states about its recording. A field is None if the file does not state it.

    Attributes:
        channels: The names of the channels that were read.
        sfreq: The file's sampling rate, in Hz.
        seconds: The duration of the valid signal.
        omitted: The duration of the signal that is not valid, in seconds. Pauses do not count.
        bad_channels: The number of channels that are marked as bad.
        date: The date of the recording as a fractional year.
        device: The amplifier.
        format: The file format.
        reference: The channels' references, joined by commas.
        highpass: The high-pass filter, in Hz.
        lowpass: The low-pass filter, in Hz.
    """

    channels: list[str]
    sfreq: float
    seconds: float
    omitted: float = 0
    bad_channels: int = 0
    date: float | None = None
    device: str | None = None
    format: str | None = None
    reference: str | None = None
    highpass: float | None = None
    lowpass: float | None = None


@dataclass
class ExaminedRecording:
    """Everything that the confound audit uses of one recording.

    Attributes:
        source: The recording's name, subject and label.
        stated: The metadata that its file states.
        traits: The quality measures of its signal, or None if the signal cannot be measured.
        signature: One whitened bipolar derivation (``compute_signature``), used to find duplicated signal.
        rebuilt: The number of channels that preprocessing interpolated. NaN until the audit sets it.
        rejected: The fraction of the segments that preprocessing rejected. NaN until the audit sets it.
    """

    source: Source
    stated: FileMetadata
    traits: SignalQuality | None
    signature: np.ndarray = field(repr=False)
    rebuilt: float = np.nan
    rejected: float = np.nan


def examine_cohort(cohort: Cohort) -> tuple[list[ExaminedRecording], list[str]]:
    """Collect the file metadata and signal quality of each recording in a cohort, for the confound audit.

    Args:
        cohort: The cohort. If it was made or changed in memory, its segments are examined instead of files.

    Returns:
        The results, and the names of the recordings that could not be read.
    """
    if cohort.dataset is None or cohort.digest is None:
        recordings = iterate_preprocessed_recordings(cohort)
        return [examine_recording(source, recording) for source, recording in recordings], []
    used_names = set(cohort.table["recording"])
    sources = [source for source in cohort.dataset.sources() if source.name in used_names]
    return examine_sources(cohort.dataset, sources, cohort.channels)


def examine_sources(
    dataset: Dataset, sources: Sequence[Source], channels: Sequence[str] | None
) -> tuple[list[ExaminedRecording], list[str]]:
    """Read recordings and collect their metadata and signal quality, or load those from the cache.

    Args:
        dataset: The dataset that reads the files.
        sources: The recordings to examine.
        channels: The channels to examine, or None for all EEG channels.

    Returns:
        The results, and the names of the recordings that could not be read.
    """
    dataset_spec = drop_location_settings(to_spec(dataset))
    examined, unreadable = [], []
    for source in track(sources, "Examining recordings"):
        try:
            examined.append(_examine_with_cache(dataset, dataset_spec, source, channels))
        except (SzdlError, OSError):
            unreadable.append(source.name)
    return examined, unreadable


def _examine_with_cache(
    dataset: Dataset, dataset_spec: Any, source: Source, channels: Sequence[str] | None
) -> ExaminedRecording:
    """Examine one recording, unless the cache has a result for the same files and settings."""

    def compute_arrays() -> dict[str, Any]:
        try:
            recording = dataset.read(source, channels)
        except SzdlError:  # The file may lack a channel that preprocessing interpolates.
            recording = dataset.read(source, None)
        result = examine_recording(source, recording)
        measures = asdict(result.traits) if result.traits else {}
        return {"stated": json.dumps(asdict(result.stated)), "signature": result.signature, **measures}

    file_digests = [*dataset.digests(source), *map(file_digest, dataset.sidecars(source))]
    channel_list = channels and list(channels)
    key = digest(CACHE_VERSION, SURVEY_VERSION, dataset_spec, source.name, file_digests, channel_list)
    path = get_cache_folder() / "features" / f"{key}.npz"
    arrays: dict[str, Any] = load_or_compute_arrays(path, compute_arrays, _CACHE_STAMP)
    quality = None
    if "spectrum" in arrays:
        # Indexing with () turns an array without dimensions back into a scalar.
        quality = SignalQuality(**{item.name: arrays[item.name][()] for item in fields(SignalQuality)})
    metadata = FileMetadata(**json.loads(str(arrays["stated"])))
    return ExaminedRecording(source, metadata, quality, arrays["signature"])


def examine_recording(source: Source, recording: Recording) -> ExaminedRecording:
    """Collect the metadata and signal quality of a recording that has already been read.

    Args:
        source: The recording's name, subject and label.
        recording: Its signal, and what its file states.

    Returns:
        Its metadata, signal quality and signature.
    """
    recording = recording.normalize_layout()
    history = recording.history
    references = sorted({channel.reference for channel in recording.details if channel.reference})
    valid_samples = sum(stretch.stop - stretch.start for stretch in recording.stretches or [])
    metadata = FileMetadata(
        channels=list(recording.channels),
        sfreq=float(history.sfreq or recording.sfreq),
        seconds=valid_samples / float(recording.sfreq),
        omitted=float(sum(omission.seconds for omission in history.omissions if omission.reason != "pause")),
        bad_channels=sum(bool(channel.bad) for channel in recording.details),
        date=_parse_fractional_year(history.started) or recording.date,
        device=history.device,
        format=history.format,
        reference=", ".join(references) or None,
        highpass=history.highpass,
        lowpass=history.lowpass,
    )
    return ExaminedRecording(
        source, metadata, measure_signal_quality(recording), compute_signature(recording)
    )


def _parse_fractional_year(timestamp: str | None) -> float | None:
    """Convert an ISO 8601 time to a year such as 2003.497, or to None if it is missing or invalid."""
    try:
        moment = datetime.fromisoformat(timestamp or "")
    except ValueError:
        return None
    return to_decimal_year(moment)


def iterate_preprocessed_recordings(
    cohort: Cohort, max_segments: int | None = None
) -> Iterator[tuple[Source, Recording]]:
    """Iterate over a cohort's recordings as the model sees them.

    Args:
        cohort: The preprocessed segments and their table.
        max_segments: The most segments to take from each recording, evenly spaced. None takes all.

    Yields:
        Each recording's source, and a recording whose signal has the shape ``(segment, channel, time)``.
    """
    indexed = cohort.table.select("recording").with_row_index()
    for name, indices in indexed.group_by("recording", maintain_order=True).agg("index").rows():
        rows = np.array(indices)
        if max_segments:
            rows = rows[:: math.ceil(len(rows) / max_segments)]
        first_row = cohort.table.row(int(rows[0]), named=True)
        covariates = {key: str(first_row[key]) for key in cohort.covariates if first_row[key] is not None}
        source = Source(first_row["subject"], first_row["label"], name, covariates=covariates)
        yield source, Recording(name, np.asarray(cohort.signals[rows]), cohort.sfreq, cohort.channels)
