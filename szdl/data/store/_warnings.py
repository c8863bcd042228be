"""What only shows when a cohort's recordings are set side by side."""

from collections import Counter
from collections.abc import Sequence

from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing._gains import OUT_OF_SCALE
from szdl.data.preprocessing.account import Account
from szdl.data.preprocessing.quality import is_plausible
from szdl.data.readers._calibration import ALL_CALIBRATION
from szdl.errors import format_list

NOT_SHARED = "not in every recording"
_EACH_SIDE = "ears"
_WAYS_OUT = {
    OUT_OF_SCALE: "Check the file's units, or choose other channels with data.channels=[...].",
    ALL_CALIBRATION: "Leave out what is no EEG with data.exclude=[...].",
}


def cohort_warnings(accounts: Sequence[Account], settings: Preprocessing, groups: Groups) -> list[str]:
    """Whole sentences, for whoever reads the score."""
    return [
        *reference_warnings(accounts, settings, groups),
        *_amplitudes(accounts),
        *_unmended(accounts),
        *_lost_channels(accounts),
    ]


def reference_warnings(accounts: Sequence[Account], settings: Preprocessing, groups: Groups) -> list[str]:
    references = list(dict.fromkeys(account.reference for account in accounts))
    if len(references) < 2 or (settings.reference and _EACH_SIDE not in references):
        return []
    advice = "Give them one with data.reference=average."
    if _EACH_SIDE in references:
        advice = "data.reference=average lessens that, but cannot join a left and a right ear's references."

    def described(reference: str | None) -> str:
        labels = Counter(account.label or 0 for account in accounts if account.reference == reference)
        counts = ", ".join(f"{labels[label]} {groups.names[label]}" for label in sorted(labels))
        return f"{reference or 'not stated'} ({counts})"

    return [
        f"The recordings {'may ' * (len(references) - references.count(None) < 2)}have different references: "
        f"{format_list(map(described, references), 6)}. A model can tell references apart, so the score may come "
        f"from that alone. {advice}"
    ]


def _amplitudes(accounts: Sequence[Account]) -> list[str]:
    odd = [account for account in accounts if not is_plausible(account.amplitude)]
    if not odd:
        return []
    first = odd[0]
    doubt = next(
        (note for note in first.notes if note.startswith("its amplitude")),
        f"its amplitude, {first.amplitude:.3g} µV, is implausible for EEG",
    )
    others = f" The amplitude of {format_list(account.recording for account in odd[1:])} is implausible too."
    return [f"{first.recording}: {doubt}.{others * (len(odd) > 1)}"]


def _unmended(accounts: Sequence[Account]) -> list[str]:
    """What is no EEG, and went into the segments all the same."""
    warnings = []
    for opening, advice in _WAYS_OUT.items():
        notes = {own.recording: note for own in accounts for note in own.notes if note.startswith(opening)}
        if notes:
            first, *others = notes
            more = f" Likewise {format_list(others)}." if others else ""
            warnings.append(f"{first}: {notes[first]}.{more} {advice}")
    return warnings


def _lost_channels(accounts: Sequence[Account]) -> list[str]:
    """One poor montage can cost the cohort most of its channels."""
    losses = [list(account.channels_left_out.values()).count(NOT_SHARED) for account in accounts]
    used = accounts[0].channels_used
    if max(losses) <= used:
        return []
    poorest = accounts[losses.index(min(losses))].recording
    advice = f" To use more, leave out those with the fewest, such as {poorest}, with data.exclude=[...]."
    are_few = 3 * losses.count(min(losses)) <= len(losses)  # Or else they are a whole site.
    return [
        f"Only {used} channels are in every recording, and some have {used + max(losses)}.{advice * are_few}"
    ]
