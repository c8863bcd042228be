"""A BIDS folder. The readers apply each recording's sidecars."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import ClassVar, Self

from szdl.data.cohorts._inventory import Inventory, entity, take_inventory
from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.study import Study
from szdl.data.labels.diagnoses import subject_key
from szdl.data.labels.roster import BIDS_SUBJECT
from szdl.errors import SzdlError, format_list


@dataclass
class Bids(Folder):
    """The EEG recordings of one ``task`` (``*`` takes all), and of one ``session`` or of all."""

    task: str | None = None
    session: str | None = None
    subject_from: str = BIDS_SUBJECT

    name = "bids"
    _identifying: ClassVar[tuple[str, ...]] = ("channels.tsv", "events.tsv")

    @classmethod
    def like(cls, dataset: Folder, task: str | None = None) -> Self:
        """The same folder and settings, read as BIDS."""
        settings = {own.name: getattr(dataset, own.name) for own in fields(dataset)}
        if dataset.subject_from == "auto":
            del settings["subject_from"]
        settings["task"] = settings.get("task") or task
        return cls(**settings)

    def table(self, folder: Path) -> Path:
        return self._named_table(folder) or folder / "participants.tsv"

    def _first_table(self, study: Study) -> Path | None:
        """Without participants.tsv, the diagnoses may be in phenotype/ or in the tables of sessions."""
        table = self.table(study.inventory.folder)
        if table.exists() or table.is_symlink():
            return table
        if not study.tables(None)[0] and not self.target:
            raise SzdlError(f"The table {table} does not exist. Name the diagnoses with data.labels=FILE.")
        return None

    def _inventory(self, folder: Path) -> Inventory:
        inventory = take_inventory(_top(folder), self.options, self._named_table(folder))
        misplaced = [path for path in inventory.recordings if not _is_eeg(path.relative_to(inventory.folder))]
        inventory.pass_over(misplaced, "it is not at sub-*/eeg/*_eeg.*, where BIDS has its EEG")
        if not inventory.recordings:
            raise SzdlError(
                f"{folder} has no recordings at sub-*/eeg/*_eeg.*. "
                "Point data.root at the top of a BIDS folder, or use data=folder."
            )
        tasks = inventory.entities("task")
        if self.task is None and len(tasks) > 1:
            raise SzdlError(
                f"{folder} has the tasks {format_list(tasks, 10)}. Choose one with data.task=NAME."
            )
        _keep(inventory, "task", "task", self.task)
        _keep(inventory, "session", "ses", self.session)
        return inventory


def _top(folder: Path) -> Path:
    """A zip file mostly holds the set within one folder."""
    inner = {path.parent for path in folder.glob("*/dataset_description.json")}
    return inner.pop() if len(inner) == 1 and not any(folder.glob("sub-*")) else folder


def _is_eeg(path: Path) -> bool:
    return path.parts[0].startswith("sub-") and path.match("eeg/sub-*_eeg.*")


def _keep(inventory: Inventory, setting: str, key: str, wanted: str | None) -> None:
    if wanted in (None, "*"):
        return
    values = {path: entity(path, key) for path in inventory.recordings}
    sought = subject_key(str(wanted).removeprefix(f"{key}-"))
    others = [path for path, value in values.items() if subject_key(value) != sought]
    if len(others) == len(values):
        present = format_list(inventory.entities(key), 10)
        raise SzdlError(
            f"{inventory.folder} has no {setting} {wanted} (it has {present}). Check data.{setting}."
        )
    inventory.pass_over(others, f"it is not of data.{setting}={wanted}", warn=False)
