"""A prepared cohort: one array of segments, and one table that describes them."""

import copy
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from szdl.data.labels.groups import Groups
from szdl.data.preprocessing import Preprocessing, Segments
from szdl.data.preprocessing.recording_log import RecordingLog, tabulate_logs
from szdl.data.recording import Dataset, ExcludedFile
from szdl.data.store.cache import CACHE_VERSION, digest, get_cache_folder, load_or_compute_arrays
from szdl.design.columns import STANDARD_COLUMNS, list_covariates
from szdl.design.design import Design
from szdl.design.folds import RowSplit, index_groups, make_inner_folds
from szdl.design.study import Study
from szdl.design.target import BinaryTarget, MulticlassTarget, RegressionTarget, Target
from szdl.errors import format_list
from szdl.named_code import digest_named_code
from szdl.notices import Notice, as_notice, merge_recording_notices, unique_notices


@dataclass(repr=False)
class Cohort:
    """The preprocessed segments of all subjects, which models are trained and tested on.

    ``prepare`` builds a cohort from a ``Dataset``. One built by hand needs only the first four fields.

    Args:
        signals: The segments in microvolts, as float32 of shape ``(segment, channel, time)``.
        table: One row for each segment. The columns are ``subject``, ``label``, ``recording``, ``onset`` and
            ``condition``, followed by any covariates. A label is an index into ``groups.names``, or the
            target's value in regression.
        sfreq: The sampling rate, in hertz.
        channels: The channels' names.
        name: The name of the cohort in runs and reports.
        dataset: The dataset from which it was prepared.
        preprocessing: The settings with which it was prepared.
        digest: A hash of the files and settings that gave ``signals``, which is the key of cached features.
            None for a cohort that was built or changed in memory.
        origin: A hash of the subjects and their files, which does not depend on the preprocessing.
        simulated: Whether the signals are synthetic.
        notes: The notices about single recordings, each preceded by the recording's name.
        caveats: The warnings about the cohort that are shown beside the score.
        groups: The names of the diagnostic groups.
        left_out: The files that contributed no segment.
        accounts: The recording logs, which say what was done to each recording.
        event_start: The time of each segment's first sample relative to its event, in seconds. None if the
            segments are not aligned to events.
        study: The ``design.*`` settings that have been applied.
        links: The sets of subjects who must share a fold.
        dataset_notices: What the dataset reported while it was listed and read, such as its assumptions
            about subjects and labels. Read ``notices`` for the complete list.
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
    left_out: list[ExcludedFile] = field(default_factory=list)
    accounts: list[RecordingLog] = field(default_factory=list)
    event_start: float | None = None
    study: Study = field(default_factory=Study, kw_only=True)
    links: list[tuple[str, ...]] = field(default_factory=list, kw_only=True)
    dataset_notices: list[Notice] = field(default_factory=list, kw_only=True)
    # The digest, with the signals and layout that it was given for. dataclasses.replace passes this on.
    _digested: tuple[Any, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    # The arrays that ``cached`` has returned, by key.
    _memo: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.drop_stale_digest()

    def __repr__(self) -> str:
        subjects = self.table.unique("subject")
        if self.target.has_groups:
            sizes = [
                f"{(subjects['label'] == label).sum()} {name}" for label, name in enumerate(self.target.names)
            ]
            labels = format_list(sizes, 6)
        else:
            labels = f"target {self.target.names[0]}"
        name = f"{self.name} (simulated)" if self.simulated else self.name
        lines = [
            f"Cohort {name}: {len(subjects)} subjects ({labels})",
            f"  {len(self)} segments of {self.signals.shape[-1] / self.sfreq:.4g} s at {self.sfreq:g} Hz",
            f"  {len(self.channels)} channels: {format_list(self.channels, 8)}",
            f"  Covariates: {format_list(self.covariates, 8) or 'none'}",
        ]
        if n_warnings := sum(notice.severity == "warning" for notice in self.notices):
            lines.append(f"  Warnings: {n_warnings} (see cohort.notices)")
        return "\n".join(lines)

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def labels(self) -> np.ndarray:
        """Each segment's label."""
        return self.table["label"].to_numpy()

    @property
    def subjects(self) -> np.ndarray:
        """Each segment's subject."""
        return self.table["subject"].to_numpy()

    @property
    def covariates(self) -> list[str]:
        """The names of the table's additional columns, such as ``age``."""
        return list_covariates(self.table)

    @property
    def geometry(self) -> dict[str, Any]:
        """``sfreq``, ``n_channels`` and ``n_samples``, which front-ends and networks take as arguments."""
        return {"sfreq": self.sfreq, "n_channels": self.signals.shape[1], "n_samples": self.signals.shape[2]}

    @property
    def target(self) -> Target:
        """The kind of problem: regression, multiclass classification or binary classification."""
        if self.study.target:
            return RegressionTarget((self.study.target,))
        if self.groups.further:
            return MulticlassTarget(tuple(self.groups.names))
        return BinaryTarget(tuple(self.groups.names))

    @property
    def design(self) -> Design:
        """The study design. It is cached until ``table``, ``study``, ``groups`` or ``links`` is replaced."""
        inputs = self.table, self.study, self.groups, self.links
        previous_inputs, design = getattr(self, "_design", ((), None))
        if design is None or any(new is not old for new, old in zip(inputs, previous_inputs, strict=True)):
            design = Design.from_table(self.table, self.study, self.target, self.links)
            self._design = inputs, design
        return design

    @property
    def classes(self) -> np.ndarray:
        """Each segment's index into ``target.class_names``."""
        subject_index, subject_labels = index_groups(self.subjects, self.labels)
        return self.target.assign_classes(subject_labels)[subject_index]

    @property
    def split_groups(self) -> np.ndarray:
        """Each segment's split group. The subjects of one split group always share a fold."""
        return self.design.get_column("unit", self.subjects)

    @property
    def notices(self) -> list[Notice]:
        """Every notice about the cohort, its dataset and its recordings, each once."""
        caveats = [as_notice(caveat, "cohort_caveat") for caveat in self.caveats]
        if self.accounts:
            recording_notices = merge_recording_notices((log.recording, log.notes) for log in self.accounts)
        else:
            recording_notices = [as_notice(note, "recording_note", "info") for note in self.notes]
        # A caveat that sums up one kind of recording note, such as an implausible amplitude, replaces them.
        summed_up = {caveat.code for caveat in caveats if caveat.recordings}
        remaining = [notice for notice in recording_notices if notice.code not in summed_up]
        return unique_notices([*caveats, *self.dataset_notices, *remaining])

    def inner_folds(self, rows: np.ndarray, n_folds: int, seed: int) -> list[RowSplit]:
        """Split a training set by subject, for tuning or calibration.

        Args:
            rows: The indices of the training segments.
            n_folds: The number of folds.
            seed: The seed of the assignment of subjects to folds.

        Returns:
            For each fold, its training and validation segments as positions in ``rows``.
        """
        subjects = self.subjects[rows]
        subject_index, subject_labels = index_groups(subjects, self.labels[rows])
        classes = self.target.assign_classes(subject_labels)[subject_index]
        return make_inner_folds(subjects, classes, n_folds, seed, self.split_groups[rows])

    def to_dict(self) -> dict[str, Any]:
        """Describe the cohort in plain data, as it is stored under ``cohort`` in run.json."""
        return {
            "name": self.name,
            "origin": self.origin,
            "digest": self.digest,
            "simulated": self.simulated,
            "channels": self.channels,
            "notes": [str(note) for note in self.notes],
            "caveats": [str(caveat) for caveat in self.caveats],
            "event_start": self.event_start,
            **self.geometry,
            "segments": len(self),
            "subjects": len(set(self.subjects)),
            "groups": asdict(self.groups),
            "left_out": [asdict(file) for file in self.left_out],
            "accounts": [log.to_dict() for log in self.accounts],
            "tally": [[quantity, *totals] for quantity, totals in tabulate_logs(self.accounts)],
        }

    def with_labels(self, labels: Mapping[str, float]) -> "Cohort":
        """Replace the labels, for example with a permutation of them.

        Args:
            labels: The new label of every subject.

        Returns:
            A cohort that shares this one's signals, cached features and design.
        """
        column = pl.col("subject").replace_strict(dict(labels), return_dtype=self.table["label"].dtype)
        cohort = replace(self, table=self.table.with_columns(label=column))
        cohort._memo = self._memo
        cohort._design = (cohort.table, self.study, self.groups, self.links), self.design
        return cohort

    def with_signals(self, signals: np.ndarray, rows: np.ndarray) -> "Cohort":
        """Replace segments with other signals, for example with a band removed.

        Args:
            signals: The new signals in microvolts, of shape ``(len(rows), channel, time)``.
            rows: The indices of the segments that they replace.

        Returns:
            A cohort of those segments only. It has no digest, so its features are not cached on disk.
        """
        return replace(self, signals=signals.astype(np.float32), table=self.table[rows], digest=None)

    def with_storage(self, signals: np.ndarray) -> "Cohort":
        """Swap the array that holds the signals, as when the cohort is sent to a worker process.

        Args:
            signals: The same values in another array, or a placeholder for them.

        Returns:
            A shallow copy that keeps the digest.
        """
        cohort = copy.copy(self)
        cohort.signals = signals
        cohort._digested = ()
        cohort._memo = {}
        return cohort

    def select_rows(self, rows: np.ndarray) -> "Cohort":
        """Take a subset of the segments.

        Args:
            rows: The indices of the segments to keep.

        Returns:
            A cohort of those segments. Its digest is derived from this one's and from ``rows``.
        """
        recordings = set(self.table["recording"][rows])
        return replace(
            self,
            signals=self.signals[rows],
            table=self.table[rows],
            digest=self.digest and digest(self.digest, rows),
            accounts=[log for log in self.accounts if log.recording in recordings],
        )

    def cached(self, key: Any, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Compute an array once, and reuse it in all folds and runs.

        The array is kept in memory, and also on disk if the cohort has a digest.

        Args:
            key: Plain data that describes the computation.
            compute: Returns the array. It may depend only on the signals and on ``key``, not on the labels.

        Returns:
            The result of ``compute``, from this call or an earlier one.
        """
        self.drop_stale_digest()
        code = digest_named_code(
            key
        )  # A user's front-end may have been edited since its features were cached.
        name = digest(CACHE_VERSION, self.digest, [key, code] if code else key)
        if self.digest:
            memo_key = name
        else:
            *settings, rows = self.layout
            memo_key = digest(name, self.stamp, settings, rows.hash_rows().sum())
        if memo_key not in self._memo:
            if self.digest is None:
                self._memo[memo_key] = compute()
            else:
                path = get_cache_folder() / "features" / f"{name}.npz"
                arrays = load_or_compute_arrays(path, lambda: {"values": compute()}, self.stamp)
                self._memo[memo_key] = arrays["values"]
        return self._memo[memo_key]

    @property
    def layout(self) -> list[Any]:
        """Everything but the samples that cached features may depend on.

        This is a list of the sampling rate, the channels, ``event_start``, and the table's standard columns
        without the label.
        """
        columns = [name for name in STANDARD_COLUMNS if name != "label" and name in self.table.columns]
        return [self.sfreq, list(self.channels), self.event_start, self.table.select(columns)]

    @property
    def stamp(self) -> int:
        """A quick checksum of the signals, from the middle sample of each segment and channel."""
        return zlib.crc32(self.signals[..., self.signals.shape[-1] // 2].tobytes())

    def drop_stale_digest(self) -> None:
        """Set ``digest`` to None if ``signals`` or ``layout`` has changed since the digest was assigned.

        Otherwise a modified cohort would be served the features that were cached for the original.
        """
        if self._digested and self._digested[0] == self.digest:
            _, old_signals, (*old_settings, old_rows) = self._digested
            *settings, rows = self.layout
            if old_signals is not self.signals or old_settings != settings or not old_rows.equals(rows):
                self.digest = None
        self._digested = (self.digest, self.signals, self.layout) if self.digest else ()


def build_segment_table(segments: Segments, subject: str, label: int, recording: str) -> pl.DataFrame:
    """Build the rows of ``Cohort.table`` for one recording.

    Args:
        segments: The recording's preprocessed segments.
        subject: The subject's ID.
        label: The index of the subject's group.
        recording: The recording's name.

    Returns:
        A table with one row for each segment.
    """
    table = pl.DataFrame({"onset": segments.onsets.astype(float), "condition": segments.conditions.tolist()})
    constants = {"subject": pl.lit(subject), "label": pl.lit(label, pl.Int64), "recording": pl.lit(recording)}
    return table.with_columns(**constants).select(STANDARD_COLUMNS)
