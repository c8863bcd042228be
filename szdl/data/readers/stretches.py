"""Division of a signal into stretches of valid, continuous samples, in the same way for every format.

A reader first splits the signal at its pauses or trials, into *pieces*. ``find_valid_stretches`` then cuts
the pieces at annotated discontinuities (*joins*), and removes bad spans, calibration signals, padding and
dropouts. Times are on the recording's *clock*, which keeps running during a pause.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from szdl.data.readers.annotations import is_bad, is_join, is_recorder_switch, pair_span_markers
from szdl.data.recording import Annotation, Omission, Stretch

# If the recorder's start or stop is annotated this close to an end of the signal, it is not a join.
_EDGE_SECONDS = 2


@dataclass(frozen=True, order=True)
class Cut:
    """A range of samples to exclude. An empty range only splits the signal.

    Args:
        start: The first sample.
        stop: The sample after the last.
        reason: One of the reasons that ``Omission`` lists.
        detail: The annotation's name, or the channel that caused the cut.
    """

    start: int
    stop: int
    reason: str
    detail: str = ""


def find_true_runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """Find the runs of consecutive true values.

    Args:
        mask: Booleans, shape ``(time,)``.

    Returns:
        ``(start, stop)`` of each run, where ``stop`` is the index after its end.
    """
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def split_at_breaks(
    breaks: dict[int, float], n_samples: int, sfreq: float
) -> tuple[list[Stretch], list[Omission]]:
    """Split a signal at its pauses and discontinuities.

    Args:
        breaks: For the first sample after each break, the seconds that are missing. Zero means that the
            signal jumps, but no time is missing.
        n_samples: The length of the signal.
        sfreq: The sampling rate in hertz.

    Returns:
        The continuous pieces, and for each break an ``Omission`` that records its time and duration.
    """
    pieces, omissions = [], []
    clock = 0.0
    for start, stop in pairwise([0, *sorted(breaks), n_samples]):
        if start:
            missing_seconds = max(breaks[start], 0.0)
            omissions.append(Omission(clock, missing_seconds, "pause" if missing_seconds else "join"))
            clock += missing_seconds
        pieces.append(Stretch(start, stop, clock))
        clock += (stop - start) / sfreq
    return pieces, omissions


def shift_past_pauses(
    annotations: list[Annotation], pieces: Sequence[Stretch] | None, sfreq: float
) -> list[Annotation]:
    """Correct annotation times that were computed as sample index / rate, by adding the paused time.

    Args:
        annotations: Annotations whose onsets and durations ignore the pauses.
        pieces: The result of ``split_at_breaks``.
        sfreq: The sampling rate in hertz.

    Returns:
        The annotations, each delayed by the pauses before it and lengthened by the pauses within it.
    """
    if not pieces:
        return annotations
    starts = [piece.start for piece in pieces]

    def to_clock(seconds: float, nudge_samples: float) -> float:
        # The nudge assigns a time at a break to the piece after it (positive) or before it (negative).
        piece = pieces[max(0, bisect_right(starts, seconds * sfreq + nudge_samples) - 1)]
        return piece.clock + seconds - piece.start / sfreq

    shifted = []
    for annotation in annotations:
        onset = to_clock(annotation.onset, 0.25)
        end = to_clock(annotation.onset + annotation.duration, -0.25 if annotation.duration else 0.25)
        shifted.append(Annotation(onset, annotation.name, max(0.0, end - onset), annotation.code))
    return shifted


def lay_out_trials(
    lengths: Sequence[int],
    sfreq: float,
    conditions: Sequence[str],
    event_times: Sequence[float | None],
    codes: Sequence[str | None] | None = None,
) -> tuple[list[Stretch], list[Annotation]]:
    """Compute the sample range and the event of each trial, for trials that are concatenated in time.

    Args:
        lengths: Each trial's number of samples.
        sfreq: The sampling rate in hertz.
        conditions: Each trial's condition, which may be empty.
        event_times: The seconds from each trial's first sample to its event, or None if unknown.
        codes: Each trial's event code, if the file has codes as well as conditions.

    Returns:
        A stretch for each trial, and an annotation at each trial's event.
    """
    edges = np.cumsum([0, *lengths]).tolist()
    trials = [
        Stretch(start, stop, start / sfreq, condition, event_time)
        for (start, stop), condition, event_time in zip(pairwise(edges), conditions, event_times, strict=True)
    ]
    annotations = [
        Annotation(trial.clock + (trial.event or 0), trial.condition or "", code=code)
        for trial, code in zip(trials, codes or [None] * len(trials), strict=True)
    ]
    return trials, annotations


def find_valid_stretches(
    values: np.ndarray,
    sfreq: float,
    pieces: list[Stretch] | None,
    annotations: Iterable[Annotation],
    keep_constant: bool,
    calibrations: Iterable[tuple[int, int]] = (),
) -> tuple[list[Stretch], list[Omission]]:
    """Cut a signal at its discontinuities, and remove bad spans, calibration signals, padding and dropouts.

    Args:
        values: The signal, shape ``(channel, time)``.
        sfreq: The sampling rate in hertz.
        pieces: The continuous pieces or trials that the file is stored in. None means one piece.
        annotations: The recording's annotations.
        keep_constant: Whether to keep the times at which every channel is constant.
        calibrations: ``(start, stop)`` of each calibration signal, in samples.

    Returns:
        The valid stretches, and a record of what was removed.
    """
    pieces = pieces or [Stretch(0, values.shape[1], 0.0)]
    calibration_cuts = [Cut(start, stop, "calibration") for start, stop in calibrations]
    # The flat parts of a square wave belong to the calibration signal.
    dropout_cuts = [
        cut
        for cut in _find_dropouts(values, sfreq, keep_constant)
        if not any(wave.start <= cut.start and cut.stop <= wave.stop for wave in calibration_cuts)
    ]
    annotated_cuts = _find_annotated_cuts(list(annotations), pieces, sfreq)
    return apply_cuts(pieces, [*annotated_cuts, *calibration_cuts, *dropout_cuts], sfreq)


def apply_cuts(pieces: list[Stretch], cuts: list[Cut], sfreq: float) -> tuple[list[Stretch], list[Omission]]:
    """Remove ranges of samples from stretches. A trial that any cut touches is removed completely.

    Args:
        pieces: The stretches, in order.
        cuts: The ranges to remove, in any order. They may overlap.
        sfreq: The sampling rate in hertz.

    Returns:
        The remaining stretches, and a record of what was removed.
    """
    starts = [piece.start for piece in pieces]
    cuts_by_piece: list[list[Cut]] = [[] for _ in pieces]
    for cut in sorted(cuts):
        first = max(0, bisect_right(starts, cut.start) - 1)
        for index in range(first, max(first + 1, bisect_right(starts, cut.stop - 1))):
            cuts_by_piece[index].append(cut)
    stretches, omissions = [], []
    for piece, piece_cuts in zip(pieces, cuts_by_piece, strict=True):
        for part in _partition_piece(piece, piece_cuts):
            clock = piece.clock + (part.start - piece.start) / sfreq
            if part.reason:
                omissions.append(Omission(clock, (part.stop - part.start) / sfreq, part.reason, part.detail))
            else:
                stretches.append(Stretch(part.start, part.stop, clock, piece.condition, piece.event))
    return stretches, omissions


def _partition_piece(piece: Stretch, cuts: list[Cut]) -> Iterator[Cut]:
    """Divide a continuous piece of signal into consecutive valid and excluded ranges of samples.

    A valid range is yielded as a ``Cut`` whose ``reason`` is empty.
    """
    cuts = [cut for cut in cuts if cut.start < piece.stop and cut.stop > piece.start]
    is_trial = piece.condition is not None
    if cuts and is_trial:
        yield Cut(piece.start, piece.stop, cuts[0].reason, cuts[0].detail)
        return
    position = piece.start
    for index, cut in enumerate(cuts):
        if cut.start > position:
            yield Cut(position, cut.start, "")
        elif index > 0 and cut.stop <= position:  # Earlier cuts cover this one.
            continue
        stop = min(cut.stop, piece.stop)
        yield Cut(max(cut.start, position), stop, cut.reason, cut.detail)
        position = stop
    if position < piece.stop:
        yield Cut(position, piece.stop, "")


def _find_annotated_cuts(annotations: list[Annotation], pieces: list[Stretch], sfreq: float) -> Iterator[Cut]:
    """Yield the sample range of each span annotated as bad, and an empty range at each discontinuity."""
    clocks = [piece.clock for piece in pieces]
    last_piece = pieces[-1]
    edge_samples = _EDGE_SECONDS * sfreq

    def to_sample(seconds: float) -> float:
        piece = pieces[max(0, bisect_right(clocks, seconds) - 1)]
        return min(max(piece.start + (seconds - piece.clock) * sfreq, piece.start), piece.stop)

    end_seconds = last_piece.clock + (last_piece.stop - last_piece.start) / sfreq
    paired_spans = pair_span_markers(annotations, end_seconds)
    for annotation in [*annotations, *filter(is_bad, paired_spans)]:
        start = to_sample(annotation.onset)
        if is_join(annotation):
            if not is_recorder_switch(annotation) or edge_samples < start < last_piece.stop - edge_samples:
                # EEGLAB puts a join halfway between two samples. Its duration is that of the data that
                # were removed there, so it excludes no samples.
                sample = math.floor(start + 0.75)
                yield Cut(sample, sample, "join", annotation.name)
        elif is_bad(annotation):
            stop = to_sample(annotation.onset + annotation.duration)
            yield Cut(math.floor(start + 0.25), math.floor(stop + 0.75), "marked bad", annotation.name)


def _find_dropouts(values: np.ndarray, sfreq: float, keep_constant: bool) -> list[Cut]:
    """Find the times at which every channel is missing or constant."""
    all_missing = ~np.isfinite(values[0])
    all_constant = (values[0, 1:] == values[0, :-1]) | all_missing[1:]
    for series in values[1:]:
        if not (all_constant.any() or all_missing.any()):
            break
        is_missing = ~np.isfinite(series)
        all_missing &= is_missing
        all_constant &= (series[1:] == series[:-1]) | is_missing[1:]
    if all_missing.all() or all_constant.all():
        return []  # The quality checks refuse such a signal later, with a clearer message.
    cuts = [Cut(start, stop, "not a number") for start, stop in find_true_runs(all_missing)]
    if keep_constant:
        return cuts
    # A few coarsely digitised channels may all be constant for a moment by chance.
    min_seconds = 0.1 if len(values) >= 4 else 0.5
    min_samples = max(8, min_seconds * sfreq)
    for start, stop in find_true_runs(all_constant & ~all_missing[1:]):
        if stop + 1 - start >= min_samples:
            cuts.append(Cut(_find_padding_start(values, start), stop + 1, "constant"))
    return cuts


def _find_padding_start(values: np.ndarray, start: int) -> int:
    """Return the first sample to exclude, given that all channels are constant from ``start`` on."""
    # EEGLAB's export writes one sample of zeros before its padding.
    if start and len(values) >= 4 and np.ptp(values[:, start - 1]) == 0:
        return start - 1
    return start + 1 if _continues_signal(values, start) else start


def _continues_signal(values: np.ndarray, start: int) -> bool:
    """Tell whether the first sample of a constant run, at ``start``, is still real signal.

    Some programs pad a recording by repeating its last value. The sample counts as real if it follows the
    preceding samples without a jump, and is not close to zero.
    """
    preceding = values[:, max(0, start - 64) : start]
    if preceding.shape[1] < 2:
        return False
    steps = np.abs(np.diff(preceding))
    level = values[:, start]
    has_no_jump = np.abs(level - preceding[:, -1]).max() <= steps.max()
    is_not_zero = np.abs(level).max() > steps.mean() / 2
    return bool(has_no_jump and is_not_zero)
