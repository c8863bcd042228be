"""Re-reference, notch-filter, resample, band-pass and scale a recording.

Each stretch of unbroken signal is filtered separately, in float64, so no filter reaches across a break.
"""

import math
from fractions import Fraction
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from szdl.data.preprocessing.segmentation import SegmentPlan
from szdl.data.readers.channels import canonical_channel
from szdl.data.recording import Recording
from szdl.errors import SzdlError

if TYPE_CHECKING:
    from szdl.data.preprocessing import Preprocessing

# Channels are filtered in blocks of this many values, so that a day-long recording needs little extra memory.
_VALUES_PER_BLOCK = 2**20
_MIN_RESAMPLING_PAD = 100


def require_below_nyquist(sfreq: float, **settings: float | None) -> None:
    """Raise an error if a frequency is not below the Nyquist frequency.

    Args:
        sfreq: The sampling rate, in Hz.
        **settings: Frequencies in Hz, named by their keys under ``data``. None is skipped.
    """
    for name, value in settings.items():
        if (value or 0) >= sfreq / 2:
            raise SzdlError(
                f"data.{name}={value:g} Hz is not below the Nyquist frequency, which is {sfreq / 2:g} Hz at "
                f"a sampling rate of {sfreq:g} Hz. Lower it, or set it to null."
            )


def filter_and_cut(recording: Recording, settings: "Preprocessing", plan: SegmentPlan) -> np.ndarray:
    """Filter a recording and cut it into segments.

    Args:
        recording: The chosen channels, followed by any that only the reference needs.
        settings: Gives the channels, the reference and the filters.
        plan: Gives the positions, the length and the sampling rate of the segments.

    Returns:
        Float32 of shape ``(segment, chosen channel, time)``, in microvolts.
    """
    n_channels = len(settings.channels or recording.channels)
    segments = np.empty((len(plan.starts), n_channels, plan.length), np.float32)
    for index in np.unique(plan.stretches):
        stretch = (recording.stretches or [])[index]
        in_stretch = np.flatnonzero(plan.stretches == index)
        signal = recording.signal[:, stretch.start : stretch.stop]
        reference = _compute_reference(signal, recording.channels, settings.reference)
        channels_per_block = max(1, _VALUES_PER_BLOCK // signal.shape[1])
        for first in range(0, n_channels, channels_per_block):
            block = slice(first, min(first + channels_per_block, n_channels))
            series = _filter(signal[block].astype(float) - reference, recording.sfreq, plan.sfreq, settings)
            windows = sliding_window_view(series.astype(np.float32), plan.length, axis=1)
            segments[in_stretch, block] = windows[:, plan.starts[in_stretch]].swapaxes(0, 1)
    return segments


def _compute_reference(
    signal: np.ndarray, channels: list[str], reference: str | list[str] | None
) -> np.ndarray | float:
    """Return the series to subtract from every channel, or 0 to keep the recording's reference."""
    if not reference:
        return 0.0
    if reference == "average":
        return signal.mean(0, dtype=float)
    electrodes = [canonical_channel(name) for name in channels]
    return signal[[electrodes.index(canonical_channel(name)) for name in reference]].mean(0, dtype=float)


def _filter(series: np.ndarray, old_sfreq: float, new_sfreq: float, settings: "Preprocessing") -> np.ndarray:
    """Apply the notch, resample, and apply the band-pass."""
    if settings.notch:
        lower_edge = settings.notch - 1
        upper_edge = min(settings.notch + 1, old_sfreq * 0.499)
        # MNE makes a band-stop filter when it is given the edges in reverse order.
        series = apply_butterworth(series, old_sfreq, upper_edge, lower_edge, settings.filter_order)
    series = resample(series, old_sfreq, new_sfreq)
    if settings.highpass or settings.lowpass:
        series = apply_butterworth(
            series, new_sfreq, settings.highpass, settings.lowpass, settings.filter_order
        )
    return series


def apply_butterworth(
    series: np.ndarray, sfreq: float, l_freq: float | None, h_freq: float | None, order: int
) -> np.ndarray:
    """Apply a zero-phase Butterworth filter.

    Args:
        series: Float64 of shape ``(..., time)``.
        sfreq: The sampling rate, in Hz.
        l_freq: The high-pass edge in Hz, or None, as in MNE.
        h_freq: The low-pass edge in Hz, or None. If it is below ``l_freq``, the filter is a band-stop.
        order: The order of the filter, which is applied forwards and backwards.

    Returns:
        The filtered series, with the same shape.
    """
    import mne

    design = dict(_design_butterworth(sfreq, l_freq, h_freq, order))
    return mne.filter.filter_data(
        series, sfreq, l_freq, h_freq, method="iir", iir_params=design, verbose="error"
    )


@cache
def _design_butterworth(
    sfreq: float, l_freq: float | None, h_freq: float | None, order: int
) -> dict[str, Any]:
    """Design a filter once, because MNE takes longer to measure its ringing than to filter a trial."""
    import mne

    design = {"order": order, "ftype": "butter", "output": "sos"}
    return mne.filter.create_filter(
        None, sfreq, l_freq, h_freq, method="iir", iir_params=design, verbose="error"
    )


def resample(series: np.ndarray, old_sfreq: float, new_sfreq: float) -> np.ndarray:
    """Resample by the Fourier method, keeping the time of the first sample.

    Args:
        series: Float64 of shape ``(..., time)``.
        old_sfreq: Its sampling rate, in Hz.
        new_sfreq: The sampling rate of the result, in Hz.

    Returns:
        Shape ``(..., round(time * new_sfreq / old_sfreq))``.
    """
    if new_sfreq == old_sfreq:
        return series
    import mne

    # The two grids coincide every ``period`` old samples. Padding by multiples of that keeps them aligned.
    period = Fraction(new_sfreq / old_sfreq).limit_denominator(2048).denominator
    length = series.shape[-1]
    pad_before = period * math.ceil(_MIN_RESAMPLING_PAD / period)
    pad_after = pad_before + (-length) % period
    padding = [(0, 0)] * (series.ndim - 1) + [(pad_before, pad_after)]
    padded = np.pad(series, padding, "reflect", reflect_type="odd")
    resampled = mne.filter.resample(padded, up=new_sfreq, down=old_sfreq, npad=0, verbose="error")
    start = round(pad_before * new_sfreq / old_sfreq)
    return resampled[..., start : start + round(length * new_sfreq / old_sfreq)]


def scale_segments(signals: np.ndarray, scale: str | None) -> np.ndarray:
    """Normalise the amplitude of one recording's segments, which removes the amplifier's gain.

    Args:
        signals: Shape ``(segment, channel, time)``.
        scale: ``recording`` divides by the median standard deviation. ``segment`` maps each channel of each
            segment to the range from 0 to 1. None changes nothing.

    Returns:
        The scaled segments, with the same shape.
    """
    if scale == "recording":
        return signals / (np.median([segment.std(-1) for segment in signals]) or 1)
    if scale == "segment":
        ranges = np.ptp(signals, axis=-1, keepdims=True)
        return (signals - signals.min(-1, keepdims=True)) / np.where(ranges > 0, ranges, 1)
    return signals
