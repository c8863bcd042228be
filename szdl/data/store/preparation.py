"""Prepares a cohort once, one recording at a time, and memory-maps it from the cache from then on.

A prepared cohort is the folder ``cohorts/<digest>/store`` in the cache. It holds the segments
(``signals.npy``), their table (``table.parquet``), the recording logs and other metadata (``cohort.json``),
and the checksums of those three files.
"""

import json
import logging
import shutil
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from szdl._compat.cached_cohorts import upgrade_cohort_metadata
from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.recording_log import NOT_CHOSEN, RecordingLog
from szdl.data.readers.channels import canonical_channel
from szdl.data.recording import Dataset, Source
from szdl.data.store.cache import (
    CACHE_VERSION,
    crc32,
    digest,
    file_digest,
    lease_cache_entry,
    load_or_compute_arrays,
)
from szdl.data.store.cohort_checks import NOT_SHARED, check_cohort
from szdl.errors import SzdlError, condense_problems, format_list, raise_all
from szdl.files import atomic_write, file_lock, read_json, remove_partial_files
from szdl.named_code import digest_named_code
from szdl.notices import Notice, as_notice, collect_notices, merge_recording_notices, unique_notices
from szdl.progress import track
from szdl.specs import to_spec

log = logging.getLogger(__name__)

# The settings that say where the files are. Files are identified by their content, so a cohort may move.
# data.strict is among them because it cannot change what is read.
LOCATION_SETTINGS = ("root", "url", "labels", "verify", "drop_downloads", "strict")
# Increase this when a change to szdl makes it read some files differently, or store more about them.
# Cached cohorts are then prepared again, but keep their digest. Version 2 added the notices' codes.
_READER_VERSION = 2


def prepare(
    dataset: Dataset, preprocessing: Preprocessing | None = None, *, one_class: bool = False
) -> Cohort:
    """Read, preprocess and segment a dataset, or load the result from the cache.

    Args:
        dataset: The recordings and their labels.
        preprocessing: The channels, filters and segmentation. By default those of ``Preprocessing()``.
        one_class: Whether to accept a dataset with only one group, as a part of a larger cohort may be.

    Returns:
        The cohort, whose signals are a read-only memory map of a file in the cache.
    """
    preprocessing = preprocessing or Preprocessing()
    if (combined := dataset.joined(preprocessing)) is not None:
        return combined
    reference = preprocessing.reference if isinstance(preprocessing.reference, list) else None
    dataset.check(preprocessing.channels_to_read or reference)
    sources = sorted(dataset.sources(), key=lambda source: (source.subject, source.name))
    groups = dataset.groups(sources)
    _require_classes(sources, groups, minimum=1 if one_class or dataset.target else 2)
    cohort_digest, origin = _compute_digests(dataset, sources, preprocessing)

    entry = lease_cache_entry("cohorts", cohort_digest)
    store = entry / "store"
    with file_lock(entry / "lock"):
        if not _is_intact(store) or _needs_update(store, dataset, sources):
            remove_partial_files(entry)
            _build_store(entry, dataset, sources, preprocessing)
        metadata = upgrade_cohort_metadata(read_json(store / "cohort.json"))
        table = pl.read_parquet(store / "table.parquet")
        signals = np.load(store / "signals.npy", mmap_mode="r")

    recording_logs = [RecordingLog.from_dict(fields) for fields in metadata["accounts"]]
    cohort = Cohort(
        signals,
        table,
        metadata["sfreq"],
        metadata["channels"],
        name=dataset.name,
        dataset=dataset,
        preprocessing=preprocessing,
        digest=cohort_digest,
        origin=origin,
        simulated=dataset.simulated,
        notes=[
            note
            for recording_log in recording_logs
            for note in merge_recording_notices([(recording_log.recording, recording_log.notes)])
        ],
        caveats=[
            *dataset.warnings(sources),
            *map(Notice.from_dict, metadata["caveats"]),
            *check_cohort(recording_logs, preprocessing, groups),
        ],
        groups=groups,
        left_out=dataset.left_out(sources),
        accounts=recording_logs,
        event_start=metadata["event_start"],
        links=dataset.links(sources),
        dataset_notices=unique_notices(
            [*map(as_notice, dataset.notices(sources)), *map(Notice.from_dict, metadata["notices"])]
        ),
    )
    return dataset.reviewed(cohort)


def drop_location_settings(spec: Any) -> Any:
    """Return a dataset's spec without the settings that say where its files are, such as ``root``.

    The ``LOCATION_SETTINGS`` are removed from nested specs too. Moving a dataset then keeps its digest.
    """
    if not isinstance(spec, dict):
        return spec
    return {key: drop_location_settings(value) for key, value in spec.items() if key not in LOCATION_SETTINGS}


def _require_classes(sources: list[Source], groups: Groups, minimum: int) -> None:
    """Raise if the recordings belong to fewer than ``minimum`` groups."""
    if len({source.label for source in sources}) < minimum:
        group = f" of the group {groups.names[sources[0].label]}" if sources else ""
        raise SzdlError(f"The cohort has only one class ({len(sources)} recordings{group}). Check data.root.")


def _compute_digests(
    dataset: Dataset, sources: list[Source], preprocessing: Preprocessing
) -> tuple[str, str]:
    """Return the two hashes that identify a cohort, ``digest`` and ``origin``.

    ``digest`` covers the files, covariates and settings, and is the cache key. ``origin`` covers the
    subjects, labels and files, and does not depend on the preprocessing.
    """
    contents = [dataset.digests(source) for source in track(sources, "Checking files")]
    settings = drop_location_settings(to_spec(dataset))
    listing = [(source.subject, source.label, source.name) for source in sources]
    # Covariates and sidecars are no part of the origin, by which runs of format 1 recognise their data.
    extras = [
        (source.covariates, [file_digest(path) for path in dataset.sidecars(source)]) for source in sources
    ]
    cohort_digest = digest(CACHE_VERSION, settings, to_spec(preprocessing), listing, contents, extras)
    origin = digest(listing, contents, settings if dataset.simulated else None)
    return cohort_digest, origin


def _compute_checksums(store: Path) -> bytes:
    """Return the content of the store's ``checksums`` file."""
    names = ["signals.npy", "table.parquet", "cohort.json"]
    return "".join(f"{crc32(store / name):08x} {name}\n" for name in names).encode()


def _is_intact(store: Path) -> bool:
    """Return whether the cached cohort in ``store`` exists, and its files match their saved checksums."""
    if not store.exists():
        return False
    try:
        if (store / "checksums").read_bytes() == _compute_checksums(store):
            return True
    except FileNotFoundError:
        pass
    log.warning("The cached cohort in %s is damaged, so it is prepared again.", store)
    return False


def _needs_update(store: Path, dataset: Dataset, sources: list[Source]) -> bool:
    """Return whether the cached cohort should be prepared again because the code that reads it has changed.

    That code is szdl's readers or the user's dataset class. The result is False if the raw files are gone.
    """
    metadata = read_json(store / "cohort.json")
    is_current = metadata.get("reading") == _READER_VERSION and metadata.get("code", {}) == digest_named_code(
        dataset
    )
    return not is_current and dataset.has_raw_files(sources)


@dataclass
class _PreparedRecording:
    """What is kept in memory of one recording's segments, once their signals have been written."""

    onsets: np.ndarray
    conditions: np.ndarray
    event_start: float | None
    log: RecordingLog


def _build_store(entry: Path, dataset: Dataset, sources: list[Source], preprocessing: Preprocessing) -> None:
    """Preprocess every recording, and write the folder ``entry / "store"``."""
    preprocessing.require_libraries()
    code = digest_named_code(dataset)
    with atomic_write(entry / "store") as store:
        store.mkdir()
        # These steps are skipped when the cohort is loaded from the cache, so their notices are stored.
        with collect_notices(propagate=False) as notices:
            channels = preprocessing.channels or dataset.channels(sources)
            sfreq = float(preprocessing.sfreq or dataset.sfreq(sources))
            resolved = replace(preprocessing, channels=channels, sfreq=sfreq)
            recordings = _write_signals(store / "signals.npy", entry / "parts", dataset, sources, resolved)
        recording_logs = [recording.log for recording in recordings]
        if not preprocessing.channels:
            _mark_unshared_channels(recording_logs)
        event_start, caveats = _find_common_event_start(recordings, sfreq)
        _build_table(sources, recordings).write_parquet(store / "table.parquet")
        metadata = {
            "name": dataset.name,
            "reading": _READER_VERSION,
            "code": code,
            "sfreq": resolved.sfreq,
            "channels": resolved.channels,
            "event_start": event_start,
            "warnings": caveats,  # As plain text, for earlier releases that share the cache.
            "caveats": [caveat.to_dict() for caveat in caveats],
            "notices": [notice.to_dict() for notice in notices],
            "accounts": [recording_log.to_dict() for recording_log in recording_logs],
        }
        (store / "cohort.json").write_text(json.dumps(metadata))
        (store / "checksums").write_bytes(_compute_checksums(store))
    shutil.rmtree(entry / "parts")


def _preprocess_recording(dataset: Dataset, source: Source, preprocessing: Preprocessing) -> dict[str, Any]:
    """Read and preprocess one recording, and return the result as arrays that can be cached."""
    segments = preprocessing(preprocessing.read_needed_channels(partial(dataset.read, source)))
    recording_log = segments.account or RecordingLog(source.name)
    recording_log.recording = source.name
    recording_log.subject = source.subject
    recording_log.label = source.label
    metadata = {"event_start": segments.event_start, "account": recording_log.to_dict()}
    return {
        "signals": segments.signals,
        "onsets": segments.onsets,
        "conditions": segments.conditions,
        "facts": json.dumps(metadata, default=float),
    }


def _write_signals(
    path: Path, checkpoints: Path, dataset: Dataset, sources: list[Source], preprocessing: Preprocessing
) -> list[_PreparedRecording]:
    """Preprocess the recordings one at a time, and append their segments to the ``.npy`` file ``path``.

    Each result is also saved in the folder ``checkpoints``, so that an interrupted job can continue. The
    problems of all recordings are raised together at the end.
    """
    recordings, problems = [], []
    shape_examples: dict[tuple[int, ...], str] = {}
    # The file is written and not memory-mapped, so that a full disk raises an error instead of SIGBUS.
    with path.open("wb") as handle:
        for index, source in enumerate(track(sources, "Preparing recordings")):
            compute = partial(_preprocess_recording, dataset, source, preprocessing)
            try:
                arrays = load_or_compute_arrays(checkpoints / f"{index}.npz", compute, _READER_VERSION)
            except SzdlError as error:
                problems.append(str(error))
                continue
            segment_shape = arrays["signals"].shape[1:]
            if not shape_examples:
                _write_npy_header(handle, (0, *segment_shape))
            seconds = segment_shape[1] / (preprocessing.sfreq or 1)
            shape_examples.setdefault(segment_shape, f"{seconds:g} s in {source.name}")
            handle.write(np.ascontiguousarray(arrays.pop("signals"), "<f4").data)
            metadata = json.loads(str(arrays["facts"]))
            recording_log = RecordingLog.from_dict(metadata["account"])
            recordings.append(
                _PreparedRecording(
                    arrays["onsets"], arrays["conditions"], metadata["event_start"], recording_log
                )
            )
        if len(shape_examples) > 1:
            problems.append(
                f"Trials differ in length ({format_list(shape_examples.values())}). "
                "Set data.segment_seconds to the shortest."
            )
        raise_all(condense_problems(problems, [source.name for source in sources]))
        n_segments = sum(len(recording.onsets) for recording in recordings)
        _write_npy_header(handle, (n_segments, *segment_shape))
    return recordings


def _write_npy_header(handle: BinaryIO, shape: tuple[int, ...]) -> None:
    """Write or overwrite the header. NumPy pads it, so its length does not depend on the first axis."""
    handle.seek(0)
    np.lib.format.write_array_header_1_0(handle, {"descr": "<f4", "fortran_order": False, "shape": shape})


def _build_table(sources: list[Source], recordings: list[_PreparedRecording]) -> pl.DataFrame:
    """Build ``Cohort.table``, with one row for each segment."""
    rows = []
    for source, recording in zip(sources, recordings, strict=True):
        row = {"subject": source.subject, "label": source.label, "recording": source.name}
        if recording.log.date:
            row["date"] = f"{recording.log.date:.3f}"
        rows.append(row | source.covariates)
    n_segments = [len(recording.onsets) for recording in recordings]
    table = pl.DataFrame(rows, infer_schema_length=None)[np.repeat(np.arange(len(recordings)), n_segments)]
    onsets = np.concatenate([recording.onsets for recording in recordings])
    conditions = [condition for recording in recordings for condition in recording.conditions.tolist()]
    table.insert_column(3, pl.Series("onset", onsets, pl.Float64))
    return table.insert_column(4, pl.Series("condition", conditions, pl.String))


def _mark_unshared_channels(recording_logs: list[RecordingLog]) -> None:
    """Change the logged reason to "not in every recording" for channels that only some recordings have.

    This is called when the user has chosen no channels, so "not chosen" would be misleading.
    """
    exclusions = [recording_log.channels_left_out for recording_log in recording_logs]
    n_recordings_with = Counter(canonical_channel(name) for reasons in exclusions for name in reasons)
    for reasons in exclusions:
        for name, reason in reasons.items():
            if reason == NOT_CHOSEN and n_recordings_with[canonical_channel(name)] < len(recording_logs):
                reasons[name] = NOT_SHARED


def _find_common_event_start(
    recordings: list[_PreparedRecording], sfreq: float
) -> tuple[float | None, list[Notice]]:
    """Find the time from the event to the start of a segment, in seconds, and return it with any warnings.

    The time is None if the segments are not aligned to events. It is also None, with a warning, if it differs
    between recordings by more than one sample.
    """
    example_by_start = {recording.event_start: recording.log.recording for recording in recordings}
    starts = [start for start in example_by_start if start is not None]
    if not starts:
        return None, []
    if None not in example_by_start and np.ptp(starts) <= 1 / sfreq:
        return starts[0], []
    examples = [
        f"no event in {name}" if start is None else f"{start:g} s in {name}"
        for start, name in example_by_start.items()
    ]
    text = (
        f"The segments start at different times from their events ({format_list(examples)}), so the score "
        "may come from that difference. Align them with data.events, data.event_start and "
        "data.segment_seconds."
    )
    return None, [Notice("unequal_event_starts", "warning", text)]
