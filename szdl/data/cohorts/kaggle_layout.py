"""Finds the Kaggle cohort's files in a manual download. Nothing is unpacked, moved or changed.

The cohort comes in two parts, which users keep zipped or unpacked, in one folder or in neighbouring ones.
Files are identified by their published names: ``1.csv`` to ``81.csv`` for the subjects, and three tables.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from szdl.data.cohorts.archives import (
    find_enclosing_archive,
    get_file_size,
    hash_file_content,
    is_zip,
    list_archive_members,
    list_files,
    open_binary,
    validate_root,
)
from szdl.data.cohorts.kaggle_api import FIRST_PART, PARTS
from szdl.data.readers.text import parse_number
from szdl.data.recording import ExcludedFile
from szdl.errors import SzdlError

DEMOGRAPHIC = "demographic.csv"
COLUMN_LABELS = "columnLabels.csv"
AVERAGES = "ERPdata.csv"
_TABLES_BY_LOWER_NAME = {name.lower(): name for name in (DEMOGRAPHIC, COLUMN_LABELS, AVERAGES)}
_SUBJECT_FILES = {f"{subject}.csv" for subjects in PARTS.values() for subject in subjects}
# Browsers and Kaggle's tools give a download a name that contains one of these.
_DOWNLOAD_NAME_HINTS = "archive", "button"

# For each published name, the files that have it.
_Candidates = dict[str, list[Path]]


@dataclass
class KaggleLayout:
    """Where the cohort's files are.

    Args:
        files: The path for each published name, such as ``1.csv``. It may lead into a zip file.
        left_out: The files that have such a name, but are not used.
    """

    files: dict[str, Path] = field(default_factory=dict)
    left_out: list[ExcludedFile] = field(default_factory=list)


class CsvDialect(NamedTuple):
    """The format of a subject's file, which changes if a spreadsheet program saves it again.

    Args:
        separator: The character between cells.
        has_header: Whether a header line has been added.
        n_columns: The number of cells in the first row of data, or 0 if that does not start with numbers.
    """

    separator: str
    has_header: bool
    n_columns: int


def parse_subject_number(name: str) -> int | None:
    """Return 12 for the file name ``12.csv``, and None for a name that is not a subject's."""
    match = re.fullmatch(r"([1-9]\d*)\.csv", name.lower())
    return int(match[1]) if match else None


def get_part(name: str) -> str:
    """Return the Kaggle dataset in which the file of that name is published."""
    subject = parse_subject_number(name)
    return next((part for part, subjects in PARTS.items() if subject in subjects), FIRST_PART)


def detect_dialect(path: Path) -> CsvDialect:
    """Detect the format of a subject's file from its first two lines."""
    with open_binary(path) as handle:
        lines = [handle.readline(2**16).decode("utf-8-sig", "replace") for _ in range(2)]
    separator = next((character for character in ";\t" if character in lines[0]), ",")
    first, second = ([cell.strip('" \r\n') for cell in line.split(separator)] for line in lines)
    has_header = first[0].casefold() == "subject"
    cells = second if has_header else first
    is_numeric = all(parse_number(cell) is not None for cell in cells[:5])
    return CsvDialect(separator, has_header, len(cells) if is_numeric else 0)


def holds_trials(path: Path) -> bool:
    """Return whether a file starts like a subject's, with four index columns and at least one channel."""
    return detect_dialect(path).n_columns > 4


def find_layout(root: str | Path, tables: list[str], *, trials: bool) -> KaggleLayout:
    """Find the cohort's files at ``root``. Missing ones are sought in neighbouring folders and zip files.

    Args:
        root: A folder, a zip file, or one of the cohort's files.
        tables: The published names of the tables to find.
        trials: Whether to find the subjects' files too.

    Returns:
        The files that exist, which may be fewer than were asked for.
    """
    finder = _FileFinder(tables, trials)
    location = Path(root).expanduser()
    if location.exists() and finder.is_wanted(_get_published_name(location.name.removesuffix(".zip"))):
        location = location.absolute().parent.resolve()
    else:
        location = validate_root(location).resolve()
    candidates = finder.search(location)
    # The neighbours are searched only if the root itself is evidently a part of the download.
    if trials:
        is_download = bool(_get_parts(candidates))
    else:
        is_download = bool(candidates) or finder.has_download_name(location)
    if is_download:
        candidates |= _search_neighbours(location, candidates, finder)
    expected = {*tables, *(_SUBJECT_FILES if trials else ())}
    if finder.errors and not candidates.keys() >= expected:
        raise finder.errors[0]
    return _choose_files(candidates)


def find_layout_in_folders(folders: Iterable[Path], tables: list[str], *, trials: bool) -> KaggleLayout:
    """Find the cohort's files in exactly these folders.

    Args:
        folders: The folders. If a name occurs in several, the earliest is used.
        tables: The published names of the tables to find.
        trials: Whether to find the subjects' files too.

    Returns:
        The files that exist.
    """
    finder = _FileFinder(tables, trials)
    candidates: _Candidates = {}
    for folder in folders:
        candidates = finder.search(folder) | candidates
    return _choose_files(candidates)


class _FileFinder:
    """Searches folders and zip files for the cohort's files.

    A damaged zip file is skipped. If it is named like a Kaggle download, its error is kept in ``errors``.
    """

    def __init__(self, tables: list[str], trials: bool) -> None:
        self.tables = tables
        self.trials = trials
        self.errors: list[SzdlError] = []

    def is_wanted(self, name: str) -> bool:
        """Return whether a published name is among those searched for."""
        return name in self.tables or (self.trials and bool(parse_subject_number(name)))

    def search(self, location: Path) -> _Candidates:
        """Search a folder or zip file, including the zip files within a folder."""
        candidates = defaultdict(list)
        for path in list_files(location) if location.is_dir() else [location]:
            for file in self._list_members(path) if is_zip(path) else [path]:
                name = _get_published_name(file.name)
                if self.is_wanted(name):
                    candidates[name].append(file)
        return dict(candidates)

    def list_neighbours(self, location: Path) -> list[Path]:
        """List the folders and zip files beside ``location`` that may be Kaggle downloads.

        Every zip file counts. A folder counts if it, or something directly in it, is named like a download.
        """
        siblings = []
        with suppress(OSError):
            siblings = sorted(path for path in location.parent.iterdir() if path != location)
        return [
            path
            for path in siblings
            if is_zip(path) or self.has_download_name(path) or self._contains_download(path)
        ]

    def has_download_name(self, path: Path) -> bool:
        """Return whether a path is named like a wanted file, its zip file, or a download from Kaggle."""
        name = path.name.lower()
        is_wanted = self.is_wanted(_get_published_name(name.removesuffix(".zip")))
        return is_wanted or any(hint in name for hint in _DOWNLOAD_NAME_HINTS)

    def _contains_download(self, folder: Path) -> bool:
        """Return whether something directly within a folder is named like a download."""
        try:
            return any(map(self.has_download_name, folder.iterdir()))
        except OSError:
            return False

    def _list_members(self, archive: Path) -> list[Path]:
        """List an archive's files, or none if it is damaged."""
        try:
            return list_archive_members(archive)
        except SzdlError as error:
            if self.has_download_name(archive):
                self.errors.append(error)
            return []


def _search_neighbours(location: Path, candidates: _Candidates, finder: _FileFinder) -> _Candidates:
    """Search the folders and zip files beside ``location`` for the files that ``candidates`` lacks.

    This is done only if a table, or one of the two Kaggle datasets that make up the cohort, is missing.
    """
    parts = _get_parts(candidates)
    has_tables = candidates.keys() >= set(finder.tables)
    if has_tables and (not finder.trials or len(parts) == len(PARTS)):
        return {}
    if location.parent.name == "versions":  # kagglehub keeps a dataset in NAME/versions/N.
        location = location.parent.parent
    additions = defaultdict(list)
    for neighbour in finder.list_neighbours(location):
        nearby = finder.search(neighbour)
        # A folder that has subjects of the same part is another copy, not the rest of this one.
        if has_tables and parts & _get_parts(nearby):
            continue
        for name in nearby.keys() - candidates.keys():
            for path in nearby[name]:
                if name in finder.tables or (name in _SUBJECT_FILES and holds_trials(path)):
                    additions[name].append(path)
    return additions


def _get_published_name(file_name: str) -> str:
    """Return a file's name in the capitalisation with which it is published."""
    return _TABLES_BY_LOWER_NAME.get(file_name.lower(), file_name.lower())


def _get_parts(names: Iterable[str]) -> set[str]:
    """Return the Kaggle datasets to which the subjects' files among ``names`` belong."""
    return {get_part(name) for name in names if name in _SUBJECT_FILES}


def _choose_files(candidates: _Candidates) -> KaggleLayout:
    """Choose one file where several have the same published name, and list the others as excluded."""
    layout = KaggleLayout()
    # The subjects' files are chosen first, since the right tables are those beside them.
    for name in sorted(candidates, key=lambda name: (not parse_subject_number(name), name)):
        best = candidates[name]
        if not parse_subject_number(name):
            best = _prefer(best, lambda path: _is_beside_first_part(path, layout))
        elif len(best) > 1:
            best = _prefer(_prefer(best, holds_trials), _is_nested_or_zipped)
        elif name not in _SUBJECT_FILES and not holds_trials(best[0]):
            layout.left_out.append(ExcludedFile(str(best[0]), "it is not in the cohort's format"))
            continue
        chosen = layout.files[name] = _choose_among_copies(best)
        for path in candidates[name]:
            is_zipped_copy = path in best and find_enclosing_archive(path)
            if path != chosen and not is_zipped_copy:
                layout.left_out.append(ExcludedFile(str(path), f"{chosen} is read instead"))
    return layout


def _prefer(paths: list[Path], is_better: Callable[[Path], bool]) -> list[Path]:
    """Return the paths that meet a condition, or all if none does."""
    return list(filter(is_better, paths)) or paths


def _is_nested_or_zipped(path: Path) -> bool:
    """Return whether a subject's file is packaged as Kaggle serves it: ``1.csv/1.csv`` or ``1.csv.zip``."""
    return path.parent.name.lower().removesuffix(".zip") == path.name.lower()


def _is_beside_first_part(table: Path, layout: KaggleLayout) -> bool:
    """Return whether a table is in the same folder as a subject of the first Kaggle dataset."""
    for name, path in layout.files.items():
        if parse_subject_number(name) in PARTS[FIRST_PART]:
            folder = path.parent.parent if _is_nested_or_zipped(path) else path.parent
            if table.parent == folder:
                return True
    return False


def _choose_among_copies(paths: list[Path]) -> Path:
    """Return one of several copies of a file, preferably an unpacked one. Raise if they differ."""
    first, *others = sorted(paths, key=lambda path: bool(find_enclosing_archive(path)))
    for other in others:
        is_same = get_file_size(first) == get_file_size(other)
        # For an archive beside its unpacked content the size must do, since reading it all would be slow.
        was_unpacked = find_enclosing_archive(other) and not find_enclosing_archive(first)
        if is_same and not was_unpacked:
            is_same = hash_file_content(first) == hash_file_content(other)
        if not is_same:
            raise SzdlError(f"{first} and {other} differ but have the same name. Move one of them away.")
    return first
