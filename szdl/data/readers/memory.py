"""Conversion of MNE objects and arrays to recordings, by the same code that reads files."""

import math
import sys
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.readers.arrays import build_array_header
from szdl.data.readers.base import MAX_CHANNELS, PLAUSIBLE_MICROVOLTS, Header, parse_voltage_unit
from szdl.data.readers.errors import ErrorWithAdvice
from szdl.data.readers.mne_objects import build_epochs_header, build_evoked_header, build_raw_header
from szdl.data.readers.reading import complete_channel_details, read_recording, report_assumed_names
from szdl.data.recording import Recording
from szdl.errors import SzdlError, first_line, format_list
from szdl.notices import Notice, as_notice

_ACCEPTED_SHAPES = "(channel, time), or (segment, channel, time) for trials"
_N_INSPECTED_SECONDS = 200
_MAX_CHANNELS_PER_SAMPLE = 4


def convert_to_recording(
    data: Any,
    *,
    name: str,
    sfreq: float | None = None,
    channels: Iterable[str] | None = None,
    unit: str | None = None,
    picks: Sequence[str] | None = None,
) -> Recording:
    """Convert an MNE object or an array to a recording. This is ``open_memory`` followed by ``read_memory``.

    Args:
        data: A ``Raw``, ``Epochs``, ``Evoked`` or array, as for ``open_memory``.
        name: What messages call the recording.
        sfreq: The sampling rate of an array, in hertz.
        channels: The names of an array's channels.
        unit: The unit of the numbers, if it is not to be inferred.
        picks: The channels to read, in that order. By default, all EEG channels.

    Returns:
        The recording, in microvolts. It shares no memory with ``data``.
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
    """Describe an MNE object or an array without copying its signal, as ``open_recording`` does for a file.

    Args:
        data: A ``Raw``, ``Epochs`` or ``Evoked``, or an array of shape ``(channel, time)``, or
            ``(segment, channel, time)`` for trials.
        name: What messages call the recording.
        sfreq: The sampling rate of an array, in hertz. For an MNE object it is only checked.
        channels: The names of an array's channels. For an MNE object they are only checked.
        unit: The unit of the numbers. By default, MNE objects are in volts, and an array's amplitude decides
            between volts and microvolts.

    Returns:
        The header, with ``details`` for every channel.
    """
    is_valid_rate = isinstance(sfreq, Real) and not isinstance(sfreq, bool) and 0 < sfreq < math.inf
    if sfreq is not None and not is_valid_rate:
        raise SzdlError(f"sfreq={sfreq!r} must be a positive number of hertz.")
    if unit is not None and parse_voltage_unit(str(unit)) is None:
        raise SzdlError(f"unit={unit!r} is unknown. Choose one of 'V', 'mV', 'uV', 'nV'.")
    names = _to_name_list(channels)
    header = _open_mne_object(data, name)
    if header:
        _require_agreement(header, name, sfreq, names)
    else:
        header = _open_array(data, name, sfreq, names, unit)
    if unit is not None:
        header.units = [str(unit)] * len(header.labels)
    complete_channel_details(header)
    return header


def read_memory(header: Header, name: str, picks: Sequence[str] | None = None) -> Recording:
    """Read channels of an MNE object or an array. Errors suggest Python arguments, not config settings.

    Args:
        header: The result of ``open_memory``.
        name: What messages call the recording.
        picks: The channels to read, in that order. By default, all EEG channels.

    Returns:
        The recording, whose signal is a copy in microvolts of shape ``(channel, time)``.
    """
    try:
        recording = read_recording(name, _to_name_list(picks), name=name, header=header)
    except ErrorWithAdvice as error:
        raise SzdlError(error.python_message) from error.__cause__
    if not any(np.isfinite(series).any() for series in recording.signal):
        raise SzdlError(f"{name} holds only NaN or infinite values. Correct it, or leave it out.")
    for index, note in enumerate(recording.notes):
        if as_notice(note).code == "channel_names_assumed":
            recording.notes[index] = report_assumed_names(recording.channels, setting="channels=")
    return recording


def drop_trailing_axis(data: Any) -> Any:
    """Remove the last axis of an array such as ``(segment, channel, time, 1)``, which is usual with Keras.

    Args:
        data: Anything. A signal never has a single sample, so a last axis of length 1 cannot be the time.

    Returns:
        A view of such an array, and anything else unchanged.
    """
    shape: tuple[int, ...] = getattr(data, "shape", ())
    return data[..., 0] if len(shape) > 2 and shape[-1] == 1 else data


def _to_name_list(channels: Iterable[str] | None) -> list[str] | None:
    """Convert one name, or any iterable of names, to a list."""
    if channels is None:
        return None
    if not isinstance(channels, Iterable):
        raise SzdlError(f"channels={channels!r} must be a list of names, such as ['Fz', 'Cz'].")
    return [channels] if isinstance(channels, str) else [str(name) for name in channels]


def _open_mne_object(data: Any, name: str) -> Header | None:
    """Describe a ``Raw``, ``Epochs`` or ``Evoked``. Return None for anything else."""
    mne = sys.modules.get("mne")  # If MNE has not been imported, the data cannot be one of its objects.
    if mne is None or not hasattr(data, "info"):
        return None
    if isinstance(data, mne.io.BaseRaw):
        header = build_raw_header(Path(name), data, has_types=True)
        header.history.format = "MNE Raw"
    elif isinstance(data, mne.BaseEpochs):
        # Loading epochs drops the bad ones from the caller's object. Copying it is cheap until it is loaded.
        epochs = data if data.preload else data.copy().drop_bad(verbose="error")
        if not len(epochs):
            raise SzdlError(f"{name} has no epochs left; its drop_log says why. Leave it out.")
        header = build_epochs_header(Path(name), epochs)
        header.history.format = "MNE Epochs"
    elif isinstance(data, mne.Evoked):
        header = build_evoked_header(Path(name), [data])
        header.history.format = "MNE Evoked"
    else:
        return None
    return header


def _require_agreement(header: Header, name: str, sfreq: float | None, names: list[str] | None) -> None:
    """Raise an error if the user's ``sfreq`` or channel names contradict those of an MNE object.

    Values that agree are accepted, because the caller may pass arrays, which need them, in the same list.
    """
    if sfreq is not None and abs(sfreq / header.rates[0] - 1) > 1e-3:
        raise SzdlError(
            f"{name} is sampled at {header.rates[0]:g} Hz, which conflicts with sfreq={sfreq:g}. "
            "Leave sfreq= out, or resample it."
        )
    missing = [channel for channel in names or [] if channel not in header.labels]
    if missing:
        raise SzdlError(
            f"{name} has no channel {format_list(missing)} (it has {format_list(header.labels)}). "
            "Leave channels= out, because an MNE object has its own channel names."
        )


def _open_array(
    data: Any, name: str, sfreq: float | None, names: list[str] | None, unit: str | None
) -> Header:
    """Build the header for an array, and infer its unit from its amplitude if ``unit`` is None."""
    values = drop_trailing_axis(_to_real_array(data, name))
    _require_valid_shape(values.shape, name, names)
    if names is None:
        _require_time_last(values, name)
    if sfreq is None:
        raise SzdlError(f"{name} is an array, which has no sampling rate. Give it in hertz with sfreq=.")
    header = build_array_header(Path(name), np.moveaxis(values, -2, 0), names, float(sfreq))
    header.history.format = "array"
    if unit is None and _is_in_volts(values, name, sfreq):
        header.units = ["V"] * len(header.labels)
        text = (
            "The values are so small that they are assumed to be in volts. Use unit= to state another unit."
        )
        header.notes.append(Notice("unit_assumed", "assumption", text))
    return header


def _to_real_array(data: Any, name: str) -> np.ndarray:
    """Convert data to an array of real numbers, in which masked values are NaN."""
    if np.ma.isMaskedArray(data) and data.dtype.kind in "fiu":
        return np.ma.filled(data.astype(np.float32), np.nan)
    try:
        values = np.asarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        # NumPy has no exception class for ragged input.
        cause = "its rows differ in length" if "inhomogeneous" in str(error) else first_line(error)
        raise SzdlError(f"{name} is not an array ({cause}). Pass numbers as {_ACCEPTED_SHAPES}.") from error
    if values.dtype.kind not in "fiu":
        problem = f"holds {values.dtype} values" if values.ndim else f"is a {type(data).__name__}"
        raise SzdlError(f"{name} {problem}. Pass MNE's Raw or Epochs, or real numbers as {_ACCEPTED_SHAPES}.")
    return values


def _require_valid_shape(shape: tuple[int, ...], name: str, names: list[str] | None) -> None:
    """Raise an error unless the last two axes can be the channels and the time."""
    if len(shape) not in (2, 3) or 0 in shape:
        raise SzdlError(f"{name} has the shape {shape}. Pass {_ACCEPTED_SHAPES}.")
    n_channels, n_samples = shape[-2:]
    swap_advice = "Time must be the last axis: pass array.swapaxes(-1, -2)."
    if names is None:
        if n_channels > MAX_CHANNELS or (n_channels > n_samples and len(shape) == 2):
            raise SzdlError(
                f"{name} has the shape {shape}, which means {n_channels} channels of {n_samples} samples. "
                f"{swap_advice}"
            )
        return
    if len(names) != n_channels:
        advice = f"Pass {_ACCEPTED_SHAPES}, with a name for each channel."
        if len(names) == n_samples:
            advice = swap_advice
        raise SzdlError(
            f"{name} has the shape {shape}, which means {n_channels} channels, but channels= names "
            f"{len(names)}. {advice}"
        )
    duplicates = sorted({channel for channel in names if names.count(channel) > 1})
    if duplicates:
        raise SzdlError(
            f"channels= names {format_list(duplicates)} more than once. Give each row of {name} its own name."
        )


def _require_time_last(values: np.ndarray, name: str) -> None:
    """Refuse trials that seem to be ``(segment, time, channel)``.

    Short trials can have more channels than samples. But EEG varies less over time than over channels.
    """
    n_channels, n_samples = values.shape[-2:]
    if n_channels <= n_samples:
        return
    if n_channels <= _MAX_CHANNELS_PER_SAMPLE * n_samples:
        trials = np.nan_to_num(values[:10].astype(float), posinf=0, neginf=0)
        if np.abs(np.diff(trials, axis=-1)).sum() <= np.abs(np.diff(trials, axis=-2)).sum():
            return
    raise SzdlError(
        f"{name} has the shape {values.shape}, which means {n_channels} channels of {n_samples} samples. "
        "Time must be the last axis: pass array.swapaxes(-1, -2). If the shape is right, name the channels "
        "with channels=."
    )


def _is_in_volts(values: np.ndarray, name: str, sfreq: float) -> bool:
    """Tell whether the amplitude is too small for microvolts. Raise an error if volts are implausible too."""
    amplitude = _measure_amplitude(values, sfreq)
    lowest, highest = PLAUSIBLE_MICROVOLTS
    if amplitude is None or amplitude >= lowest:
        return False
    if not lowest <= amplitude * 1e6 <= highest:
        raise SzdlError(
            f"The values of {name} vary by about {amplitude:.2g}, which is implausible for EEG both in volts "
            "and in microvolts. State their unit: unit='V', 'mV' or 'uV'."
        )
    return True


def _measure_amplitude(values: np.ndarray, sfreq: float) -> float | None:
    """Return the median standard deviation of up to 200 one-second windows, or None if all are flat."""
    trials = values if values.ndim == 3 else values[None]
    width = min(trials.shape[2], max(2, round(sfreq)))
    windows_per_trial = trials.shape[2] // width
    windows = np.unique(np.linspace(0, len(trials) * windows_per_trial - 1, _N_INSPECTED_SECONDS).astype(int))
    window_deviations = []
    with np.errstate(all="ignore"):
        for window in windows:
            trial, position = divmod(window, windows_per_trial)
            start = position * width
            window_deviations.append(trials[trial, :, start : start + width].std(1, dtype=float))
    deviations = np.array(window_deviations)
    usable = deviations[np.isfinite(deviations) & (deviations > 0)]
    return float(np.median(usable)) if len(usable) else None
