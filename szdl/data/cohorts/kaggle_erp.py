"""The average ERPs that come with Kaggle's button-tone cohort: one for each subject and condition."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from szdl.data.cohorts.archives import open_binary
from szdl.data.cohorts.download import make_checksum_warning
from szdl.data.cohorts.expected import build_history
from szdl.data.cohorts.kaggle import DEFAULT_CHANNELS, EVENT_SECONDS, FIRST_PART, SFREQ, ButtonToneDataset
from szdl.data.cohorts.kaggle_files import TRIAL_SAMPLES, KaggleFiles, is_available
from szdl.data.cohorts.kaggle_layout import AVERAGES, DEMOGRAPHIC
from szdl.data.readers.channels import find_channels
from szdl.data.readers.text import clean_cell, detect_delimiter, read_text
from szdl.data.recording import Recording, Source
from szdl.data.store.cache import load_or_compute_arrays
from szdl.errors import SzdlError, first_line, format_list
from szdl.notices import Notice, notify

_SHA256 = "16c34c14cfe5dccccf9ecf1dd4d7e0bd4bc513e0849b6866d3f61037951bad33"
_COLUMNS = ["subject", "condition", "time_ms", *DEFAULT_CHANNELS]
_SUBJECT, _CONDITION, _TIME, _FIRST_CHANNEL = range(4)


@dataclass
class KaggleErp(ButtonToneDataset):
    """The file ``ERPdata.csv``, which has nine channels. Each average is treated as one trial.

    Args:
        root: A folder or zip file that holds the cohort's files. If it is None, they are downloaded.
        conditions: The conditions to read: 1 (button press and tone), 2 (tone only), 3 (button press only).
        verify: Whether to compare the file with its published checksum.
    """

    conditions: list[int] = field(default_factory=lambda: [1, 2, 3])
    verify: bool = True

    name = "kaggle_erp"
    caveats = (
        Notice(
            "averaged_trials",
            "warning",
            "Each segment of kaggle_erp is a subject's average over the trials of one condition, so it holds "
            "only activity that is locked to the event. Use data=kaggle for the single trials.",
        ),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._averages_by_digest: dict[str, np.ndarray] = {}

    def _make_files(self) -> KaggleFiles:
        return KaggleFiles(self.name, self.root, [DEMOGRAPHIC])

    def check(self, channels: Sequence[str] | None) -> None:
        """Check the channels' names, and either ``root`` or the disk space for a download."""
        self._files.check()
        if channels:
            find_channels("data=kaggle_erp", DEFAULT_CHANNELS, channels)

    def sources(self) -> list[Source]:
        """List one recording for each subject in the file, which is downloaded if there is no ``root``."""
        layout = self._files.locate()
        path = layout.files[AVERAGES]
        self._left_out = layout.left_out
        # The list of subjects is saved among the receipts, so that a prepared cohort needs no parsing.
        receipt = self._files.receipts / f"subjects-{self._files.hash_file(path)[:20]}.npz"
        saved = load_or_compute_arrays(
            receipt, lambda: {"subjects": np.unique(self._load_averages(path)[:, 0, _SUBJECT])}
        )
        subjects = saved["subjects"].astype(int).tolist()
        self._read_demographics(layout.files[DEMOGRAPHIC], subjects)
        sources = [self._make_source(subject, f"{AVERAGES}:{subject}", [path]) for subject in subjects]
        for warning in self._compare_with_publication(sources):
            notify(warning)
        return self._apply_settings(sources)

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read one subject's averages of the chosen conditions, as ``(trial, channel, time)``."""
        channels = list(channels or DEFAULT_CHANNELS)
        picks = find_channels(AVERAGES, DEFAULT_CHANNELS, channels)
        averages = self._load_averages(source.files[0])
        is_subject = averages[:, 0, _SUBJECT] == int(source.subject)
        averages = averages[is_subject & np.isin(averages[:, 0, _CONDITION], self.conditions)]
        if not len(averages):
            raise SzdlError(
                f"{AVERAGES} has no condition {format_list(self.conditions)} of subject {source.subject}. "
                "Check data.conditions."
            )
        events = [
            ((condition - 1) * TRIAL_SAMPLES / SFREQ, f"{condition:.0f}")
            for condition in averages[:, 0, _CONDITION].tolist()
        ]
        signal = averages[..., [_FIRST_CHANNEL + pick for pick in picks]].transpose(0, 2, 1)
        history = build_history("csv", SFREQ, DEFAULT_CHANNELS, picks)
        return Recording(
            source.name, signal, SFREQ, channels, events, history=history, trial_event=EVENT_SECONDS
        )

    def _compare_with_publication(self, sources: Sequence[Source]) -> list[Notice]:
        """Warn about missing subjects and, with ``verify``, about a changed file."""
        advice = f"The complete {AVERAGES} is in the Kaggle dataset {FIRST_PART}."
        warnings = self._check_completeness(range(1, sum(self.stated.subjects) + 1), sources, advice)
        if self.verify and self._files.hash_file(sources[0].files[0]) != _SHA256:
            warnings.append(make_checksum_warning([AVERAGES]))
        return warnings

    def _load_averages(self, path: Path) -> np.ndarray:
        """Return the file's content as ``(average, time, column)``. It is parsed once for all subjects."""
        if not is_available(path):
            self._files.restore(lambda name: True)
        key = self._files.hash_file(path)
        if key not in self._averages_by_digest:
            self._averages_by_digest = {key: _group_into_averages(path, _parse_rows(path))}
        return self._averages_by_digest[key]


def _read_any_text(path: Path) -> str:
    """Decode a text file, whether or not it is inside an archive."""
    if path.is_file():
        return read_text(path)
    with TemporaryDirectory() as folder, open_binary(path) as handle:
        Path(folder, AVERAGES).write_bytes(handle.read())
        return read_text(Path(folder, AVERAGES))


def _parse_rows(path: Path) -> np.ndarray:
    """Read ``ERPdata.csv`` as an array with the columns subject, condition, time and the nine channels.

    Title lines, other delimiters and decimal commas are accepted, since a spreadsheet program may add them.
    """
    text = _read_any_text(path)
    # Skip any title lines above the header.
    within_header = max(text[:10_000].lower().find("time_ms"), 0)
    text = text[text.rfind("\n", 0, within_header) + 1 :]
    try:
        table = pl.read_csv(text.encode(), separator=detect_delimiter(text), infer_schema=False)
    except pl.exceptions.PolarsError as error:
        raise SzdlError(f"{path} is not a table ({first_line(error)}). Download it again.") from error
    headers = {clean_cell(header).casefold(): header for header in table.columns}
    if missing := [name for name in _COLUMNS if name.casefold() not in headers]:
        raise SzdlError(f"{path} has no column {format_list(missing)}. Download it again.")
    cells = table.select(pl.col(headers[name.casefold()]).str.strip_chars().alias(name) for name in _COLUMNS)
    cells = cells.filter(pl.any_horizontal(pl.all() != ""))
    # Accept decimal commas and typographic minus signs.
    normalized = pl.all().str.replace_many([",", "\u2212"], [".", "-"])
    values = cells.select(normalized.cast(pl.Float32, strict=False)).to_numpy()
    invalid = np.argwhere(~np.isfinite(values))
    if len(invalid):
        row, column = invalid[0].tolist()
        raise SzdlError(
            f"{path} has '{cells[row, column] or ''}' as {_COLUMNS[column]} in row {row + 1} below its "
            "header, which is not a number. Download it again."
        )
    return values


def _group_into_averages(path: Path, rows: np.ndarray) -> np.ndarray:
    """Reshape rows in any order to ``(average, time, column)``, sorted by subject and then by condition."""
    if len(rows) and len(rows) % TRIAL_SAMPLES == 0:
        order = np.lexsort((rows[:, _TIME], rows[:, _CONDITION], rows[:, _SUBJECT]))
        averages = rows[order].reshape(-1, TRIAL_SAMPLES, len(_COLUMNS))
        expected_ms = 1000 * (np.arange(TRIAL_SAMPLES) / SFREQ - EVENT_SECONDS)
        mixes_averages = np.ptp(averages[..., :_TIME], axis=1).any()
        has_wrong_times = (np.abs(averages[..., _TIME] - expected_ms) > 0.51).any()
        if not (mixes_averages or has_wrong_times):
            return averages
    raise SzdlError(
        f"{path} has an average that does not have {TRIAL_SAMPLES} rows or does not start at -1500 ms, so "
        "the file may be cut "
        "short. Download it again."
    )
