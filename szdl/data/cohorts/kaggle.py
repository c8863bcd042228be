"""Roach and Ford's button-tone cohort: 32 controls and 49 patients, in trials of 3 s at 1024 Hz."""

import logging
import zipfile
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from szdl.data.cohorts._kaggle_api import FIRST_PART as FIRST_PART
from szdl.data.cohorts._kaggle_api import PARTS as PARTS
from szdl.data.cohorts._kaggle_api import SECOND_PART as SECOND_PART
from szdl.data.cohorts._kaggle_files import TRIAL_SAMPLES as TRIAL_SAMPLES
from szdl.data.cohorts._kaggle_files import KaggleFiles, is_there
from szdl.data.cohorts._kaggle_layout import COLUMN_LABELS, DEMOGRAPHIC, dialect_of, subject_of
from szdl.data.cohorts.archives import opened
from szdl.data.cohorts.expected import CohortDescription, build_history
from szdl.data.labels.diagnoses import Classes, Row, read_diagnoses, subject_key
from szdl.data.labels.tables import number as number_in
from szdl.data.labels.tables import read_rows
from szdl.data.readers.channels import find_channels
from szdl.data.recording import Dataset, LeftOut, Recording, Source
from szdl.data.store.cache import cache_folder, file_digest
from szdl.errors import SzdlError, first_line, format_list, raise_all
from szdl.files import atomic_write

log = logging.getLogger(__name__)

SFREQ = 1024.0
EVENT_SECONDS = 1.5  # From a trial's first sample to its tone or button press.
# The nine sites of the dataset's own ERP summary.
DEFAULT_CHANNELS = ["Fz", "FCz", "Cz", "FC3", "FC4", "C3", "C4", "CP3", "CP4"]
_CHANNELS = (
    "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 O1 Iz Oz POz "
    "Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 TP8 CP6 CP4 CP2 P2 P4 P6 "
    "P8 P10 PO8 PO4 O2 VEOa VEOb HEOL HEOR Nose TP10"
)
_INDICES = ["subject", "trial", "condition", "sample"]
_DAMAGE = OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile


@dataclass
class _ButtonTone(Dataset):
    """What the trials and their averages share."""

    root: str | None = None
    conditions: list[int] = field(default_factory=lambda: [1])

    stated = CohortDescription(SFREQ, DEFAULT_CHANNELS, TRIAL_SAMPLES / SFREQ, (32, 49), in_trials=True)

    def __post_init__(self) -> None:
        given = list(self.conditions) if isinstance(self.conditions, list | tuple) else [self.conditions]
        if not given or not all(number in (1, 2, 3) for number in given):
            raise SzdlError(f"data.conditions={given} must be among 1, 2 and 3, as in data.conditions=[1].")
        self.conditions = sorted(given)
        self._by_place: dict[tuple[str | None, Path], KaggleFiles] = {}
        self._rows: dict[str, Row] = {}
        self._left_out: list[LeftOut] = []

    @abstractmethod
    def _new_files(self) -> KaggleFiles: ...

    @property
    def _files(self) -> KaggleFiles:
        place = self.root, cache_folder()  # A run's data may be pointed at another root.
        if place not in self._by_place:
            self._by_place[place] = self._new_files()
        return self._by_place[place]

    def channels(self, sources: Sequence[Source]) -> list[str]:
        return list(DEFAULT_CHANNELS)

    def sfreq(self, sources: Sequence[Source]) -> float:
        return SFREQ

    def digests(self, source: Source) -> list[str]:
        return [self._files.digest(source.files[0]), *map(file_digest, source.files[1:])]

    def left_out(self, sources: Sequence[Source]) -> list[LeftOut]:
        return self._left_out

    def _read_demographic(self, path: Path, present: Sequence[int]) -> None:
        table = read_diagnoses(path, Classes(["0"], ["1"]), "subject", "group", None)
        self._rows, problems = {}, list(table.problems)
        for row in table.rows:
            subject = number_in(row.subject)
            if (
                self._rows.setdefault(f"{subject:g}" if subject else subject_key(row.subject), row).label
                != row.label
            ):
                problems.append(f"{DEMOGRAPHIC} has two groups for subject {row.subject}. Keep one.")
        labelled = {name for name, row in self._rows.items() if row.label is not None}
        if unlabelled := [number for number in present if str(number) not in labelled]:
            problems.append(
                f"{DEMOGRAPHIC} has no group for subject {format_list(unlabelled, 10)}. Fetch it again."
            )
        raise_all(problems)

    def _source(self, subject: int, name: str, files: list[Path]) -> Source:
        row = self._rows[str(subject)]
        return Source(str(subject), row.label or 0, name, files, dict(sorted(row.covariates.items())))

    def _absent(self, numbers: Sequence[int], sources: Sequence[Source]) -> str:
        """Those of ``numbers`` that the table lists and no source has, as ``1-3, 7``."""
        present = {source.subject for source in sources}
        absent = sorted(number for number in numbers if str(number) in self._rows.keys() - present)
        runs = np.split(absent, np.flatnonzero(np.diff(absent) > 1) + 1) if absent else []
        return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


@dataclass
class Kaggle(_ButtonTone):
    """``conditions`` are 1 (button and tone), 2 (tone alone) and 3 (button alone).

    With ``drop_downloads``, each subject's download is deleted once the default channels, and those that
    ``check`` was asked about, have been stored in all conditions. Files under ``root`` always stay.
    """

    drop_downloads: bool = False

    name = "kaggle"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._asked: list[str] = []

    def _new_files(self) -> KaggleFiles:
        convert = self._convert if self.drop_downloads and not self.root else None
        subjects = [number for numbers in PARTS.values() for number in numbers]
        return KaggleFiles(
            self.name, self.root, [DEMOGRAPHIC, COLUMN_LABELS], subjects=subjects, convert=convert
        )

    def check(self, channels: Sequence[str] | None) -> None:
        layout = self._files.check()
        table = layout.files[COLUMN_LABELS] if layout else self._files.downloaded(COLUMN_LABELS)
        if channels:
            find_channels("data=kaggle", _labels(table) if table.is_file() else _CHANNELS.split(), channels)
            self._asked = list(dict.fromkeys([*self._asked, *channels]))

    def sources(self) -> list[Source]:
        layout = self._files.layout()
        files, self._left_out = layout.files, layout.left_out
        present = sorted(filter(None, map(subject_of, files)))
        self._read_demographic(files[DEMOGRAPHIC], present)
        sources = [self._source(n, f"{n}.csv", [files[f"{n}.csv"], files[COLUMN_LABELS]]) for n in present]
        if self.root and not is_there(sources[0].files[0]):
            log.warning("The raw files in %s are gone; looking for a cohort prepared from them.", self.root)
        for warning in self.warnings(sources):
            log.warning(warning)
        return sources

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        return [
            f"Subjects {absent} are absent. They are in the Kaggle dataset {part}."
            for part, numbers in PARTS.items()
            if (absent := self._absent(numbers, sources))
        ]

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        path, labels = source.files[0], _labels(source.files[1])
        channels = list(channels or DEFAULT_CHANNELS)
        picks = find_channels(source.name, labels, channels)
        rows = None if is_there(path) else self._converted(path.name, picks)
        if rows is None and not is_there(path):
            self._asked += channels
            self._files.restore(lambda name: self._converted(name, picks) is None)
            rows = self._converted(path.name, picks)
        if rows is None:
            rows = _parsed(path, len(labels), picks, self.conditions)
        blocks = _trials(path, rows[np.isin(rows[:, 2], self.conditions)], self.conditions)
        # The files keep no clock, so a trial's onset is its place as if trials followed each other directly.
        events = [
            ((trial - 1) * TRIAL_SAMPLES / SFREQ, f"{condition:.0f}")
            for trial, condition in blocks[:, 0, 1:3].tolist()
        ]
        stated = [f"{number:g}" for number in np.unique(blocks[:, 0, 0])]
        return Recording(
            source.name,
            blocks[..., 4:].transpose(0, 2, 1),
            SFREQ,
            channels,
            events,
            notes=[f"its rows are marked as those of subject {format_list(stated)}"]
            * (stated != [source.subject]),
            history=build_history("csv", SFREQ, labels, picks),
            trial_event=EVENT_SECONDS,
        )

    def _store_of(self, name: str) -> Path:
        return self._files.downloads / "converted" / f"{subject_of(name)}.npz"

    def _convert(self, path: Path) -> None:
        table = self._files.downloaded(COLUMN_LABELS)
        labels = _labels(table if table.is_file() else self._files.receipts / COLUMN_LABELS)
        picks = {find_channels(path.name, labels, [name])[0] for name in DEFAULT_CHANNELS + self._asked}
        with suppress(*_DAMAGE), self._store_of(path.name).open("rb") as handle, np.load(handle) as earlier:
            picks.update(earlier["picks"].tolist())
        rows = _parsed(path, len(labels), sorted(picks), [1, 2, 3])
        with atomic_write(self._store_of(path.name)) as scratch:
            np.savez(scratch, picks=sorted(picks), rows=rows)

    def _converted(self, name: str, picks: list[int]) -> np.ndarray | None:
        """What ``_parsed`` gave of a dropped download, if it was stored with those channels and is sound."""
        if self.root:
            return None
        try:
            with self._store_of(name).open("rb") as handle, np.load(handle) as store:
                columns = [4 + store["picks"].tolist().index(pick) for pick in picks]
                return store["rows"][:, [0, 1, 2, 3, *columns]]
        except _DAMAGE:
            return None


def _labels(path: Path) -> list[str]:
    """The channels that ``columnLabels.csv`` names after the four indices."""
    for row in read_rows(path):
        cells = [cell for cell in row if cell]
        if [cell.casefold() for cell in cells[:4]] == _INDICES and len(cells) > 4:
            return cells[4:]
    raise SzdlError(f"{path} has no row that starts with {', '.join(_INDICES)}. Fetch it again.")


def _parsed(path: Path, n_labels: int, picks: list[int], conditions: list[int]) -> np.ndarray:
    """The rows of those conditions, in the file's order: the four indices, then the picked channels."""
    schema = {str(index): pl.Float32 for index in range(4 + n_labels)}
    separator, has_header, width = dialect_of(path)
    if width != len(schema):
        raise SzdlError(
            f"{path} is not in the cohort's layout: by {COLUMN_LABELS}, each line has {len(schema)} numbers, "
            f"but its first has {width or 'text'}. Fetch it again."
        )
    source: Path | bytes = path
    if not path.is_file():
        with opened(path) as handle:
            source = handle.read()
    try:
        table = pl.scan_csv(
            source,
            has_header=False,
            skip_rows=has_header,
            separator=separator,
            decimal_comma=separator == ";",
            schema=schema,
            glob=False,
        )
        return (
            table.select(map(str, [0, 1, 2, 3, *(4 + pick for pick in picks)]))
            .filter(pl.col("2").is_in([float(number) for number in conditions]))
            .collect()
            .to_numpy()
        )
    except pl.exceptions.PolarsError as error:
        raise SzdlError(
            f"{path} is not in the cohort's layout ({first_line(error)}). Fetch it again."
        ) from error


def _trials(path: Path, rows: np.ndarray, conditions: list[int]) -> np.ndarray:
    """``(trial, time, column)``, by trial and then by condition, whatever the order in the file."""
    if not len(rows):
        raise SzdlError(
            f"{path.name} has no trial of condition {format_list(conditions)}. Check data.conditions."
        )
    rows = rows[np.lexsort((rows[:, 3], rows[:, 2], rows[:, 1]))]
    blocks = rows[: len(rows) // TRIAL_SAMPLES * TRIAL_SAMPLES].reshape(-1, TRIAL_SAMPLES, rows.shape[1])
    if (
        len(rows) % TRIAL_SAMPLES
        or np.ptp(blocks[..., 1:3], axis=1).any()
        or (np.diff(blocks[..., 3]) != 1).any()
    ):
        raise SzdlError(
            f"{path} has a trial that is not {TRIAL_SAMPLES} rows long, "
            "so it may be cut short. Fetch it again."
        )
    return blocks
