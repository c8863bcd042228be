"""Every file of a lab's folder: a recording, a part of one, or left out for a reason."""

import os
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from szdl.data.cohorts.archives import files_under
from szdl.data.cohorts.one_table import divided, holds_people, table_of
from szdl.data.labels._paths import shared_depth
from szdl.data.labels.diagnoses import Table
from szdl.data.readers import ARRAYS, discover, format_of
from szdl.data.readers.base import ReadOptions
from szdl.errors import format_list
from szdl.shell import command_line

TABLES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods"}
# BIDS's folders of other versions of the recordings, from the nearest to the raw ones to the farthest.
_VERSIONS = ("sourcedata", "derivatives")
_OTHER_MODALITIES = {"meg", "ieeg", "nirs", "emg", "motion", "beh", "anat", "func", "dwi", "fmap"}


@dataclass
class Inventory:
    """``reasons`` says why a file is not among the ``recordings``; ``unread`` ones look as if they were.

    A recording among ``parts`` was cut from a table of everyone, and lies in the cache; ``people`` says
    whose it is.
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
        """Its path within the folder. Bytes that are no text are spelled out, so that it can be stored."""
        if whole := self.parts.get(path):
            path = whole.with_suffix("") / path.name
        return os.fsencode(path.relative_to(self.folder).as_posix()).decode(errors="backslashreplace")

    def entities(self, key: str) -> list[str]:
        return sorted({entity(path, key) for path in self.recordings})

    def divide(self, encoding: str | None, subject_column: str | None, label_column: str | None) -> None:
        """A file of several people's samples becomes a recording for each."""
        found = divided(self.recordings, encoding, subject_column, label_column)
        if not found:
            return
        self.parts = {part.path: path for path, parts in found.items() for part in parts}
        self.recordings = sorted(
            [*(own for own in self.recordings if own not in found), *self.parts], key=self.name
        )
        named = {self.name(part.path): part for parts in found.values() for part in parts}
        self.people = table_of(named, list(found), encoding)
        count = len({part.subject for part in named.values()})
        self.notes.append(
            f"the rows of {format_list(map(self.name, found))} are divided among {count} subjects"
        )

    def pass_over(self, paths: list[Path], reason: str, warn: bool = True) -> None:
        """Take these out of the recordings."""
        self.reasons |= dict.fromkeys(paths, reason)
        self.recordings = [path for path in self.recordings if path not in self.reasons]
        if paths and warn:
            self.notes.append(f"not read, since {reason}: {format_list(map(self.name, paths))}")


def take_inventory(folder: Path, options: ReadOptions, table: Path | None) -> Inventory:
    """``table`` is the one that the user has named, if any. The ``folder`` may be one table of everyone."""
    inventory = (
        Inventory(folder.parent, [folder]) if folder.is_file() else Inventory(folder, files_under(folder))
    )
    table = None if table and holds_people(table, options.encoding) else table
    primary = _primary_files(inventory)
    tables = {path for path in primary if is_label_table(path) or (table and _is_same(path, table))}
    found = discover([path for path in primary if path not in tables], options)
    inventory.recordings = sorted(found.recordings)
    inventory.tables = sorted(tables | {path for path in found.other if path.suffix.lower() in TABLES})
    inventory.reasons |= dict.fromkeys(found.other, "it is not a recording")
    inventory.reasons |= dict.fromkeys(inventory.tables, "it is a table that data.labels does not name")
    inventory.unread = sorted(found.unreadable)
    for reason in dict.fromkeys(found.unreadable.values()):
        inventory.pass_over([path for path, own in found.unreadable.items() if own == reason], reason)
    # Such as an export that failed: it would cost a subject without anyone noticing.
    kinds = {(path.parent, path.suffix.lower()) for path in inventory.recordings}
    alike = [path for path in found.other if (path.parent, path.suffix.lower()) in kinds]
    inventory.pass_over(alike, "it holds no signal, unlike the files beside it")
    modalities = {path: _modality(path, inventory.folder) for path in inventory.recordings}
    if "eeg" in modalities.values():
        others = [path for path, modality in modalities.items() if modality in _OTHER_MODALITIES]
        inventory.pass_over(others, "BIDS files it as something other than EEG")
    return inventory


def entity(path: Path, key: str) -> str:
    """``rest`` for the key ``task`` of ``sub-01_task-rest_eeg.edf``, as BIDS names files."""
    pairs = (part.partition("-") for part in path.name.partition(".")[0].split("_"))
    return next((value for own, _, value in pairs if own == key), "none")


def is_label_table(path: Path) -> bool:
    return path.stem.lower() in ("participants", "labels") and path.suffix.lower() in TABLES


def _is_same(path: Path, other: Path) -> bool:
    return path.suffix.lower() == other.suffix.lower() and path.resolve() == other.resolve()


def _modality(path: Path, folder: Path) -> str | None:
    """``eeg`` for ``sub-01/ses-1/eeg/x.edf``."""
    folders = path.relative_to(folder).parent.parts
    return folders[-1] if any(name.startswith("sub-") for name in folders[:-1]) else None


def _primary_files(inventory: Inventory) -> list[Path]:
    """Each subject once: other versions count only in a folder that holds nothing nearer to the raw one."""
    top = shared_depth([PurePosixPath(path) for path in inventory.files])

    def distance(path: Path) -> int:
        folders = [name.lower() for name in path.parent.parts[top:]]
        return max((n for n, name in enumerate(_VERSIONS, 1) if name in folders), default=0)

    distances = {path: distance(path) for path in inventory.files}
    if not any(distances.values()):
        return inventory.files
    signals = [path for path in inventory.files if format_of(path)]
    # Tables have the suffixes of signals in text, so they count only as deep as a subject's files lie.
    sure = [path for path in signals if path.suffix.lower() not in TABLES or format_of(path) not in ARRAYS]
    deep = [path for path in signals if path.parent != inventory.folder]
    nearest = min((distances[path] for path in sure or deep), default=0)
    for far, name in list(enumerate(_VERSIONS, 1))[nearest:]:
        reason = f"it is under {name}/, and each subject is read once, from the raw files"
        inventory.reasons |= {path: reason for path, own in distances.items() if own == far}
        inventory.pass_over([path for path in sure or deep if distances[path] == far], reason)
    return [path for path, own in distances.items() if own <= nearest]


def is_dangling(path: Path) -> bool:
    return path.is_symlink() and not path.exists()


def how_to_fetch(folder: Path, names: list[str]) -> str:
    """One line, however many files a clone lacks."""
    links = "is a link" if len(names) == 1 else "are links"
    return (
        f"{format_list(names, 1)} {links} to content that is not there. In a DataLad or git-annex clone, fetch it: "
        f"{command_line(['cd', str(folder)])} && datalad get ."
    )
