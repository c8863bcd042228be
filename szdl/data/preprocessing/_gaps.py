"""Times at which some channels are missing or stand still, while the others go on."""

from dataclasses import replace

import numpy as np

from szdl.data.preprocessing._picking import good_rows, spans_of, with_faults
from szdl.data.preprocessing._rebuilding import can_rebuild
from szdl.data.readers._stretches import Cut, divided, runs
from szdl.data.recording import Recording

# An amplifier that clips on an artefact holds a channel for up to a second or so.
_STILL_SECONDS = 1.5


def gaps_in(recording: Recording, count: int) -> dict[int, list[Cut]]:
    """By row, for the good channels among the first ``count`` that have any."""
    rows = [row for row in good_rows(recording) if row < count]
    shortest = max(8, round(_STILL_SECONDS * recording.sfreq))
    signal = recording.signal[:count]
    with np.errstate(all="ignore"):
        finite = np.isfinite(signal.sum(1))
    # A run that long holds four equal values of this grid.
    held = (grid := signal[:, :: shortest // 4])[:, 1:] == grid[:, :-1]
    rests = (held[:, 2:] & held[:, 1:-1] & held[:, :-2]).any(1) & (not recording.history.keep_constant)
    gaps = {
        row: (_missing(recording, row) if not finite[row] else [])
        + (_still(recording, row, shortest) if rests[row] else [])
        for row in rows
    }
    return {row: cuts for row, cuts in gaps.items() if cuts}


def _missing(recording: Recording, row: int) -> list[Cut]:
    return [
        Cut(span.start + start, span.start + stop, "not a number", recording.channels[row])
        for span in spans_of(recording)
        for start, stop in runs(~np.isfinite(recording.signal[row, span]))
    ]


def _still(recording: Recording, row: int, shortest: int) -> list[Cut]:
    """A channel that never moves may be the reference. It is named as flat, and costs no time."""
    series = recording.signal[row]
    held = [(span.start, series[span][1:] == series[span][:-1]) for span in spans_of(recording)]
    if recording.details[row].kind not in ("eeg", "ear") or all(mask.all() for _, mask in held):
        return []
    return [
        Cut(first + start, first + stop + 1, "constant", recording.channels[row])
        for first, mask in held
        for start, stop in runs(mask)
        if stop + 1 - start >= shortest and np.isfinite(series[first + start])
    ]


def without_gaps(recording: Recording, count: int, seconds: float | None, share: float) -> Recording:
    """Less the time of the gaps, if that leaves ``share`` of its segments of so many ``seconds``.

    Otherwise the fewest channels that do leave as much are marked to be rebuilt.
    """
    gaps = gaps_in(recording, count)
    if not gaps:
        return recording
    length = max(1, round((seconds or 0) * recording.sfreq))

    def segments_around(rows: list[int]) -> int:
        return _segments_around(recording, [cut for row in rows for cut in gaps[row]], length)

    enough, worst = share * segments_around([]), sorted(gaps, key=lambda row: segments_around([row]))
    choices = (worst[:n] for n in range(len(worst) + 1) if not n or can_rebuild(recording, worst[:n]))
    lost = next((rows for rows in choices if segments_around(worst[len(rows) :]) >= enough), [])
    cuts = [cut for row in worst[len(lost) :] for cut in gaps[row]]
    if not _segments_around(recording, cuts, length):
        return recording  # A channel that stands still is then named as flat, and one with NaN is refused.
    stretches, omissions = divided(recording.stretches or [], cuts, recording.sfreq)
    omissions = sorted([*recording.history.omissions, *omissions], key=lambda omission: omission.onset)
    return replace(
        with_faults(recording, {row: gaps[row][0].reason for row in lost}),
        stretches=stretches,
        history=replace(recording.history, omissions=omissions),
    )


def _segments_around(recording: Recording, cuts: list[Cut], length: int) -> int:
    valid = np.ones(recording.signal.shape[1], bool)
    for cut in cuts:
        valid[cut.start : cut.stop] = False
    if recording.epoched:
        return sum(bool(valid[span].all()) for span in spans_of(recording))
    return sum((stop - start) // length for span in spans_of(recording) for start, stop in runs(valid[span]))
