"""Measure the properties of a recording that reflect its equipment and processing rather than the brain.

Each measure is designed to respond to a single cause, such as the reference, the gain or a filter.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from szdl.data.recording import Recording
from szdl.spectrum import compute_power, compute_short_time_spectra

# The frequencies of every spectrum here, in Hz.
FREQS = np.arange(0, 128, 0.5)
# Mains, drift, muscle and common filters hardly affect this band, so other levels are given relative to it.
CORE_BAND = 2, 20
# The value of ``SignalQuality.reference`` if the reference is not among the channels. It is stored.
EXTERNAL_REFERENCE = "outside these channels"

_WINDOW_SECONDS = 2
_MAX_WINDOWS = 90
_MAX_VALUES = 2**23
_WINDOWS_PER_DRIFT_SPAN = 20
# A channel, or the mean of two, counts as silent below this fraction of the median channel's power.
_SILENT_FRACTION = 1e-3
# The mean of all channels gets a higher limit, because any noise added after re-referencing shows in it.
_SILENT_MEAN_FRACTION = 1e-2
_TINY = 1e-30


@dataclass
class SignalQuality:
    """The measures of one recording. Powers are in dB, and a value that could not be measured is NaN.

    The first axis of ``spectrum``, ``loudest`` and ``drift`` has length 2. Index 0 is measured on the signal
    as recorded, and index 1 after re-referencing to the average.

    Attributes:
        spectrum: The power density at ``FREQS``, averaged over channels. Shape ``(2, freq)``.
        loudest: The density relative to its mean from 2 to 20 Hz, averaged over the quarter of the channels
            with the most relative power from 20 to 45 Hz, where muscle activity shows. Shape ``(2, freq)``.
        drift: The power below 0.5 Hz. Shape ``(2,)``.
        offset: The power of the DC offset, as the median of the channels' squared means.
        common: The common-mode power: that of the mean over channels, relative to that of the
            average-referenced channels.
        pattern: For each average-referenced channel, its covariance with the mean over channels, relative to
            their power. It is low for channels near the reference electrode. Shape ``(channel,)``.
        reference: The reference inferred from the signal: one channel, two channels, ``average`` or
            ``EXTERNAL_REFERENCE``.
        lost_rank: The rank deficiency of the signal, as ICA or interpolation causes. The one dimension that a
            detected reference removes is not counted.
    """

    spectrum: np.ndarray
    loudest: np.ndarray
    drift: np.ndarray
    offset: float
    common: float
    pattern: np.ndarray
    reference: str
    lost_rank: float


def select_band(low: float, high: float) -> slice:
    """Return the slice that selects a frequency band from a spectrum sampled at ``FREQS``.

    Args:
        low: The lowest frequency, in Hz.
        high: The first frequency that is not included, in Hz.

    Returns:
        The bins of the band.
    """
    return slice(*np.searchsorted(FREQS, [low, high]).tolist())


def _to_decibels(power: np.ndarray) -> np.ndarray:
    """Convert power to dB, with a floor for zeros."""
    return 10 * np.log10(np.maximum(power, _TINY))


def measure_core_level(spectra: np.ndarray) -> np.ndarray:
    """Return the mean level of spectra from 2 to 20 Hz, the baseline for relative spectral levels.

    The mean is used because a median would jump when the alpha peak moves.

    Args:
        spectra: Shape ``(..., freq)``, in dB at ``FREQS``.

    Returns:
        Shape ``(...)``, in dB.
    """
    return spectra[..., select_band(*CORE_BAND)].mean(-1)


def measure_signal_quality(recording: Recording) -> SignalQuality | None:
    """Measure a recording's spectrum, drift, DC offset, reference and rank, which may reveal confounds.

    Args:
        recording: The recording. Only its valid signal is used.

    Returns:
        The measures. None if the recording lacks half a second of valid signal that varies, or if its
        sampling rate is below 40 Hz.
    """
    recording = recording.normalize_layout()
    stretches = [recording.signal[:, stretch.start : stretch.stop] for stretch in recording.stretches or []]
    lengths = [stretch.shape[1] for stretch in stretches]
    full_width = round(_WINDOW_SECONDS * recording.sfreq)
    width = full_width if max(lengths, default=0) >= full_width else int(np.median(lengths or [0]))
    if width < recording.sfreq / 2 or recording.sfreq < 2 * CORE_BAND[1]:
        return None

    # Drop the channels that are mostly not finite, and then the windows in which any other channel is not.
    windows = _sample_windows(stretches, width)
    is_usable = np.isfinite(windows).all(-1).mean(0) > 0.5
    windows = windows[:, is_usable]
    windows = windows[np.isfinite(windows).all((1, 2))]
    if not windows.size:
        return None
    is_varying = np.ptp(windows, axis=-1).any(0)
    if not is_varying.any():
        return None

    fourier = _transform_windows(windows, recording.sfreq)
    recorded_mean, recorded_loudest = _average_spectra(fourier[:, is_varying])
    referenced_mean, referenced_loudest = _average_spectra(_subtract_channel_mean(fourier))
    core = fourier[..., select_band(*CORE_BAND)]
    reference = _detect_reference(core, np.array(recording.channels)[is_usable].tolist())
    common_power, usable_pattern = _measure_common_mode(core)
    pattern = np.full(len(is_usable), np.nan)
    pattern[is_usable] = usable_pattern
    rank_taken_by_reference = 0 if reference == EXTERNAL_REFERENCE else 1
    return SignalQuality(
        spectrum=np.array([recorded_mean, referenced_mean]),
        loudest=np.array([recorded_loudest, referenced_loudest]),
        drift=_measure_drift(stretches, is_usable, full_width),
        offset=float(_to_decibels(np.median(windows.mean((0, 2)) ** 2))),
        common=common_power,
        pattern=pattern,
        reference=reference,
        lost_rank=float(np.maximum(_measure_rank_deficiency(core) - rank_taken_by_reference, 0)),
    )


def _sample_windows(stretches: list[np.ndarray], width: int) -> np.ndarray:
    """Return evenly spaced windows, each within one stretch, with the shape ``(window, channel, width)``."""
    windows = [
        stretch[:, start : start + width]
        for stretch in stretches
        for start in range(0, stretch.shape[1] - width + 1, width // 2)
    ]
    n_channels = len(stretches[0])
    max_windows = np.clip(_MAX_VALUES // (n_channels * width), _MAX_WINDOWS // 5, _MAX_WINDOWS)
    chosen = np.linspace(0, len(windows) - 1, min(len(windows), max_windows)).astype(int)
    return np.array([windows[index] for index in chosen], float)


def _transform_windows(windows: np.ndarray, sfreq: float) -> np.ndarray:
    """Return Fourier coefficients ``(window, channel, freq)``, whose squared magnitudes are densities.

    The tenth of the windows with the most power is dropped, because it is likely to hold artefacts.
    """
    width = windows.shape[-1]
    taper = np.hanning(width)
    taper *= np.sqrt(2 / (sfreq * taper @ taper))
    fourier = compute_short_time_spectra(windows, taper, width, round(_WINDOW_SECONDS * sfreq), trends=2)
    fourier = fourier[..., 0, :-1][..., : len(FREQS)]
    core_power = compute_power(_subtract_channel_mean(fourier[..., select_band(*CORE_BAND)])).sum((1, 2))
    n_kept = len(fourier) - len(fourier) // 10
    return fourier[np.argsort(core_power)[:n_kept]]


def _subtract_channel_mean(values: np.ndarray) -> np.ndarray:
    """Apply the average reference along axis 1, unless there is only one channel."""
    return values - values.mean(1, keepdims=True) if values.shape[1] > 1 else values


def _average_spectra(fourier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean spectrum of all channels, and that of the channels with the most muscle activity.

    The input is Fourier coefficients ``(window, channel, freq)``. The results are in dB, and are defined
    under ``SignalQuality.spectrum`` and ``SignalQuality.loudest``.
    """
    levels = np.full((fourier.shape[1], len(FREQS)), np.nan)
    levels[:, : fourier.shape[2]] = _to_decibels(compute_power(fourier).mean(0))
    relative = levels - measure_core_level(levels)[:, None]
    loudest_first = np.argsort(-np.nansum(relative[:, select_band(CORE_BAND[1], 45)], 1))
    loudest_quarter = loudest_first[: math.ceil(len(loudest_first) / 4)]
    return levels.mean(0), relative[loudest_quarter].mean(0)


def _measure_drift(stretches: list[np.ndarray], is_usable: np.ndarray, width: int) -> np.ndarray:
    """Measure slow drift as the variance of a running mean, in dB, before and after average referencing.

    It is measured within periods of about 20 s, so that it does not grow with the recording's duration.
    """
    taper = np.hanning(width) / np.hanning(width).sum()
    variances = []
    for stretch in stretches:
        starts = range(0, stretch.shape[1] - width + 1, width // 2)
        if len(starts) < 2:
            continue
        means = np.array([stretch[is_usable, start : start + width] @ taper for start in starts])
        for span in np.array_split(means, max(1, round(len(means) / _WINDOWS_PER_DRIFT_SPAN))):
            if np.isfinite(span).all():
                variances.append([span.var(0, ddof=1), _subtract_channel_mean(span).var(0, ddof=1)])
    if not variances:
        return np.full(2, np.nan)
    return _to_decibels(np.median(np.median(variances, 0), -1))


def _measure_common_mode(core: np.ndarray) -> tuple[float, np.ndarray]:
    """Measure the power and the scalp pattern of the signal that all channels share.

    The input is Fourier coefficients ``(window, channel, freq)``, and the results are
    ``SignalQuality.common`` and ``SignalQuality.pattern``.

    Both are medians over frequency, because a reference affects all frequencies and a brain rhythm only few.
    """
    if core.shape[1] < 2:
        return np.nan, np.full(core.shape[1], np.nan)
    mean = core.mean(1, keepdims=True)
    residual = core - mean
    residual_power = np.maximum(compute_power(residual).mean((0, 1)), _TINY)
    ratio = np.median(compute_power(mean).mean((0, 1)) / residual_power)
    pattern = np.median((residual * mean.conj()).real.mean(0) / residual_power, -1)
    return float(_to_decibels(np.maximum(ratio, _SILENT_MEAN_FRACTION))), pattern


def _compute_whitened_covariance(fourier: np.ndarray) -> np.ndarray:
    """Return the covariance between channels, with the same weight for each frequency."""
    whitened = fourier / np.sqrt(np.maximum(compute_power(fourier).mean((0, 1)), _TINY))
    series = whitened.transpose(1, 0, 2).reshape(whitened.shape[1], -1)
    return (series @ series.conj().T).real / series.shape[1]


def _detect_reference(core: np.ndarray, channels: list[str]) -> str:
    """Infer the reference by finding the channels whose mean is almost zero at all times.

    The result names one channel or two, or is ``average`` or ``EXTERNAL_REFERENCE``. ``core`` holds the
    Fourier coefficients from 2 to 20 Hz, shape ``(window, channel, freq)``.
    """
    if len(channels) < 3:
        return EXTERNAL_REFERENCE
    covariance = _compute_whitened_covariance(core)
    variances = np.diag(covariance)
    silence = _SILENT_FRACTION * np.median(variances)
    if (variances < silence).sum() == 1:
        return channels[variances.argmin()]
    if covariance.mean() < _SILENT_MEAN_FRACTION * np.median(variances):
        return "average"
    pair_variances = (variances[:, None] + variances + 2 * covariance) / 4
    first, second = np.unravel_index(pair_variances.argmin(), pair_variances.shape)
    if first != second and pair_variances[first, second] < silence:
        return " and ".join(sorted([channels[first], channels[second]]))
    return EXTERNAL_REFERENCE


def _measure_rank_deficiency(core: np.ndarray) -> float:
    """Return the number of channels minus the signal's rank, from Fourier coefficients at 2 to 20 Hz.

    The lower and upper halves of that band are tested separately, and the larger deficiency is returned.
    Noise that is confined to one half therefore cannot hide a deficiency.
    """
    n_windows, n_channels = core.shape[:2]
    halves = np.array_split(core, 2, -1)
    if n_channels < 2 or n_windows * halves[1].shape[-1] < 2 * n_channels:
        return np.nan
    ranks = [_estimate_rank(np.linalg.eigvalsh(_compute_whitened_covariance(half))[::-1]) for half in halves]
    return n_channels - min(ranks)


def _estimate_rank(eigenvalues: np.ndarray) -> int:
    """Estimate a rank as the number of eigenvalues, in descending order, before the first steep drop.

    Counting the non-zero eigenvalues would not work, because quantisation noise keeps them all above zero.
    """
    relative = eigenvalues / max(eigenvalues.mean(), _TINY)
    for rank, (current, following) in enumerate(itertools.pairwise(relative), 1):
        if following < 1e-7 or (following < 1e-4 and following < current / 30):
            return rank
    return len(relative)


def _smooth_spectra(spectra: np.ndarray) -> np.ndarray:
    """Smooth spectra in dB with a 6 Hz running median, and subtract their mean level from 2 to 20 Hz."""
    half_width = 6  # bins
    padding = [(0, 0)] * (spectra.ndim - 1) + [(half_width, half_width)]
    windows = sliding_window_view(np.pad(spectra, padding, "edge"), 2 * half_width + 1, -1)
    return np.sort(windows, -1)[..., half_width] - measure_core_level(spectra)[..., None]


def get_highest_reliable_frequency(sfreq: float) -> float:
    """Return the frequency in Hz below which resampling and anti-aliasing filters do not shape a spectrum."""
    return min(0.45 * sfreq, 100)


def find_lowpass_edge(spectrum: np.ndarray, top: float, depth: float = 33) -> float:
    """Find where a spectrum falls steeply and stays low, as it does after a low-pass filter.

    The spectrum of the brain falls by at most 9 dB per octave, which does not count as steep.

    Args:
        spectrum: Shape ``(freq,)``, in dB at ``FREQS``.
        top: The highest frequency to search, in Hz.
        depth: How far the spectrum must fall below its mean level from 2 to 20 Hz, in dB. The default is
            deeper than an amplifier's noise floor, so an unfiltered spectrum does not reach it.

    Returns:
        The lowest such frequency from 15 Hz on, or ``top`` if there is none.
    """
    levels = _smooth_spectra(spectrum)[select_band(0, top)]
    bins = np.arange(select_band(15, top).start, len(levels))
    next_4_hz = np.minimum(bins[:, None] + np.arange(8), len(levels) - 1)
    stays_low = levels[next_4_hz].max(1) < -depth
    is_steep = levels[np.round(0.75 * bins).astype(int)] - levels[bins] > 7
    return float(min(FREQS[bins[stays_low & is_steep]], default=top))


def measure_spectral_line(spectrum: np.ndarray, frequency: float) -> tuple[float, float]:
    """Measure a narrow peak or notch, such as that of the mains.

    Args:
        spectrum: Shape ``(freq,)``, in dB at ``FREQS``.
        frequency: The frequency of the line, in Hz.

    Returns:
        Two levels in dB. The first is the line's prominence over the neighbouring frequencies on both sides:
        positive for a peak, negative for a notch, and zero on a slope. The second is the line's level
        relative to the mean from 2 to 20 Hz.
    """
    peak = spectrum[select_band(frequency - 0.5, frequency + 1)].max()
    flank_below = spectrum[select_band(frequency - 3, frequency - 1.5)]
    flank_above = spectrum[select_band(frequency + 2, frequency + 3.5)]
    lower, higher = np.sort(np.mean([flank_below, flank_above], 1))
    return float(peak - np.clip(peak, lower, higher)), float(peak - measure_core_level(spectrum))
