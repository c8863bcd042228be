"""A prepared cohort: one array of segments and one table that describes them."""

import copy
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing, Segments
from szdl.data.preprocessing.account import Account, tally
from szdl.data.recording import Dataset, LeftOut
from szdl.data.store.cache import CACHE_VERSION, cache_folder, cached_arrays, digest
from szdl.design.columns import OWN_COLUMNS, covariates
from szdl.design.design import Design
from szdl.design.folds import RowSplit, inner_folds, units_of
from szdl.design.study import Study
from szdl.design.target import Number, SeveralGroups, Target, TwoGroups
from szdl.notices import Notice, as_notice, merge_recording_notices, unique_notices


@dataclass
class Cohort:
    """``signals`` is float32 ``(segment, channel, time)`` in microvolts; ``table`` has a row per segment.

    The table's columns are subject, label, recording, onset and condition, then any covariates. A label is an
    index into the names of ``groups``, or the number that is predicted.
    ``digest`` names the signals and keys cached features; it is None for a cohort made or changed in memory.
    ``origin`` names the subjects and their files, whatever the preprocessing.
    ``accounts`` says what became of each recording, and ``left_out`` lists the files that gave no segment.
    ``event_start`` is the time of a segment's first sample, counted from its event; None if there is none.
    ``links`` are sets of subjects that belong together. With ``study`` and the table they make ``design``.
    """

    signals: np.ndarray
    table: pl.DataFrame
    sfreq: float
    channels: list[str]
    name: str = "custom"
    dataset: Dataset | None = None
    preprocessing: Preprocessing | None = None
    digest: str | None = None
    origin: str | None = None
    simulated: bool = False
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    groups: Groups = field(default_factory=Groups)
    left_out: list[LeftOut] = field(default_factory=list)
    accounts: list[Account] = field(default_factory=list)
    event_start: float | None = None
    study: Study = field(default_factory=Study, kw_only=True)
    links: list[tuple[str, ...]] = field(default_factory=list, kw_only=True)
    dataset_notices: list[Notice] = field(default_factory=list, kw_only=True)
    _digested: tuple[Any, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    _memo: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.review_digest()

    def review_digest(self) -> None:
        """Give up the digest if the signals, or what is said of them, are no longer those that it names."""
        if self._digested[:1] == (self.digest,):
            _, signals, (*facts, rows) = self._digested
            if signals is not self.signals or facts != self.layout[:-1] or not rows.equals(self.layout[-1]):
                self.digest = None
        self._digested = (self.digest, self.signals, self.layout) if self.digest else ()

    @property
    def layout(self) -> list[Any]:
        """All that features may depend on besides the signals' values."""
        columns = [name for name in OWN_COLUMNS if name != "label" and name in self.table.columns]
        return [self.sfreq, list(self.channels), self.event_start, self.table.select(columns)]

    @property
    def stamp(self) -> int:
        """A quick checksum of one sample from each segment and channel."""
        return zlib.crc32(self.signals[..., self.signals.shape[-1] // 2].tobytes())

    def moved(self, signals: np.ndarray) -> "Cohort":
        """The same cohort, with its signals kept elsewhere, as a worker has it."""
        cohort = copy.copy(self)
        cohort.signals, cohort._digested, cohort._memo = signals, (), {}
        return cohort

    @property
    def target(self) -> Target:
        if self.study.target:
            return Number((self.study.target,))
        return (SeveralGroups if self.groups.further else TwoGroups)(tuple(self.groups.names))

    @property
    def design(self) -> Design:
        """Made again only when one of its parts has been replaced."""
        parts = self.table, self.study, self.groups, self.links
        known, design = getattr(self, "_design", ((), None))
        if design is None or any(now is not then for now, then in zip(parts, known, strict=True)):
            design = Design.of(self.table, self.study, self.target, self.links)
            self._design = parts, design
        return design

    @property
    def notices(self) -> list[Notice]:
        """Every notice about the cohort and its recordings, each once."""
        recording_notes = [(account.recording, account.notes) for account in self.accounts]
        caveats = [as_notice(caveat, "cohort_caveat") for caveat in self.caveats]
        return unique_notices([*caveats, *self.dataset_notices, *merge_recording_notices(recording_notes)])

    @property
    def classes(self) -> np.ndarray:
        """Each segment's index into the target's ``class_names``."""
        subject, labels = units_of(self.subjects, self.labels)
        return self.target.classes(labels)[subject]

    @property
    def units(self) -> np.ndarray:
        return self.design.column("unit", self.subjects)

    def inner_folds(self, rows: np.ndarray, n_folds: int, seed: int) -> list[RowSplit]:
        """Folds within a training set, as places in ``rows``."""
        subjects = self.subjects[rows]
        subject, labels = units_of(subjects, self.labels[rows])
        return inner_folds(subjects, self.target.classes(labels)[subject], n_folds, seed, self.units[rows])

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def labels(self) -> np.ndarray:
        return self.table["label"].to_numpy()

    @property
    def subjects(self) -> np.ndarray:
        return self.table["subject"].to_numpy()

    @property
    def covariates(self) -> list[str]:
        return covariates(self.table)

    @property
    def geometry(self) -> dict[str, Any]:
        """What a front-end or a network may ask to be told."""
        return {"sfreq": self.sfreq, "n_channels": self.signals.shape[1], "n_samples": self.signals.shape[2]}

    def facts(self) -> dict[str, Any]:
        """What a run keeps of its cohort, as plain data for run.json."""
        plain = ["name", "origin", "digest", "simulated", "channels", "notes", "caveats", "event_start"]
        return {
            **{name: getattr(self, name) for name in plain},
            **self.geometry,
            "segments": len(self),
            "subjects": len(set(self.subjects)),
            "groups": asdict(self.groups),
            "left_out": [asdict(file) for file in self.left_out],
            "accounts": [asdict(account) for account in self.accounts],
            "tally": [[what, *totals] for what, totals in tally(self.accounts)],
        }

    def relabelled(self, labels: Mapping[str, float]) -> "Cohort":
        """The same signals, and so the same cached features, with other diagnoses."""
        column = pl.col("subject").replace_strict(dict(labels), return_dtype=self.table["label"].dtype)
        cohort = replace(self, table=self.table.with_columns(label=column))
        cohort._memo, cohort._design = (
            self._memo,
            ((cohort.table, self.study, self.groups, self.links), self.design),
        )
        return cohort

    def with_signals(self, signals: np.ndarray, rows: np.ndarray) -> "Cohort":
        """An uncached cohort in which ``signals`` stand for those rows."""
        return replace(self, signals=signals.astype(np.float32), table=self.table[rows], digest=None)

    def among(self, rows: np.ndarray) -> "Cohort":
        """The cohort of those rows alone, with a digest of its own."""
        kept, own = set(self.table["recording"][rows]), self.digest and digest(self.digest, rows)
        accounts = [account for account in self.accounts if account.recording in kept]
        return replace(
            self, signals=self.signals[rows], table=self.table[rows], digest=own, accounts=accounts
        )

    def cached(self, key: Any, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """An array that depends on the signals and on ``key`` alone, computed once for all folds and runs."""
        self.review_digest()
        name = digest(CACHE_VERSION, self.digest, key)
        own = (
            name
            if self.digest
            else digest(name, self.stamp, self.layout[:-1], self.layout[-1].hash_rows().sum())
        )
        if own not in self._memo:
            if self.digest is None:
                self._memo[own] = compute()
            else:
                path = cache_folder() / "features" / f"{name}.npz"
                self._memo[own] = cached_arrays(path, lambda: {"values": compute()}, self.stamp)["values"]
        return self._memo[own]


def segment_table(segments: Segments, subject: str, label: int, recording: str) -> pl.DataFrame:
    """The rows of one recording."""
    table = pl.DataFrame({"onset": segments.onsets.astype(float), "condition": segments.conditions.tolist()})
    constants = {"subject": pl.lit(subject), "label": pl.lit(label, pl.Int64), "recording": pl.lit(recording)}
    return table.with_columns(**constants).select(OWN_COLUMNS)
