"""Detection of calibration signals, of any waveform and anywhere in a recording.

A signal generator feeds the same periodic wave to every channel. During calibration, a linear regression
therefore predicts one channel from another, or from its own past, up to the amplifier's noise. Mains hum and
a poor reference are also common to all channels. But they are added to the EEG, so the regression's residual
stays as large as in the rest of the recording.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from szdl.data.readers.stretches import find_true_runs
from szdl.notices import Notice

ALL_CALIBRATION = Notice(
    "only_calibration_signal",
    "warning",
    "The recording repeats one wave throughout, so it seems to be a calibration signal rather than EEG.",
)

# A series to predict, and the series that predicts it. Both have the shape (time,).
_Pair = tuple[np.ndarray, np.ndarray]

_MAX_TESTED_CHANNELS = 6
_WINDOW_SECONDS = 0.5
_LONG_WINDOW_SECONDS = 4
_MIN_SECONDS = 2
# This is an integer number of periods, or of half periods, of every common calibration wave.
_LAG_SECONDS = 2
# For speed, signals are decimated to no less than this rate in hertz.
_MIN_DECIMATED_RATE = 128
_WINDOWS_PER_BLOCK = 256
# The largest residual of a calibration signal, as a fraction of the residual in the rest of the recording.
_MAX_FRACTION_OF_EEG = 1 / 3
# The same as a fraction of the wave's amplitude. The strict limit applies if there is little EEG to compare.
_MAX_FRACTION_OF_WAVE = 0.2
_STRICT_FRACTION_OF_WAVE = 0.05


class _Residuals(NamedTuple):
    """The residuals of ``_compute_residuals`` in each time window, as the median over the regressions.

    Attributes:
        absolute: The residual's standard deviation, shape ``(window,)``, in the signal's unit.
        relative: The same as a fraction of the signal's standard deviation.
        width: The length of a window in samples.
    """

    absolute: np.ndarray
    relative: np.ndarray
    width: int


def find_calibration_signals(values: np.ndarray, rows: list[int], sfreq: float) -> list[tuple[int, int]]:
    """Find the calibration signals in a recording that also holds EEG.

    Args:
        values: The signal, shape ``(channel, time)``.
        rows: The indices of the good EEG channels.
        sfreq: The sampling rate in hertz.

    Returns:
        ``(start, stop)`` of each calibration signal, in samples. They may overlap.
    """
    channels = _choose_channels(values, rows)
    lag = round(_LAG_SECONDS * sfreq)
    with np.errstate(all="ignore"):
        across_channels = _find_predictable_ranges(list(pairwise(channels)), sfreq)
        if across_channels:
            return across_channels
        across_time = _find_predictable_ranges(_pair_with_past(channels[::2], lag), sfreq)
    return [(start, stop + lag) for start, stop in across_time]


def is_only_calibration(values: np.ndarray, rows: list[int], sfreq: float) -> bool:
    """Tell whether a recording is one periodic wave throughout, without any EEG to compare it with.

    Args:
        values: The signal, shape ``(channel, time)``.
        rows: The indices of the good EEG channels.
        sfreq: The sampling rate in hertz.

    Returns:
        True if linear regression predicts a channel both from another channel and from its own past.
    """
    channels = _choose_channels(values, rows)
    across_time = _pair_with_past(channels[::2], round(_LAG_SECONDS * sfreq))
    across_channels = list(pairwise(channels)) or across_time
    # Testing the first seconds alone is quick, and rules out nearly every real recording.
    first_seconds = _crop(across_channels, 0, round(_LONG_WINDOW_SECONDS * sfreq))
    with np.errstate(all="ignore"):
        return (
            _is_wave(first_seconds, sfreq, _STRICT_FRACTION_OF_WAVE)
            and _is_wave(across_channels, sfreq, _STRICT_FRACTION_OF_WAVE)
            and _is_wave(across_time, sfreq, _MAX_FRACTION_OF_WAVE)
        )


def _choose_channels(values: np.ndarray, rows: list[int]) -> list[np.ndarray]:
    """Return the signals of up to six channels, evenly spaced among the channel indices ``rows``."""
    count = min(len(rows), _MAX_TESTED_CHANNELS)
    return [values[rows[index * len(rows) // count]] for index in range(count)]


def _pair_with_past(channels: list[np.ndarray], lag: int) -> list[_Pair]:
    """Pair each channel with itself ``lag`` samples earlier."""
    return [(series[lag:], series[: max(0, len(series) - lag)]) for series in channels]


def _crop(pairs: list[_Pair], start: int, stop: int) -> list[_Pair]:
    """Keep the samples ``start:stop`` of each (target, predictor) pair of signals."""
    return [(target[start:stop], predictor[start:stop]) for target, predictor in pairs]


def _is_too_short(pairs: list[_Pair], sfreq: float) -> bool:
    """Tell whether the signals are too short to test for calibration: under 2 s, or under 32 samples."""
    return not pairs or len(pairs[0][0]) < max(_MIN_SECONDS * sfreq, 32)


def _find_predictable_ranges(pairs: list[_Pair], sfreq: float) -> list[tuple[int, int]]:
    """Return ``(start, stop)``, in samples, of the periods that look like a calibration signal.

    Each item of ``pairs`` is a target signal and its predictor. In such a period the signals oscillate, and
    the regression's residual is under a third of its size in the rest of the recording.
    """
    if _is_too_short(pairs, sfreq):
        return []
    residuals, _, width = _compute_residuals(pairs, sfreq, _WINDOW_SECONDS)
    nonzero_residuals = np.sort(residuals[residuals > 0])
    n_active_windows = len(nonzero_residuals)
    if not n_active_windows:
        return []

    # The median is the level of the EEG, unless calibration takes up most of the time. So try higher ones.
    levels = [nonzero_residuals[int(quantile * n_active_windows)] for quantile in (0.5, 0.75, 0.95)]
    candidates = {run for level in levels for run in find_true_runs(residuals < _MAX_FRACTION_OF_EEG * level)}
    # The first and last windows of a run may hold some EEG, so also try each run without them.
    candidates |= {(start + 1, stop - 1) for start, stop in candidates}

    waves = {}
    is_eeg = residuals > 0
    for start, stop in candidates:
        wave = _crop(pairs, start * width, stop * width)
        if _is_wave(wave, sfreq, _MAX_FRACTION_OF_WAVE):
            waves[start, stop] = wave
            is_eeg[start:stop] = False
    if not waves or is_eeg.sum() * width < _MIN_SECONDS * sfreq:
        return []

    eeg_residual = float(np.median(residuals[is_eeg]))
    # If waves fill most of the time, they may be EEG with a poor reference, and the rest its artefacts.
    needs_strict_test = 2 * is_eeg.sum() < n_active_windows
    ranges = []
    for (start, stop), wave in sorted(waves.items()):
        noise = float(np.quantile(residuals[start:stop], 0.9))
        is_quiet = noise < _MAX_FRACTION_OF_EEG * eeg_residual
        if is_quiet and (not needs_strict_test or _is_certainly_wave(wave, sfreq)):
            max_error = max(2.5 * noise, eeg_residual / 10)
            ranges.append(_refine_edges(pairs, start * width, stop * width, width, max_error))
    return ranges


def _compute_residuals(pairs: list[_Pair], sfreq: float, window_seconds: float) -> _Residuals:
    """Regress the target on the predictor in each pair of signals, separately in consecutive windows."""
    n_samples = len(pairs[0][0])
    decimation = max(1, int(sfreq // _MIN_DECIMATED_RATE))
    n_points = max(8, min(round(window_seconds * sfreq), n_samples) // decimation)
    width = n_points * decimation
    end = n_samples // width * width
    variances, fractions = [], []
    for start in range(0, end, _WINDOWS_PER_BLOCK * width):
        block = slice(start, min(start + _WINDOWS_PER_BLOCK * width, end), decimation)
        # The axes are (pair, series, window, time).
        windows = np.array([[series[block] for series in pair] for pair in pairs])
        windows = windows.reshape(len(pairs), 2, -1, n_points)
        # Unlike subtracting the mean, this turns a constant into exact zeros.
        windows -= windows[..., :1].copy()
        sums = np.einsum("pswt->psw", windows)
        squares = np.einsum("pswt,pswt->psw", windows, windows) - sums**2 / n_points
        products = np.einsum("pwt,pwt->pw", windows[:, 0], windows[:, 1]) - sums.prod(1) / n_points
        r_squared = np.where(squares.min(1) > 0, (products / squares[:, 0]) * (products / squares[:, 1]), 0)
        unexplained = np.maximum(1 - r_squared, 0)
        variances.append(_compute_lower_median(unexplained * squares.max(1) / n_points))
        fractions.append(_compute_lower_median(unexplained))
    return _Residuals(np.sqrt(np.concatenate(variances)), np.sqrt(np.concatenate(fractions)), width)


def _compute_lower_median(by_pair: np.ndarray) -> np.ndarray:
    """Take the lower median over the first axis, which one flat or missing channel does not affect."""
    return np.sort(by_pair, axis=0)[(len(by_pair) - 1) // 2]


def _is_wave(pairs: list[_Pair], sfreq: float, max_fraction: float) -> bool:
    """Tell whether (target, predictor) pairs of signals look like a calibration wave.

    The regression's residual must be below ``max_fraction`` of the signal's standard deviation. Most targets
    must also oscillate, and not at the mains frequency, since a step, a drift and hum are predictable too.
    """
    if _is_too_short(pairs, sfreq):
        return False
    is_predictable = np.median(_compute_residuals(pairs, sfreq, _LONG_WINDOW_SECONDS).relative) < max_fraction
    if not is_predictable:
        return False
    first_minutes = [target[: round(60 * sfreq)].astype(float) for target, _ in pairs]
    n_waves = sum(_count_swings(series) >= 3 and not _is_mains_hum(series, sfreq) for series in first_minutes)
    return 2 * n_waves > len(pairs)


def _is_certainly_wave(pairs: list[_Pair], sfreq: float) -> bool:
    """Apply a stricter test than ``_is_wave``: the targets must be predicted almost exactly, or periodic."""
    across_time = _pair_with_past([target for target, _ in pairs], round(_LAG_SECONDS * sfreq))
    return _is_wave(pairs, sfreq, _STRICT_FRACTION_OF_WAVE) or _is_wave(
        across_time, sfreq, _MAX_FRACTION_OF_WAVE
    )


def _count_swings(series: np.ndarray) -> int:
    """Count how often a series goes from the lowest third of its range to the highest, or back."""
    centered = (series - series.min()) / np.ptp(series) - 0.5
    extremes = centered[np.abs(centered) > 1 / 6]
    return int(np.count_nonzero(np.diff(extremes > 0)))


def _is_mains_hum(series: np.ndarray, sfreq: float) -> bool:
    """Tell whether most of the power is within 1 Hz of 50 or 60 Hz, or of their aliases."""
    power = np.abs(np.fft.rfft(series - series.mean())) ** 2
    frequencies = np.fft.rfftfreq(len(series), 1 / sfreq)
    aliases = [abs(mains - sfreq * round(mains / sfreq)) for mains in (50, 60)]
    return any(power[np.abs(frequencies - alias) < 1].sum() > power.sum() / 2 for alias in aliases)


def _refine_edges(pairs: list[_Pair], start: int, stop: int, width: int, max_error: float) -> tuple[int, int]:
    """Return the exact start and stop of a calibration signal, given estimates within ``width`` samples."""
    n_samples = len(pairs[0][0])
    reversed_pairs = [(target[::-1], predictor[::-1]) for target, predictor in pairs]
    reversed_end = _refine_end(reversed_pairs, n_samples - stop, n_samples - start, width, max_error)
    return n_samples - reversed_end, _refine_end(pairs, start, stop, width, max_error)


def _refine_end(pairs: list[_Pair], start: int, stop: int, width: int, max_error: float) -> int:
    """Return the sample at which a calibration signal ends, given the estimate ``stop``.

    The regression is fitted just before ``stop``. The calibration signal is taken to continue for as long as
    most prediction errors stay below ``max_error``.
    """
    fit_stop = stop - width
    fit_start = max(start, fit_stop - round(_LONG_WINDOW_SECONDS / _WINDOW_SECONDS) * width)
    n_fitted = fit_stop - fit_start
    errors = []
    for pair in pairs:
        target, predictor = (
            series[fit_start : stop + 2 * width] - series[fit_start:fit_stop].mean(dtype=float)
            for series in pair
        )
        slope = target[:n_fitted] @ predictor[:n_fitted] / (predictor[:n_fitted] @ predictor[:n_fitted])
        errors.append(np.abs(target - slope * predictor)[n_fitted:])
    votes = np.where(_compute_lower_median(np.array(errors)) < max_error, 1, -1)
    return fit_stop + int(np.argmax(np.cumsum([0, *votes])))
