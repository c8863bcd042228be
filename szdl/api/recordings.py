"""The caller's MNE objects, arrays and paths, parted into recordings and copied into the cache."""

import logging
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from szdl.api.people import People
from szdl.data.cohorts.memory import Entry, Listing, Memory
from szdl.data.preprocessing._cutting import DEFAULT_SECONDS
from szdl.data.readers.base import Header, Signals
from szdl.data.readers.markers import is_bad
from szdl.data.readers.memory import open_memory
from szdl.data.store.cache import cache_folder
from szdl.data.store.snapshots import write_snapshot
from szdl.errors import SzdlError, condense_problems, format_list, raise_all
from szdl.progress import track

log = logging.getLogger(__name__)

_NOBODY_NAMED = (
    "No subjects were named, so each recording counts as a person of their own. If somebody has several, "
    "the score is too high: pass subjects= to szdl.load."
)
# Rows of one array that are shorter than this are hardly whole recordings.
_WHOLE_SECONDS = 10


@dataclass
class Given:
    """``rows`` are recordings, or the ``segments`` of one array or one ``Epochs``."""

    rows: Any
    segments: bool
    sfreq: float | None
    channels: list[str] | None
    unit: str | None

    @classmethod
    def of(cls, data: Any, sfreq: float | None, channels: list[str] | None, unit: str | None) -> "Given":
        if hasattr(data, "drop_bad"):
            return cls(
                data if data.preload else data.copy().drop_bad(verbose="error"), True, sfreq, channels, unit
            )
        if hasattr(data, "info") and hasattr(data, "ch_names"):
            raise SzdlError("This is one recording, and a cohort needs several. Pass a list of them.")
        if hasattr(data, "shape") and getattr(data, "dtype", None) != np.dtype(object):
            if len(data.shape) not in (3, 4) or 0 in data.shape:
                raise SzdlError(
                    f"The array has the shape {tuple(data.shape)}. Pass (segment, channel, time), "
                    "or a list with an array of (channel, time) for each recording."
                )
            rows = data
        elif isinstance(data, Iterable):
            rows = list(data.values() if isinstance(data, Mapping) else data)
        else:
            raise SzdlError(
                f"The data are a {type(data).__name__}. Pass a path, or a list of Raw, Epochs or arrays."
            )
        if not len(rows):
            raise SzdlError("The list of recordings is empty. Pass one for each subject.")
        given = cls(rows, False, sfreq, channels, unit)
        shapes = {tuple(getattr(row, "shape", ())) for row in rows}
        if len(shapes) == 1 and len(next(iter(shapes))) == 2:
            given.segments = given.seconds < (DEFAULT_SECONDS if isinstance(rows, list) else _WHOLE_SECONDS)
        return given

    @property
    def what(self) -> str:
        return "segments" if self.segments else "recordings"

    @property
    def seconds(self) -> float:
        """Of the first row, if it is an array."""
        header = open_memory(
            self.rows[0], name="The first recording", sfreq=self.sfreq, channels=self.channels, unit="uV"
        )
        return self.rows[0].shape[-1] / header.rates[0]

    @property
    def has_arrays(self) -> bool:
        rows = [self.rows] if hasattr(self.rows, "info") else self.rows
        return not all(hasattr(row, "info") or isinstance(row, str | PathLike) for row in rows)

    def part(self, rows: list[int]) -> Any:
        if not self.segments:
            return self.rows[rows[0]]
        return self.rows[rows] if hasattr(self.rows, "info") else np.stack([self.rows[row] for row in rows])


def kept_in_cache(given: Given, people: People, skip_nan: bool) -> Memory:
    """One recording at a time is copied, so loading takes little memory."""
    if given.segments and not people.named:
        raise SzdlError(
            f"These are {len(people.subjects)} segments, and nothing says whose they are, so one person "
            "could be on both sides of a split. Pass subjects=, with a name for each segment."
        )
    parts, layouts, problems = _recordings(given, people), [], []
    (cache_folder() / "cohorts").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=cache_folder() / "cohorts") as scratch:
        for entry, rows in track(parts, "Loading"):
            try:
                layouts.append(_keep(entry, given.part(rows), given, Path(scratch), skip_nan))
            except SzdlError as error:
                problems.append(str(error))
        raise_all(condense_problems(problems, [entry.name for entry, _ in parts]))
        if len(counts := {layout[2] for layout in layouts if layout[2]}) > 1:
            raise SzdlError(
                f"The arrays differ in their number of channels ({format_list(sorted(counts))}), and nothing says "
                "which row is which. Give them one shape, or make each an mne.io.RawArray with its own names."
            )
        warnings = [] if people.named else [_NOBODY_NAMED]
        root, listing = Listing([entry for entry, _ in parts], people.column, warnings).stored(Path(scratch))
    rates, names = {layout[0] for layout in layouts}, {layout[1] for layout in layouts}
    rate, columns = (next(iter(own)) if len(own) == 1 else None for own in (rates, names))
    return Memory(str(root), listing, rate=rate, unit=given.unit, columns=list(columns) if columns else None)


def _recordings(given: Given, people: People) -> list[tuple[Entry, list[int]]]:
    """A subject's segments make one recording, unless their labels differ."""
    members = defaultdict(list)
    for row, subject in enumerate(people.subjects):
        members[subject, people.covariates[row].get(people.target or "") if given.segments else row].append(
            row
        )
    totals, counts = Counter(subject for subject, _ in members), Counter[str]()
    parts, varying = [], set()
    for (subject, _), rows in members.items():
        counts[subject] += 1
        name = (
            subject
            if totals[subject] == 1
            else f"{subject} ({counts[subject]:0{len(str(totals[subject]))}d})"
        )
        first, *others = (people.covariates[row] for row in rows)
        shared = {
            key: value for key, value in first.items() if all(own.get(key, value) == value for own in others)
        }
        varying |= first.keys() - shared.keys()
        parts.append((Entry(name, subject, people.groups[rows[0]], shared), rows))
    if varying:
        log.warning(
            "The covariates %s vary among one subject's segments, and are unknown there.",
            format_list(sorted(varying)),
        )
    return parts


def _keep(entry: Entry, data: Any, given: Given, folder: Path, skip_nan: bool) -> tuple[Any, Any, int]:
    """Fill in ``entry.file``. Gives the rate, the channels' names, and the number of those without one."""
    if isinstance(data, str | PathLike):
        path = Path(data).expanduser().absolute()
        if not path.exists():
            raise SzdlError(f"{path} does not exist. Check the list of recordings.")
        entry.file = str(path)
        return given.sfreq, given.channels and tuple(given.channels), 0
    header = open_memory(data, name=entry.name, sfreq=given.sfreq, channels=given.channels, unit=given.unit)
    signals = header.load(list(range(len(header.labels))))
    if not skip_nan:
        _require_finite(entry.name, header, signals)
    by_channel = any(map(len, getattr(getattr(data, "annotations", None), "ch_names", [])))
    entry.file = write_snapshot(folder, header, signals, marks_by_channel=by_channel)
    rate = float(header.rates[0])
    return (rate, tuple(header.labels), 0) if header.named else (rate, None, len(header.labels))


def _require_finite(name: str, header: Header, signals: Signals) -> None:
    """What is marked as bad may hold anything."""
    spans: Sequence[tuple[float, float]] = [
        (mark.onset * signals.sfreq - 1, (mark.onset + mark.duration) * signals.sfreq + 1)
        for mark in signals.marks
        if is_bad(mark)
    ]
    for channel, series in zip(header.details, signals.values, strict=True):
        holes = np.flatnonzero(~np.isfinite(series)) if channel.is_good_eeg else np.zeros(0)
        for start, stop in spans if len(holes) else []:
            holes = holes[(holes < start) | (holes > stop)]
        if len(holes):
            raise SzdlError(
                f"{name} holds NaN or infinite values, first on {channel.name} at "
                f"{holes[0] / signals.sfreq:g} s. Mend them or mark them as bad, or pass skip_nan=True to "
                "leave those times out."
            )
