"""Sorts the files of a lab's folder into recordings, tables, and files that are excluded for a reason."""

import os
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from szdl.data.cohorts.archives import list_files
from szdl.data.cohorts.one_table import (
    build_subject_table,
    find_subject_header,
    holds_several_subjects,
    split_tables,
)
from szdl.data.infer.paths import count_shared_folders
from szdl.data.labels.columns import Table
from szdl.data.readers import ARRAY_OPENERS, detect_format_suffix, discover
from szdl.data.readers.base import ReadOptions
from szdl.errors import format_list
from szdl.notices import Notice, Severity
from szdl.shell import format_command

TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods"}
# The BIDS folders that hold other versions of the recordings, in order of preference after the raw files.
_VERSION_FOLDERS = ("sourcedata", "derivatives")
_OTHER_MODALITIES = {"meg", "ieeg", "nirs", "emg", "motion", "beh", "anat", "func", "dwi", "fmap"}


@dataclass
class Inventory:
    """The role of every file in a folder of recordings.

    Args:
        folder: The folder.
        files: All files in it, at any depth.
        recordings: The recordings to read, each by its main file.
        tables: The files that may be tables of subjects.
        reasons: For a file that is not among ``recordings``, a clause that says why.
        unread: The files that look like recordings, but cannot be read.
        notes: Notices about the files that were excluded or split.
        parts: For each recording that was split from a table of several subjects' samples, that table.
            Such a recording is a file in the cache.
        people: A table of subjects, with the subject and diagnosis of each recording in ``parts``.
    """

    folder: Path
    files: list[Path]
    recordings: list[Path] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)
    reasons: dict[Path, str] = field(default_factory=dict)
    unread: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    parts: dict[Path, Path] = field(default_factory=dict)
    people: Table | None = None

    def name(self, path: Path) -> str:
        """Return a file's path within the folder. Undecodable bytes are escaped, so that it can be stored."""
        if table := self.parts.get(path):
            path = table.with_suffix("") / path.name
        return os.fsencode(path.relative_to(self.folder).as_posix()).decode(errors="backslashreplace")

    def list_entity_values(self, key: str) -> list[str]:
        """Return the sorted values that a BIDS entity, such as ``task``, has in the recordings' names."""
        return sorted({parse_bids_entity(path, key) for path in self.recordings})

    def split_by_subject(
        self, encoding: str | None, subject_column: str | None, label_column: str | None
    ) -> None:
        """Replace each table that holds several subjects' samples with one recording for each subject.

        Args:
            encoding: The tables' text encoding, or None to detect it.
            subject_column: The column of subject IDs, or None to find it by its name.
            label_column: The column of diagnoses, or None to find it by its name.
        """
        parts_by_table = split_tables(self.recordings, encoding, subject_column, label_column)
        if not parts_by_table:
            return
        self.parts = {part.path: table for table, parts in parts_by_table.items() for part in parts}
        unsplit = [path for path in self.recordings if path not in parts_by_table]
        self.recordings = sorted([*unsplit, *self.parts], key=self.name)
        parts_by_name = {self.name(part.path): part for parts in parts_by_table.values() for part in parts}
        self.people = build_subject_table(parts_by_name, list(parts_by_table), encoding, subject_column)
        n_subjects = len({part.subject for part in parts_by_name.values()})
        tables = format_list(map(self.name, parts_by_table))
        header = find_subject_header(next(iter(parts_by_table)), subject_column) or ""
        text = f"The rows of {tables} are divided among {n_subjects} subjects, by the column {header}."
        self.notes.append(Notice("table_split_by_subject", "assumption", text, columns=[header]))

    def exclude_files(
        self, paths: list[Path], reason: str, warn: bool = True, severity: Severity = "info"
    ) -> None:
        """Remove files from ``recordings``, and record why.

        Args:
            paths: The files.
            reason: A clause about one file, such as ``it is not a recording``.
            warn: Whether to add a notice to ``notes``.
            severity: The severity of that notice.
        """
        self.reasons |= dict.fromkeys(paths, reason)
        self.recordings = [path for path in self.recordings if path not in self.reasons]
        if paths and warn:
            names = [self.name(path) for path in paths]
            if len(names) == 1:
                text = f"{names[0]} was not read, since {reason}."
            else:
                text = f"Each of these files was not read, since {reason}: {format_list(names)}."
            self.notes.append(Notice("files_not_read", severity, text, recordings=names))


def take_inventory(folder: Path, options: ReadOptions, table: Path | None) -> Inventory:
    """Decide which files of a folder are recordings and which are tables.

    Args:
        folder: The folder, or a single table that holds all subjects' samples.
        options: The settings with which the recordings will be read.
        table: The table of diagnoses that the user has named, if any.

    Returns:
        The role of every file.
    """
    if folder.is_file():
        inventory = Inventory(folder.parent, [folder])
    else:
        inventory = Inventory(folder, list_files(folder))
    if table and holds_several_subjects(table, options.encoding):
        table = None  # It holds the samples too, so it is a recording.
    candidates = _select_raw_version(inventory)
    tables = {path for path in candidates if is_label_table(path) or (table and _is_same_file(path, table))}
    discovery = discover([path for path in candidates if path not in tables], options)
    inventory.recordings = sorted(discovery.recordings)
    tables |= {path for path in discovery.other if path.suffix.lower() in TABLE_SUFFIXES}
    inventory.tables = sorted(tables)
    inventory.reasons |= dict.fromkeys(discovery.other, "it is not a recording")
    inventory.reasons |= dict.fromkeys(inventory.tables, "it is a table that data.labels does not name")

    inventory.unread = sorted(discovery.unreadable)
    for reason in dict.fromkeys(discovery.unreadable.values()):
        paths = [path for path, problem in discovery.unreadable.items() if problem == reason]
        inventory.exclude_files(paths, reason)

    # A file of the same type as the recordings beside it may be a failed export, which costs a subject.
    recording_types = {(path.parent, path.suffix.lower()) for path in inventory.recordings}
    empty = [path for path in discovery.other if (path.parent, path.suffix.lower()) in recording_types]
    inventory.exclude_files(empty, "it holds no signal, unlike the files beside it", severity="assumption")

    modalities = {path: _get_bids_modality(path, inventory.folder) for path in inventory.recordings}
    if "eeg" in modalities.values():
        others = [path for path, modality in modalities.items() if modality in _OTHER_MODALITIES]
        inventory.exclude_files(others, "BIDS files it as something other than EEG")
    return inventory


def parse_bids_entity(path: Path, key: str) -> str:
    """Read an entity from a BIDS file name.

    Args:
        path: A file such as ``sub-01_task-rest_eeg.edf``.
        key: An entity such as ``task``.

    Returns:
        Its value, such as ``rest``, or ``none`` if the name lacks the entity.
    """
    entities = (part.partition("-") for part in path.name.partition(".")[0].split("_"))
    return next((value for name, _, value in entities if name == key), "none")


def is_label_table(path: Path) -> bool:
    """Return whether a file has one of the default names of the table of diagnoses."""
    return path.stem.lower() in ("participants", "labels") and path.suffix.lower() in TABLE_SUFFIXES


def is_broken_link(path: Path) -> bool:
    """Return whether a path is a symbolic link to nothing, like a file that DataLad has not fetched."""
    return path.is_symlink() and not path.exists()


def describe_broken_links(folder: Path, names: list[str]) -> str:
    """Write one error message for all the files whose content a clone lacks.

    Args:
        folder: The clone's folder.
        names: The broken links in it.

    Returns:
        The message, which ends with the command that fetches them.
    """
    are_links = "is a link" if len(names) == 1 else "are links"
    return (
        f"{format_list(names, 1)} {are_links} to content that is not there. In a DataLad or git-annex clone, "
        f"fetch it: {format_command(['cd', str(folder)])} && datalad get ."
    )


def _is_same_file(path: Path, other: Path) -> bool:
    """Return whether two paths lead to the same file. Suffixes are compared first, for speed."""
    return path.suffix.lower() == other.suffix.lower() and path.resolve() == other.resolve()


def _get_bids_modality(path: Path, folder: Path) -> str | None:
    """Return a file's BIDS datatype folder, such as ``eeg``, or None if it is outside the BIDS layout."""
    folders = path.relative_to(folder).parent.parts
    return folders[-1] if any(name.startswith("sub-") for name in folders[:-1]) else None


def _select_raw_version(inventory: Inventory) -> list[Path]:
    """Return the files of the least processed version of the data, and exclude the other versions.

    Each subject must be read once. So ``sourcedata/`` is used only if there are no raw recordings, and
    ``derivatives/`` only if ``sourcedata/`` has none either.
    """
    root_depth = count_shared_folders([PurePosixPath(path) for path in inventory.files])

    def rank_version(path: Path) -> int:
        folders = [name.lower() for name in path.parent.parts[root_depth:]]
        return max((rank for rank, name in enumerate(_VERSION_FOLDERS, 1) if name in folders), default=0)

    ranks = {path: rank_version(path) for path in inventory.files}
    if not any(ranks.values()):
        return inventory.files
    readable = [path for path in inventory.files if detect_format_suffix(path)]
    # A text file may be a table or a recording. Such files count only if there are no other recordings,
    # and then only in subfolders, where subjects' files are.
    recordings = [
        path
        for path in readable
        if path.suffix.lower() not in TABLE_SUFFIXES or detect_format_suffix(path) not in ARRAY_OPENERS
    ]
    if not recordings:
        recordings = [path for path in readable if path.parent != inventory.folder]
    best_rank = min((ranks[path] for path in recordings), default=0)
    for rank, name in enumerate(_VERSION_FOLDERS, 1):
        if rank > best_rank:
            reason = f"it is under {name}/, and each subject is read once, from the raw files"
            inventory.reasons |= {path: reason for path in ranks if ranks[path] == rank}
            inventory.exclude_files([path for path in recordings if ranks[path] == rank], reason)
    return [path for path, rank in ranks.items() if rank <= best_rank]
