"""The reader for a recording that is stored as a folder with one text file per channel."""

import os
from dataclasses import replace
from pathlib import Path
from string import digits

import numpy as np

from szdl.data.readers.base import Header, ReadOptions, Signals, require_within_limits
from szdl.data.readers.channels import guess_kind, is_electrode, parse_channel_number, split_label
from szdl.data.readers.text import read_text, read_text_start
from szdl.data.readers.text_layout import detect_layout
from szdl.data.readers.text_signals import open_csv
from szdl.errors import SzdlError, format_list

_TEXT_SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".asc"}


def open_channel_files(folder: Path, options: ReadOptions) -> Header:
    """Open a folder of channel files as one recording.

    Args:
        folder: A folder for which ``find_channel_files`` finds files.
        options: The settings for whatever the files do not state. ``columns`` is ignored.

    Returns:
        The header. All files have been parsed completely.
    """
    files = find_channel_files(folder)
    require_within_limits(folder, len(files), 0, 1)
    channels, units = [], []
    for path in files.values():
        signals, unit = _read_channel_file(path, replace(options, columns=None))
        channels.append(signals)
        units.append(unit)
    lengths = [signals.values.shape[1] for signals in channels]
    if len(set(lengths)) > 1 or len({signals.sfreq for signals in channels}) > 1:
        min_length, shortest = min(zip(lengths, files.values(), strict=True))
        max_length, longest = max(zip(lengths, files.values(), strict=True))
        raise SzdlError(
            f"{folder.name} has channel files of different lengths or rates ({shortest.name} has "
            f"{min_length} samples and {longest.name} has {max_length}). Get complete copies of them."
        )

    def load(picks: list[int]) -> Signals:
        return replace(channels[0], values=np.vstack([channels[pick].values for pick in picks]))

    return Header(list(files), [channels[0].sfreq] * len(files), units, load)


def find_channel_files(folder: Path) -> dict[str, Path]:
    """Find the file of each channel in a folder.

    Args:
        folder: Any folder.

    Returns:
        The files by their channels, sorted by number or else by name. Empty unless the folder is one
        recording: at least half of its text files must be named for channels, and no channel twice.
    """
    paths = sorted(Path(entry) for entry in os.scandir(folder) if not entry.name.startswith("."))
    text_paths = [path for path in paths if path.suffix.lower() in _TEXT_SUFFIXES]
    files: dict[str, Path] = {}
    for path in text_paths:
        channel = parse_channel_from_stem(path.stem)
        if channel and path.is_file():
            if channel in files:
                return {}
            files[channel] = path
    if len(files) < max(2, len(text_paths) / 2) or _are_subject_ids(list(files)):
        return {}
    if not all(map(holds_one_channel, list(files.values())[:3])):
        return {}
    return {name: files[name] for name in sorted(files, key=lambda name: parse_channel_number(name) or 0)}


def parse_channel_from_stem(stem: str) -> str | None:
    """Find the channel that a file is named for.

    Args:
        stem: A file name without its suffix, such as ``F3``, ``s01_F3``, ``F3-A1``, ``ch3`` or ``ECG``.

    Returns:
        The stem or its last token, whichever is a channel's label. None if neither is.
    """
    last_token = stem.replace("-", "_").replace(" ", "_").replace(".", "_").rpartition("_")[2]
    for label in (stem, last_token):
        is_numbered = parse_channel_number(label) is not None and label.upper().startswith(("CH", "E"))
        if is_electrode(split_label(label).electrode) or is_numbered:
            return label
        if guess_kind(label) in ("eog", "ecg", "emg"):
            return label
    return None


def holds_one_channel(path: Path) -> bool:
    """Tell whether a text file holds one column or one row of numbers, or one column beside its times."""
    layout = detect_layout(read_text_start(path, 2**12))
    return layout is not None and (layout.width <= 2 or len(layout.lines) == 1)


def _are_subject_ids(names: list[str]) -> bool:
    """Tell whether names such as ``C1``, ``C2``, ``P1`` are controls and patients rather than electrodes."""
    letters = {name.upper().rstrip(digits) for name in names}
    return letters <= {"C", "P"} and any(name.upper() in ("C1", "P1") for name in names)


def _read_channel_file(path: Path, options: ReadOptions) -> tuple[Signals, str]:
    """Read the one signal in a file, and return it with its unit."""
    header = open_csv(path, options, _replace_decimal_commas(read_text(path, options.encoding)))
    signal_indices = [
        index
        for index, channel in enumerate(header.details)
        if channel.kind == "eeg" and guess_kind(channel.label) != "other"
    ]
    if len(signal_indices) != 1:
        raise SzdlError(
            f"{path.parent.name}/{path.name} has the columns {format_list(header.labels)}, but it should "
            "hold one channel. Save one number on each line."
        )
    return header.load(signal_indices), header.units[signal_indices[0]]


def _replace_decimal_commas(text: str) -> str:
    """Replace decimal commas with points in a one-column file, so that ``-3,5`` is read as one number.

    If the numbers before the commas keep increasing, they are a row index, and the text is left unchanged.
    """
    start = text[:4000]
    rows = [line.strip(' "').split(",") for line in start.split("\n")[1:-1] if line.strip()]
    if not rows or ";" in start or any(len(row) > 2 or "." in "".join(row) for row in rows):
        return text
    first_numbers = [int(row[0]) for row in rows if row[0].isdecimal()]
    has_index = len(first_numbers) == len(rows) and first_numbers == sorted(set(first_numbers))
    return text if has_index else text.replace(",", ".")
