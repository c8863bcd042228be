"""What annotations mean in any format, and how the codes of a trigger channel become annotations.

A *join* is a point at which two pieces of signal were put together, so that no segment may cross it. A *span*
is an annotation with a duration. A *fault* is a join or a span of bad signal.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from szdl.data.recording import Annotation, Channel

# An annotation up to this long counts as an instant. Formats give an event the length of one sample, and a
# trigger line holds its code for a few more.
INSTANT_SECONDS = 0.25

# The two patterns below match complete names, in lower case and without separators.
_JOIN_PATTERN = re.compile(
    "(bad|edge|data|segment)?(boundary|discontinuity)(event)?|newsegment|dc(correction|reset)"
    "|splice|join|concatenat(ed|ion)|bufferoverflow|(data|recording|acquisition)(break|gap)"
    r"|((data|samples?|packets?)(loss|lost|dropped)|(lost|dropped)(data|samples|packets))\d*"
)
# A bare "pause" or "break" does not match: it is the subject's break, during which the recording continues.
_RECORDER = "(rec|record|recording|acq|acquisition)"
_ACTION = "((re)?start|resume?|pause?|stopp?|end|interrupt)(s|ed)?"
_RECORDER_SWITCH_PATTERN = re.compile(f"{_RECORDER}{_ACTION}|{_ACTION}{_RECORDER}|paused|resumed?")
# Nihon Kohden starts a block with one of these, followed by the montage's name.
_NEW_BLOCK_PREFIXES = ("REC START", "Segment: ")

_ARTEFACT_WORDS = {"artifact", "artifacts", "artefact", "artefacts"}
_NEGATING_WORDS = {"no", "non", "not", "without", "free", "removed", "corrected", "correct"}
_START_WORDS = {"start", "starts", "begin", "begins", "onset", "on"}
_END_WORDS = {"end", "ends", "stop", "stops", "offset", "off"}
_RESTING_STATE_WORDS = {"eyes", "eyesopen", "eyesclosed", "eo", "ec", "rest", "resting"}


def is_recorder_switch(annotation: Annotation) -> bool:
    """Tell whether an annotation marks a start or stop of the recorder, such as ``Recording resumed``."""
    if _matches(annotation, _RECORDER_SWITCH_PATTERN):
        return True
    return _get_description(annotation).startswith(_NEW_BLOCK_PREFIXES)


def is_join(annotation: Annotation) -> bool:
    """Tell whether an annotation marks a discontinuity, as ``boundary`` and ``New Segment`` do."""
    return (
        _matches(annotation, _JOIN_PATTERN)
        or _get_description(annotation) == "EDGE"
        or is_recorder_switch(annotation)
    )


def is_bad(annotation: Annotation) -> bool:
    """Tell whether an annotation marks bad signal.

    ``BAD_blink``, ``bad`` and ``Bad Interval`` do, but ``badge`` does not. So does an annotation longer than
    0.25 s whose name starts or ends with "artefact". Negated names, such as ``artefact free``, do not count.
    """
    name = _get_description(annotation)
    if name.startswith("BAD") or (name[:3].lower() == "bad" and not name[3:4].islower()):
        return True
    words = _split_name(name) if annotation.duration > INSTANT_SECONDS else []
    if not words:
        return False
    names_artefact = words[0] in _ARTEFACT_WORDS or words[-1] in _ARTEFACT_WORDS
    return names_artefact and _NEGATING_WORDS.isdisjoint(words)


def is_fault(annotation: Annotation) -> bool:
    """Tell whether an annotation marks a discontinuity or bad signal, rather than an experimental event."""
    return is_bad(annotation) or is_join(annotation)


def is_resting_state(annotation: Annotation) -> bool:
    """Tell whether an annotation names a resting condition, such as ``eyes closed`` or ``EO``."""
    return not _RESTING_STATE_WORDS.isdisjoint(_split_name(annotation.name))


@lru_cache(2**12)
def _split_name(name: str) -> list[str]:
    """Split ``Comment/eyesClosed_start`` into ``comment``, ``eyes``, ``closed`` and ``start``."""
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _matches(annotation: Annotation, pattern: re.Pattern[str]) -> bool:
    """Tell whether the pattern matches either part of a name of the form ``type/description``."""
    return any(pattern.fullmatch("".join(_split_name(part))) for part in annotation.name.split("/")[:2])


def _get_description(annotation: Annotation) -> str:
    """Return an annotation's name without the prefix ``Comment/`` that BrainVision gives to free text."""
    return annotation.name.removeprefix("Comment/").strip()


def pair_span_markers(annotations: Iterable[Annotation], end: float) -> list[Annotation]:
    """Turn pairs of markers such as ``rest start`` and ``rest end`` into annotations that last between them.

    Args:
        annotations: The annotations of a recording, in any order.
        end: The end of the recording in seconds. A start marker without an end marker lasts until then, but
            only if an earlier start marker of the same name had one.

    Returns:
        One annotation with a duration for each pair, named ``rest`` in the example. The input is not
        included.
    """
    open_onsets: dict[str, float] = {}
    spans = []
    for annotation in sort_by_onset(annotations):
        name, is_start = _parse_span_marker(_get_description(annotation))
        if not name or annotation.duration > INSTANT_SECONDS:
            continue
        if is_start:
            open_onsets.setdefault(name, annotation.onset)
        elif name in open_onsets:
            onset = open_onsets.pop(name)
            spans.append(Annotation(onset, name, annotation.onset - onset))
    closed_names = {span.name for span in spans}
    unclosed = [
        Annotation(onset, name, end - onset) for name, onset in open_onsets.items() if name in closed_names
    ]
    return spans + unclosed


@lru_cache(2**12)
def _parse_span_marker(name: str) -> tuple[str, bool]:
    """Parse ``rest start`` into ``("rest", True)``, and ``rest end`` into ``("rest", False)``.

    A name that marks neither a start nor an end gives ``("", False)``.
    """
    words = _split_name(name)
    if words:
        for keyword, other_words in [(words[-1], words[:-1]), (words[0], words[1:])]:
            if keyword in _START_WORDS or keyword in _END_WORDS:
                return "_".join(other_words), keyword in _START_WORDS
    return "", False


def sort_by_onset(annotations: Iterable[Annotation]) -> list[Annotation]:
    """Sort annotations by their onsets. Those with equal onsets keep their order."""
    return sorted(annotations, key=lambda annotation: annotation.onset)


def find_simultaneous(onsets: Sequence[float], onset: float, sfreq: float) -> slice:
    """Find the onsets that lie within one and a half samples of a given one.

    Args:
        onsets: Sorted times in seconds.
        onset: The time to look for, in seconds.
        sfreq: The sampling rate in hertz.

    Returns:
        The slice of ``onsets`` that holds them. It may be empty.
    """
    tolerance = 1.5 / sfreq
    return slice(bisect_left(onsets, onset - tolerance), bisect_left(onsets, onset + tolerance))


def decode_triggers(series: np.ndarray, sfreq: float, *, initial: bool = False) -> list[Annotation]:
    """Turn a trigger channel into annotations.

    Args:
        series: The channel's codes, shape ``(time,)``. Bits above the sixteenth hold the amplifier's status,
            and are ignored.
        sfreq: The sampling rate in hertz.
        initial: Whether the code at the first sample counts as an event.

    Returns:
        An annotation for each change to a code other than zero, which lasts until the next change. Empty if
        the values change so often that the channel must be an analogue input or a counter.
    """
    codes = np.abs(np.rint(np.nan_to_num(series, posinf=0, neginf=0))).astype(np.int64) & 0xFFFF
    starts = np.flatnonzero(np.diff(codes, prepend=0 if initial else codes[:1])).tolist()
    if len(starts) > max(20, len(codes) / 4):
        return []
    return [
        Annotation(start / sfreq, str(codes[start]), (stop - start) / sfreq, str(codes[start]))
        for start, stop in zip(starts, [*starts[1:], len(codes)], strict=False)
        if codes[start]
    ]


def merge_triggers(
    annotations: list[Annotation], triggers: list[Annotation], sfreq: float
) -> list[Annotation]:
    """Add a trigger channel's events to a file's annotations, skipping events that are already annotated.

    Args:
        annotations: The file's annotations.
        triggers: The result of ``decode_triggers``.
        sfreq: The sampling rate in hertz.

    Returns:
        The combined annotations, sorted by onset.
    """
    annotations = sort_by_onset(annotations)
    onsets = [annotation.onset for annotation in annotations]

    def is_new(trigger: Annotation) -> bool:
        simultaneous = annotations[find_simultaneous(onsets, trigger.onset, sfreq)]
        return not any(annotation.matches(trigger.name) for annotation in simultaneous)

    return sort_by_onset([*annotations, *filter(is_new, triggers)])


@dataclass
class ChannelAnnotations:
    """Annotations that may each concern only some channels, as in FIF and BrainVision files.

    Args:
        annotations: The annotations.
        channels: For each annotation, the indices of its channels. An empty set means all channels.
        seconds: The duration of the recording.
    """

    annotations: list[Annotation]
    channels: list[set[int]]
    seconds: float

    def flag_bad_channels(self, details: list[Channel]) -> list[Channel]:
        """Mark a channel as bad if channel-specific bad annotations cover over half of the recording.

        Args:
            details: The description of every channel in the file.

        Returns:
            The updated descriptions.
        """
        bad_indices = self._find_bad_channels()
        return [
            replace(channel, bad="the file") if index in bad_indices else channel
            for index, channel in enumerate(details)
        ]

    def select(self, picks: list[int]) -> list[Annotation]:
        """Select the annotations that apply when only some channels are read.

        Args:
            picks: The indices of the channels that are read.

        Returns:
            The annotations. A channel-specific bad span is kept only if it concerns a good channel in
            ``picks``.
        """
        good_picks = set(picks) - self._find_bad_channels()
        return [
            annotation
            for annotation, indices in zip(self.annotations, self.channels, strict=True)
            if not indices or not is_bad(annotation) or indices & good_picks
        ]

    def _find_bad_channels(self) -> set[int]:
        """Return the indices of the channels that are marked bad for more than half of the time."""
        bad_seconds: dict[int, float] = defaultdict(float)
        for annotation, indices in zip(self.annotations, self.channels, strict=True):
            if is_bad(annotation):
                for index in indices:
                    bad_seconds[index] += annotation.duration
        return {index for index, seconds in bad_seconds.items() if seconds > self.seconds / 2}
