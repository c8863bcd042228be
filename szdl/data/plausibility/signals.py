"""Warns of recordings that lost most of their signal in preprocessing, or that are implausible as EEG."""

from collections.abc import Collection, Sequence

import numpy as np

from szdl.data.preprocessing.quality import is_plausible
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.readers.channels import canonical_channel
from szdl.errors import format_list
from szdl.notices import Notice

# The user's settings ask for this time to be excluded.
_UNREQUESTED_TIME = ("outside the spans", "trials of other events", "away from the events")
# Cutting an unbroken signal into segments always keeps more than half of it.
_MIN_KEPT_SHARE = 1 / 3
_MAX_INTERPOLATED_SHARE = 1 / 3
_N_SAMPLED_SEGMENTS = 64
_NAN_REASON = "not a number"


def check_recordings(
    logs: Sequence[RecordingLog], flat_by_design: Collection[str] | None = None
) -> list[Notice]:
    """Warn of recordings with little signal left, flat channels or many interpolated channels.

    Args:
        logs: The log of each recording.
        flat_by_design: The channels that may be flat, because they are the reference. By default they are
            those that are flat in all of these recordings.

    Returns:
        At most one warning each with the code ``little_signal_kept``, ``flat_channel_used`` and
        ``many_channels_interpolated``.
    """
    if flat_by_design is None:
        flat_by_design = find_always_flat_channels(logs)
    return [*_check_kept_time(logs), *_check_flat_channels(logs, flat_by_design), *_check_interpolation(logs)]


def find_always_flat_channels(logs: Sequence[RecordingLog]) -> set[str]:
    """Return the canonical names of the channels that are flat in every one of these recordings."""
    flat_channels = [set(map(canonical_channel, log.channels_flat)) for log in logs]
    return set.intersection(*flat_channels) if flat_channels else set()


def make_recordings_warning(code: str, text: str, logs: Sequence[RecordingLog]) -> Notice:
    """Make a warning with this code and text that lists the recordings of ``logs`` and their subjects."""
    subjects = dict.fromkeys(log.subject for log in logs if log.subject)
    return Notice(code, "warning", text, subjects, recordings=[log.recording for log in logs])


def check_skipped_nan(logs: Sequence[RecordingLog]) -> list[Notice]:
    """Warn if NaN values were excluded or interpolated, although ``skip_nan`` of ``szdl.load`` is false."""
    flagged = [
        log
        for log in logs
        if _NAN_REASON in log.seconds_left_out or _NAN_REASON in log.channels_rebuilt.values()
    ]
    if not flagged:
        return []
    text = (
        f"There are NaN or infinite values in {format_list(log.recording for log in flagged)}. Those times "
        "were excluded, or the channels interpolated. Fix the files, or accept that with skip_nan=True."
    )
    return [make_recordings_warning("nan_skipped", text, flagged)]


def check_segments(signals: np.ndarray, channels: Sequence[str], advice: str) -> list[Notice]:
    """Check segments that were not preprocessed by szdl, and so have no recording logs.

    Args:
        signals: ``(segment, channel, time)``, in microvolts.
        channels: The channels' names.
        advice: A sentence that tells the user how to set the unit. It ends the warning about the amplitude.

    Returns:
        At most one warning each with the code ``implausible_amplitude`` and ``flat_channel_used``.
    """
    notices = []
    step = max(1, len(signals) // _N_SAMPLED_SEGMENTS)
    stds = signals[::step].std(-1, dtype=float)
    amplitude = float(np.median(stds[stds > 0])) if (stds > 0).any() else 0
    if not is_plausible(amplitude):
        text = f"The amplitude of the segments, {amplitude:.3g} µV, is implausible for EEG. {advice}"
        notices.append(Notice("implausible_amplitude", "warning", text))

    is_flat = np.ptp(signals, axis=-1) == 0
    is_faulty = is_flat.any(0) & ~is_flat.all(0)  # A channel that is always flat may be the reference.
    if is_faulty.any():
        names = [name for name, is_flagged in zip(channels, is_faulty, strict=True) if is_flagged]
        segments = np.flatnonzero(is_flat[:, is_faulty].any(1))
        text = (
            f"The channel {format_list(names, 5)} is flat in segment {format_list(segments)}, but not in the "
            "others. A model can recognise that. Interpolate the channel, or remove it or those segments."
        )
        notices.append(Notice("flat_channel_used", "warning", text))
    return notices


def _check_kept_time(logs: Sequence[RecordingLog]) -> list[Notice]:
    """Warn of recordings whose segments cover under a third of the signal that the user selected.

    Time that was excluded on purpose, by ``data.spans`` or ``data.events``, does not count as selected.
    """
    flagged, descriptions = [], []
    for log in logs:
        lost = {
            reason: time for reason, time in log.seconds_left_out.items() if reason not in _UNREQUESTED_TIME
        }
        requested = log.seconds_used + sum(lost.values())
        if lost and log.seconds_used < _MIN_KEPT_SHARE * requested:
            flagged.append(log)
            main_reason = max(lost, key=lost.__getitem__)
            descriptions.append(
                f"{log.recording} ({log.seconds_used:.4g} of {requested:.4g} s; {main_reason})"
            )
    if not flagged:
        return []
    text = (
        f"Less than a third of the requested signal is kept of {format_list(descriptions)}. Check "
        "data.segment_seconds, data.spans and data.reject, or exclude such recordings with "
        "data.exclude=[...]."
    )
    return [make_recordings_warning("little_signal_kept", text, flagged)]


def _check_flat_channels(logs: Sequence[RecordingLog], flat_by_design: Collection[str]) -> list[Notice]:
    """Warn of channels that go into the segments although they hold no signal."""
    flagged, descriptions = [], []
    for log in logs:
        expected = {*flat_by_design, canonical_channel(log.reference or "")}
        if names := [name for name in log.channels_flat if canonical_channel(name) not in expected]:
            flagged.append(log)
            descriptions.append(f"{log.recording} ({format_list(names)})")
    if not flagged:
        return []
    text = (
        f"Channels that are flat throughout are used in {format_list(descriptions)}. A model can recognise "
        "that. Interpolate them with data.find_bad_channels=true, or choose others with data.channels=[...]."
    )
    return [make_recordings_warning("flat_channel_used", text, flagged)]


def _check_interpolation(logs: Sequence[RecordingLog]) -> list[Notice]:
    """Warn of recordings in which over a third of the channels, and more than two, were interpolated."""
    flagged = [
        log for log in logs if len(log.channels_rebuilt) > max(2, _MAX_INTERPOLATED_SHARE * log.channels_used)
    ]
    if not flagged:
        return []
    descriptions = (
        f"{log.recording} ({len(log.channels_rebuilt)} of {log.channels_used})" for log in flagged
    )
    text = (
        f"Over a third of the channels are bad, and were interpolated, in {format_list(descriptions)}. "
        "Exclude such recordings with data.exclude=[...], or choose other channels with data.channels=[...]."
    )
    return [make_recordings_warning("many_channels_interpolated", text, flagged)]
