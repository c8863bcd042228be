"""Conversion of MNE's ``Raw``, ``Epochs`` and ``Evoked`` objects to headers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from szdl.data.readers.annotations import ChannelAnnotations, decode_triggers, is_fault, merge_triggers
from szdl.data.readers.base import Header, Signals, require_within_limits, to_decimal_year, to_iso_timestamp
from szdl.data.readers.stretches import lay_out_trials
from szdl.data.recording import Annotation, Channel, History
from szdl.notices import Notice

if TYPE_CHECKING:
    import mne

_KIND_BY_MNE_TYPE = {"eeg": "eeg", "eog": "eog", "ecg": "ecg", "emg": "emg", "stim": "trigger"}
# Trigger channels that combine all single trigger lines into one code.
_COMBINED_TRIGGERS = ("STI101", "STI 014")
# A file is read in large blocks, because each costs a seek. Data in memory are copied in small ones.
_VALUES_PER_FILE_BLOCK = 2**24
_VALUES_PER_MEMORY_BLOCK = 2**16


def build_raw_header(
    path: Path,
    raw: "mne.io.BaseRaw",
    units: list[str] | None = None,
    to_volts: Sequence[float] | None = None,
    *,
    has_types: bool = False,
) -> Header:
    """Build the ``Header`` for an MNE ``Raw``.

    Args:
        path: The file, for error messages.
        raw: The recording, which need not be preloaded.
        units: Each channel's unit in the file. By default, volts.
        to_volts: The factor by which MNE has multiplied each channel. It is undone on loading.
        has_types: Whether the file states its channel types. Otherwise they are MNE's guesses, which can be
            wrong even for a channel called ``CZ``.

    Returns:
        A header whose ``load`` also returns the annotations and the trigger channel's events.
    """
    require_within_limits(path, len(raw.ch_names), raw.n_times, raw.info["sfreq"])

    def load(picks: list[int]) -> Signals:
        signals = load_raw_signals(raw, picks, [to_volts[pick] if to_volts else 1 for pick in picks])
        has_events = any(not is_fault(annotation) for annotation in signals.marks)
        annotations = merge_triggers(signals.marks, _read_triggers(raw, has_events), signals.sfreq)
        return Signals(signals.values, signals.sfreq, date=signals.date, marks=annotations)

    header = _build_header(raw.info, load, units, has_types)
    header.details = _read_annotations(raw).flag_bad_channels(header.details)
    return header


def build_epochs_header(path: Path, epochs: "mne.BaseEpochs") -> Header:
    """Build the ``Header`` for an MNE ``Epochs``, in which each epoch is one trial.

    Args:
        path: The file, for error messages.
        epochs: The trials. Loading drops the bad ones from this object.

    Returns:
        A header whose ``load`` concatenates the trials, in volts.
    """
    sfreq = epochs.info["sfreq"]
    n_samples = len(epochs.times)
    require_within_limits(path, len(epochs.ch_names), n_samples * len(epochs.events), sfreq)
    name_by_code = {code: name for name, code in epochs.event_id.items()}

    def load(picks: list[int]) -> Signals:
        epochs.drop_bad(verbose="error")
        values = np.empty((len(picks), len(epochs), n_samples), np.float32)
        step = _choose_block_size(epochs.preload, n_samples * len(epochs.ch_names))
        for start in range(0, len(epochs), step):
            block = epochs.get_data(picks, item=slice(start, start + step), verbose="error")
            values[:, start : start + len(block)] = block.transpose(1, 0, 2)
        codes = epochs.events[:, 2].tolist()
        trials, annotations = lay_out_trials(
            lengths=[n_samples] * len(codes),
            sfreq=sfreq,
            conditions=[name_by_code.get(code, str(code)) for code in codes],
            event_times=[0.0 - float(epochs.tmin)] * len(codes),
            codes=[str(code) for code in codes],
        )
        date = to_decimal_year(epochs.info["meas_date"])
        return Signals(values.reshape(len(picks), -1), sfreq, date=date, marks=annotations, stretches=trials)

    header = _build_header(epochs.info, load, None, has_types=True)
    header.epoched = True
    return header


def build_evoked_header(path: Path, averages: "list[mne.Evoked]") -> Header:
    """Build the ``Header`` for a list of MNE ``Evoked``, in which each average is one trial.

    Args:
        path: The file, for error messages.
        averages: The evoked responses, which all have the same channels.

    Returns:
        A header whose ``load`` concatenates the averages, in volts.
    """
    info = averages[0].info
    lengths = [len(average.times) for average in averages]
    require_within_limits(path, len(info.ch_names), sum(lengths), info["sfreq"])

    def load(picks: list[int]) -> Signals:
        values = np.hstack([average.data[picks] for average in averages]).astype(np.float32)
        conditions = [average.comment or "" for average in averages]
        event_times = [0.0 - float(average.tmin) for average in averages]
        trials, annotations = lay_out_trials(lengths, info["sfreq"], conditions, event_times)
        date = to_decimal_year(info["meas_date"])
        return Signals(values, info["sfreq"], date=date, marks=annotations, stretches=trials)

    header = _build_header(info, load, None, has_types=True)
    header.epoched = True
    text = "The recording holds averaged responses, and each average is treated as one trial."
    header.notes.append(Notice("averages_as_trials", "info", text))
    return header


def load_raw_signals(raw: "mne.io.BaseRaw", picks: list[int], to_volts: list[float]) -> Signals:
    """Load channels of a ``Raw`` as float32.

    They are read in blocks, because MNE's float64 would double the memory that a long recording needs.

    Args:
        raw: The recording, which need not be preloaded.
        picks: The indices of the channels to load.
        to_volts: For each of those channels, the factor by which MNE has multiplied it.

    Returns:
        The signals in the file's units, with the annotations that concern those channels.
    """
    values = np.empty((len(picks), raw.n_times), np.float32)
    step = _choose_block_size(raw.preload, len(raw.ch_names))
    for start in range(0, raw.n_times, step):
        block = raw.get_data(picks, start, min(start + step, raw.n_times), verbose="error")
        values[:, start : start + step] = block / np.array(to_volts)[:, None]
    annotations = _read_annotations(raw).select(picks)
    return Signals(values, raw.info["sfreq"], date=to_decimal_year(raw.info["meas_date"]), marks=annotations)


def read_trigger_events(raw: "mne.io.BaseRaw") -> list[tuple[float, str]]:
    """Return the events in the trigger channels of a ``Raw``, as pairs of an onset in seconds and a code."""
    return [(trigger.onset, trigger.name) for trigger in _read_triggers(raw, has_events=False)]


def to_position(location: np.ndarray) -> tuple[float, float, float] | None:
    """Convert three coordinates to a tuple, or to None if they are all zero or not all finite."""
    x, y, z = map(float, location)
    return (x, y, z) if np.isfinite(location).all() and np.any(location) else None


def _choose_block_size(is_preloaded: bool, values_per_item: int) -> int:
    """Return how many samples or epochs to copy at once."""
    n_values = _VALUES_PER_MEMORY_BLOCK if is_preloaded else _VALUES_PER_FILE_BLOCK
    return max(1, n_values // values_per_item)


def _read_annotations(raw: "mne.io.BaseRaw") -> ChannelAnnotations:
    """Convert MNE's annotations, with onsets that count from the first sample."""
    source = raw.annotations
    index_by_name = {name: index for index, name in enumerate(raw.ch_names)}
    annotations = [
        Annotation(float(onset - raw.first_time), str(name), float(np.nan_to_num(duration)))
        for onset, duration, name in zip(source.onset, source.duration, source.description, strict=True)
    ]
    channels = [{index_by_name[name] for name in names} for names in source.ch_names]
    return ChannelAnnotations(annotations, channels, raw.n_times / raw.info["sfreq"])


def _read_triggers(raw: "mne.io.BaseRaw", has_events: bool) -> list[Annotation]:
    """Decode the trigger channels. ``has_events`` tells whether the annotations include any events."""
    types = raw.get_channel_types()
    names = [name for name, channel_type in zip(raw.ch_names, types, strict=True) if channel_type == "stim"]
    combined = [name for name in _COMBINED_TRIGGERS if name in names]
    if combined:
        names = combined[:1]
    elif has_events:
        # Several channels without a combined one are single lines, which MNE has turned into annotations.
        names = [name for name in names if len(names) == 1 and name not in raw.annotations.description]
    triggers = []
    for name in names:
        codes = raw.get_data([raw.ch_names.index(name)], verbose="error")[0]
        triggers += decode_triggers(codes, raw.info["sfreq"])
    return triggers


def _build_header(
    info: "mne.Info", load: Callable[[list[int]], Signals], units: list[str] | None, has_types: bool
) -> Header:
    """Build a header from what MNE's ``Info`` states about the channels and the recording."""
    labels = list(info.ch_names)
    reference = _describe_reference(info)
    details = [
        Channel(
            label,
            label,
            kind,
            bad="the file" if label in info["bads"] else None,
            reference=reference if kind == "eeg" else None,
            position=to_position(channel["loc"][:3]) if kind == "eeg" else None,
        )
        for label, kind, channel in zip(labels, _convert_types(info, has_types), info["chs"], strict=True)
    ]
    sfreq = info["sfreq"]
    device = info["device_info"] or {}
    history = History(
        device=" ".join(str(device[key]) for key in ("type", "model") if device.get(key)) or None,
        highpass=float(info["highpass"] or 0) or None,
        lowpass=float(info["lowpass"]) if 0 < (info["lowpass"] or 0) < sfreq / 2 else None,
        line_frequency=info["line_freq"],
        started=to_iso_timestamp(info["meas_date"]),
    )
    units = units or ["V"] * len(labels)
    return Header(labels, [sfreq] * len(labels), units, load, details=details, history=history)


def _convert_types(info: "mne.Info", has_types: bool) -> list[str]:
    """Translate MNE's channel types to szdl's, such as ``stim`` to ``trigger``.

    A type that MNE may only have guessed becomes ``eeg``. Such a channel is later classified by its label.
    """
    types = info.get_channel_types()
    if "eeg" not in types:  # MNE's default type is misc, so a file without any EEG was never given types.
        unreliable = {"misc"}
    elif has_types:
        unreliable = set()
    else:
        unreliable = {"misc", "bio"}
    return ["eeg" if name in unreliable else _KIND_BY_MNE_TYPE.get(name, "other") for name in types]


def _describe_reference(info: "mne.Info") -> str | None:
    """Return what MNE knows about the reference of the EEG channels."""
    for projector in info["projs"]:
        if projector["active"] and projector["desc"].startswith("Average EEG"):
            return "average"
    return "re-referenced" if info["custom_ref_applied"] else None
