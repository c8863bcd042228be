"""Decide where the segments of a recording lie.

A segment always lies within one stretch, which is a piece of unbroken, valid signal or one trial. If
``data.spans`` is set, it also lies within one of those spans. A span is an annotation with a duration, the
time between a pair of start and end markers, or the time from a marker until the next one.

Every recording here has a signal of shape ``(channel, time)``, with ``stretches`` and ``marks`` filled in.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from szdl.data.preprocessing.marker_spans import extend_markers
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.readers.annotations import INSTANT_SECONDS, is_fault, is_resting_state, pair_span_markers
from szdl.data.recording import Annotation, Recording, Stretch
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.data.preprocessing import Preprocessing

DEFAULT_SECONDS = 5
# An annotation that lasts at most this many samples marks an instant.
_INSTANT_SAMPLES = 2


class _Window(NamedTuple):
    """A range of samples within one stretch: either signal that is available for segments, or one segment.

    ``stretch`` is the stretch's index. ``start`` and ``stop`` count from its first sample, after resampling.
    """

    stretch: int
    start: int
    stop: int
    condition: str

    @property
    def length(self) -> int:
        return self.stop - self.start


@dataclass
class SegmentPlan:
    """The positions of a recording's segments. Each array has the shape ``(segment,)``.

    Attributes:
        stretches: The index of each segment's stretch.
        starts: The first sample of each segment within its stretch, at ``sfreq``.
        onsets: The start of each segment in the recording, in seconds.
        conditions: The event, trial type or span of each segment, or an empty string.
        length: The number of samples in a segment.
        sfreq: The sampling rate of the segments, in Hz.
        event_start: The time of a segment's first sample relative to its event, in seconds. None unless
            that time is the same for all segments.
    """

    stretches: np.ndarray
    starts: np.ndarray
    onsets: np.ndarray
    conditions: np.ndarray
    length: int
    sfreq: float
    event_start: float | None

    def count_covered_seconds(self, selection: np.ndarray | slice = slice(None)) -> float:
        """Return the duration that the selected segments cover, counting overlaps once."""
        # Put all segments on one axis, on which the stretches are too far apart to overlap.
        positions = np.sort(self.stretches[selection] * 2**40 + self.starts[selection])
        return float(np.minimum(np.diff(positions, append=np.inf), self.length).sum() / self.sfreq)


def plan_segments(
    recording: Recording, settings: "Preprocessing", sfreq: float, log: RecordingLog
) -> SegmentPlan:
    """Choose the positions of a recording's segments.

    Args:
        recording: The EEG recording, with its signal in microvolts.
        settings: Gives ``segment_seconds``, ``overlap``, ``events``, ``event_start`` and ``spans``.
        sfreq: The sampling rate of the segments, in Hz.
        log: Receives the seconds that are in no segment, by reason, and notices.

    Returns:
        The plan, which has at least one segment.
    """
    stretches = recording.stretches or []
    if not stretches:
        raise SzdlError(
            f"{recording.name} has no valid signal ({_format_exclusions(log) or 'it is empty'}). "
            "Exclude it with data.exclude=[...]."
        )
    windows = []
    for index, stretch in enumerate(stretches):
        length = round((stretch.stop - stretch.start) * sfreq / recording.sfreq)
        windows.append(_Window(index, 0, length, stretch.condition or ""))

    if settings.events and recording.epoched:
        kept = _select_trials(recording, windows, settings.events)
        log.exclude_seconds(
            (_count_samples(windows) - _count_samples(kept)) / sfreq, "trials of other events"
        )
        windows = kept
    if settings.spans:
        spans = _find_spans(recording, settings.spans, settings.segment_seconds, sfreq, log)
        kept = _intersect_with_spans(recording, windows, spans, sfreq)
        log.exclude_seconds((_count_samples(windows) - _count_samples(kept)) / sfreq, "outside the spans")
        windows = kept

    if recording.epoched:
        segments, is_event_locked = _segment_trials(recording, windows, settings, sfreq, log)
    else:
        segments = _segment_continuous(recording, windows, settings, sfreq, log)
        is_event_locked = bool(settings.events)
    plan = SegmentPlan(
        stretches=np.array([segment.stretch for segment in segments]),
        starts=np.array([segment.start for segment in segments]),
        onsets=np.array([stretches[segment.stretch].clock + segment.start / sfreq for segment in segments]),
        conditions=np.array([segment.condition for segment in segments]),
        length=segments[0].length,
        sfreq=sfreq,
        event_start=_find_common_event_start(recording, segments, settings, sfreq),
    )
    unused_seconds = _count_samples(windows) / sfreq - plan.count_covered_seconds()
    log.exclude_seconds(
        unused_seconds, "away from the events" if is_event_locked else "too short for a segment"
    )
    return plan


def _count_samples(windows: list[_Window]) -> int:
    """Add up the lengths of the windows."""
    return sum(window.length for window in windows)


def _format_exclusions(log: RecordingLog) -> str:
    """List the excluded seconds by reason, for an error message."""
    return ", ".join(f"{seconds:.4g} s {reason}" for reason, seconds in log.seconds_left_out.items())


def _format_events(annotations: list[Annotation]) -> str:
    """List the names of the annotations, with any code that differs from the name, for an error message."""
    names = set()
    for annotation in annotations:
        has_code = annotation.code not in (None, "", annotation.name)
        names.add(f"{annotation.name} ({annotation.code})" if has_code else annotation.name)
    return format_list(sorted(names), 8) or "none"


def _make_too_short_error(opening: str, longest_seconds: float, segment_seconds: float) -> SzdlError:
    """Make the error for a signal shorter than one segment. ``opening`` is text like ``s01.edf lasts``."""
    return SzdlError(
        f"{opening} {longest_seconds:g} s, which is less than one segment of {segment_seconds:g} s. "
        "Use a longer recording, or train with a lower data.segment_seconds."
    )


def _tile(windows: list[_Window], length: int, overlap: float) -> list[_Window]:
    """Fill each window, from its start, with as many segments as fit."""
    step = max(1, round(length * (1 - overlap)))
    return [
        _Window(window.stretch, start, start + length, window.condition)
        for window in windows
        for start in range(window.start, window.stop - length + 1, step)
    ]


def _segment_continuous(
    recording: Recording, windows: list[_Window], settings: "Preprocessing", sfreq: float, log: RecordingLog
) -> list[_Window]:
    """Cut a continuous recording at its events if any are chosen, and otherwise at regular steps."""
    if settings.segment_seconds is None:
        raise SzdlError(
            f"{recording.name} is a continuous recording, so its segments need a length. "
            "Set data.segment_seconds."
        )
    length = max(1, round(settings.segment_seconds * sfreq))
    longest = max((window.length for window in windows), default=0)
    if length > longest:
        if len(windows) == 1 and not log.seconds_left_out:
            opening = f"{recording.name} lasts"
        else:
            causes = _format_exclusions(log) or "pauses or joins"
            opening = f"{recording.name} is interrupted ({causes}), and its longest unbroken signal lasts"
        raise _make_too_short_error(opening, longest / sfreq, length / sfreq)
    if settings.events:
        return _cut_at_events(recording, windows, settings, length, sfreq, log)
    return _tile(windows, length, settings.overlap)


def _cut_at_events(
    recording: Recording,
    windows: list[_Window],
    settings: "Preprocessing",
    length: int,
    sfreq: float,
    log: RecordingLog,
) -> list[_Window]:
    """Cut one segment at each event in ``settings.events``, skipping those that leave the usable signal."""
    names, stretches = settings.events or [], recording.stretches or []
    events = dict.fromkeys(
        (event.onset, _name_condition(event, names)) for event in recording.find_annotations(names)
    )
    window_onsets = [stretches[window.stretch].clock + (window.start - 0.5) / sfreq for window in windows]
    segments = []
    for event_onset, condition in events:
        segment_onset = event_onset + settings.event_start
        window = windows[max(0, bisect_right(window_onsets, segment_onset) - 1)]
        start = round((segment_onset - stretches[window.stretch].clock) * sfreq)
        if window.start <= start <= window.stop - length:
            segments.append(_Window(window.stretch, start, start + length, condition))
    if not segments:
        raise SzdlError(
            f"{recording.name} has no complete segment at an event {format_list(names)} "
            f"(its events: {_format_events(recording.marks)}). Check data.events, data.event_start "
            "and data.segment_seconds."
        )
    n_skipped = len(events) - len(segments)
    if n_skipped:
        obstacle = "an end of the recording"
        if len(windows) > 1:
            obstacle += ", a break or excluded signal"
        text = (
            f"{n_skipped} of {len(events)} events were skipped, because they are too close to {obstacle} "
            "for a complete segment."
        )
        if 3 * len(segments) < len(events):
            advice = "Check data.event_start and data.segment_seconds."
            log.notes.append(Notice("events_skipped", "warning", f"{text} {advice}"))
        else:
            log.notes.append(Notice("events_skipped", "info", text))
    return segments


def _name_condition(event: Annotation, chosen_events: list[str]) -> str:
    """Return the condition of an event's segment: the event's name, or its code if it was chosen by code.

    Events with different codes may share a name, so the name alone would merge their conditions.
    """
    is_chosen_by_name = any(map(replace(event, code=None).matches, chosen_events))
    return event.name if is_chosen_by_name else str(event.code)


def _select_trials(recording: Recording, windows: list[_Window], events: list[str]) -> list[_Window]:
    """Keep the trials that are locked to an event with one of these names or codes."""
    event_onsets = np.array([event.onset for event in recording.find_annotations(events)])

    def is_chosen(trial: Stretch) -> bool:
        if any(map(Annotation(0, trial.condition or "").matches, events)):
            return True
        distances = np.abs(event_onsets - trial.clock - (trial.event or 0))
        return bool((distances < 0.5 / recording.sfreq).any())

    trials = recording.stretches or []
    kept = [window for window, trial in zip(windows, trials, strict=True) if is_chosen(trial)]
    if not kept:
        conditions = format_list(sorted({window.condition for window in windows}), 8) or "none"
        raise SzdlError(
            f"{recording.name} has no trial of the event {format_list(events)} (its trials: {conditions}). "
            "Check data.events."
        )
    return kept


def _segment_trials(
    recording: Recording, windows: list[_Window], settings: "Preprocessing", sfreq: float, log: RecordingLog
) -> tuple[list[_Window], bool]:
    """Cut a recording of trials, and return the segments and whether they are locked to events.

    With ``events`` or ``event_start``, each trial gives one segment that starts at ``event_start``, as in a
    continuous recording. Otherwise, segments are cut from the first sample of each trial. Trials that are
    shorter than the default segment are kept in one piece.
    """
    seconds = settings.segment_seconds
    length = max(1, round(seconds * sfreq)) if seconds else 0
    if settings.event_start or (settings.events and length):
        cropped = _crop_to_event_start(recording, windows, settings.event_start, sfreq)
        long_enough = [window for window in cropped if window.length >= length]
        if length and long_enough:
            n_skipped = len(windows) - len(long_enough)
            if n_skipped:
                text = f"{n_skipped} of {len(windows)} trials are too short for a segment, and were skipped."
                log.notes.append(Notice("trials_skipped", "info", text))
            return [window._replace(stop=window.start + length) for window in long_enough], True
        if settings.event_start:
            if not cropped:
                raise SzdlError(
                    f"The trials of {recording.name} do not include the time data.event_start="
                    f"{settings.event_start:g} s from their events. Set it to a time within them, or to 0."
                )
            windows = cropped

    lengths = [window.length for window in windows] or [0]
    shortest, longest = min(lengths), max(lengths)
    if length and length <= longest:
        return _tile(windows, length, settings.overlap), False
    if seconds not in (None, DEFAULT_SECONDS) or not windows:
        raise _make_too_short_error(f"{recording.name} has trials of", longest / sfreq, length / sfreq)
    if shortest < longest:
        raise SzdlError(
            f"The trials of {recording.name} last from {shortest / sfreq:g} to {longest / sfreq:g} s. "
            "Choose one length with data.segment_seconds."
        )
    return windows, bool(settings.event_start)


def _get_event_time(trial: Stretch, event_start: float) -> float:
    """Return the seconds from a trial's first sample to its event.

    If the file does not state this time, it is ``-event_start`` for a negative ``event_start``, and otherwise
    0.
    """
    return max(0, -event_start) if trial.event is None else trial.event


def _crop_to_event_start(
    recording: Recording, windows: list[_Window], event_start: float, sfreq: float
) -> list[_Window]:
    """Make each trial begin at ``event_start``, and drop the trials that do not include that time."""
    trials = recording.stretches or []
    cropped = []
    for window in windows:
        start = round((_get_event_time(trials[window.stretch], event_start) + event_start) * sfreq)
        if window.start <= start < window.stop:
            cropped.append(window._replace(start=start))
    return cropped


def _find_common_event_start(
    recording: Recording, segments: list[_Window], settings: "Preprocessing", sfreq: float
) -> float | None:
    """Return the time of the first sample relative to the event, if it is the same for all segments."""
    if not recording.epoched:
        return float(settings.event_start) if settings.events else None
    trials = recording.stretches or []
    event_times = [_get_event_time(trials[segment.stretch], settings.event_start) for segment in segments]
    starts = np.array([segment.start for segment in segments]) / sfreq - np.array(event_times, float)
    return float(starts[0]) if np.ptp(starts) <= 1 / sfreq else None


def list_span_names(recording: Recording) -> list[str]:
    """List the names to suggest for ``data.spans``.

    Args:
        recording: The EEG recording, with its signal in microvolts.

    Returns:
        The sorted names of the annotations with a duration, of the pairs of markers, and of the markers that
        name a state such as eyes closed. Any other marker can start a span too, but is not listed.
    """
    annotations = [annotation for annotation in recording.marks if not is_fault(annotation)]
    spans = [item for item in annotations if item.duration > _INSTANT_SAMPLES / recording.sfreq]
    if not recording.epoched:
        spans += filter(is_resting_state, annotations)
    spans += [span for span in pair_span_markers(annotations, _get_end_time(recording)) if not is_fault(span)]
    return sorted({span.name for span in spans})


def _get_end_time(recording: Recording) -> float:
    """Return the time at which the valid signal ends, in seconds."""
    ends = [
        stretch.clock + (stretch.stop - stretch.start) / recording.sfreq
        for stretch in recording.stretches or []
    ]
    return max(ends, default=recording.signal.shape[-1] / recording.sfreq)


def _find_spans(
    recording: Recording, names: list[str], segment_seconds: float | None, sfreq: float, log: RecordingLog
) -> list[Annotation]:
    """Return the spans with these names, in order of time and without overlap."""
    # An annotation that is this short, and cannot hold a segment, is a marker that starts a span.
    max_marker_seconds = _INSTANT_SAMPLES / recording.sfreq
    if not recording.epoched and (segment_seconds or 0) > INSTANT_SECONDS:
        max_marker_seconds = max(max_marker_seconds, INSTANT_SECONDS)
    annotations = recording.find_annotations(names)
    pairs = pair_span_markers(recording.marks, _get_end_time(recording))
    spans = [annotation for annotation in annotations if annotation.duration > max_marker_seconds]
    spans += [span for span in pairs if any(map(span.matches, names))]
    if not recording.epoched:
        markers = [annotation for annotation in annotations if annotation.duration <= max_marker_seconds]
        marker_spans, notices = extend_markers(
            markers,
            [annotation for annotation in recording.marks if not is_fault(annotation)],
            _get_end_time(recording),
            _INSTANT_SAMPLES / recording.sfreq,
            segment_seconds or 0,
        )
        spans += marker_spans
        log.notes += notices
    elif annotations and not spans:
        raise SzdlError(
            f"{recording.name} holds trials, and marks {format_list(names)} without a duration, so that is "
            "an event and not a span. Choose trials with data.events instead of data.spans."
        )
    if not spans:
        available = list_span_names(recording)
        if not available:
            available = sorted({item.name for item in recording.marks if not is_fault(item)})
        raise SzdlError(
            f"{recording.name} has no span {format_list(names)} "
            f"(its spans: {format_list(available, 8) or 'none'}). Check data.spans."
        )
    return _remove_overlaps(spans, 0.5 / sfreq)


def _remove_overlaps(spans: list[Annotation], tolerance: float) -> list[Annotation]:
    """Merge adjoining spans with the same name. If other spans overlap, delay the later one's start."""
    merged: list[Annotation] = []
    for span in sorted(spans, key=lambda span: span.onset):
        previous_end = merged[-1].onset + merged[-1].duration if merged else -np.inf
        end = span.onset + span.duration
        if end <= previous_end:
            continue
        if span.onset <= previous_end + tolerance and span.name == merged[-1].name:
            merged[-1] = replace(merged[-1], duration=end - merged[-1].onset)
        else:
            onset = max(span.onset, previous_end)
            merged.append(replace(span, onset=onset, duration=end - onset))
    return merged


def _intersect_with_spans(
    recording: Recording, windows: list[_Window], spans: list[Annotation], sfreq: float
) -> list[_Window]:
    """Crop the usable sample ranges (``windows``) to the annotated periods in ``spans``.

    Each part gets its span's name as its condition, unless it comes from a trial that has a condition
    already.
    """
    parts = []
    for window in windows:
        clock = (recording.stretches or [])[window.stretch].clock
        for span in spans:
            start = max(window.start, round((span.onset - clock) * sfreq))
            stop = min(window.stop, round((span.onset + span.duration - clock) * sfreq))
            if start < stop:
                parts.append(_Window(window.stretch, start, stop, window.condition or span.name))
    return parts
