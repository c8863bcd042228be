"""Where a signal is valid: its pauses, joins, marked spans, padding and dropouts, whatever the format."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from szdl.data.readers.markers import is_bad, is_join, is_switch, paired_spans
from szdl.data.recording import Channel, Mark, Omission, Stretch

# A marker of the recorder's start or stop this near to an end of the signal is no join.
_MARGIN_SECONDS = 2


@dataclass(frozen=True, order=True)
class Cut:
    """The samples ``start:stop``, and why they are left out."""

    start: int
    stop: int
    reason: str
    detail: str = ""


@dataclass
class ChannelMarks:
    """Marks, each with the indices of the channels that it is about: none if it is about all."""

    marks: list[Mark]
    channels: list[set[int]]
    seconds: float

    def applied_to(self, details: list[Channel]) -> list[Channel]:
        """A channel that is marked bad for more than half the time is a bad channel."""
        spoiled = self._spoiled()
        return [replace(one, bad="the file") if n in spoiled else one for n, one in enumerate(details)]

    def concerning(self, picks: list[int]) -> list[Mark]:
        """Less the bad spans of channels that are not read, or are bad as a whole."""
        sound = set(picks) - self._spoiled()
        pairs = zip(self.marks, self.channels, strict=True)
        return [mark for mark, own in pairs if not (own and is_bad(mark)) or own & sound]

    def _spoiled(self) -> set[int]:
        lost: dict[int, float] = defaultdict(float)
        for mark, own in zip(self.marks, self.channels, strict=True):
            for index in own if is_bad(mark) else ():
                lost[index] += mark.duration
        return {index for index, seconds in lost.items() if seconds > self.seconds / 2}


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """``(start, stop)`` of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def pieces_between(
    breaks: dict[int, float], n_samples: int, sfreq: float
) -> tuple[list[Stretch], list[Omission]]:
    """``breaks`` gives the seconds that are missing before some samples: none for a mere join."""
    pieces, omissions, clock = [], [], 0.0
    for start, stop in pairwise([0, *sorted(breaks), n_samples]):
        if start:
            missing = max(breaks[start], 0.0)
            omissions.append(Omission(clock, missing, "pause" if missing else "join"))
            clock += missing
        pieces.append(Stretch(start, stop, clock))
        clock += (stop - start) / sfreq
    return pieces, omissions


def trials_of(
    lengths: Sequence[int],
    sfreq: float,
    conditions: Sequence[str],
    events: Sequence[float | None],
    codes: Sequence[str | None] | None = None,
) -> tuple[list[Stretch], list[Mark]]:
    """Trials that lie end to end, and a mark at the event of each."""
    edges = np.cumsum([0, *lengths]).tolist()
    trials = [
        Stretch(start, stop, start / sfreq, condition, event)
        for (start, stop), condition, event in zip(pairwise(edges), conditions, events, strict=True)
    ]
    marks = [
        Mark(trial.clock + (trial.event or 0), trial.condition or "", code=code)
        for trial, code in zip(trials, codes or [None] * len(trials), strict=True)
    ]
    return trials, marks


def valid_stretches(
    values: np.ndarray,
    sfreq: float,
    pieces: list[Stretch] | None,
    marks: Iterable[Mark],
    keep_constant: bool,
    calibrations: Iterable[tuple[int, int]] = (),
) -> tuple[list[Stretch], list[Omission]]:
    """What is left of ``pieces``, or of the whole signal, and what was taken out."""
    pieces = pieces or [Stretch(0, values.shape[1], 0.0)]
    waves = [Cut(start, stop, "calibration") for start, stop in calibrations]
    dropouts = [
        cut
        for cut in _dropouts(values, sfreq, keep_constant)
        if not any(wave.start <= cut.start and cut.stop <= wave.stop for wave in waves)
    ]
    return divided(pieces, [*_marked_cuts(list(marks), pieces, sfreq), *waves, *dropouts], sfreq)


def divided(pieces: list[Stretch], found: list[Cut], sfreq: float) -> tuple[list[Stretch], list[Omission]]:
    """The pieces less the cuts, and what those took out. A trial goes whole."""
    starts = [piece.start for piece in pieces]
    cuts: list[list[Cut]] = [[] for _ in pieces]
    for cut in sorted(found):
        first = max(0, bisect_right(starts, cut.start) - 1)
        for index in range(first, max(first + 1, bisect_right(starts, cut.stop - 1))):
            cuts[index].append(cut)
    stretches, omissions = [], []
    for piece, own in zip(pieces, cuts, strict=True):
        for part in _parts_of(piece, own):
            clock = piece.clock + (part.start - piece.start) / sfreq
            if part.reason:
                omissions.append(Omission(clock, (part.stop - part.start) / sfreq, part.reason, part.detail))
            else:
                stretches.append(Stretch(part.start, part.stop, clock, piece.condition, piece.event))
    return stretches, omissions


def _marked_cuts(marks: list[Mark], pieces: list[Stretch], sfreq: float) -> Iterator[Cut]:
    clocks, last, margin = [piece.clock for piece in pieces], pieces[-1], _MARGIN_SECONDS * sfreq

    def sample_at(seconds: float) -> float:
        piece = pieces[max(0, bisect_right(clocks, seconds) - 1)]
        return min(max(piece.start + (seconds - piece.clock) * sfreq, piece.start), piece.stop)

    spans = paired_spans(marks, last.clock + (last.stop - last.start) / sfreq)
    for mark in [*marks, *filter(is_bad, spans)]:
        start = sample_at(mark.onset)
        if is_join(mark):
            # EEGLAB puts a join halfway between two samples, and its duration is of what is gone already.
            if not is_switch(mark) or margin < start < last.stop - margin:
                yield Cut(math.floor(start + 0.75), math.floor(start + 0.75), "join", mark.name)
        elif is_bad(mark):
            stop = sample_at(mark.onset + mark.duration)
            yield Cut(math.floor(start + 0.25), math.floor(stop + 0.75), "marked bad", mark.name)


def _parts_of(piece: Stretch, cuts: list[Cut]) -> Iterator[Cut]:
    """The piece in parts that do not overlap. Those without a reason are valid."""
    cuts = [cut for cut in cuts if cut.start < piece.stop and cut.stop > piece.start]
    if cuts and piece.condition is not None:
        yield Cut(piece.start, piece.stop, cuts[0].reason, cuts[0].detail)
        return
    position, seen = piece.start, False
    for cut in cuts:
        if cut.start > position:
            yield Cut(position, cut.start, "")
        elif cut.stop <= position and seen:
            continue
        stop = min(cut.stop, piece.stop)
        yield Cut(max(cut.start, position), stop, cut.reason, cut.detail)
        position, seen = stop, True
    if position < piece.stop:
        yield Cut(position, piece.stop, "")


def _dropouts(values: np.ndarray, sfreq: float, keep_constant: bool) -> list[Cut]:
    """Where every channel is missing or stands still. A signal that is nothing else is left to be refused."""
    missing, still = ~np.isfinite(values[0]), values[0, 1:] == values[0, :-1]
    still |= missing[1:]
    for series in values[1:]:
        if not (still.any() or missing.any()):
            break
        absent = ~np.isfinite(series)
        missing &= absent
        still &= (series[1:] == series[:-1]) | absent[1:]
    if missing.all() or still.all():
        return []
    cuts = [Cut(start, stop, "not a number") for start, stop in runs(missing)]
    # A few coarsely digitised channels may rest together by chance.
    shortest = max(8, (0.1 if len(values) >= 4 else 0.5) * sfreq)
    for start, stop in [] if keep_constant else runs(still & ~missing[1:]):
        if stop + 1 - start >= shortest:
            cuts.append(Cut(_first_unreal(values, start), stop + 1, "constant"))
    return cuts


def _first_unreal(values: np.ndarray, start: int) -> int:
    """A constant run may repeat the last real sample. EEGLAB's export puts a row of zeros before it."""
    if start and len(values) >= 4 and np.ptp(values[:, start - 1]) == 0:
        return start - 1
    return start + _is_held(values, start)


def _is_held(values: np.ndarray, start: int) -> bool:
    before = values[:, max(0, start - 64) : start]
    if before.shape[1] < 2:
        return False
    steps, level = np.abs(np.diff(before)), values[:, start]
    return bool(np.abs(level - before[:, -1]).max() <= steps.max() and np.abs(level).max() > steps.mean() / 2)
