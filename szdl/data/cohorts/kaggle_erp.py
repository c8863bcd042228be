"""The button-tone cohort's own summary: each subject's average of each condition, at nine sites."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from szdl.data.cohorts._kaggle_files import TRIAL_SAMPLES, KaggleFiles, is_there
from szdl.data.cohorts._kaggle_layout import AVERAGES, DEMOGRAPHIC
from szdl.data.cohorts.archives import opened
from szdl.data.cohorts.expected import build_history
from szdl.data.cohorts.kaggle import DEFAULT_CHANNELS, EVENT_SECONDS, FIRST_PART, SFREQ, _ButtonTone
from szdl.data.labels.tables import delimiter_of, tidy
from szdl.data.readers.channels import find_channels
from szdl.data.readers.text import read_text
from szdl.data.recording import Recording, Source
from szdl.data.store.cache import cached_arrays
from szdl.errors import SzdlError, first_line, format_list

log = logging.getLogger(__name__)

_SHA256 = "16c34c14cfe5dccccf9ecf1dd4d7e0bd4bc513e0849b6866d3f61037951bad33"
_COLUMNS = ["subject", "condition", "time_ms", *DEFAULT_CHANNELS]


@dataclass
class KaggleErp(_ButtonTone):
    """``ERPdata.csv``, with one trial for each subject and condition. ``verify`` compares its checksum."""

    conditions: list[int] = field(default_factory=lambda: [1, 2, 3])
    verify: bool = True

    name = "kaggle_erp"
    caveats = (
        "Each segment of kaggle_erp is a subject's average over the trials of one condition, "
        "so it holds nothing that is not locked to the event. data=kaggle has the single trials.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._averages: dict[str, np.ndarray] = {}

    def _new_files(self) -> KaggleFiles:
        return KaggleFiles(self.name, self.root, [DEMOGRAPHIC])

    def check(self, channels: Sequence[str] | None) -> None:
        self._files.check()
        if channels:
            find_channels("data=kaggle_erp", DEFAULT_CHANNELS, channels)

    def sources(self) -> list[Source]:
        layout = self._files.layout()
        path, self._left_out = layout.files[AVERAGES], layout.left_out
        # The list of subjects is a receipt too, so that a prepared cohort needs no parsing.
        listed = self._files.receipts / f"subjects-{self._files.digest(path)[:20]}.npz"
        subjects = cached_arrays(listed, lambda: {"subjects": np.unique(self._table(path)[:, 0, 0])})
        present = subjects["subjects"].astype(int).tolist()
        self._read_demographic(layout.files[DEMOGRAPHIC], present)
        sources = [self._source(number, f"{AVERAGES}:{number}", [path]) for number in present]
        for warning in self.warnings(sources)[len(self.caveats) :]:
            log.warning(warning)
        return sources

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        found = list(self.caveats)
        if absent := self._absent(range(1, sum(self.stated.subjects) + 1), sources):
            found.append(
                f"Subjects {absent} are absent. The whole {AVERAGES} is in the Kaggle dataset {FIRST_PART}."
            )
        if self.verify and self._files.digest(sources[0].files[0]) != _SHA256:
            found.append(
                f"The checksum of {AVERAGES} is not the published one (data.verify=false accepts that)."
            )
        return found

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        channels = list(channels or DEFAULT_CHANNELS)
        picks = find_channels(AVERAGES, DEFAULT_CHANNELS, channels)
        table = self._table(source.files[0])
        own = table[(table[:, 0, 0] == int(source.subject)) & np.isin(table[:, 0, 1], self.conditions)]
        if not len(own):
            raise SzdlError(
                f"{AVERAGES} has no condition {format_list(self.conditions)} of subject {source.subject}. "
                "Check data.conditions."
            )
        events = [((number - 1) * TRIAL_SAMPLES / SFREQ, f"{number:.0f}") for number in own[:, 0, 1].tolist()]
        signal = own[..., [3 + pick for pick in picks]].transpose(0, 2, 1)
        history = build_history("csv", SFREQ, DEFAULT_CHANNELS, picks)
        return Recording(
            source.name, signal, SFREQ, channels, events, history=history, trial_event=EVENT_SECONDS
        )

    def _table(self, path: Path) -> np.ndarray:
        """Parsed once for all subjects."""
        if not is_there(path):
            self._files.restore(lambda name: True)
        key = self._files.digest(path)
        if key not in self._averages:
            self._averages = {key: _averages(path, _numbers(path))}
        return self._averages[key]


def _text(path: Path) -> str:
    if path.is_file():
        return read_text(path)
    with TemporaryDirectory() as folder, opened(path) as handle:
        Path(folder, AVERAGES).write_bytes(handle.read())
        return read_text(Path(folder, AVERAGES))


def _numbers(path: Path) -> np.ndarray:
    """``(row, _COLUMNS)``, also of a copy that a spreadsheet has saved."""
    text = _text(path)
    start = text[:10_000].lower().find("time_ms")
    text = text[text.rfind("\n", 0, max(start, 0)) + 1 :]
    try:
        table = pl.read_csv(text.encode(), separator=delimiter_of(text), infer_schema=False)
    except pl.exceptions.PolarsError as error:
        raise SzdlError(f"{path} is not a table ({first_line(error)}). Fetch it again.") from error
    names = {tidy(name).casefold(): name for name in table.columns}
    if missing := [name for name in _COLUMNS if name.casefold() not in names]:
        raise SzdlError(f"{path} has no column {format_list(missing)}. Fetch it again.")
    cells = table.select(pl.col(names[name.casefold()]).str.strip_chars().alias(name) for name in _COLUMNS)
    cells = cells.filter(pl.any_horizontal(pl.all() != ""))
    plain = pl.all().str.replace_many([",", "\u2212"], [".", "-"])
    numbers = cells.select(plain.cast(pl.Float32, strict=False)).to_numpy()
    if len(faults := np.argwhere(~np.isfinite(numbers))):
        row, column = faults[0].tolist()
        raise SzdlError(
            f"{path} has '{cells[row, column] or ''}' as {_COLUMNS[column]} in row {row + 1} "
            "below its header, which is no number. Fetch it again."
        )
    return numbers


def _averages(path: Path, rows: np.ndarray) -> np.ndarray:
    """``(subject and condition, time, _COLUMNS)``."""
    rows = rows[np.lexsort((rows[:, 2], rows[:, 1], rows[:, 0]))]
    blocks = rows[: len(rows) // TRIAL_SAMPLES * TRIAL_SAMPLES].reshape(-1, TRIAL_SAMPLES, len(_COLUMNS))
    times = 1000 * (np.arange(TRIAL_SAMPLES) / SFREQ - EVENT_SECONDS)
    if (
        len(rows) % TRIAL_SAMPLES
        or not len(rows)
        or np.ptp(blocks[..., :2], axis=1).any()
        or (np.abs(blocks[..., 2] - times) > 0.51).any()
    ):
        raise SzdlError(
            f"{path} has an average that is not {TRIAL_SAMPLES} rows from -1500 ms, so it may be cut short. "
            "Fetch it again."
        )
    return blocks
