"""Estimation of a recording's sampling rate and gaps from its time stamps or its sample counter."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from szdl.data.readers.errors import MissingRate
from szdl.errors import SzdlError

_COMMON_RATES = np.array([100, 125, 128, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000, 2048])
_MIN_PLAUSIBLE_RATE = 20
_MAX_PLAUSIBLE_RATE = 20_000
_TIME_UNITS_IN_SECONDS = 1, 1e-3, 1e-6, 1e-9
_MIN_SAMPLES = 16


@dataclass
class Timing:
    """What the time stamps of a recording show.

    Args:
        rate: The sampling rate in hertz.
        uncertainty: The largest relative error of that rate.
        unit: The unit of the time stamps, in seconds.
        breaks: For the first sample after each gap, the seconds that are missing.
    """

    rate: float
    uncertainty: float
    unit: float
    breaks: dict[int, float] = field(default_factory=dict)


def estimate_timing(times: np.ndarray, unit: float | None) -> Timing | None:
    """Estimate the rate and the gaps from a column of times.

    Times may be rounded, or all samples of a packet may share one stamp. A step therefore counts as a gap
    only if it is well above the largest step that occurs regularly.

    Args:
        times: The time of each sample, shape ``(time,)``. Missing times are NaN.
        unit: The unit of the times in seconds. If None, the unit that gives a plausible rate is chosen.

    Returns:
        The timing, or None if the times do not determine a rate.
    """
    stamped = np.flatnonzero(np.isfinite(times))
    if len(stamped) < _MIN_SAMPLES:
        return None
    steps = np.diff(np.interp(np.arange(len(times)), stamped, times[stamped]))
    largest_step = _find_largest_regular_step(steps)
    median_step = max(np.median(steps), 0)
    tolerance = max(0.6 * median_step, 2 * (largest_step - median_step))
    is_regular = (steps <= largest_step + tolerance) & (steps >= -tolerance)
    regular_steps = steps[is_regular]
    if largest_step <= 0 or regular_steps.sum() <= 0:
        return None
    mean_step = regular_steps.mean()
    if unit is None:
        if median_step == largest_step == 1:  # The column may count samples, or milliseconds at 1000 Hz.
            return None
        unit = _guess_time_unit(mean_step)
        if unit is None:
            return None
    gaps = np.flatnonzero(~is_regular).tolist()
    uncertainty = np.ptp(regular_steps) * (1 + len(gaps)) / regular_steps.sum()
    breaks = {index + 1: float((steps[index] - mean_step) * unit) for index in gaps}
    rate = _round_rate(1 / (mean_step * unit), uncertainty, has_jitter=largest_step > 1.2 * median_step)
    return Timing(rate, float(uncertainty), unit, breaks)


def _find_largest_regular_step(steps: np.ndarray) -> float:
    """Return the largest interval between time stamps that occurs regularly, or 0 if time does not advance.

    The intervals are split into chunks, and the median of the chunks' maxima is taken, which ignores rare
    gaps.
    """
    width = max(2, min(512, len(steps) // 8))
    largest_step = np.median(steps[: len(steps) // width * width].reshape(-1, width).max(1))
    if largest_step <= 0:  # A short file that is stamped to the second has no step in most blocks.
        return np.median(steps[steps > 0]) if np.count_nonzero(steps > 0) > 2 else 0
    return largest_step


def _guess_time_unit(step: float) -> float | None:
    """Return the unit in seconds under which a step between samples gives a plausible rate."""
    for unit in _TIME_UNITS_IN_SECONDS:
        if _MIN_PLAUSIBLE_RATE <= 1 / (step * unit) < _MAX_PLAUSIBLE_RATE:
            return unit
    return None


def estimate_stream_timing(stamps: np.ndarray, declared_rate: float) -> Timing | None:
    """Estimate the rate and the gaps of a stream whose samples were stamped when they arrived.

    Args:
        stamps: The arrival time of each sample in seconds, shape ``(time,)``.
        declared_rate: The stream's nominal rate in hertz, which is tried first. Zero if it has none.

    Returns:
        The timing, or None if the stamps do not determine a rate.
    """
    rough_timing = estimate_timing(stamps, 1)
    if rough_timing is None:
        return None
    measured_step = _fit_step(stamps, rough_timing.breaks) or 1 / rough_timing.rate
    candidate_steps = [1 / declared_rate, measured_step] if declared_rate > 0 else [measured_step]
    for candidate in candidate_steps:
        breaks = _find_lost_samples(stamps, candidate)
        lengths = np.diff([0, *sorted(breaks), len(stamps)])
        # A wrong step breaks the stream into fragments. Accept one if most samples are in longer pieces.
        if lengths[lengths * candidate > 0.5].sum() > len(stamps) / 2:
            break
    step = _fit_step(stamps, breaks)
    if not step > 0:
        return None
    delays_by_piece = np.split(stamps - step * np.arange(len(stamps)), sorted(breaks))
    delay_range = np.ptp(np.percentile(max(delays_by_piece, key=len), [2, 98]))
    uncertainty = float(delay_range / (step * lengths.max()))
    return Timing(_round_rate(1 / step, uncertainty, has_jitter=True), uncertainty, 1, breaks)


def _find_lost_samples(stamps: np.ndarray, step: float) -> dict[int, float]:
    """Map the first sample after each data loss to the seconds that are missing. ``step`` is 1 / rate.

    After a late packet the following ones catch up, but after a loss they do not. A loss is therefore a
    point at which the smallest delay within the next second rises.
    """
    from scipy.ndimage import minimum_filter1d

    delays = stamps - step * np.arange(len(stamps))
    window = 2 * int(min(0.5 / step, len(stamps))) + 1  # An odd number of samples, about one second.
    min_delay_ahead = minimum_filter1d(delays, window, mode="nearest", origin=-(window // 2))
    min_delay_behind = minimum_filter1d(delays, window, mode="nearest", origin=window // 2)

    # Losses only add to the delay, so its decreases measure the jitter, for packets of up to one second.
    block_minima = np.minimum.reduceat(delays, np.arange(0, len(delays), max(1, window // 4)))
    jitter = max(np.percentile(np.r_[0, block_minima[:-lag] - block_minima[lag:]], 87) for lag in (1, 4))
    threshold = max(0.6 * step, 6 * jitter)

    rises = np.diff(min_delay_ahead)
    falls = np.maximum(np.diff(delays), min_delay_ahead[1:] - min_delay_behind[:-1])
    # No packet follows the last one to catch up, so only a rise of over half a second counts there.
    last_packet = slice(-(window // 4) - 1, None)
    rises[last_packet] *= rises[last_packet] > 0.5
    indices = np.flatnonzero((rises > threshold) | (falls < -max(threshold, 0.5))).tolist()
    return {index + 1: max(0.0, float(rises[index])) for index in indices}


def _fit_step(stamps: np.ndarray, breaks: dict[int, float]) -> float:
    """Estimate the seconds per sample by regressing stamps on indices, with a new intercept at each break."""
    pieces = np.split(stamps, sorted(breaks))
    centered_indices = [np.arange(len(piece)) - (len(piece) - 1) / 2 for piece in pieces]
    sum_of_squares = sum(indices @ indices for indices in centered_indices)
    if not sum_of_squares:
        return 0.0
    products = (indices @ (piece - piece[0]) for indices, piece in zip(centered_indices, pieces, strict=True))
    return float(sum(products) / sum_of_squares)


def _round_rate(rate: float, uncertainty: float, has_jitter: bool) -> float:
    """Round a measured rate to a common rate, or else to an integer, if the time stamps allow that."""
    common_rate = _COMMON_RATES[np.abs(_COMMON_RATES - rate).argmin()]
    clock_error = 5e-3 if has_jitter else 5e-4  # A headset's clock is off by a few parts in a thousand.
    candidates = [(common_rate, max(uncertainty, clock_error)), (round(rate), uncertainty + 1e-6)]
    for candidate, tolerance in candidates:
        if abs(candidate / rate - 1) <= tolerance:
            return float(candidate)
    return float(rate)


def find_counter_breaks(counts: np.ndarray, sfreq: float) -> dict[int, float]:
    """Find the points at which a sample counter skips.

    Args:
        counts: The counter's value at each sample, shape ``(time,)``. It may wrap around.
        sfreq: The sampling rate in hertz.

    Returns:
        For the first sample after each skip, the seconds that are missing. Empty if this is not a counter.
    """
    steps = np.diff(counts)
    if len(steps) < _MIN_SAMPLES or not np.isfinite(counts).all() or (steps == 1).mean() < 0.9:
        return {}
    low, high = counts.min(), counts.max()
    # Emotiv's counter reaches its highest value only in some cycles, so it may also wrap one earlier.
    wraps = (counts[1:] == low) & (counts[:-1] >= high - 1) & (high - low < 2**16)
    skips = np.flatnonzero((steps != 1) & (steps != 0) & ~wraps).tolist()
    return {index + 1: float((steps[index] - 1) % (high - low + 1)) / sfreq for index in skips}


def resolve_rate(
    path: Path, user_rate: float | None, file_rate: float | None, timing: Timing | None
) -> float:
    """Decide on the sampling rate, and check that its sources agree.

    Args:
        path: The file, for error messages.
        user_rate: The rate that the user has set, in hertz.
        file_rate: The rate that the file states, in hertz.
        timing: What the file's time column shows.

    Returns:
        The first of these three rates that is available.

    Raises:
        MissingRate: If none is available.
    """
    if user_rate and file_rate and abs(user_rate / file_rate - 1) > 1e-3:
        raise SzdlError(
            f"{path.name} states a rate of {file_rate:g} Hz, which conflicts with "
            f"data.rate={user_rate:g} (--rate). Leave data.rate out, or correct the file."
        )
    rate = user_rate or file_rate
    if rate and timing and abs(rate / timing.rate - 1) > max(0.01, timing.uncertainty):
        if user_rate:
            source, advice = f"data.rate={user_rate:g} (--rate)", "Leave data.rate out, or if"
        else:
            source, advice = f"the {file_rate:g} Hz that the file states", "If"
        raise SzdlError(
            f"{path.name} has a time column that implies {timing.rate:.5g} Hz, which conflicts with "
            f"{source}. {advice} the column is wrong, set data.time_column=none (--time-column none)."
        )
    if not rate and timing:
        rate = timing.rate
    if not rate:
        raise MissingRate(
            f"{path.name} does not state its sampling rate. Give it with data.rate=HZ (--rate HZ)."
        )
    return float(rate)
