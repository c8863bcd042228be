"""Check a recording's amplitude, reference and channels, using only valid signal and good channels."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from szdl.data.preprocessing.channels import get_good_rows, get_stretch_slices
from szdl.data.readers.base import PLAUSIBLE_MICROVOLTS, parse_voltage_unit
from szdl.data.recording import Recording
from szdl.errors import format_list
from szdl.notices import Notice

TYPICAL_MICROVOLTS = 20
# Amplitudes are measured on at most this many seconds, spread over the recording.
MAX_SAMPLED_SECONDS = 600
_COMMON_REFERENCES = {name.upper(): name for name in ("Fz", "FCz", "Cz", "CPz", "Pz")}
_VALUES_PER_BLOCK = 2**15
_UNITS = ("V", "mV", "uV", "nV")
# A channel is reported if more than this fraction of its seconds is flat, or of its samples is clipped.
_MAX_FLAT_FRACTION = 0.05
_MAX_CLIPPED_FRACTION = 0.005


def _locate_seconds(recording: Recording, max_seconds: int | None = None) -> tuple[np.ndarray, int]:
    """Return the first sample of each one-second window, and the number of samples in a window.

    The windows are shorter if no stretch lasts a second. If ``max_seconds`` is given, at most that many
    evenly spaced windows are returned.
    """
    stretches = get_stretch_slices(recording)
    longest = max((stretch.stop - stretch.start for stretch in stretches), default=1)
    width = max(1, min(round(recording.sfreq), longest))
    starts = np.array(
        [start for stretch in stretches for start in range(stretch.start, stretch.stop - width + 1, width)],
        int,
    )
    if max_seconds:
        starts = starts[:: max(1, math.ceil(len(starts) / max_seconds))]
    return starts, width


def _split_into_seconds(
    recording: Recording, max_seconds: int | None = None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each good channel's name, and its signal in one-second windows, shape ``(window, time)``."""
    recording = recording.normalize_layout()
    starts, width = _locate_seconds(recording, max_seconds)
    if not len(starts):
        return
    samples = starts[:, None] + np.arange(width)
    for row in get_good_rows(recording):
        yield recording.channels[row], recording.signal[row].take(samples)


def measure_std_per_second(recording: Recording, max_seconds: int) -> np.ndarray:
    """Measure the standard deviation of each good channel within one-second windows.

    Args:
        recording: A recording with a signal of shape ``(channel, time)`` and with ``stretches``.
        max_seconds: The largest number of windows. They are spread evenly over the recording.

    Returns:
        Shape ``(good channel, second)``, in microvolts.
    """
    starts, width = _locate_seconds(recording, max_seconds)
    rows = np.array(get_good_rows(recording), int)
    stds = np.empty((len(rows), len(starts)))
    if not stds.size:
        return stds
    windows = sliding_window_view(recording.signal, width, axis=1)
    rows_per_block = max(1, _VALUES_PER_BLOCK // (len(starts) * width))
    for first in range(0, len(rows), rows_per_block):
        block = slice(first, first + rows_per_block)
        with np.errstate(all="ignore"):
            stds[block] = windows[np.ix_(rows[block], starts)].std(-1, dtype=float)
    return stds


def measure_amplitude(recording: Recording) -> float:
    """Measure a recording's amplitude in a way that is robust to offsets, drift and artefacts.

    Args:
        recording: The EEG recording, with its signal in microvolts.

    Returns:
        The median standard deviation within one second, in microvolts, or 0 if the signal never varies.
    """
    stds = measure_std_per_second(recording.normalize_layout(), MAX_SAMPLED_SECONDS)
    varying = stds[np.isfinite(stds) & (stds > 0)]
    return float(np.median(varying)) if len(varying) else 0.0


def is_plausible(microvolts: float) -> bool:
    """Return whether an amplitude is plausible for EEG. Zero passes, because it is reported as flat."""
    lowest, highest = PLAUSIBLE_MICROVOLTS
    return microvolts == 0 or lowest <= microvolts <= highest


def check_amplitude(recording: Recording) -> Notice | None:
    """Check that the amplitude is plausible for EEG.

    Args:
        recording: The EEG recording, with its signal in microvolts.

    Returns:
        None if it is plausible. Otherwise, a notice with the code ``implausible_amplitude``, which suggests
        the unit that would bring the file's numbers closest to a typical amplitude.
    """
    amplitude = measure_amplitude(recording)
    if is_plausible(amplitude):
        return None
    applied_factor = parse_voltage_unit(recording.details[0].unit if recording.details else "uV") or 1
    amplitudes = {unit: amplitude / applied_factor * (parse_voltage_unit(unit) or 1) for unit in _UNITS}
    likely_unit = min(amplitudes, key=lambda unit: abs(math.log(amplitudes[unit] / TYPICAL_MICROVOLTS)))
    if is_plausible(amplitudes[likely_unit]):
        advice = (
            f"If the file's numbers are in {likely_unit}, which would make it {amplitudes[likely_unit]:.3g} "
            f"µV, set data.unit={likely_unit} (--unit {likely_unit})."
        )
    else:
        advice = "No unit that data.unit (--unit) accepts would make it plausible."
    text = f"The amplitude, {amplitude:.3g} µV, is implausible for EEG. {advice}"
    return Notice("implausible_amplitude", "warning", text)


def infer_reference(recording: Recording) -> str | None:
    """Find the reference of a recording.

    Args:
        recording: The EEG recording, with its signal in microvolts.

    Returns:
        The reference inferred from the signal (``average``, or a flat midline electrode), or else the one
        that the file states for most EEG channels. None if there is neither.
    """
    recording = recording.normalize_layout()
    detected = _detect_reference(recording)
    if detected:
        return detected
    stated = Counter(channel.reference for channel in recording.details if channel.kind == "eeg")
    return stated.most_common(1)[0][0] if stated else None


def _detect_reference(recording: Recording) -> str | None:
    """Detect an average reference, whose channels sum to zero, or a reference electrode, which is flat."""
    by_channel = dict(_split_into_seconds(recording, 10))
    signal = np.array(list(by_channel.values()), float)  # (channel, second, time)
    if len(signal) < 3 or not np.isfinite(signal).all():
        return None
    stds = signal.std(-1).mean(1)
    if signal.mean(0).std(-1).mean() < 0.01 * stds.mean():
        return "average"
    flat = [name for name, std in zip(by_channel, stds, strict=True) if std == 0]
    return _COMMON_REFERENCES.get(flat[0].upper()) if len(flat) == 1 else None


def check_channels(recording: Recording) -> list[Notice]:
    """Look for channels that are not finite, flat or clipped.

    Args:
        recording: The EEG recording, with its signal in microvolts.

    Returns:
        At most one notice each with the code ``non_finite_channels``, ``flat_channels`` and
        ``clipped_channels``.
    """
    non_finite, clipped = [], []
    flat_fractions = {}
    for name, seconds in _split_into_seconds(recording):
        if not np.isfinite(seconds).all():
            non_finite.append(name)
            continue
        is_flat = np.ptp(seconds, axis=1) == 0
        if is_flat.mean() > _MAX_FLAT_FRACTION:
            flat_fractions[name] = is_flat.mean()
        varying = seconds[~is_flat]
        if varying.size and _find_clipped_samples(varying).mean() > _MAX_CLIPPED_FRACTION:
            clipped.append(name)
    flattest_first = sorted(flat_fractions, key=lambda name: -flat_fractions[name])
    flat = [f"{name} ({flat_fractions[name]:.0%} of the time)" for name in flattest_first]
    findings = [
        ("non_finite_channels", "There are NaN or infinite values in", non_finite),
        ("flat_channels", "These channels are flat:", flat),
        ("clipped_channels", "These channels are clipped:", clipped),
    ]
    return [
        Notice(code, "info", f"{opening} {format_list(names, 5)}.")
        for code, opening, names in findings
        if names
    ]


def find_flat_channels(recording: Recording) -> list[str]:
    """List the channels of a recording ``(channel, time)`` that are constant within every stretch."""
    is_flat = np.ones(len(recording.signal), bool)
    for stretch in get_stretch_slices(recording):
        for step in (64, 1):  # A look at few samples rules out nearly every channel.
            is_flat[is_flat] = np.ptp(recording.signal[:, stretch][:, ::step][is_flat], axis=1) == 0
        if not is_flat.any():
            break
    return [recording.channels[row] for row in np.flatnonzero(is_flat)]


def _find_clipped_samples(seconds: np.ndarray) -> np.ndarray:
    """Mark the samples that repeat the previous one at the channel's maximum or minimum."""
    is_extreme = (seconds == seconds.max()) | (seconds == seconds.min())
    return is_extreme[:, 1:] & (seconds[:, 1:] == seconds[:, :-1])


def add_quality_notices(recording: Recording, *, unit_stated: bool) -> Recording:
    """Append the results of ``check_amplitude`` and ``check_channels`` to a recording's notes.

    Args:
        recording: The recording, which is changed.
        unit_stated: Ignored. A unit that the user states is checked like one that the file states.

    Returns:
        The same recording.
    """
    amplitude_notice = check_amplitude(recording)
    if amplitude_notice:
        recording.notes.append(amplitude_notice)
    recording.notes += check_channels(recording)
    return recording
