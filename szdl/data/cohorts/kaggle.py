"""The button-tone cohort of Roach and Ford, from Kaggle: 32 controls and 49 patients.

Each subject's CSV file holds trials of 3 s at 1024 Hz. A row has four indices (subject, trial, condition and
sample), followed by one value for each channel.
"""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from szdl.data.cohorts.archives import open_binary
from szdl.data.cohorts.expected import CohortDescription, build_history
from szdl.data.cohorts.kaggle_api import FIRST_PART as FIRST_PART
from szdl.data.cohorts.kaggle_api import PARTS as PARTS
from szdl.data.cohorts.kaggle_api import SECOND_PART as SECOND_PART
from szdl.data.cohorts.kaggle_files import TRIAL_SAMPLES as TRIAL_SAMPLES
from szdl.data.cohorts.kaggle_files import KaggleFiles, is_available
from szdl.data.cohorts.kaggle_layout import COLUMN_LABELS, DEMOGRAPHIC, detect_dialect, parse_subject_number
from szdl.data.cohorts.public import PublicDataset
from szdl.data.infer.classes import Classes
from szdl.data.infer.spellings import normalize_subject_id
from szdl.data.labels.diagnoses import Row, read_diagnoses
from szdl.data.labels.tables import read_rows
from szdl.data.readers.channels import find_channels
from szdl.data.readers.text import parse_number
from szdl.data.recording import ExcludedFile, Recording, Source
from szdl.data.store.cache import NPZ_ERRORS, file_digest, get_cache_folder
from szdl.errors import SzdlError, first_line, format_list, raise_all
from szdl.files import atomic_write
from szdl.notices import Notice, notify

SFREQ = 1024.0
EVENT_SECONDS = 1.5  # From a trial's first sample to its tone or button press.
# The nine electrodes for which the dataset also publishes average ERPs.
DEFAULT_CHANNELS = ["Fz", "FCz", "Cz", "FC3", "FC4", "C3", "C4", "CP3", "CP4"]
_CHANNELS = (
    "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 O1 Iz Oz POz "
    "Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 TP8 CP6 CP4 CP2 P2 P4 P6 "
    "P8 P10 PO8 PO4 O2 VEOa VEOb HEOL HEOR Nose TP10"
)
_INDEX_COLUMNS = ["subject", "trial", "condition", "sample"]
_SUBJECT, _TRIAL, _CONDITION, _SAMPLE, _FIRST_CHANNEL = range(5)


@dataclass
class ButtonToneDataset(PublicDataset):
    """The base class of ``Kaggle`` and ``KaggleErp``, which share their subjects and conditions.

    It also has the settings of ``PublicDataset``.

    Args:
        root: A folder or zip file that holds the cohort's files. If it is None, they are downloaded.
        conditions: The conditions to read: 1 (button press and tone), 2 (tone only), 3 (button press only).
    """

    root: str | None = None
    conditions: list[int] = field(default_factory=lambda: [1])

    stated = CohortDescription(
        SFREQ, DEFAULT_CHANNELS, seconds=TRIAL_SAMPLES / SFREQ, subjects=(32, 49), in_trials=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        conditions = list(self.conditions) if isinstance(self.conditions, list | tuple) else [self.conditions]
        if not conditions or not all(condition in (1, 2, 3) for condition in conditions):
            raise SzdlError(
                f"data.conditions={conditions} must be among 1, 2 and 3, as in data.conditions=[1]."
            )
        self.conditions = sorted(conditions)
        self._files_by_location: dict[tuple[str | None, Path], KaggleFiles] = {}
        self._demographics: dict[str, Row] = {}
        self._left_out: list[ExcludedFile] = []

    @abstractmethod
    def _make_files(self) -> KaggleFiles:
        """Describe the files that this dataset needs."""

    @property
    def _files(self) -> KaggleFiles:
        """The files for the current root, which changes if a run is pointed at another copy of its data."""
        location = self.root, get_cache_folder()
        if location not in self._files_by_location:
            self._files_by_location[location] = self._make_files()
        return self._files_by_location[location]

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """Return the nine default channels."""
        return list(DEFAULT_CHANNELS)

    def sfreq(self, sources: Sequence[Source]) -> float:
        """Return the files' sampling rate, in hertz."""
        return SFREQ

    def digests(self, source: Source) -> list[str]:
        """Return the SHA-256 of a recording's files. For a deleted file, the saved checksum is used."""
        return [self._files.hash_file(source.files[0]), *map(file_digest, source.files[1:])]

    def has_raw_files(self, sources: Sequence[Source]) -> bool:
        """Return whether all the raw signal files still exist."""
        return all(is_available(source.files[0]) for source in sources)

    def left_out(self, sources: Sequence[Source]) -> list[ExcludedFile]:
        """Return the unused files that have one of the cohort's file names, and the excluded recordings."""
        return [*self._left_out, *super().left_out(sources)]

    def _read_demographics(self, path: Path, subjects: Sequence[int]) -> None:
        """Read each subject's group and covariates, and raise if one of ``subjects`` has no group."""
        table = read_diagnoses(path, Classes(["0"], ["1"]), "subject", "group", None)
        problems = list(table.problems)
        self._demographics = {}
        for row in table.rows:
            numeric_id = parse_number(row.subject)
            key = f"{numeric_id:g}" if numeric_id else normalize_subject_id(row.subject)
            if self._demographics.setdefault(key, row).label != row.label:
                problems.append(f"{DEMOGRAPHIC} has two groups for subject {row.subject}. Keep only one.")
        labelled = {key for key, row in self._demographics.items() if row.label is not None}
        if unlabelled := [subject for subject in subjects if str(subject) not in labelled]:
            problems.append(
                f"{DEMOGRAPHIC} has no group for subject {format_list(unlabelled, 10)}. Download it again."
            )
        raise_all(problems)

    def _make_source(self, subject: int, name: str, files: list[Path]) -> Source:
        """Describe a recording, with its subject's group and covariates."""
        row = self._demographics[str(subject)]
        return Source(str(subject), row.label or 0, name, files, dict(sorted(row.covariates.items())))

    def _check_completeness(
        self, subjects: Sequence[int], sources: Sequence[Source], advice: str
    ) -> list[Notice]:
        """Warn about those of ``subjects`` who are in the demographic table, but have no recording."""
        unrecorded = self._demographics.keys() - {source.subject for source in sources}
        missing = sorted(subject for subject in subjects if str(subject) in unrecorded)
        if not missing:
            return []
        runs = np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1)
        ranges = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        text = f"Subjects {ranges} are absent. {advice}"
        return [Notice("incomplete_public_cohort", "warning", text, subjects=map(str, missing))]


@dataclass
class Kaggle(ButtonToneDataset):
    """The single trials of the button-tone cohort.

    Args:
        root: A folder or zip file that holds the cohort's files. If it is None, they are downloaded.
        conditions: The conditions to read: 1 (button press and tone), 2 (tone only), 3 (button press only).
        drop_downloads: Whether to delete each subject's download to save space. The default channels and any
            requested ones are first saved, for all conditions. Files under ``root`` are never deleted.
    """

    drop_downloads: bool = False

    name = "kaggle"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._requested_channels: list[str] = []

    def _make_files(self) -> KaggleFiles:
        convert = self._convert_download if self.drop_downloads and not self.root else None
        subjects = [subject for part_subjects in PARTS.values() for subject in part_subjects]
        return KaggleFiles(
            self.name, self.root, [DEMOGRAPHIC, COLUMN_LABELS], subjects=subjects, convert=convert
        )

    def check(self, channels: Sequence[str] | None) -> None:
        """Check ``root`` (or the disk space for a download) and the channels' names.

        The channels are remembered, so that ``drop_downloads`` saves them before it deletes a download.
        """
        layout = self._files.check()
        table = layout.files[COLUMN_LABELS] if layout else self._files.get_download_path(COLUMN_LABELS)
        if channels:
            labels = _read_channel_labels(table) if table.is_file() else _CHANNELS.split()
            find_channels("data=kaggle", labels, channels)
            self._requested_channels = list(dict.fromkeys([*self._requested_channels, *channels]))

    def sources(self) -> list[Source]:
        """List the subjects' files under ``root``, or download them."""
        layout = self._files.locate()
        files = layout.files
        self._left_out = layout.left_out
        subjects = sorted(filter(None, map(parse_subject_number, files)))
        self._read_demographics(files[DEMOGRAPHIC], subjects)
        sources = [
            self._make_source(subject, f"{subject}.csv", [files[f"{subject}.csv"], files[COLUMN_LABELS]])
            for subject in subjects
        ]
        if self.root and not is_available(sources[0].files[0]):
            text = f"The raw files in {self.root} are gone, so szdl looks for a cohort prepared from them."
            notify(Notice("raw_files_deleted", "info", text))
        for warning in self._compare_with_publication(sources):
            notify(warning)
        return self._apply_settings(sources)

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read one subject's trials of the chosen conditions, as ``(trial, channel, time)``."""
        path, labels = source.files[0], _read_channel_labels(source.files[1])
        channels = list(channels or DEFAULT_CHANNELS)
        picks = find_channels(source.name, labels, channels)
        rows = None
        if not is_available(path):
            rows = self._load_converted(path.name, picks)
            if rows is None:
                self._requested_channels += channels
                self._files.restore(lambda name: self._load_converted(name, picks) is None)
                rows = self._load_converted(path.name, picks)
        if rows is None:
            rows = _parse_rows(path, len(labels), picks, self.conditions)
        trials = _group_into_trials(
            path, rows[np.isin(rows[:, _CONDITION], self.conditions)], self.conditions
        )

        # The files have no times, so the onsets are those of trials that follow each other directly.
        events = [
            ((trial - 1) * TRIAL_SAMPLES / SFREQ, f"{condition:.0f}")
            for trial, condition in trials[:, 0, [_TRIAL, _CONDITION]].tolist()
        ]
        notes: list[str] = []
        subjects_in_file = [f"{subject:g}" for subject in np.unique(trials[:, 0, _SUBJECT])]
        if subjects_in_file != [source.subject]:
            text = f"The file's rows are marked as those of subject {format_list(subjects_in_file)}."
            notes.append(Notice("subject_column_mismatch", "info", text))
        return Recording(
            source.name,
            trials[..., _FIRST_CHANNEL:].transpose(0, 2, 1),
            SFREQ,
            channels,
            events,
            notes=notes,
            history=build_history("csv", SFREQ, labels, picks),
            trial_event=EVENT_SECONDS,
        )

    def _compare_with_publication(self, sources: Sequence[Source]) -> list[Notice]:
        """Warn about missing subjects, and name the Kaggle dataset that has them."""
        warnings = []
        for part, subjects in PARTS.items():
            warnings += self._check_completeness(subjects, sources, f"They are in the Kaggle dataset {part}.")
        return warnings

    def _get_converted_path(self, name: str) -> Path:
        """Return the file that replaces a subject's download when ``drop_downloads`` is set."""
        return self._files.downloads / "converted" / f"{parse_subject_number(name)}.npz"

    def _convert_download(self, path: Path) -> None:
        """Save the channels that are needed from a subject's download, so that it can be deleted.

        These are the default, the requested and any previously saved channels, in all three conditions.
        """
        table = self._files.get_download_path(COLUMN_LABELS)
        labels = _read_channel_labels(table if table.is_file() else self._files.receipts / COLUMN_LABELS)
        names = DEFAULT_CHANNELS + self._requested_channels
        picks = {find_channels(path.name, labels, [name])[0] for name in names}
        converted = self._get_converted_path(path.name)
        with suppress(*NPZ_ERRORS), converted.open("rb") as handle, np.load(handle) as earlier:
            picks.update(earlier["picks"].tolist())
        rows = _parse_rows(path, len(labels), sorted(picks), [1, 2, 3])
        with atomic_write(converted) as scratch:
            np.savez(scratch, picks=sorted(picks), rows=rows)

    def _load_converted(self, name: str, picks: list[int]) -> np.ndarray | None:
        """Load the samples that ``_convert_download`` saved for the subject's file ``name``.

        Return None if they are missing or damaged, or lack one of the channels ``picks``.
        """
        if self.root:
            return None
        try:
            with self._get_converted_path(name).open("rb") as handle, np.load(handle) as saved:
                columns = [_FIRST_CHANNEL + saved["picks"].tolist().index(pick) for pick in picks]
                return saved["rows"][:, [*range(_FIRST_CHANNEL), *columns]]
        except NPZ_ERRORS:  # These include the ValueError of a channel that was not saved.
            return None


def _read_channel_labels(path: Path) -> list[str]:
    """Return the channels that ``columnLabels.csv`` names after the index columns."""
    for row in read_rows(path):
        cells = [cell for cell in row if cell]
        indices, labels = cells[:_FIRST_CHANNEL], cells[_FIRST_CHANNEL:]
        if [cell.casefold() for cell in indices] == _INDEX_COLUMNS and labels:
            return labels
    raise SzdlError(f"{path} has no row that starts with {', '.join(_INDEX_COLUMNS)}. Download it again.")


def _parse_rows(path: Path, n_channels: int, picks: list[int], conditions: list[int]) -> np.ndarray:
    """Read the CSV rows of the given conditions from a subject's file, in the file's order.

    Each row is one sample. Its columns are subject, trial, condition, sample and then the channels ``picks``.
    """
    schema = {str(index): pl.Float32 for index in range(_FIRST_CHANNEL + n_channels)}
    dialect = detect_dialect(path)
    if dialect.n_columns != len(schema):
        raise SzdlError(
            f"{path} is not in the cohort's format: according to {COLUMN_LABELS}, each line has "
            f"{len(schema)} numbers, but its first has {dialect.n_columns or 'text'}. Download it again."
        )
    content: Path | bytes = path
    if not path.is_file():
        with open_binary(path) as handle:
            content = handle.read()
    columns = [*range(_FIRST_CHANNEL), *(_FIRST_CHANNEL + pick for pick in picks)]
    try:
        table = pl.scan_csv(
            content,
            has_header=False,
            skip_rows=dialect.has_header,
            separator=dialect.separator,
            decimal_comma=dialect.separator == ";",
            schema=schema,
            glob=False,
        )
        is_chosen = pl.col(str(_CONDITION)).is_in([float(condition) for condition in conditions])
        return table.select(map(str, columns)).filter(is_chosen).collect().to_numpy()
    except pl.exceptions.PolarsError as error:
        raise SzdlError(
            f"{path} is not in the cohort's format ({first_line(error)}). Download it again."
        ) from error


def _group_into_trials(path: Path, rows: np.ndarray, conditions: list[int]) -> np.ndarray:
    """Reshape rows in any order to ``(trial, time, column)``, sorted by trial and then by condition."""
    if not len(rows):
        raise SzdlError(
            f"{path.name} has no trial of condition {format_list(conditions)}. Check data.conditions."
        )
    if len(rows) % TRIAL_SAMPLES == 0:
        order = np.lexsort((rows[:, _SAMPLE], rows[:, _CONDITION], rows[:, _TRIAL]))
        trials = rows[order].reshape(-1, TRIAL_SAMPLES, rows.shape[1])
        mixes_trials = np.ptp(trials[..., _TRIAL : _CONDITION + 1], axis=1).any()
        skips_samples = (np.diff(trials[..., _SAMPLE]) != 1).any()
        if not (mixes_trials or skips_samples):
            return trials
    raise SzdlError(
        f"{path} has a trial that is not {TRIAL_SAMPLES} rows long, so the file may be cut short. "
        "Download it again."
    )
