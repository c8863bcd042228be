"""Which of a folder's files are recordings, and which files belong to each."""

import glob
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from szdl.data.readers._channel_files import channel_in, is_one_series
from szdl.data.readers._formats import (
    FOLDERS,
    MATLAB,
    TEXT,
    XDF,
    Format,
    identify,
    suffix_of,
    why_unread,
)
from szdl.data.readers._layout import holds_signal
from szdl.data.readers._matlab import NoSignal
from szdl.data.readers._opening import open_recording
from szdl.data.readers._sidecars import sidecars_of
from szdl.data.readers._xdf import why_no_signal
from szdl.data.readers.base import MissingRate, ReadOptions
from szdl.data.readers.text import read_opening
from szdl.errors import SzdlError

_OPENING_BYTES = 2**16
_SMALL_BYTES = 2**14
# The last word in the names of BIDS's tables, and of MNE's files that hold no signal.
_TABLES = {"channels", "events", "electrodes", "scans", "sessions", "participants", "beh", "physio", "stim"}
_NO_SIGNALS = {
    "ica",
    "eve",
    "annot",
    "cov",
    "trans",
    "fwd",
    "inv",
    "proj",
    "src",
    "bem",
    "sol",
    "info",
    "dig",
}
_BACKUPS = (".bak", ".old", ".orig", ".part", ".tmp", ".crdownload", "~")


@dataclass
class Discovery:
    """Every path is in one of these, or inside a folder that is in ``recordings``.

    Args:
        recordings: files or folders to open, dangling links among them.
        companions: data, marker and sidecar files.
        unreadable: what looks like a recording and cannot be read, with the reason.
        other: tables, documents and whatever else is no recording.
    """

    recordings: list[Path] = field(default_factory=list)
    companions: list[Path] = field(default_factory=list)
    unreadable: dict[Path, str] = field(default_factory=dict)
    other: list[Path] = field(default_factory=list)


def discover(paths: Iterable[Path], options: ReadOptions | None = None) -> Discovery:
    """Sort a folder's files. Text and MATLAB files are looked into, since most of those are no recordings."""
    paths, options, found = list(paths), options or ReadOptions(), Discovery()
    formats = _folders(paths)
    inside = {part for folder, known in formats.items() for part in known.parts(folder)}
    loose = [path for path in paths if path not in inside and path not in formats]
    formats |= {path: known for path in loose if (known := identify(path))}
    parts = {part for path, known in formats.items() for part in _belongings(path, known)}
    formats = {path: known for path, known in formats.items() if path not in parts}
    found.companions = [path for path in loose if path in parts]
    for path in (path for path in loose if path not in parts and path not in formats):
        if reason := why_unread(path):
            found.unreadable[path] = f"it is {reason}"
        else:
            found.other.append(path)
    described = any(not known.plain for known in formats.values())
    for path, known in sorted(formats.items()):
        if not _holds_signal(path, known):
            found.other.append(path)
        elif reason := _obstacle(path, known, options, described):
            found.unreadable[path] = reason
        else:
            found.recordings.append(path)
    return found


def files_of(path: Path) -> list[Path]:
    """The recording itself, then its data and marker files or the files in it, then its sidecars."""
    known = identify(path)
    return [path, *(_belongings(path, known) if known else [])]


def is_recording_folder(path: Path) -> bool:
    return path.is_dir() and identify(path) is not None


def _belongings(path: Path, known: Format) -> list[Path]:
    return [*known.parts(path), *sidecars_of(path).files]


def _folders(paths: list[Path]) -> dict[Path, Format]:
    """The folders that are recordings."""
    above = {folder for parent in {path.parent for path in paths} for folder in (parent, *parent.parents)}
    named = {folder for folder in above if any(suffix_of(folder, known) for known in FOLDERS)}
    # A folder above all files that merely ends in .ds is where they are kept.
    named = {folder for folder in named if any(path.parent == folder for path in paths)}
    by_channel = {path.parent for path in paths if suffix_of(path, TEXT) and channel_in(path.stem)}
    return {folder: known for folder in named | by_channel if (known := identify(folder))}


def _last_word(path: Path) -> str:
    return path.name.lower().partition(".")[0].replace("-", "_").rpartition("_")[2]


def _holds_signal(path: Path, known: Format) -> bool:
    if known.name == "FIF":
        return _last_word(path) not in _NO_SIGNALS or not path.is_file() or _opens(path)
    if known is TEXT:
        if _last_word(path) in _TABLES:
            return False
        if not os.access(path, os.R_OK):  # Opening it will say why.
            return path.suffix.lower() in (".csv", ".tsv")
        opening = read_opening(path, _OPENING_BYTES)
        return "\0" not in opening and holds_signal(opening, path.stat().st_size <= _OPENING_BYTES)
    if known is MATLAB and path.is_file() and path.stat().st_size < _SMALL_BYTES:
        return not isinstance(_refusal(path, ReadOptions()), NoSignal)
    return True


def _opens(path: Path) -> bool:
    return _refusal(path, ReadOptions()) is None


def _refusal(path: Path, options: ReadOptions) -> SzdlError | None:
    try:
        open_recording(path, options)
    except SzdlError as error:
        return error
    return None


def _obstacle(path: Path, known: Format, options: ReadOptions, described: bool) -> str | None:
    """Why a file that holds a signal is not read. ``described``: others there state their own rates."""
    if path.name.lower().endswith(_BACKUPS):
        return "it is a backup or an unfinished copy; rename it if it is neither"
    if known is XDF:
        return why_no_signal(path)
    if known is TEXT and path.is_file() and _is_stray_channel(path):
        return "it holds one channel; put the channels of each recording into a folder of their own"
    # Beside real EEG files, numbers without a rate are more often results than recordings.
    may_lack_rate = described and known in (TEXT, MATLAB) and options.rate is None
    refusal = _refusal(path, options) if may_lack_rate or known is MATLAB else None
    if isinstance(refusal, NoSignal):
        return "no array in it has the shape of a signal; save one as (channel, time)"
    if isinstance(refusal, MissingRate) and described:
        return "it states no sampling rate, and data.rate is not set"
    return None


def _is_stray_channel(path: Path) -> bool:
    """``s01_F3.txt`` beside ``s01_F4.txt`` and ``s02_F3.txt``."""
    channel = channel_in(path.stem)
    if channel in (None, path.stem) or not is_one_series(path):
        return False
    prefix = path.stem.removesuffix(channel or "")
    siblings = path.parent.glob(f"{glob.escape(prefix)}*")
    return len({channel_in(other.stem) for other in siblings} - {None}) > 1
