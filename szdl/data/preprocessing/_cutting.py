"""Where the segments lie: always within one stretch, and inside the named spans if there are any."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from szdl.data.preprocessing._spans import span_names, spans_named
from szdl.data.preprocessing.account import Account
from szdl.data.recording import Mark, Recording, Stretch
from szdl.errors import SzdlError, format_list

if TYPE_CHECKING:
    from szdl.data.preprocessing import Preprocessing

__all__ = ["DEFAULT_SECONDS", "Cuts", "plan_cuts", "span_names"]

DEFAULT_SECONDS = 5


class _Window(NamedTuple):
    """The samples ``start:stop`` of the stretch with that index, at the segments' rate."""

    stretch: int
    start: int
    stop: int
    condition: str


@dataclass
class Cuts:
    """For each segment: the index of its stretch, its first sample there at ``sfreq``, and its time."""

    stretches: np.ndarray
    starts: np.ndarray
    onsets: np.ndarray
    conditions: np.ndarray
    length: int
    sfreq: float
    event_start: float | None

    def seconds(self, rows: np.ndarray | slice = slice(None)) -> float:
        """How much of the recording those segments cover, counting overlaps once."""
        places = np.sort(self.stretches[rows] * 2**40 + self.starts[rows])
        return float(np.minimum(np.diff(places, append=np.inf), self.length).sum() / self.sfreq)


def plan_cuts(recording: Recording, settings: "Preprocessing", sfreq: float, account: Account) -> Cuts:
    """``recording`` must be laid out. The seconds that give no segment are entered in ``account``."""
    stretches = recording.stretches or []
    if not stretches:
        raise SzdlError(
            f"{recording.name} has no valid signal ({_losses(account) or 'it is empty'}). "
            "Leave it out with data.exclude=[...]."
        )
    windows = [
        _Window(index, 0, round((part.stop - part.start) * sfreq / recording.sfreq), part.condition or "")
        for index, part in enumerate(stretches)
    ]

    def narrowed(kept: list[_Window], reason: str) -> list[_Window]:
        account.leave_out((_samples(windows) - _samples(kept)) / sfreq, reason)
        return kept

    if settings.events and recording.epoched:
        windows = narrowed(_chosen_trials(recording, windows, settings.events), "trials of other events")
    if settings.spans:
        spans = spans_named(recording, settings.spans, settings.segment_seconds, sfreq, account.notes)
        windows = narrowed(_inside_spans(recording, windows, spans, sfreq), "outside the spans")
    if recording.epoched:
        segments, locked = _of_trials(recording, windows, settings, sfreq, account)
    else:
        segments, locked = _of_continuous(recording, windows, settings, sfreq, account)
    cuts = Cuts(
        np.array([segment.stretch for segment in segments]),
        np.array([segment.start for segment in segments]),
        np.array([stretches[segment.stretch].clock + segment.start / sfreq for segment in segments]),
        np.array([segment.condition for segment in segments]),
        segments[0].stop - segments[0].start,
        sfreq,
        _event_start(recording, segments, settings, sfreq),
    )
    rest = _samples(windows) / sfreq - cuts.seconds()
    account.leave_out(rest, "away from the events" if locked else "too short for a segment")
    return cuts


def _samples(windows: list[_Window]) -> int:
    return sum(window.stop - window.start for window in windows)


def _losses(account: Account) -> str:
    return ", ".join(f"{seconds:.4g} s {reason}" for reason, seconds in account.seconds_left_out.items())


def _known(marks: list[Mark]) -> str:
    names = {mark.name + f" ({mark.code})" * (mark.code not in (None, "", mark.name)) for mark in marks}
    return format_list(sorted(names), 8) or "none"


def _chosen_trials(recording: Recording, windows: list[_Window], events: list[str]) -> list[_Window]:
    """Those whose own event has one of these names or codes."""
    onsets = np.array([mark.onset for mark in recording.marked(events)])

    def is_chosen(trial: Stretch) -> bool:
        named = any(map(Mark(0, trial.condition or "").answers_to, events))
        return named or bool(
            (np.abs(onsets - trial.clock - (trial.event or 0)) < 0.5 / recording.sfreq).any()
        )

    kept = [
        window for window, trial in zip(windows, recording.stretches or [], strict=True) if is_chosen(trial)
    ]
    if not kept:
        known = format_list(sorted({window.condition for window in windows}), 8) or "none"
        raise SzdlError(
            f"{recording.name} has no trial of the event {format_list(events)} (its trials: {known}). "
            "Check data.events."
        )
    return kept


def _inside_spans(
    recording: Recording, windows: list[_Window], spans: list[Mark], sfreq: float
) -> list[_Window]:
    """A segment's condition is its span's name, unless it is of a trial."""
    kept = []
    for window in windows:
        clock = (recording.stretches or [])[window.stretch].clock
        for span in spans:
            start = max(window.start, round((span.onset - clock) * sfreq))
            stop = min(window.stop, round((span.onset + span.duration - clock) * sfreq))
            if start < stop:
                kept.append(_Window(window.stretch, start, stop, window.condition or span.name))
    return kept


def _tiled(windows: list[_Window], length: int, overlap: float) -> list[_Window]:
    step = max(1, round(length * (1 - overlap)))
    return [
        _Window(window.stretch, start, start + length, window.condition)
        for window in windows
        for start in range(window.start, window.stop - length + 1, step)
    ]


def _too_short(name: str, what: str, longest: float, wanted: float) -> SzdlError:
    return SzdlError(
        f"{name} {what} {longest:g} s, less than one segment of {wanted:g} s. "
        "Use a longer recording, or train with a lower data.segment_seconds."
    )


def _of_continuous(
    recording: Recording, windows: list[_Window], settings: "Preprocessing", sfreq: float, account: Account
) -> tuple[list[_Window], bool]:
    """The segments, and whether they are locked to events."""
    if settings.segment_seconds is None:
        raise SzdlError(f"{recording.name} is continuous, so it needs a length: set data.segment_seconds.")
    length = max(1, round(settings.segment_seconds * sfreq))
    longest = max((window.stop - window.start for window in windows), default=0)
    if length > longest:
        whole = len(windows) == 1 and not account.seconds_left_out
        what = "lasts" if whole else f"has ({_losses(account) or 'it has breaks'}) no unbroken signal over"
        raise _too_short(recording.name, what, longest / sfreq, length / sfreq)
    if settings.events:
        return _around_events(recording, windows, settings, length, sfreq, account), True
    return _tiled(windows, length, settings.overlap), False


def _around_events(
    recording: Recording,
    windows: list[_Window],
    settings: "Preprocessing",
    length: int,
    sfreq: float,
    account: Account,
) -> list[_Window]:
    events, stretches = settings.events or [], recording.stretches or []
    chosen = dict.fromkeys((mark.onset, _condition(mark, events)) for mark in recording.marked(events))
    openings = [stretches[window.stretch].clock + (window.start - 0.5) / sfreq for window in windows]
    segments = []
    for onset, condition in chosen:
        time = onset + settings.event_start
        window = windows[max(0, bisect_right(openings, time) - 1)]
        start = round((time - stretches[window.stretch].clock) * sfreq)
        if window.start <= start <= window.stop - length:
            segments.append(_Window(window.stretch, start, start + length, condition))
    if not segments:
        raise SzdlError(
            f"{recording.name} has no whole segment around an event {format_list(events)} "
            f"(its events: {_known(recording.marks)}). Check data.events, data.event_start "
            "and data.segment_seconds."
        )
    if lost := len(chosen) - len(segments):
        near = "an end" if len(windows) == 1 else "an end, a break or signal that is left out"
        account.notes.append(f"{lost} of {len(chosen)} events are too near {near} for a whole segment")
    return segments


def _condition(mark: Mark, events: list[str]) -> str:
    """Events that were asked for by code may share a name."""
    by_name = any(map(replace(mark, code=None).answers_to, events))
    return mark.name if by_name else str(mark.code)


def _of_trials(
    recording: Recording, windows: list[_Window], settings: "Preprocessing", sfreq: float, account: Account
) -> tuple[list[_Window], bool]:
    """With events or a start, one segment from ``event_start``, as if continuous; else from the edge."""
    seconds = settings.segment_seconds
    length = max(1, round(seconds * sfreq)) if seconds else 0
    if settings.event_start or (settings.events and length):
        from_event = _from_event(recording, windows, settings.event_start, sfreq)
        fitting = [window for window in from_event if window.stop - window.start >= length]
        if length and fitting:
            if lost := len(windows) - len(fitting):
                account.notes.append(f"{lost} of {len(windows)} trials are too short for a whole segment")
            return [window._replace(stop=window.start + length) for window in fitting], True
        if settings.event_start:
            if not from_event:
                raise SzdlError(
                    f"The trials of {recording.name} do not hold the time data.event_start="
                    f"{settings.event_start:g} s from their events. Set it within them, or to 0."
                )
            windows = from_event
    sizes = [window.stop - window.start for window in windows] or [0]
    if length and length <= max(sizes):
        return _tiled(windows, length, settings.overlap), False
    if seconds not in (None, DEFAULT_SECONDS) or not windows:
        raise _too_short(recording.name, "has trials of", max(sizes) / sfreq, length / sfreq)
    if min(sizes) < max(sizes):
        raise SzdlError(
            f"The trials of {recording.name} last from {min(sizes) / sfreq:g} to {max(sizes) / sfreq:g} s. "
            "Choose one length with data.segment_seconds."
        )
    return windows, bool(settings.event_start)


def _event_of(trial: Stretch, event_start: float) -> float:
    """Where a file does not say, a negative ``event_start`` states it, and else it is the first sample."""
    return max(0, -event_start) if trial.event is None else trial.event


def _from_event(recording: Recording, windows: list[_Window], start: float, sfreq: float) -> list[_Window]:
    trials = recording.stretches or []
    firsts = [round((_event_of(trials[window.stretch], start) + start) * sfreq) for window in windows]
    return [
        window._replace(start=first)
        for window, first in zip(windows, firsts, strict=True)
        if window.start <= first < window.stop
    ]


def _event_start(
    recording: Recording, segments: list[_Window], settings: "Preprocessing", sfreq: float
) -> float | None:
    """The time of every segment's first sample, counted from its event, if they have one in common."""
    if not recording.epoched:
        return float(settings.event_start) if settings.events else None
    trials = recording.stretches or []
    events = [_event_of(trials[segment.stretch], settings.event_start) for segment in segments]
    starts = np.array([segment.start for segment in segments]) / sfreq - np.array(events, float)
    return float(starts[0]) if np.ptp(starts) <= 1 / sfreq else None
