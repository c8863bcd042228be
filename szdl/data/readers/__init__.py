"""Reading one recording, in whatever format its amplifier wrote.

A format's libraries are imported when a file of it is opened, and not before.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from szdl.data.readers._calibration import ALL_CALIBRATION, calibrations, is_all_calibration
from szdl.data.readers._discovery import Discovery, discover, files_of, is_recording_folder
from szdl.data.readers._formats import FILES, identify, suffix_of
from szdl.data.readers._opening import describe, open_recording, reading
from szdl.data.readers._stretches import valid_stretches
from szdl.data.readers.base import Header, ReadOptions, microvolts_per
from szdl.data.readers.channels import find_channels, require_same_system
from szdl.data.recording import Mark, Recording
from szdl.errors import format_list

__all__ = [
    "ARRAYS",
    "Discovery",
    "discover",
    "files_of",
    "format_of",
    "is_recording_folder",
    "open_recording",
    "read_recording",
]

# The formats that may lack a rate, a unit or names.
ARRAYS: dict[str, Callable[[Path, ReadOptions], Header]] = {
    suffix: known.opener for known in FILES if known.takes_options for suffix in known.suffixes
}


def format_of(path: Path) -> str | None:
    """The suffix of the path's format, or None if it has none that szdl reads.

    A folder with a text file per channel gives ``.txt``.
    """
    known = identify(path)
    return (suffix_of(path, known) or (*known.suffixes, ".txt")[0]) if known else None


def read_recording(
    path: str | Path,
    channels: Sequence[str] | None = None,
    options: ReadOptions | None = None,
    *,
    name: str | None = None,
    header: Header | None = None,
) -> Recording:
    """Those channels, or all EEG channels, in microvolts. Pass ``header`` if the file is open already."""
    path, options = Path(path), options or ReadOptions()
    name, header = name or path.name, header or open_recording(path, options)
    if [channel.label for channel in header.details] != header.labels:
        describe(header)
    channels, notes = list(channels or header.eeg_channels(name)), list(header.notes)
    picks = _picks(name, header, channels, notes)
    with reading(path):
        signals = header.load(picks)
    units = [options.unit or header.units[pick] for pick in picks]
    pairs = zip(channels, units, strict=True)
    if unknown := [f"{channel} ('{unit}')" for channel, unit in pairs if microvolts_per(unit) is None]:
        notes.append(
            f"no unit of voltage for {format_list(unknown)}, so µV is assumed; data.unit (--unit) states another"
        )
    values, sfreq = signals.values, float(signals.sfreq)
    values *= np.array([microvolts_per(unit) or 1 for unit in units], np.float32)[:, None]
    marks = signals.marks or [Mark(onset, text) for onset, text in signals.events]
    eeg = [row for row, pick in enumerate(picks) if header.details[pick].is_good_eeg]
    waves = calibrations(values, eeg, sfreq)
    if not waves and is_all_calibration(values, eeg, sfreq):
        notes.append(ALL_CALIBRATION)
    stretches, omissions = valid_stretches(
        values, sfreq, signals.stretches, marks, options.keep_constant, waves
    )
    history = replace(
        header.history,
        sfreq=sfreq,
        keep_constant=options.keep_constant,
        omissions=sorted([*signals.omissions, *omissions], key=lambda omission: omission.onset),
        unused=[channel for index, channel in enumerate(header.details) if index not in set(picks)],
    )
    details = [
        replace(header.details[pick], name=channel, unit=unit)
        for pick, channel, unit in zip(picks, channels, units, strict=True)
    ]
    events = [(mark.onset, mark.name) for mark in marks]
    return Recording(
        name, values, sfreq, channels, events, notes, signals.date, stretches, marks, details, history
    )


def _picks(name: str, header: Header, channels: list[str], notes: list[str]) -> list[int]:
    signals = [index for index, channel in enumerate(header.details) if channel.kind == "eeg"]
    if not header.named and len(signals) == len(channels) and not set(header.labels) & set(channels):
        notes.append(
            f"it names no channels, so they are taken to be {format_list(channels)}; "
            "data.columns (--columns) names them"
        )
        return signals
    picks = find_channels(name, header.labels, channels)
    require_same_system(name, header.labels, channels)
    return picks
