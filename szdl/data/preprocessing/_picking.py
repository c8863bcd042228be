"""Which channels of a recording are at hand, and which of them are good."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from szdl.data.readers.channels import site
from szdl.data.recording import Recording
from szdl.errors import SzdlError, format_list

# Who marks a channel as bad when szdl found the fault itself; the fault follows.
FOUND = "found: "


def with_other_channels(recording: Recording, read: Callable[[Sequence[str] | None], Recording]) -> Recording:
    """The file's other EEG channels appended, since a channel is best judged and rebuilt among all."""
    try:
        whole = read(None).laid_out()
    except SzdlError:  # A fault of a channel that nobody chose must not stop the rest.
        return recording
    known = set(map(site, recording.channels))
    rows = [row for row, name in enumerate(whole.channels) if site(name) not in known]
    if not rows or whole.signal.shape[1] != recording.signal.shape[1]:
        return recording
    if not good_rows(recording):  # A dead channel, read alone, would pass for padding.
        history = replace(recording.history, omissions=whole.history.omissions)
        recording = replace(recording, stretches=whole.stretches, history=history)
    return replace(
        recording,
        signal=np.concatenate([recording.signal, whole.signal[rows]]),
        channels=recording.channels + [whole.channels[row] for row in rows],
        details=recording.details + [whole.details[row] for row in rows],
    )


def spans_of(recording: Recording) -> Iterator[slice]:
    """Where each stretch lies in the signal."""
    return (slice(stretch.start, stretch.stop) for stretch in recording.stretches or [])


def good_rows(recording: Recording) -> list[int]:
    return [row for row, channel in enumerate(recording.details) if not channel.bad]


def with_faults(recording: Recording, faults: Mapping[int, str]) -> Recording:
    """With the channels at those rows marked as bad."""
    details = [
        replace(channel, bad=FOUND + faults[row]) if row in faults else channel
        for row, channel in enumerate(recording.details)
    ]
    return replace(recording, details=details)


def require_finite(recording: Recording, count: int) -> Recording:
    """Refuses NaN in a good channel among the first ``count``, and marks any other that has it as bad."""
    finite = np.ones(len(recording.signal), bool)
    for span in spans_of(recording):
        finite &= np.isfinite(recording.signal[:, span].sum(1, dtype=float))
    broken = [row for row in good_rows(recording) if not finite[row]]
    if needed := [recording.channels[row] for row in broken if row < count]:
        raise SzdlError(
            f"{recording.name} has NaN or infinite values in {format_list(needed)}, which leave no signal and "
            "cannot be rebuilt. Leave those out with data.channels=[...], or it with data.exclude=[...]."
        )
    return with_faults(recording, dict.fromkeys(broken, "not a number"))
