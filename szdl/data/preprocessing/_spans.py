"""The times that ``data.spans`` names: annotations that last, pairs of markers, and markers of a state."""

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from szdl.data.readers.markers import INSTANT_SECONDS, is_fault, names_a_state, paired_spans
from szdl.data.recording import Mark, Recording
from szdl.errors import SzdlError, format_list


def _end_of(recording: Recording) -> float:
    ends = (part.clock + (part.stop - part.start) / recording.sfreq for part in recording.stretches or [])
    return max(ends, default=recording.signal.shape[-1] / recording.sfreq)


def span_names(recording: Recording) -> list[str]:
    """Any marker can start a state, but only those that name one are listed."""
    marks = [mark for mark in recording.marks if not is_fault(mark)]
    lasting = [mark for mark in marks if mark.duration > 2 / recording.sfreq]
    states = [] if recording.epoched else filter(names_a_state, marks)
    pairs = [span for span in paired_spans(marks, _end_of(recording)) if not is_fault(span)]
    return sorted({mark.name for mark in [*lasting, *states, *pairs]})


def spans_named(
    recording: Recording, names: list[str], seconds: float | None, sfreq: float, notes: list[str]
) -> list[Mark]:
    """In order, and without overlap. A marker that is no span and holds no segment of ``seconds`` starts a
    state, which lasts until the next marker."""
    brief = 2 / recording.sfreq
    if not recording.epoched and (seconds or 0) > INSTANT_SECONDS:
        brief = max(brief, INSTANT_SECONDS)
    marks = recording.marked(names)
    pairs = paired_spans(recording.marks, _end_of(recording))
    spans = [mark for mark in marks if mark.duration > brief]
    spans += [span for span in pairs if any(map(span.answers_to, names))]
    if not recording.epoched:
        spans += _states(recording, [mark for mark in marks if mark.duration <= brief], notes)
    elif marks and not spans:
        raise SzdlError(
            f"{recording.name} holds trials and marks {format_list(names)} without a duration, so it is an event "
            "and not a span. Choose trials with data.events."
        )
    if not spans:
        known = span_names(recording) or sorted({mark.name for mark in recording.marks if not is_fault(mark)})
        raise SzdlError(
            f"{recording.name} has no span {format_list(names)} (its spans: {format_list(known, 8) or 'none'}). "
            "Check data.spans."
        )
    return _disjoint(spans, 0.5 / sfreq)


def _states(recording: Recording, starts: list[Mark], notes: list[str]) -> list[Mark]:
    """Neither a bad span nor a join ends a state, nor a marker that is sent together with its own."""
    others = sorted((mark for mark in recording.marks if not is_fault(mark)), key=lambda mark: mark.onset)
    onsets, states, enders = [mark.onset for mark in others], [], set()
    onsets.append(max([_end_of(recording), *onsets]))
    for mark in starts:
        following = min(
            bisect_right(onsets, mark.onset + max(mark.duration, 2 / recording.sfreq)), len(others)
        )
        states.append(replace(mark, duration=max(0.0, onsets[following] - mark.onset)))
        enders |= {other.name for other in others[following : following + 1]}
    if states:
        until = f"the next marker ({format_list(sorted(enders), 5)}) or the end" if enders else "the end"
        notes.append(
            f"{format_list(sorted({mark.name for mark in starts}))} has no duration, so it lasts until {until}"
        )
    return states


def _disjoint(spans: list[Mark], tolerance: float) -> list[Mark]:
    """Spans of one name that touch become one; where two names overlap, the earlier keeps the time."""
    merged: list[Mark] = []
    for span in sorted(spans, key=lambda span: span.onset):
        end = merged[-1].onset + merged[-1].duration if merged else -np.inf
        if span.onset + span.duration <= end:
            continue
        if span.onset <= end + tolerance and span.name == merged[-1].name:
            merged[-1] = replace(merged[-1], duration=span.onset + span.duration - merged[-1].onset)
        else:
            onset = max(span.onset, end)
            merged.append(replace(span, onset=onset, duration=span.onset + span.duration - onset))
    return merged
