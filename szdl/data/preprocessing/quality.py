"""What looks wrong with a recording. Only its valid signal and its good channels are judged."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from szdl.data.preprocessing._picking import good_rows, spans_of
from szdl.data.readers.base import PLAUSIBLE_MICROVOLTS, microvolts_per
from szdl.data.recording import Recording
from szdl.errors import format_list

TYPICAL_MICROVOLTS = 20
_USUAL_REFERENCES = {name.upper(): name for name in ("Fz", "FCz", "Cz", "CPz", "Pz")}
_BLOCK_VALUES = 2**15
_UNITS = ("V", "mV", "uV", "nV")


def _layout(recording: Recording, most: int | None = None) -> tuple[np.ndarray, int]:
    """Where each whole second of the stretches starts, or ``most`` spread evenly, and its samples."""
    spans = list(spans_of(recording))
    width = max(1, min(round(recording.sfreq), max((span.stop - span.start for span in spans), default=1)))
    starts = np.array([at for span in spans for at in range(span.start, span.stop - width + 1, width)], int)
    return starts[:: max(1, -(-len(starts) // most))] if most else starts, width


def _seconds(recording: Recording, most: int | None = None) -> Iterator[tuple[str, np.ndarray]]:
    """Each good channel's name, with its signal as ``(second, time)``."""
    recording = recording.laid_out()
    starts, width = _layout(recording, most)
    samples = starts[:, None] + np.arange(width)
    for row in good_rows(recording) if len(starts) else []:
        yield recording.channels[row], recording.signal[row].take(samples)


def deviations(recording: Recording, most: int) -> np.ndarray:
    """Within each of at most so many seconds, as ``(good channel, second)``. It must be laid out."""
    starts, width = _layout(recording, most)
    rows = np.array(good_rows(recording), int)
    found = np.empty((len(rows), len(starts)))
    step = max(1, _BLOCK_VALUES // max(1, len(starts) * width))
    for first in range(0, len(rows) if len(starts) else 0, step):
        seconds = sliding_window_view(recording.signal, width, axis=1)[
            np.ix_(rows[first : first + step], starts)
        ]
        with np.errstate(all="ignore"):
            found[first : first + step] = seconds.std(-1, dtype=float)
    return found


def amplitude(recording: Recording) -> float:
    """The median deviation within a second, in microvolts, which offsets, drift and artefacts leave alone."""
    found = deviations(recording.laid_out(), 600)
    live = found[np.isfinite(found) & (found > 0)]
    return float(np.median(live)) if len(live) else 0.0


def is_plausible(microvolts: float) -> bool:
    return microvolts == 0 or PLAUSIBLE_MICROVOLTS[0] <= microvolts <= PLAUSIBLE_MICROVOLTS[1]


def unit_doubt(recording: Recording) -> str | None:
    """Names the unit in which the file's numbers would be nearest to the usual size."""
    typical = amplitude(recording)
    if is_plausible(typical):
        return None
    taken = microvolts_per(recording.details[0].unit if recording.details else "uV") or 1
    sizes = {unit: typical / taken * (microvolts_per(unit) or 1) for unit in _UNITS}
    likely = min(sizes, key=lambda unit: abs(math.log(sizes[unit] / TYPICAL_MICROVOLTS)))
    doubt = f"its amplitude, {typical:.3g} µV, is implausible for EEG"
    if not is_plausible(sizes[likely]):
        return f"{doubt}, and no unit that data.unit (--unit) could state mends that"
    return (
        f"{doubt}. If its numbers are in {likely}, which would make it {sizes[likely]:.3g} µV, "
        f"say so with data.unit={likely} (--unit {likely})"
    )


def reference_of(recording: Recording) -> str | None:
    """What the signal shows, or else what the file states for most channels."""
    recording = recording.laid_out()
    stated = Counter(channel.reference for channel in recording.details if channel.kind == "eeg")
    return _evident_reference(recording) or (stated.most_common(1)[0][0] if stated else None)


def _evident_reference(recording: Recording) -> str | None:
    """Channels that add up to nothing are average-referenced, and a reference electrode is itself zero."""
    sample = dict(_seconds(recording, 10))
    signal = np.array(list(sample.values()), float)
    if len(signal) < 3 or not np.isfinite(signal).all():
        return None
    deviations = signal.std(-1).mean(1)
    if signal.mean(0).std(-1).mean() < 0.01 * deviations.mean():
        return "average"
    flat = [name for name, deviation in zip(sample, deviations, strict=True) if deviation == 0]
    return _USUAL_REFERENCES.get(flat[0].upper()) if len(flat) == 1 else None


def concerns(recording: Recording) -> list[str]:
    """NaNs, and flat or clipped channels."""
    broken, shares, clipped = [], {}, []
    for name, seconds in _seconds(recording):
        if not np.isfinite(seconds).all():
            broken.append(name)
            continue
        still = np.ptp(seconds, axis=1) == 0
        live = seconds[~still]
        if still.mean() > 0.05:
            shares[name] = still.mean()
        if live.size and _stuck_at_ends(live).mean() > 0.005:
            clipped.append(name)
    flat = [
        f"{name} ({shares[name]:.0%} of the time)" for name in sorted(shares, key=lambda name: -shares[name])
    ]
    found = {"NaN or infinite values in": broken, "flat:": flat, "clipped:": clipped}
    return [f"{what} {format_list(names, 5)}" for what, names in found.items() if names]


def _stuck_at_ends(seconds: np.ndarray) -> np.ndarray:
    at_end = (seconds == seconds.max()) | (seconds == seconds.min())
    return at_end[:, 1:] & (seconds[:, 1:] == seconds[:, :-1])


def vetted(recording: Recording, *, unit_stated: bool) -> Recording:
    """The recording with its concerns noted. A stated unit is doubted as much as the file's own."""
    recording.notes += [*filter(None, [unit_doubt(recording)]), *concerns(recording)]
    return recording
