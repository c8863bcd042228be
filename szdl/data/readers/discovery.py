"""Classification of a folder's files into recordings, their companion files, and everything else."""

import glob
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from szdl.data.readers.base import ReadOptions
from szdl.data.readers.channel_files import holds_one_channel, parse_channel_from_stem
from szdl.data.readers.errors import MissingRate, NoSignal
from szdl.data.readers.formats import (
    FIF,
    FOLDER_FORMATS,
    MATLAB,
    TEXT,
    XDF,
    Format,
    describe_unsupported_file,
    identify_format,
)
from szdl.data.readers.reading import open_recording
from szdl.data.readers.sidecars import find_sidecars
from szdl.data.readers.text import read_text_start
from szdl.data.readers.text_layout import holds_signal
from szdl.data.readers.xdf import explain_unreadable_xdf
from szdl.errors import SzdlError

_INSPECTED_TEXT_BYTES = 2**16
# A smaller MATLAB file without a signal is passed over silently. A larger one is reported as unreadable.
_SMALL_MATLAB_BYTES = 2**14
# The last token in the names of BIDS tables, and of MNE's files that hold no signal.
_BIDS_TABLE_TOKENS = {
    "channels", "events", "electrodes", "scans", "sessions", "participants", "beh", "physio", "stim",
}  # fmt: skip
_NON_SIGNAL_FIF_TOKENS = {
    "ica", "eve", "annot", "cov", "trans", "fwd", "inv", "proj", "src", "bem", "sol", "info", "dig",
}  # fmt: skip
_BACKUP_ENDINGS = (".bak", ".old", ".orig", ".part", ".tmp", ".crdownload", "~")


@dataclass
class Discovery:
    """The result of ``discover``. Every path is in one of the fields, or inside a folder in ``recordings``.

    Args:
        recordings: The files and folders to open, including dangling links.
        companions: The data, marker and sidecar files of those recordings.
        unreadable: The files that look like recordings but cannot be read, each with a clause that says why.
        other: Tables, documents and all other files that are not recordings.
    """

    recordings: list[Path] = field(default_factory=list)
    companions: list[Path] = field(default_factory=list)
    unreadable: dict[Path, str] = field(default_factory=dict)
    other: list[Path] = field(default_factory=list)


def discover(paths: Iterable[Path], options: ReadOptions | None = None) -> Discovery:
    """Find the recordings among some files.

    The content of text and MATLAB files is inspected, because most such files are not recordings.

    Args:
        paths: The files, usually all that are below one folder.
        options: The settings with which the recordings will be read.

    Returns:
        The paths, classified.
    """
    paths = list(paths)
    options = options or ReadOptions()
    formats = _find_recording_folders(paths)
    in_folders = {
        path for folder, file_format in formats.items() for path in file_format.find_companions(folder)
    }
    files = [path for path in paths if path not in in_folders and path not in formats]
    for path in files:
        if file_format := identify_format(path):
            formats[path] = file_format
    companions = {
        companion
        for path, file_format in formats.items()
        for companion in _list_companions(path, file_format)
    }
    formats = {path: file_format for path, file_format in formats.items() if path not in companions}

    discovery = Discovery()
    for path in files:
        if path in companions:
            discovery.companions.append(path)
        elif path not in formats:
            if description := describe_unsupported_file(path):
                discovery.unreadable[path] = f"it is {description}"
            else:
                discovery.other.append(path)

    has_eeg_formats = any(not file_format.is_plain_array for file_format in formats.values())
    for path, file_format in sorted(formats.items()):
        if not _may_hold_signal(path, file_format):
            discovery.other.append(path)
        elif reason := _explain_unreadable(path, file_format, options, has_eeg_formats):
            discovery.unreadable[path] = reason
        else:
            discovery.recordings.append(path)
    return discovery


def list_recording_files(path: Path) -> list[Path]:
    """List every file that reading a recording depends on.

    Args:
        path: The recording's file or folder.

    Returns:
        The path itself, then its data and marker files or the files inside it, and then its sidecars.
    """
    file_format = identify_format(path)
    return [path, *_list_companions(path, file_format)] if file_format else [path]


def is_recording_folder(path: Path) -> bool:
    """Tell whether a path is a folder that holds one recording, as EGI's ``.mff`` does."""
    return path.is_dir() and identify_format(path) is not None


def _list_companions(path: Path, file_format: Format) -> list[Path]:
    """List a recording's data, marker and sidecar files."""
    return [*file_format.find_companions(path), *find_sidecars(path).files]


def _find_recording_folders(paths: list[Path]) -> dict[Path, Format]:
    """Return the format of each folder that is one recording."""
    # Only direct parents count. A folder further up whose name ends in .ds is merely where the data are kept.
    candidates = {
        folder
        for folder in {path.parent for path in paths}
        if any(folder_format.match_suffix(folder) for folder_format in FOLDER_FORMATS)
    }
    candidates |= {
        path.parent for path in paths if TEXT.match_suffix(path) and parse_channel_from_stem(path.stem)
    }
    return {folder: file_format for folder in candidates if (file_format := identify_format(folder))}


def _get_last_token(path: Path) -> str:
    """Return the last word of a file's name, such as ``events`` for ``sub-01_events.tsv``."""
    return path.name.lower().partition(".")[0].replace("-", "_").rpartition("_")[2]


def _try_opening(path: Path, options: ReadOptions) -> SzdlError | None:
    """Return the error that opening a file raises, or None if it opens."""
    try:
        open_recording(path, options)
    except SzdlError as error:
        return error
    return None


def _may_hold_signal(path: Path, file_format: Format) -> bool:
    """Tell whether a file may be a recording. Only FIF, text and small MATLAB files are inspected."""
    if file_format is FIF and _get_last_token(path) in _NON_SIGNAL_FIF_TOKENS and path.is_file():
        return _try_opening(path, ReadOptions()) is None
    if file_format is TEXT:
        if _get_last_token(path) in _BIDS_TABLE_TOKENS:
            return False
        if not os.access(path, os.R_OK):  # Keep a likely recording, so that opening it reports the cause.
            return path.suffix.lower() in (".csv", ".tsv")
        text_start = read_text_start(path, _INSPECTED_TEXT_BYTES)
        is_complete = path.stat().st_size <= _INSPECTED_TEXT_BYTES
        return "\0" not in text_start and holds_signal(text_start, is_complete)
    if file_format is MATLAB and path.is_file() and path.stat().st_size < _SMALL_MATLAB_BYTES:
        return not isinstance(_try_opening(path, ReadOptions()), NoSignal)
    return True


def _explain_unreadable(
    path: Path, file_format: Format, options: ReadOptions, has_eeg_formats: bool
) -> str | None:
    """Say why a file that seems to hold a signal will not be read, or return None if it will be.

    ``has_eeg_formats`` tells whether other files are in formats that state their own sampling rate.
    """
    if path.name.lower().endswith(_BACKUP_ENDINGS):
        return "it is a backup or an unfinished copy; rename it if it is neither"
    if file_format is XDF:
        return explain_unreadable_xdf(path)
    if file_format is TEXT and path.is_file() and _is_stray_channel_file(path):
        return "it holds one channel; put the channels of each recording into a folder of their own"
    # Beside files in EEG formats, numbers without a rate are more often results than recordings.
    must_state_rate = has_eeg_formats and options.rate is None
    if file_format is MATLAB or (file_format is TEXT and must_state_rate):
        error = _try_opening(path, options)
        if isinstance(error, NoSignal):
            return "no array in it has the shape of a signal; save one as (channel, time)"
        if isinstance(error, MissingRate) and has_eeg_formats:
            return "it states no sampling rate, and data.rate is not set"
    return None


def _is_stray_channel_file(path: Path) -> bool:
    """Tell whether a file holds one channel of a recording whose other channels are files beside it.

    An example is ``s01_F3.txt`` beside ``s01_F4.txt``. Such files can be read only if each recording has a
    folder of its own.
    """
    channel = parse_channel_from_stem(path.stem)
    if channel is None or channel == path.stem or not holds_one_channel(path):
        return False
    prefix = path.stem.removesuffix(channel)
    siblings = path.parent.glob(f"{glob.escape(prefix)}*")
    return len({parse_channel_from_stem(sibling.stem) for sibling in siblings} - {None}) > 1
