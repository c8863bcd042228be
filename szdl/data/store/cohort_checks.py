"""Warnings that come from comparing the logs of all recordings of a cohort."""

from collections import Counter
from collections.abc import Sequence

from szdl.data.labels.groups import Groups
from szdl.data.plausibility.signals import check_recordings, make_recordings_warning
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.quality import is_plausible
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.errors import format_list
from szdl.notices import Notice

# The reason in a recording's log for a channel that was excluded because other recordings lack it.
NOT_SHARED = "not in every recording"
# The reference of a recording in which each hemisphere is referenced to the ear on its side.
_IPSILATERAL_EARS = "ears"
# The recording notes that mean that the segments contain something other than EEG, with advice for each.
_NON_EEG_ADVICE = {
    "channel_out_of_scale": "Check the file's units, or choose other channels with data.channels=[...].",
    "only_calibration_signal": "Exclude recordings that are not EEG with data.exclude=[...].",
}


def check_cohort(logs: Sequence[RecordingLog], settings: Preprocessing, groups: Groups) -> list[Notice]:
    """Run all checks that compare the recordings of a cohort, and the checks of single recordings.

    Args:
        logs: The log of each recording.
        settings: The preprocessing with which the cohort was prepared.
        groups: The names of the groups that the logs' labels index.

    Returns:
        The warnings to show beside the score.
    """
    return [
        *check_references(logs, settings, groups),
        *_check_amplitudes(logs),
        *_check_non_eeg_signals(logs),
        *_check_shared_channels(logs),
        *check_recordings(logs),
    ]


def check_references(logs: Sequence[RecordingLog], settings: Preprocessing, groups: Groups) -> list[Notice]:
    """Warn if the recordings have different references, and preprocessing does not remove the difference.

    Args:
        logs: The log of each recording.
        settings: The preprocessing, which may set a common reference.
        groups: The names of the groups that the logs' labels index.

    Returns:
        One warning, or none.
    """
    references = list(dict.fromkeys(log.reference for log in logs))
    has_ipsilateral_ears = _IPSILATERAL_EARS in references
    if len(references) < 2 or (settings.reference and not has_ipsilateral_ears):
        return []

    def describe(reference: str | None) -> str:
        sizes = Counter(log.label or 0 for log in logs if log.reference == reference)
        counts = ", ".join(f"{sizes[label]} {groups.names[label]}" for label in sorted(sizes))
        return f"{reference or 'not stated'} ({counts})"

    n_stated = len(references) - references.count(None)
    verb = "have" if n_stated > 1 else "may have"
    advice = "Give them a common reference with data.reference=average."
    if has_ipsilateral_ears:
        advice = (
            "Setting data.reference=average reduces the difference, but cannot remove it from recordings "
            "in which each hemisphere is referenced to the ear on its side."
        )
    text = (
        f"The recordings {verb} different references: {format_list(map(describe, references), 6)}. "
        f"A model can recognise the reference, so the score may come from that alone. {advice}"
    )
    return [Notice("mixed_references", "warning", text)]


def _check_amplitudes(logs: Sequence[RecordingLog]) -> list[Notice]:
    """Warn about the recordings whose amplitude is implausible for EEG."""
    flagged = [log for log in logs if not is_plausible(log.amplitude)]
    if not flagged:
        return []
    first, *others = flagged
    # The recording's note is preferred, since it suggests the unit that would be plausible.
    note = _find_note(first, "implausible_amplitude")
    description = note or f"The amplitude, {first.amplitude:.3g} µV, is implausible for EEG."
    text = f"{first.recording}: {description}"
    if others:
        text += f" The amplitude of {format_list(log.recording for log in others)} is implausible too."
    return [make_recordings_warning("implausible_amplitude", text, flagged)]


def _check_non_eeg_signals(logs: Sequence[RecordingLog]) -> list[Notice]:
    """Warn about signals that are not EEG, but could not be corrected or removed."""
    warnings = []
    for code, advice in _NON_EEG_ADVICE.items():
        if flagged := [log for log in logs if _find_note(log, code)]:
            first, *others = flagged
            text = f"{first.recording}: {_find_note(first, code)}"
            if others:
                text += f" The same problem occurs in {format_list(log.recording for log in others)}."
            warnings.append(make_recordings_warning(code, f"{text} {advice}", flagged))
    return warnings


def _check_shared_channels(logs: Sequence[RecordingLog]) -> list[Notice]:
    """Warn if using only the channels common to all recordings drops over half of some recording's."""
    n_lost = [list(log.channels_left_out.values()).count(NOT_SHARED) for log in logs]
    n_used = logs[0].channels_used
    if max(n_lost) <= n_used:
        return []
    text = f"Only {n_used} channels are in every recording, although some have {n_used + max(n_lost)}."
    # If over a third of the recordings have the smallest montage, they are probably an entire site.
    if 3 * n_lost.count(min(n_lost)) <= len(n_lost):
        example = logs[n_lost.index(min(n_lost))].recording
        text += (
            f" To use more channels, exclude the recordings that have the fewest, such as {example}, "
            "with data.exclude=[...]."
        )
    return [Notice("few_shared_channels", "warning", text)]


def _find_note(log: RecordingLog, code: str) -> Notice | None:
    """Return the recording's first note with that code."""
    return next((note for note in log.notices if note.code == code), None)
