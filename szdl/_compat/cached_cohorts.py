"""Reads cohorts that earlier releases cached, whose messages are plain text and not ``Notice`` objects."""

from typing import Any

from szdl.notices import Notice, as_notice

# The openings of the released recording notes that the cohort-wide checks select by code.
_CODES_BY_OPENING = {
    "its amplitude": "implausible_amplitude",
    "out of scale with the other channels": "channel_out_of_scale",
    "it repeats one wave throughout": "only_calibration_signal",
}
# The released wording of the notes that are hashed into the name of a recording's snapshot.
_HASHED_TEXTS = {
    "unit_assumed": "its numbers are so small that they are taken to be volts; unit= states another",
    "averages_as_trials": "it holds averages, and each is taken as one trial",
}


def upgrade_cohort_metadata(metadata: dict[str, Any]) -> dict[str, Any]:
    """Convert the plain-text messages in an older cached ``cohort.json`` to notices.

    This is needed if the cohort's source files are gone, so that it cannot simply be prepared again.

    Args:
        metadata: The content of the file, from any release.

    Returns:
        The content in the current form. The messages keep the wording of the release that wrote them.
    """
    if "notices" in metadata:
        return metadata
    return metadata | {
        "notices": [],
        "caveats": [as_notice(text, "unequal_event_starts").to_dict() for text in metadata["warnings"]],
        "accounts": [
            log | {"notices": [upgrade_note(note).to_dict() for note in log["notes"]]}
            for log in metadata["accounts"]
        ],
    }


def upgrade_note(text: str) -> Notice:
    """Convert a plain-text note about a recording, as an earlier release wrote it, to a ``Notice``."""
    sentence = text[:1].upper() + text[1:]
    for opening, code in _CODES_BY_OPENING.items():
        if text.startswith(opening):
            return as_notice(sentence, code, "warning")
    return as_notice(sentence, "recording_note", "info")


def get_released_text(note: str) -> str:
    """Return a note in the wording of earlier releases, for hashing.

    Notes are part of the digest of a recording that was passed from memory. Hashing the old wording keeps
    that digest unchanged.
    """
    return _HASHED_TEXTS.get(as_notice(note).code, str(note))
