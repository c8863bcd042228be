"""MNE's objects and arrays as recordings, by the same code as files."""

import math
import sys
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.readers import read_recording
from szdl.data.readers._array import header_of_array
from szdl.data.readers._mne import header_of, header_of_averages, header_of_epochs
from szdl.data.readers._opening import describe
from szdl.data.readers.base import MAX_CHANNELS, PLAUSIBLE_MICROVOLTS, Header, microvolts_per
from szdl.data.recording import Recording
from szdl.errors import SzdlError, first_line, format_list

_SHAPES = "(channel, time), or (segment, channel, time) for trials"
_IN_PYTHON = {
    "Choose channels with data.channels=[...]": "Choose among those, or correct the names",
    "Name some with data.channels=[...]": "Correct the channels' names or types",
    "rename one in the file": "rename one",
    "Export it again with a referential montage": "Pass a referential montage",
    "Export it again": "Load it again",
    "data.columns (--columns)": "channels=",
}


def from_memory(
    data: Any,
    *,
    name: str,
    sfreq: float | None = None,
    channels: Iterable[str] | None = None,
    unit: str | None = None,
    picks: Sequence[str] | None = None,
) -> Recording:
    """A ``Raw``, ``Epochs``, ``Evoked`` or array as a recording, which shares no memory with it.

    Args:
        data: an array is ``(channel, time)``, or ``(segment, channel, time)`` for trials.
        name: what messages call it.
        sfreq, channels: an array's rate in hertz, and the names of its rows. MNE's objects state their own.
        unit: that of the numbers. Without it, MNE's are volts, and an array's size tells volts from µV.
        picks: the channels to read, in that order; None for all EEG channels.
    """
    header = open_memory(data, name=name, sfreq=sfreq, channels=channels, unit=unit)
    return read_memory(header, name, picks)


def open_memory(
    data: Any,
    *,
    name: str,
    sfreq: float | None = None,
    channels: Iterable[str] | None = None,
    unit: str | None = None,
) -> Header:
    """What ``open_recording`` is for a file: the channels and the rate, before any signal is copied."""
    if sfreq is not None and (
        isinstance(sfreq, bool) or not (isinstance(sfreq, Real) and 0 < sfreq < math.inf)
    ):
        raise SzdlError(f"sfreq={sfreq!r} must be a positive number of hertz.")
    if unit is not None and microvolts_per(str(unit)) is None:
        raise SzdlError(f"unit={unit!r} is unknown. Choose one of 'V', 'mV', 'uV', 'nV'.")
    names = _names(channels)
    if header := _header_of_object(data, name):
        _require_agreement(header, name, sfreq, names)
    else:
        header = _header_of_numbers(data, name, sfreq, names, unit)
    if unit is not None:
        header.units = [str(unit)] * len(header.labels)
    describe(header)
    return header


def read_memory(header: Header, name: str, picks: Sequence[str] | None = None) -> Recording:
    """Those channels of what ``open_memory`` gave, or all its EEG channels."""
    try:
        recording = read_recording(name, _names(picks), name=name, header=header)
    except SzdlError as error:
        raise SzdlError(_in_python(str(error))) from error.__cause__
    if not any(np.isfinite(series).any() for series in recording.signal):
        raise SzdlError(f"{name} holds only NaN or infinite values. Mend it, or leave it out.")
    recording.notes = [_in_python(note) for note in recording.notes]
    return recording


def _in_python(text: str) -> str:
    for setting, argument in _IN_PYTHON.items():
        text = text.replace(setting, argument)
    return text


def _names(channels: Iterable[str] | None) -> list[str] | None:
    if channels is None:
        return None
    if not isinstance(channels, Iterable):
        raise SzdlError(f"channels={channels!r} must be a list of names, such as ['Fz', 'Cz'].")
    return [channels] if isinstance(channels, str) else [str(name) for name in channels]


def _header_of_object(data: Any, name: str) -> Header | None:
    """None unless it is one of MNE's, which it cannot be before MNE is imported."""
    mne = sys.modules.get("mne")
    if mne is None or not hasattr(data, "info"):
        return None
    if isinstance(data, mne.io.BaseRaw):
        header, kind = header_of(Path(name), data, typed=True), "Raw"
    elif isinstance(data, mne.BaseEpochs):
        # Reading lazy epochs drops the bad ones from them. Their copy holds no signal.
        epochs = data if data.preload else data.copy().drop_bad(verbose="error")
        if not len(epochs):
            raise SzdlError(f"{name} has no epochs left; its drop_log says why. Leave it out.")
        header, kind = header_of_epochs(Path(name), epochs), "Epochs"
    elif isinstance(data, mne.Evoked):
        header, kind = header_of_averages(Path(name), [data]), "Evoked"
    else:
        return None
    header.history.format = f"MNE {kind}"
    return header


def _require_agreement(header: Header, name: str, sfreq: float | None, names: list[str] | None) -> None:
    """Both may be given for the arrays in a mixed list, so they are checked rather than refused."""
    if sfreq is not None and abs(sfreq / header.rates[0] - 1) > 1e-3:
        raise SzdlError(
            f"{name} is sampled at {header.rates[0]:g} Hz, which conflicts with sfreq={sfreq:g}. "
            "Leave sfreq= out, or resample it."
        )
    if unknown := [channel for channel in names or [] if channel not in header.labels]:
        raise SzdlError(
            f"{name} has no channel {format_list(unknown)} (it has {format_list(header.labels)}). "
            "Leave channels= out, since it names its own."
        )


def _header_of_numbers(
    data: Any, name: str, sfreq: float | None, names: list[str] | None, unit: str | None
) -> Header:
    values = _numbers(data, name)
    _require_shape(values.shape, name, names)
    if sfreq is None:
        raise SzdlError(f"{name} is an array, which has no sampling rate. Give it in hertz with sfreq=.")
    header = header_of_array(Path(name), np.moveaxis(values, -2, 0), names, float(sfreq))
    header.history.format = "array"
    if unit is None and _is_in_volts(values, name, sfreq):
        header.units = ["V"] * len(header.labels)
        header.notes.append("its numbers are so small that they are taken to be volts; unit= states another")
    return header


def _numbers(data: Any, name: str) -> np.ndarray:
    if np.ma.isMaskedArray(data) and data.dtype.kind in "fiu":
        return np.ma.filled(data.astype(np.float32), np.nan)
    try:
        values = np.asarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        cause = "its rows differ in length" if "inhomogeneous" in str(error) else first_line(error)
        raise SzdlError(f"{name} is no array ({cause}). Pass numbers as {_SHAPES}.") from error
    if values.dtype.kind not in "fiu":
        what = f"holds {values.dtype} values" if values.ndim else f"is a {type(data).__name__}"
        raise SzdlError(f"{name} {what}. Pass MNE's Raw or Epochs, or real numbers as {_SHAPES}.")
    return values


def _require_shape(shape: tuple[int, ...], name: str, names: list[str] | None) -> None:
    if len(shape) not in (2, 3) or 0 in shape:
        raise SzdlError(f"{name} has the shape {shape}. Pass {_SHAPES}.")
    count, length = shape[-2:]
    turn = "Time must be the last axis: pass array.swapaxes(-1, -2)."
    if names is None:
        if count > MAX_CHANNELS or (count > length and len(shape) == 2):
            raise SzdlError(f"{name} has the shape {shape}, so {count} channels of {length} samples. {turn}")
    elif len(names) != count:
        way_out = turn if len(names) == length else f"Pass {_SHAPES}, with a name for each channel."
        raise SzdlError(
            f"{name} has the shape {shape}, so {count} channels, but channels= names {len(names)}. {way_out}"
        )
    elif twice := sorted({channel for channel in names if names.count(channel) > 1}):
        raise SzdlError(
            f"channels= names {format_list(twice)} more than once. Give each row of {name} its own name."
        )


def _is_in_volts(values: np.ndarray, name: str, sfreq: float) -> bool:
    """By the median deviation within a second. Between volts and microvolts, the caller has to say."""
    trials = values if values.ndim == 3 else values[None]
    width = min(trials.shape[2], max(2, round(sfreq)))
    each = trials.shape[2] // width
    seconds = np.unique(np.linspace(0, len(trials) * each - 1, 200).astype(int))
    with np.errstate(all="ignore"):
        deviations = np.array(
            [trials[n // each, :, n % each * width :][:, :width].std(1, dtype=float) for n in seconds]
        )
    live = deviations[np.isfinite(deviations) & (deviations > 0)]
    low, high = PLAUSIBLE_MICROVOLTS
    if not len(live) or (size := float(np.median(live))) >= low:
        return False
    if not low <= size * 1e6 <= high:
        raise SzdlError(
            f"The numbers of {name} vary by about {size:.2g}, which is EEG neither in volts nor in "
            "microvolts. State their unit: unit='V', 'mV' or 'uV'."
        )
    return True
