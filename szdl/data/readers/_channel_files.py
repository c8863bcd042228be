"""A folder that is one recording, with a text file for each channel."""

import os
from dataclasses import replace
from pathlib import Path
from string import digits

import numpy as np

from szdl.data.readers._layout import layout_of
from szdl.data.readers._table import open_csv
from szdl.data.readers.base import Header, ReadOptions, Signals, require_within_limits
from szdl.data.readers.channels import _kind, _number_of, _parts, _spellings
from szdl.data.readers.text import read_opening, read_text
from szdl.errors import SzdlError, format_list

_SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".asc"}


def channel_in(stem: str) -> str | None:
    """The channel that a file is named for: ``F3``, ``s01_F3``, ``F3-A1``, ``ch3`` or ``ECG``."""
    for text in (stem, stem.replace("-", "_").replace(" ", "_").replace(".", "_").rpartition("_")[2]):
        is_numbered = _number_of(text) is not None and text.upper().startswith(("CH", "E"))
        if _parts(text)[0] in _spellings() or is_numbered or _kind(text) in ("eog", "ecg", "emg"):
            return text
    return None


def channel_files(folder: Path) -> dict[str, Path]:
    """Each channel's file, or nothing if the folder is not such a recording."""
    paths = [Path(entry) for entry in os.scandir(folder) if not entry.name.startswith(".")]
    named = [(channel_in(path.stem), path) for path in sorted(paths) if path.suffix.lower() in _SUFFIXES]
    found = [(channel, path) for channel, path in named if channel and path.is_file()]
    files = dict(found)
    if len(files) < max(2, len(found), len(named) / 2) or _are_subjects(list(files)):
        return {}
    if not all(map(is_one_series, list(files.values())[:3])):
        return {}
    return dict(sorted(files.items(), key=lambda item: _number_of(item[0]) or 0))


def _are_subjects(names: list[str]) -> bool:
    """``C1``, ``C2``, ``C3`` are controls and ``P1``, ``P2``, ``P3`` patients, and no montage."""
    return {name.upper().rstrip(digits) for name in names} <= {"C", "P"} and any(
        name.upper() in ("C1", "P1") for name in names
    )


def is_one_series(path: Path) -> bool:
    """One column or one row of numbers, or a column beside its times."""
    layout = layout_of(read_opening(path, 2**12))
    return layout is not None and (layout.width <= 2 or len(layout.lines) == 1)


def open_channel_files(folder: Path, options: ReadOptions) -> Header:
    files = channel_files(folder)
    require_within_limits(folder, len(files), 0, 1)
    opened = [_series(path, replace(options, columns=None)) for path in files.values()]
    series = [header.load([row]) for header, row in opened]
    sizes = {(one.values.shape[1], one.sfreq) for one in series}
    if len(sizes) > 1:
        lengths = sorted(zip((one.values.shape[1] for one in series), files.values(), strict=True))
        raise SzdlError(
            f"{folder.name} has channel files of different lengths or rates ({lengths[0][1].name} has "
            f"{lengths[0][0]} samples and {lengths[-1][1].name} {lengths[-1][0]}). Fetch whole copies."
        )

    def load(picks: list[int]) -> Signals:
        return replace(series[0], values=np.vstack([series[pick].values for pick in picks]))

    units = [header.units[row] for header, row in opened]
    return Header(list(files), [series[0].sfreq] * len(files), units, load)


def _series(path: Path, options: ReadOptions) -> tuple[Header, int]:
    """The open file, and which of its columns is the signal."""
    header = open_csv(path, options, _with_decimal_points(read_text(path, options.encoding)))
    rows = [
        n
        for n, channel in enumerate(header.details)
        if channel.kind == "eeg" and _kind(channel.label) != "other"
    ]
    if len(rows) != 1:
        raise SzdlError(
            f"{path.parent.name}/{path.name} has the columns {format_list(header.labels)}, where one channel is "
            "expected. Save one number on each line."
        )
    return header, rows[0]


def _with_decimal_points(text: str) -> str:
    """In a file of one channel, ``-3,5`` is one number, unless the numbers before the commas count up."""
    rows = [line.strip(' "').split(",") for line in text[:4000].split("\n")[1:-1] if line.strip()]
    if not rows or any(len(row) > 2 or "." in "".join(row) for row in rows) or ";" in text[:4000]:
        return text
    firsts = [int(row[0]) for row in rows if row[0].isdecimal()]
    is_index = len(firsts) == len(rows) and firsts == sorted(set(firsts))
    return text if is_index else text.replace(",", ".")
