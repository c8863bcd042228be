"""Channels that are far larger or smaller than the others, as one in another unit is."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from szdl.data.preprocessing._picking import good_rows, with_faults
from szdl.data.preprocessing._rebuilding import can_rebuild
from szdl.data.preprocessing.quality import TYPICAL_MICROVOLTS, deviations, is_plausible
from szdl.data.readers.base import microvolts_per
from szdl.data.readers.channels import site
from szdl.data.recording import Recording
from szdl.errors import format_list

OUT_OF_SCALE = "out of scale with the other channels"
# In the public cohorts, the noisiest channel is 14 times its recording's median.
_FACTOR = 30
# Below this it is rounding, as in a reference electrode that was subtracted from itself.
_NOTHING = 1e-7
_GLANCE_SECONDS = 9


def _sizes(recording: Recording, most: int) -> dict[int, float]:
    """Each good electrode's median deviation within a second, unless it is flat or missing."""
    found = deviations(recording, most)
    live = np.isfinite(found) & (found > 0)
    ordered = np.sort(np.where(live, found, np.inf), axis=1)
    return {
        row: float(own[count // 2])
        for row, own, count in zip(good_rows(recording), ordered, live.sum(1).tolist(), strict=True)
        if count and recording.details[row].kind in ("eeg", "ear")
    }


def _ratios(recording: Recording, most: int, factor: float) -> dict[int, float]:
    """To the median channel, of those beyond ``factor``. Of two medians, the more usual size counts."""
    sizes = _sizes(recording, most)
    ordered = sorted(sizes.values()) or [TYPICAL_MICROVOLTS]
    middle = ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2]
    usual = min(middle, key=lambda size: abs(math.log(size / TYPICAL_MICROVOLTS)))
    references = {site(channel.reference or "") for channel in recording.details}

    def may_be_small(row: int) -> bool:
        return recording.details[row].kind == "ear" or site(recording.channels[row]) in references

    return {
        row: size / usual
        for row, size in sizes.items()
        if size > factor * usual or (_NOTHING < size / usual < 1 / factor and not may_be_small(row))
    }


def odd_gains(recording: Recording) -> dict[int, float]:
    """By row, how many times the others' size a channel is. A glance spares most recordings the rest."""
    return _ratios(recording, 600, _FACTOR) if _ratios(recording, _GLANCE_SECONDS, _FACTOR / 3) else {}


def lacks_witnesses(recording: Recording) -> bool:
    """One or two channels of an odd size may be right or wrong; only the file's others can tell."""
    return len(recording.signal) < 3 and not all(map(is_plausible, _sizes(recording, 600).values()))


def with_even_gains(recording: Recording, count: int) -> Recording:
    """Such channels rescaled if their stated unit is the cause, else marked to be rebuilt, else named."""
    odd = odd_gains(recording)
    if not odd:
        return recording
    recording = _in_one_unit(recording, odd)
    odd = odd_gains(recording)
    if can_rebuild(recording, list(odd)):
        return with_faults(recording, dict.fromkeys(odd, "out of scale"))
    kept = [f"{recording.channels[row]} ({ratio:.3g} times)" for row, ratio in odd.items() if row < count]
    notes = [f"{OUT_OF_SCALE}, and beyond rebuilding: {format_list(kept, 8)}"] if kept else []
    recording = with_faults(recording, {row: "out of scale" for row in odd if row >= count})
    return replace(recording, notes=[*recording.notes, *notes])


def _in_one_unit(recording: Recording, odd: dict[int, float]) -> Recording:
    """Where the file states another unit for a channel whose numbers are the size of the others'."""
    units = Counter(recording.details[row].unit for row in good_rows(recording) if row not in odd)
    usual = units.most_common(1)[0][0]
    factors = {
        row: (microvolts_per(usual) or 1) / (microvolts_per(recording.details[row].unit) or 1) for row in odd
    }
    factors = {row: factor for row, factor in factors.items() if 0.1 < factor * odd[row] < 10}
    if not factors:
        return recording
    signal, details = recording.signal.copy(), list(recording.details)
    named = format_list((f"{recording.channels[row]} ('{details[row].unit}')" for row in factors), 8)
    for row, factor in factors.items():
        signal[row] *= factor
        details[row] = replace(details[row], unit=usual)
    note = f"rescaled, since by its stated unit it is {OUT_OF_SCALE} and in their {usual} it is not: {named}"
    return replace(recording, signal=signal, details=details, notes=[*recording.notes, note])
