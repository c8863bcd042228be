"""Reads and preprocesses a new recording in the same way as a run's training recordings.

In this module, ``training`` is the ``cohort`` part of run.json, and ``dataset`` is its ``dataset`` part.
Functions that take ``notices`` append to it whatever they had to assume.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.cohort import Cohort, build_segment_table
from szdl.data.cohorts.files import list_usable_channels
from szdl.data.plausibility.signals import check_recordings, find_always_flat_channels
from szdl.data.preprocessing import Preprocessing, Segments
from szdl.data.preprocessing.quality import check_amplitude, check_channels, is_plausible, measure_amplitude
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.preprocessing.segmentation import list_span_names
from szdl.data.readers import ARRAY_OPENERS, detect_format_suffix, open_recording, read_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.channels import canonical_channel
from szdl.data.readers.memory import open_memory
from szdl.data.recording import Recording
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.run import Run
from szdl.notices import Notice, as_notice

# The read options that a new array file can inherit from the training dataset.
_INHERITED_OPTIONS = ("rate", "unit", "columns", "encoding", "variable", "time_column")


def list_sources(recordings: Any) -> list[Any]:
    """Return one or more paths, ``Raw``, ``Epochs`` or arrays as a list with an item for each recording."""
    is_path = isinstance(recordings, str | PathLike)
    is_mne_object = hasattr(recordings, "info") and hasattr(recordings, "ch_names")
    is_array = getattr(recordings, "ndim", 0) > 1
    if is_path or is_mne_object or is_array or not isinstance(recordings, Iterable):
        return [recordings]
    return list(recordings)


def name_source(source: Any, index: int) -> str:
    """Name a recording for messages.

    Args:
        source: A path, or a recording in memory.
        index: Its position among the recordings that were passed.

    Returns:
        The path as it was given, or ``recording <index>``.
    """
    return str(source) if isinstance(source, str | PathLike) else f"recording {index}"


def prepare_new_recording(run: Run, source: Any, options: ReadOptions, index: int = 0) -> Cohort:
    """Read a recording, and preprocess and segment it with a run's settings.

    Args:
        run: The run whose models will be applied.
        source: A path, an MNE ``Raw`` or ``Epochs``, or an array ``(channel, time)``.
        options: What the user stated about the recording, such as its rate and unit.
        index: Its position among the recordings that were passed. A recording without a path is named by this
            number.

    Returns:
        A cohort with this one recording, whose ``notes`` are the notices for the user.
    """
    training, dataset = run.record["cohort"], run.record["dataset"] or {}
    preprocessing = _get_preprocessing(run)
    requirements = run.model.get_requirements(training["sfreq"])
    notices = []
    if training["simulated"]:
        notices.append(Notice("simulated_data", "warning", "The models were trained on simulated data."))

    path = Path(name_source(source, index))
    options = replace(options, keep_constant=options.keep_constant or bool(dataset.get("keep_constant")))
    if isinstance(source, str | PathLike):
        options = _inherit_read_options(path, options, dataset, notices)
        header = open_recording(path, options)
    else:
        header = _open_in_memory(source, path.name, options, dataset, notices)
    if not requirements.montage:
        were_chosen = bool((run.record["preprocessing"] or {}).get("channels"))
        channels = _choose_channels(path.name, header, training["channels"], were_chosen)
        preprocessing = replace(preprocessing, channels=channels)

    recording = _read_signal(path, header, options, preprocessing, dataset.get("unit"), notices)
    if recording.sfreq < requirements.sfreq:
        raise SzdlError(
            f"{path.name} is sampled at {recording.sfreq:g} Hz, but these models need {requirements.sfreq:g} "
            f"Hz or more. To use such recordings, train with data.sfreq={recording.sfreq:g}."
        )
    if requirements.unit and (implausible_amplitude := check_amplitude(recording)):
        recording.notes.append(implausible_amplitude)
    recording.notes += check_channels(recording)

    segments = _segment_like_training(recording, preprocessing, training, notices)
    recording_log = segments.account or RecordingLog(path.name)
    notices += [as_notice(note, "recording_note", "info") for note in segments.notes]
    notices += _compare_recording_logs(recording_log, preprocessing, training)
    notices += _check_plausibility(recording_log, training)
    return Cohort(
        np.asarray(segments.signals, np.float32),
        build_segment_table(segments, path.stem, 0, path.name),
        training["sfreq"],
        preprocessing.channels or training["channels"],
        notes=[*notices],
        groups=run.groups,
        accounts=[recording_log],
        event_start=segments.event_start,
    )


def _get_preprocessing(run: Run) -> Preprocessing:
    """Return the run's preprocessing. For a cohort made by hand, only its channels and rate are known."""
    if run.record["preprocessing"]:
        return run.preprocessing
    training = run.record["cohort"]
    return Preprocessing(channels=training["channels"], sfreq=training["sfreq"])


def _assume_as_in_training(quantity: str, value: str) -> Notice:
    text = f"The recording is assumed to have the {quantity} of the training data ({value})."
    return Notice(f"assumed_{quantity}", "assumption", text)


def _inherit_read_options(
    path: Path, options: ReadOptions, dataset: dict[str, Any], notices: list[Notice]
) -> ReadOptions:
    """Complete the options for an array file, which has no header, with those of the training files."""
    inherited = {
        name: dataset[name] for name in _INHERITED_OPTIONS if dataset.get(name) and not getattr(options, name)
    }
    if not inherited or detect_format_suffix(path) not in ARRAY_OPENERS:
        return options
    try:
        missing = ["unit"] if open_recording(path, options).named else ["unit", "columns"]
    except SzdlError:
        missing = list(inherited)
    inherited = {name: value for name, value in inherited.items() if name in missing}
    if inherited:
        text = f"The file is read with these settings of the training files: {', '.join(inherited)}."
        notices.append(Notice("assumed_read_options", "assumption", text))
    return replace(options, **inherited)


def _open_in_memory(
    source: Any, name: str, options: ReadOptions, dataset: dict[str, Any], notices: list[Notice]
) -> Header:
    """Open an MNE object or an array. An array's rate and channels default to those of the training data."""
    rate, channels = options.rate, options.columns
    is_array = not hasattr(source, "info")
    if is_array and not rate:
        rate = dataset.get("rate")
        if rate:
            notices.append(_assume_as_in_training("rate", f"{rate:g} Hz"))
    if is_array and not channels and dataset.get("columns"):
        channels = list(dataset["columns"])
        notices.append(_assume_as_in_training("channels", format_list(channels)))
    open_source = partial(open_memory, source, name=name, sfreq=rate, channels=channels)
    try:
        return open_source(unit=options.unit)
    except SzdlError:  # The magnitude of the values may not reveal their unit.
        if options.unit or not dataset.get("unit"):
            raise
        notices.append(_assume_as_in_training("unit", dataset["unit"]))
        return open_source(unit=dataset["unit"])


def _choose_channels(
    name: str, header: Header, training_channels: Sequence[str], were_chosen: bool
) -> list[str]:
    """Choose the channels for a model that accepts any montage.

    These are the training channels if the recording has exactly those, or if it has more and the user chose
    them with ``data.channels``. Otherwise they are all the usable channels of the recording.
    """
    available = list_usable_channels(name, header)
    available_set, training_set = (
        set(map(canonical_channel, available)),
        set(map(canonical_channel, training_channels)),
    )
    if available_set == training_set or (were_chosen and available_set > training_set):
        return list(training_channels)
    return available


def _read_signal(
    path: Path,
    header: Header,
    options: ReadOptions,
    preprocessing: Preprocessing,
    training_unit: str | None,
    notices: list[Notice],
) -> Recording:
    """Read the channels that the model needs.

    If the amplitude is implausible and the user gave no unit, the training files' unit is tried too, and is
    used if it gives a plausible amplitude.
    """

    def read(options: ReadOptions) -> Recording:
        return preprocessing.read_needed_channels(
            lambda channels: read_recording(path, channels, options, header=header)
        )

    recording = read(options)
    if training_unit and not options.unit and not is_plausible(measure_amplitude(recording)):
        in_training_unit = read(replace(options, unit=training_unit))
        if is_plausible(measure_amplitude(in_training_unit)):
            notices.append(_assume_as_in_training("unit", training_unit))
            return in_training_unit
    return recording


def _segment_like_training(
    recording: Recording, preprocessing: Preprocessing, training: dict[str, Any], notices: list[Notice]
) -> Segments:
    """Preprocess a recording into segments of the training length, aligned to events as in training."""
    training_start = training.get("event_start")
    seconds = training["n_samples"] / training["sfreq"]
    events, spans = preprocessing.events, preprocessing.spans
    if recording.epoched and training_start is not None and not events:
        trials = recording.stretches or []
        events = sorted({trial.condition for trial in trials if trial.event and trial.condition}) or None
    if spans and not list_span_names(recording) and not recording.find_annotations(spans):
        text = f"The recording has no annotated periods, so all of it is assumed to be {' or '.join(spans)}."
        notices.append(Notice("assumed_spans", "assumption", text))
        spans = None
    start = training_start
    if start is None:
        start = preprocessing.event_start if events else 0
    preprocess = replace(
        preprocessing, segment_seconds=seconds, events=events, event_start=start, spans=spans
    )
    segments = preprocess(recording)

    if segments.signals.shape[2] != training["n_samples"]:
        raise SzdlError(
            f"{recording.name} has trials of {segments.signals.shape[2] / training['sfreq']:g} s, which is "
            f"less than one segment of {seconds:g} s. To use such recordings, train with a lower "
            "data.segment_seconds."
        )
    if not np.ptp(segments.signals, axis=-1).any():
        raise SzdlError(
            f"{recording.name} is flat on every channel that the models use. Check it with szdl inspect."
        )
    was_trained_on_trials = training_start is not None or preprocessing.segment_seconds is None
    if was_trained_on_trials and segments.event_start is None:
        text = "The models were trained on event-locked trials, but this recording was cut continuously."
        notices.append(Notice("not_event_locked", "warning", text))
    elif training_start is not None and abs((segments.event_start or 0) - start) > 2 / training["sfreq"]:
        text = (
            f"The segments start {segments.event_start:g} s from their events, but the training segments "
            f"started {start:g} s from theirs."
        )
        notices.append(Notice("event_start_differs", "warning", text))
    return segments


def _check_plausibility(recording_log: RecordingLog, training: dict[str, Any]) -> list[Notice]:
    """Run the quality checks of the training recordings on the new recording's log."""
    stored_logs = training.get("accounts") or [{}]
    if "channels_flat" not in stored_logs[0]:  # Older runs do not say which flat channel is their reference.
        return check_recordings([recording_log])
    return check_recordings(
        [recording_log], find_always_flat_channels(list(map(RecordingLog.from_dict, stored_logs)))
    )


def _compare_recording_logs(
    recording_log: RecordingLog, preprocessing: Preprocessing, training: dict[str, Any]
) -> list[Notice]:
    """Warn of a DC offset or a reference that the training recordings may not have had."""
    if "accounts" not in training:  # Format 1 kept no recording logs.
        if not recording_log.offset or preprocessing.highpass:
            return []
        text = (
            "The recording's DC offsets were removed, but this run was made by an older szdl that kept any "
            "offsets of the training recordings. If they had offsets, train again."
        )
        return [Notice("old_run_kept_offsets", "warning", text)]
    training_references = {log.get("reference") for log in training["accounts"]}
    are_all_stated = training_references and None not in {*training_references, recording_log.reference}
    if preprocessing.reference or not are_all_stated or recording_log.reference in training_references:
        return []
    text = (
        f"The recording's reference ({recording_log.reference}) is not that of the training data "
        f"({format_list(sorted(training_references))})."
    )
    return [Notice("reference_differs", "warning", text)]
