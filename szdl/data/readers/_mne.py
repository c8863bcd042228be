"""The step from any of MNE's objects to a ``Header``."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from szdl.data.readers._stretches import ChannelMarks, trials_of
from szdl.data.readers._triggers import merged, trigger_marks
from szdl.data.readers.base import Header, Signals, in_iso, in_years, require_within_limits
from szdl.data.readers.markers import is_fault
from szdl.data.recording import Channel, History, Mark
from szdl.errors import SzdlError

if TYPE_CHECKING:
    import mne

_KINDS = {"eeg": "eeg", "eog": "eog", "ecg": "ecg", "emg": "emg", "stim": "trigger"}
_SUMMED_TRIGGERS = ("STI101", "STI 014")
# A file is read in large blocks, since each costs a seek. What is in memory already is copied in small ones.
_BLOCK_VALUES = {False: 2**24, True: 2**16}


def require_installed(path: Path, *packages: str) -> None:
    if missing := [package for package in packages if find_spec(package) is None]:
        raise SzdlError(
            f"{path.name} needs a reader of the extra 'formats', which is not installed. "
            f"Run: pip install {' '.join(missing)}"
        )


def signals_of(raw: "mne.io.BaseRaw", picks: list[int], to_volts: list[float]) -> Signals:
    """Read in blocks, since MNE's float64 would double a long recording, and undo MNE's change of unit."""
    values = np.empty((len(picks), raw.n_times), np.float32)
    step = max(1, _BLOCK_VALUES[bool(raw.preload)] // len(raw.ch_names))
    for start in range(0, raw.n_times, step):
        block = raw.get_data(picks, start, min(start + step, raw.n_times), verbose="error")
        values[:, start : start + step] = block / np.array(to_volts)[:, None]
    marks = _annotations(raw).concerning(picks)
    return Signals(values, raw.info["sfreq"], [], in_years(raw.info["meas_date"]), marks)


def _annotations(raw: "mne.io.BaseRaw") -> ChannelMarks:
    found, index = raw.annotations, {name: n for n, name in enumerate(raw.ch_names)}
    marks = [
        Mark(float(onset - raw.first_time), str(name), float(np.nan_to_num(duration)))
        for onset, duration, name in zip(found.onset, found.duration, found.description, strict=True)
    ]
    channels = [{index[name] for name in names} for names in found.ch_names]
    return ChannelMarks(marks, channels, raw.n_times / raw.info["sfreq"])


def trigger_events(raw: "mne.io.BaseRaw") -> list[tuple[float, str]]:
    """Events that an amplifier wrote to a trigger channel, named by their codes."""
    return [(mark.onset, mark.name) for mark in _triggers(raw, annotated=False)]


def _triggers(raw: "mne.io.BaseRaw", annotated: bool) -> list[Mark]:
    """Several channels without one that sums them are single lines, of which MNE makes annotations."""
    lines = [name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind == "stim"]
    summed = [name for name in _SUMMED_TRIGGERS if name in lines][:1]
    if annotated and not summed:
        lines = [name for name in lines if len(lines) == 1 and name not in raw.annotations.description]
    return [
        mark
        for name in summed or lines
        for mark in trigger_marks(
            raw.get_data([raw.ch_names.index(name)], verbose="error")[0], raw.info["sfreq"]
        )
    ]


def header_of(
    path: Path,
    raw: "mne.io.BaseRaw",
    units: list[str] | None = None,
    to_volts: Sequence[float] | None = None,
    *,
    typed: bool = False,
) -> Header:
    """``typed`` if the file states its channels' kinds. Elsewhere MNE guesses, even ``CZ`` wrongly."""
    require_within_limits(path, len(raw.ch_names), raw.n_times, raw.info["sfreq"])

    def load(picks: list[int]) -> Signals:
        signals = signals_of(raw, picks, [to_volts[pick] if to_volts else 1 for pick in picks])
        annotated = any(not is_fault(mark) for mark in signals.marks)
        marks = merged(signals.marks, _triggers(raw, annotated), signals.sfreq)
        return Signals(signals.values, signals.sfreq, [], signals.date, marks)

    header = _described(raw.info, load, units, typed)
    header.details = _annotations(raw).applied_to(header.details)
    return header


def header_of_epochs(path: Path, epochs: "mne.BaseEpochs") -> Header:
    sfreq, length = epochs.info["sfreq"], len(epochs.times)
    require_within_limits(path, len(epochs.ch_names), length * len(epochs.events), sfreq)
    names = {code: name for name, code in epochs.event_id.items()}

    def load(picks: list[int]) -> Signals:
        epochs.drop_bad(verbose="error")
        values = np.empty((len(picks), len(epochs), length), np.float32)
        step = max(1, _BLOCK_VALUES[bool(epochs.preload)] // (length * len(epochs.ch_names)))
        for start in range(0, len(epochs), step):
            block = epochs.get_data(picks, item=slice(start, start + step), verbose="error")
            values[:, start : start + len(block)] = block.transpose(1, 0, 2)
        codes = epochs.events[:, 2].tolist()
        trials, marks = trials_of(
            [length] * len(codes),
            sfreq,
            [names.get(code, str(code)) for code in codes],
            [0.0 - float(epochs.tmin)] * len(codes),
            [str(code) for code in codes],
        )
        flat = values.reshape(len(picks), -1)
        return Signals(flat, sfreq, [], in_years(epochs.info["meas_date"]), marks, trials)

    header = _described(epochs.info, load, None, typed=True)
    header.epoched = True
    return header


def header_of_averages(path: Path, averages: "list[mne.Evoked]") -> Header:
    """Each average is one trial."""
    info, lengths = averages[0].info, [len(average.times) for average in averages]
    require_within_limits(path, len(info.ch_names), sum(lengths), info["sfreq"])

    def load(picks: list[int]) -> Signals:
        values = np.hstack([average.data[picks] for average in averages]).astype(np.float32)
        conditions, events = (
            [one.comment or "" for one in averages],
            [0.0 - float(one.tmin) for one in averages],
        )
        trials, marks = trials_of(lengths, info["sfreq"], conditions, events)
        return Signals(values, info["sfreq"], [], in_years(info["meas_date"]), marks, trials)

    header = _described(info, load, None, typed=True)
    header.epoched = True
    header.notes.append("it holds averages, and each is taken as one trial")
    return header


def _described(
    info: Any, load: Callable[[list[int]], Signals], units: list[str] | None, typed: bool
) -> Header:
    labels, sfreq, types = list(info.ch_names), info["sfreq"], info.get_channel_types()
    # MNE's default type is misc, so a file without any EEG has not been given types.
    vague = {"misc"} if "eeg" not in types else set() if typed else {"misc", "bio"}
    kinds = ["eeg" if kind in vague else _KINDS.get(kind, "other") for kind in types]
    averaged = any(one["active"] and one["desc"].startswith("Average EEG") for one in info["projs"])
    reference = "average" if averaged else "re-referenced" if info["custom_ref_applied"] else None
    details = [
        Channel(
            label,
            label,
            kind,
            bad="the file" if label in info["bads"] else None,
            reference=reference if kind == "eeg" else None,
            position=position_of(channel["loc"][:3]) if kind == "eeg" else None,
        )
        for label, kind, channel in zip(labels, kinds, info["chs"], strict=True)
    ]
    device = info["device_info"] or {}
    history = History(
        device=" ".join(str(device[key]) for key in ("type", "model") if device.get(key)) or None,
        highpass=float(info["highpass"] or 0) or None,
        lowpass=float(info["lowpass"]) if 0 < (info["lowpass"] or 0) < sfreq / 2 else None,
        line_frequency=info["line_freq"],
        started=in_iso(info["meas_date"]),
    )
    units = units or ["V"] * len(labels)
    return Header(labels, [sfreq] * len(labels), units, load, details=details, history=history)


def position_of(location: np.ndarray) -> tuple[float, float, float] | None:
    x, y, z = map(float, location)
    return (x, y, z) if np.isfinite(location).all() and np.any(location) else None
