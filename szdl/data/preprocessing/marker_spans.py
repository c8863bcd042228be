"""Turns markers, which have no duration, into the spans that ``data.spans`` asks for.

A marker normally starts a state that lasts until the next marker. Some recorders instead repeat it at a
fixed interval for as long as the state lasts. Such a series is a *train*, and its markers are *ticks*.
"""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from szdl.data.recording import Annotation
from szdl.errors import format_list
from szdl.notices import Notice

_MIN_TICKS = 5
# In a train, this share of the intervals differs from their median by no more than the tolerance.
_MIN_REGULAR_SHARE = 0.8
_INTERVAL_TOLERANCE = 0.2
# A train ends if no tick follows within this many periods.
_MAX_PERIODS_WITHOUT_TICK = 3
# A marker's span is suspicious if it lasts this many times as long as is usual for its name.
_MAX_DURATION_RATIO = 10


def extend_markers(
    markers: list[Annotation],
    annotations: list[Annotation],
    end: float,
    min_seconds: float,
    segment_seconds: float,
) -> tuple[list[Annotation], list[Notice]]:
    """Give durations to markers, so that ``data.spans`` can select the periods that they start.

    A marker normally lasts until the next annotation. A marker that is repeated at a fixed interval gives one
    span that covers all of its repetitions.

    Args:
        markers: The markers that ``data.spans`` names.
        annotations: All annotations that can end a span, including ``markers``.
        end: The end of the recording, in seconds.
        min_seconds: An annotation within this time after a marker was sent with it, and does not end it.
        segment_seconds: The length of a segment. Repetitions are merged only if they are at most this far
            apart.

    Returns:
        The spans, which may overlap, and notices about them.
    """
    annotations = sorted(annotations, key=lambda annotation: annotation.onset)
    end_times = [annotation.onset for annotation in annotations]
    end_times.append(max([end, *end_times]))
    chosen_names = {marker.name for marker in markers}

    def find_following(marker: Annotation) -> int:
        return min(
            bisect_right(end_times, marker.onset + max(marker.duration, min_seconds)), len(annotations)
        )

    train_spans, in_trains = [], set[int]()
    for ticks, period in _find_trains(markers, segment_seconds):
        first, last = (bisect_left(end_times, tick.onset) for tick in (ticks[0], ticks[-1]))
        interleaved = Counter(annotation.name for annotation in annotations[first:last])
        # Ticks that alternate with another marker start short trials, and do not mark one long state.
        if any(2 * count >= len(ticks) for name, count in interleaved.items() if name not in chosen_names):
            continue
        later = annotations[find_following(ticks[-1]) :]
        stop = next((item.onset for item in later if item.name not in interleaved), end_times[-1])
        if stop > ticks[-1].onset + max(_MAX_PERIODS_WITHOUT_TICK * period, segment_seconds):
            stop = ticks[-1].onset + period
        train_spans.append(replace(ticks[0], duration=stop - ticks[0].onset))
        in_trains.update(map(id, ticks))

    single_spans, ending_names = [], set[str]()
    for marker in markers:
        if id(marker) not in in_trains:
            following = find_following(marker)
            single_spans.append(replace(marker, duration=max(0.0, end_times[following] - marker.onset)))
            ending_names.update(annotation.name for annotation in annotations[following : following + 1])
    notices = [*_describe_trains(train_spans), *_describe_single_markers(single_spans, ending_names)]
    return [*train_spans, *single_spans], [*notices, *_check_durations(single_spans, segment_seconds)]


def _group_by_name(annotations: list[Annotation]) -> list[list[Annotation]]:
    """Return the annotations of each name, in order of time."""
    groups = defaultdict(list)
    for annotation in sorted(annotations, key=lambda annotation: annotation.onset):
        groups[annotation.name].append(annotation)
    return list(groups.values())


def _find_trains(markers: list[Annotation], segment_seconds: float) -> list[tuple[list[Annotation], float]]:
    """Find the series of at least five same-named markers that repeat at a fixed interval.

    Each result holds the markers and their interval in seconds. The interval must be at most
    ``segment_seconds``, and the series must last at least that long.
    """
    trains = []
    for series in _group_by_name(markers):
        if len(series) < _MIN_TICKS:
            continue
        intervals = np.diff([marker.onset for marker in series])
        period = float(np.median(intervals))
        is_regular = np.abs(intervals - period) <= _INTERVAL_TOLERANCE * period
        if not 0 < period <= segment_seconds or is_regular.mean() < _MIN_REGULAR_SHARE:
            continue
        starts = [0, *(np.flatnonzero(intervals > _MAX_PERIODS_WITHOUT_TICK * period) + 1).tolist()]
        for start, stop in zip(starts, [*starts[1:], len(series)], strict=True):
            ticks = series[start:stop]
            if len(ticks) >= _MIN_TICKS and len(ticks) * period >= segment_seconds:
                trains.append((ticks, period))
    return trains


def _list_names(spans: list[Annotation]) -> str:
    return format_list(sorted({span.name for span in spans}))


def _describe_trains(spans: list[Annotation]) -> list[Notice]:
    if not spans:
        return []
    text = (
        f"The marker {_list_names(spans)} is repeated at a fixed interval, so its state is taken to last for "
        "as long as it is repeated."
    )
    return [Notice("marker_train", "info", text)]


def _describe_single_markers(spans: list[Annotation], ending_names: set[str]) -> list[Notice]:
    if not spans:
        return []
    until = "the end of the recording"
    if ending_names:
        until = f"the next marker ({format_list(sorted(ending_names), 5)}) or {until}"
    text = f"The marker {_list_names(spans)} has no duration, so it is taken to last until {until}."
    return [Notice("marker_extended", "info", text)]


def _check_durations(spans: list[Annotation], segment_seconds: float) -> list[Notice]:
    """Warn if a marker's span is over ten times the median for its name, as when an end marker is missing."""
    overlong = []
    for series in _group_by_name(spans):
        limit = max(_MAX_DURATION_RATIO * np.median([span.duration for span in series]), segment_seconds)
        overlong += [span for span in series if span.duration > limit]
    if not overlong:
        return []
    text = (
        f"One of the markers {_list_names(overlong)} is taken to last over {_MAX_DURATION_RATIO} times as "
        "long as is usual for it, because no other marker follows. Far more may be kept than was marked. "
        "Mark the end of each period, or cut one segment at each marker with data.events instead of "
        "data.spans."
    )
    return [Notice("marker_extended_far", "warning", text)]
