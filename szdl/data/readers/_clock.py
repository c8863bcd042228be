"""The rate and the gaps of a table's rows, from its column of times or its counter."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from szdl.data.readers.base import MissingRate
from szdl.errors import SzdlError

_COMMON_RATES = np.array([100, 125, 128, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000, 2048])
_PLAUSIBLE_RATES = 20, 20_000
_UNITS = 1, 1e-3, 1e-6, 1e-9
_FEWEST_ROWS = 16


@dataclass
class Timing:
    """``doubt`` is the rate's relative error. ``breaks`` has the seconds missing before some rows."""

    rate: float
    doubt: float
    unit: float
    breaks: dict[int, float] = field(default_factory=dict)


def timing_of(times: np.ndarray, unit: float | None) -> Timing | None:
    """None if the times settle no rate. ``unit`` is theirs in seconds, if it is stated.

    Times may be rounded, or stamped on whole packets as they arrive. So a gap is a step well above
    the largest that is usual.
    """
    known = np.flatnonzero(np.isfinite(times))
    if len(known) < _FEWEST_ROWS:
        return None
    steps = np.diff(np.interp(np.arange(len(times)), known, times[known]))
    width = max(2, min(512, len(steps) // 8))
    largest = np.median(steps[: len(steps) // width * width].reshape(-1, width).max(1))
    if largest <= 0:  # Stamps of whole seconds in a short file, or no times at all.
        largest = np.median(steps[steps > 0]) if np.count_nonzero(steps > 0) > 2 else 0
    usual = max(np.median(steps), 0)
    slack = max(0.6 * usual, 2 * (largest - usual))
    regular = (steps <= largest + slack) & (steps >= -slack)
    if largest <= 0 or steps[regular].sum() <= 0:
        return None
    step = steps[regular].mean()
    if unit is None:
        if usual == largest == 1:  # It counts samples, or milliseconds at 1000 Hz.
            return None
        unit = next(
            (one for one in _UNITS if _PLAUSIBLE_RATES[0] <= 1 / (step * one) < _PLAUSIBLE_RATES[1]), None
        )
        if unit is None:
            return None
    doubt = np.ptp(steps[regular]) * (1 + np.count_nonzero(~regular)) / steps[regular].sum()
    breaks = {row + 1: float((steps[row] - step) * unit) for row in np.flatnonzero(~regular).tolist()}
    return Timing(
        _rounded(1 / (step * unit), doubt, jitters=largest > 1.2 * usual), float(doubt), unit, breaks
    )


def stamped_timing(stamps: np.ndarray, declared: float) -> Timing | None:
    """For seconds that were stamped on arrival. The ``declared`` rate, if any, is the first guess."""
    timing = timing_of(stamps, 1)
    if timing is None:
        return None
    measured = _fitted_step(stamps, timing.breaks) or 1 / timing.rate
    for guess in [1 / declared, measured] if declared > 0 else [measured]:
        breaks = _lasting_shifts(stamps, guess)
        lengths = np.diff([0, *sorted(breaks), len(stamps)])
        if lengths[lengths * guess > 0.5].sum() > len(stamps) / 2:
            break
    step = _fitted_step(stamps, breaks)
    if not step > 0:
        return None
    delays = np.split(stamps - step * np.arange(len(stamps)), sorted(breaks))
    doubt = float(np.ptp(np.percentile(max(delays, key=len), [2, 98])) / (step * lengths.max()))
    return Timing(_rounded(1 / step, doubt, jitters=True), doubt, 1, breaks)


def _lasting_shifts(stamps: np.ndarray, step: float) -> dict[int, float]:
    """The seconds missing before some rows. After a late packet the next catch up, and after a loss none do,
    so a loss is where the least delay of the coming second rises."""
    from scipy.ndimage import minimum_filter1d

    delays, reach = stamps - step * np.arange(len(stamps)), 2 * int(min(0.5 / step, len(stamps))) + 1
    coming = minimum_filter1d(delays, reach, mode="nearest", origin=-(reach // 2))
    past = minimum_filter1d(delays, reach, mode="nearest", origin=reach // 2)
    # Losses only add to the delay, so its falls measure the jitter: of packets up to a second long.
    least = np.minimum.reduceat(delays, np.arange(0, len(delays), max(1, reach // 4)))
    jitter = max(np.percentile(np.r_[0, least[:-lag] - least[lag:]], 87) for lag in (1, 4))
    limit = max(0.6 * step, 6 * jitter)
    rises, falls = np.diff(coming), np.maximum(np.diff(delays), coming[1:] - past[:-1])
    # The last packet has none after it to catch up.
    rises[-(reach // 4) - 1 :] *= rises[-(reach // 4) - 1 :] > 0.5
    rows = np.flatnonzero((rises > limit) | (falls < -max(limit, 0.5))).tolist()
    return {row + 1: max(0.0, float(rises[row])) for row in rows}


def _fitted_step(stamps: np.ndarray, breaks: dict[int, float]) -> float:
    """The slope of parallel lines through the pieces between the breaks."""
    pieces = [(np.arange(len(own)) - (len(own) - 1) / 2, own) for own in np.split(stamps, sorted(breaks))]
    spread = sum(rows @ rows for rows, _ in pieces)
    return float(sum(rows @ (own - own[0]) for rows, own in pieces) / spread) if spread else 0.0


def _rounded(rate: float, doubt: float, jitters: bool) -> float:
    """The roundest rate that the times allow. A headset's clock is off by a few parts in a thousand."""
    common = _COMMON_RATES[np.abs(_COMMON_RATES - rate).argmin()]
    for candidate, allowed in [(common, max(doubt, 5e-3 if jitters else 5e-4)), (round(rate), doubt + 1e-6)]:
        if abs(candidate / rate - 1) <= allowed:
            return float(candidate)
    return float(rate)


def counter_breaks(counts: np.ndarray, sfreq: float) -> dict[int, float]:
    """Where a counter, which may wrap around, skips samples."""
    steps = np.diff(counts)
    if len(steps) < _FEWEST_ROWS or not np.isfinite(counts).all() or (steps == 1).mean() < 0.9:
        return {}
    low, high = counts.min(), counts.max()
    # Emotiv's counter has one more value in some rounds.
    wraps = (counts[1:] == low) & (counts[:-1] >= high - 1) & (high - low < 2**16)
    rows = np.flatnonzero((steps != 1) & (steps != 0) & ~wraps).tolist()
    return {row + 1: float((steps[row] - 1) % (high - low + 1)) / sfreq for row in rows}


def settled_rate(path: Path, given: float | None, stated: float | None, timing: Timing | None) -> float:
    """The rate that the user gives, the file states and its times show. They must agree."""
    if given and stated and abs(given / stated - 1) > 1e-3:
        raise SzdlError(
            f"{path.name} states a rate of {stated:g} Hz, which conflicts with data.rate={given:g} (--rate). "
            "Leave data.rate out, or mend the file."
        )
    rate = given or stated
    if rate and timing and abs(rate / timing.rate - 1) > max(0.01, timing.doubt):
        source = f"data.rate={given:g} (--rate)" if given else f"the {stated:g} Hz that it states"
        raise SzdlError(
            f"{path.name} has a time column that says {timing.rate:.5g} Hz, which conflicts with {source}. "
            f"{'Leave data.rate out, or if' if given else 'If'} the column is wrong, "
            "set data.time_column=none (--time-column none)."
        )
    rate = rate or (timing.rate if timing else None)
    if not rate:
        raise MissingRate(
            f"{path.name} does not state its sampling rate. Give it with data.rate=HZ (--rate HZ)."
        )
    return float(rate)
