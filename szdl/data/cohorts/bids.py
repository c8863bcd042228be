"""A user's own recordings in a BIDS folder. The readers apply each recording's sidecars."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import ClassVar, Self

from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.inventory import Inventory, parse_bids_entity, take_inventory
from szdl.data.infer.paths import SubjectFrom
from szdl.data.infer.spellings import normalize_subject_id
from szdl.data.infer.tables import TableFinder
from szdl.data.manifest import BIDS_SUBJECT
from szdl.errors import SzdlError, format_list


@dataclass
class Bids(Folder):
    """The EEG recordings of a BIDS dataset (``data=bids``). It takes all settings of ``Folder``.

    Args:
        task: The task to read, or ``*`` for all. It may be omitted if the dataset has only one.
        session: The session to read. By default all are read.
    """

    task: str | None = None
    session: str | None = None
    subject_from: SubjectFrom = BIDS_SUBJECT

    name = "bids"
    _identifying_sidecars: ClassVar[tuple[str, ...]] = ("channels.tsv", "events.tsv")

    @classmethod
    def from_folder(cls, dataset: Folder, task: str | None = None) -> Self:
        """Create a dataset that reads the same folder as BIDS.

        Args:
            dataset: The dataset whose settings are copied.
            task: The task to read, unless ``dataset`` has one.

        Returns:
            The new dataset.
        """
        settings = {field.name: getattr(dataset, field.name) for field in fields(dataset)}
        if dataset.subject_from == "auto":
            del settings["subject_from"]
        settings["task"] = settings.get("task") or task
        return cls(**settings)

    def table(self, folder: Path) -> Path:
        """Return the table that ``labels`` names, or else the participants.tsv of ``folder``."""
        return self._find_stated_table(folder) or folder / "participants.tsv"

    def _find_main_table(self, finder: TableFinder) -> Path | None:
        """Return the table that ``labels`` names, or else participants.tsv.

        If the file is missing, return None, provided that the diagnoses are unnecessary or available
        elsewhere, such as in ``phenotype/``. Otherwise raise ``SzdlError``.
        """
        path = self.table(finder.inventory.folder)
        if path.exists() or path.is_symlink():
            return path
        other_table, _ = finder.read_tables(None)
        if not (other_table or self.target or finder.paths_give_groups):
            raise SzdlError(
                f"The table {path} does not exist. Give a table of diagnoses with data.labels=FILE."
            )
        return None

    def _take_inventory(self, folder: Path) -> Inventory:
        """List the folder's files, keeping the recordings in ``eeg/`` of the chosen task and session."""
        inventory = take_inventory(_find_bids_root(folder), self.options, self._find_stated_table(folder))
        misplaced = [
            path for path in inventory.recordings if not _is_bids_eeg(path.relative_to(inventory.folder))
        ]
        inventory.exclude_files(misplaced, "it is not at sub-*/eeg/*_eeg.*, where BIDS has its EEG")
        if not inventory.recordings:
            raise SzdlError(
                f"{folder} has no recordings at sub-*/eeg/*_eeg.*. "
                "Point data.root at the top of a BIDS folder, or use data=folder."
            )
        tasks = inventory.list_entity_values("task")
        if self.task is None and len(tasks) > 1 and not self.template:
            raise SzdlError(
                f"{folder} has the tasks {format_list(tasks, 10)}. Choose one with data.task=NAME."
            )
        _filter_by_entity(inventory, "task", "task", self.task)
        _filter_by_entity(inventory, "session", "ses", self.session)
        return inventory


def _find_bids_root(folder: Path) -> Path:
    """Return the top folder of the BIDS dataset: ``folder`` itself, or the one subfolder that holds it.

    An unpacked zip file usually has such a subfolder.
    """
    subfolders = {path.parent for path in folder.glob("*/dataset_description.json")}
    return subfolders.pop() if len(subfolders) == 1 and not any(folder.glob("sub-*")) else folder


def _is_bids_eeg(path: Path) -> bool:
    return path.parts[0].startswith("sub-") and path.match("eeg/sub-*_eeg.*")


def _filter_by_entity(inventory: Inventory, setting: str, key: str, wanted: str | None) -> None:
    """Exclude the recordings whose BIDS entity ``key`` differs from the value of ``data.<setting>``."""
    if wanted in (None, "*"):
        return
    # The normalization of subject IDs also makes the sessions 1 and 01 equal.
    wanted_key = normalize_subject_id(str(wanted).removeprefix(f"{key}-"))
    others = [
        path
        for path in inventory.recordings
        if normalize_subject_id(parse_bids_entity(path, key)) != wanted_key
    ]
    if len(others) == len(inventory.recordings):
        available = format_list(inventory.list_entity_values(key), 10)
        raise SzdlError(
            f"{inventory.folder} has no {setting} {wanted} (it has {available}). Check data.{setting}."
        )
    inventory.exclude_files(others, f"it is not of data.{setting}={wanted}", warn=False)
