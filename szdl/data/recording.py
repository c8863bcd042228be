"""A recording in memory (``Recording``), and the base class of everything that provides them (``Dataset``).

Times are in seconds on the recording's clock, which starts at its first sample and keeps running during
pauses. A time on the clock can therefore be later than a sample's index divided by the sampling rate.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError
from szdl.notices import Notice, as_notice

if TYPE_CHECKING:
    from szdl.data.cohort import Cohort
    from szdl.data.cohorts.expected import CohortDescription
    from szdl.data.preprocessing import Preprocessing

_SEPARATOR_BETWEEN_LETTERS = re.compile("(?<=[a-z])[_-](?=[a-z])")


@dataclass(frozen=True)
class Stretch:
    """A run of consecutive, valid samples. No segment crosses the boundary of a stretch.

    In an epoched recording each trial is a stretch. Trials may have overlapped in the session, so their
    clock runs as if they followed each other directly.

    Args:
        start: The index of the first sample.
        stop: The index after the last sample.
        clock: The time of the first sample, in seconds.
        condition: The trial's condition, or None in a continuous recording.
        event: The seconds from the trial's first sample to its event, if the file states them.
    """

    start: int
    stop: int
    clock: float
    condition: str | None = None
    event: float | None = None


@dataclass(frozen=True)
class Annotation:
    """An event or a span of time in a recording, like one entry of ``mne.Annotations``.

    Args:
        onset: The time at which it starts, in seconds.
        name: Its description, such as ``Stimulus/S  1``.
        duration: Its length in seconds, which is 0 for an event.
        code: Its trigger code, if it has one besides its name.
    """

    onset: float
    name: str
    duration: float = 0.0
    code: str | None = None

    def matches(self, wanted: object) -> bool:
        """Return whether ``wanted`` equals the name, a slash-separated part of the name, or the code.

        Case, spaces and separators between words are ignored. For example, ``S1`` matches
        ``Stimulus/S  1``, and ``A B`` matches ``a_b``.
        """
        spellings = [self.name, *self.name.split("/"), self.code]
        wanted_name = str(wanted)
        if "/" not in self.name:
            wanted_name = wanted_name.rpartition("/")[2]
        return _normalize_name(wanted_name) in {_normalize_name(text) for text in spellings if text}


def _normalize_name(name: str) -> str:
    """Remove case, spaces and separators from an annotation's name, and turn ``1.0`` into ``1``."""
    normalized = _SEPARATOR_BETWEEN_LETTERS.sub("", "".join(name.split()).casefold())
    integer = normalized.removesuffix(".0")
    return integer if integer.isdecimal() else normalized


@dataclass(frozen=True)
class Channel:
    """What a file and its sidecar files state about one channel.

    Args:
        name: The standard name, such as ``Fp1``.
        label: The name in the file, such as ``EEG FP1-LE``.
        kind: ``eeg``, ``ear`` (also for a mastoid), ``eog``, ``ecg``, ``emg``, ``trigger`` or ``other``.
        bad: The source that marks the channel as bad, such as ``channels.tsv``. None if it is good.
        unit: The unit of the numbers in the file. ``Recording.signal`` is always in microvolts.
        reference: ``average``, ``linked ears``, an electrode, or the file's description. None if unstated.
        position: The electrode's position in head coordinates, in metres, if the file has one.
    """

    name: str
    label: str = ""
    kind: str = "eeg"
    bad: str | None = None
    unit: str = "uV"
    reference: str | None = None
    position: tuple[float, float, float] | None = None

    @property
    def is_good_eeg(self) -> bool:
        """Whether this is an EEG channel that is not marked as bad."""
        return self.kind == "eeg" and not self.bad


@dataclass(frozen=True)
class Omission:
    """A span of a recording that has no valid signal, and therefore belongs to no ``Stretch``.

    Args:
        onset: The time at which it starts, in seconds.
        seconds: Its length.
        reason: ``pause`` (nothing was recorded), ``join`` (a discontinuity of no length), ``marked bad``,
            ``calibration``, ``constant`` or ``not a number``.
        detail: The file's name for the span, or the channel that is concerned.
    """

    onset: float
    seconds: float
    reason: str
    detail: str = ""


@dataclass
class History:
    """How a recording was acquired and read. A field is None if the file does not state it.

    Args:
        format: The file's format, such as ``csv``.
        device: The amplifier or recording system.
        sfreq: The sampling rate of the file, in hertz.
        highpass: The cutoff of the high-pass filter that was already applied, in hertz.
        lowpass: The cutoff of the low-pass filter that was already applied, in hertz.
        notch: The frequency of the notch filter that was already applied, in hertz.
        line_frequency: The frequency of the mains, in hertz.
        started: The date and time at which the recording started, in ISO 8601.
        omissions: The spans without valid signal.
        unused: The file's channels that were not read.
        keep_constant: False to exclude the times during which a channel is constant.
    """

    format: str | None = None
    device: str | None = None
    sfreq: float | None = None
    highpass: float | None = None
    lowpass: float | None = None
    notch: float | None = None
    line_frequency: float | None = None
    started: str | None = None
    omissions: list[Omission] = field(default_factory=list)
    unused: list[Channel] = field(default_factory=list)
    keep_constant: bool = True


@dataclass
class Recording:
    """One EEG recording in memory, with its metadata. Only the first four fields are required.

    Args:
        name: The name by which messages and tables refer to the recording.
        signal: The samples in microvolts, of shape ``(channel, time)``. Readers return every sample of the
            file, valid or not, with trials placed end to end. A dataset may instead give
            ``(trial, channel, time)``, with one event for each trial; ``normalize_layout`` converts that.
        sfreq: The sampling rate, in hertz.
        channels: The channels' names.
        events: Pairs of an onset in seconds and a name.
        notes: Notices about the recording. Their text does not name it.
        date: The date of the recording in years, such as 2003.5.
        stretches: The runs of valid samples, in order. None if the entire signal is one stretch.
        marks: The events as annotations, which also have durations and codes.
        details: A description of each of ``channels``. Empty if only their names are available.
        history: How the recording was acquired and read.
        trial_event: For a signal of three dimensions, the seconds from a trial's start to its event.
    """

    name: str
    signal: np.ndarray
    sfreq: float
    channels: list[str]
    events: list[tuple[float, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    date: float | None = None
    stretches: list[Stretch] | None = None
    marks: list[Annotation] = field(default_factory=list)
    details: list[Channel] = field(default_factory=list)
    history: History = field(default_factory=History)
    trial_event: float | None = None

    @property
    def epoched(self) -> bool:
        """Whether the recording consists of trials."""
        return self.signal.ndim == 3 or any(stretch.condition is not None for stretch in self.stretches or [])

    def normalize_layout(self) -> "Recording":
        """Convert the recording to the form that preprocessing works on.

        Returns:
            A copy whose signal is ``(channel, time)``, with ``stretches``, ``marks`` and ``details`` set.
        """
        signal = self.signal
        stretches = self.stretches
        annotations = self._collect_annotations()
        if signal.ndim == 3:
            n_trials, n_channels, n_samples = signal.shape
            trials = self.events or [(index * n_samples / self.sfreq, "") for index in range(n_trials)]
            stretches = [
                Stretch(index * n_samples, (index + 1) * n_samples, onset, condition, self.trial_event)
                for index, (onset, condition) in enumerate(trials)
            ]
            annotations = [Annotation(onset + (self.trial_event or 0), name) for onset, name in self.events]
            signal = signal.transpose(1, 0, 2).reshape(n_channels, -1)
        return replace(
            self,
            signal=signal,
            stretches=[Stretch(0, signal.shape[1], 0.0)] if stretches is None else stretches,
            events=[(annotation.onset, annotation.name) for annotation in annotations],
            marks=annotations,
            details=self.details or [Channel(name, name) for name in self.channels],
        )

    def find_annotations(self, wanted: Sequence[object]) -> list[Annotation]:
        """Select events and spans.

        Args:
            wanted: Names or codes, which are compared as in ``Annotation.matches``.

        Returns:
            The annotations that match any of them.
        """
        return [entry for entry in self._collect_annotations() if any(map(entry.matches, wanted))]

    def _collect_annotations(self) -> list[Annotation]:
        """Return the annotations, reconciling the fields ``events`` and ``marks``.

        If ``events`` is not empty, it decides which annotations exist, and ``marks`` only adds durations and
        codes. A dataset therefore needs to set only ``events``.
        """
        keys = [(annotation.onset, annotation.name) for annotation in self.marks]
        if not self.events or self.events == keys:
            return self.marks
        by_event = dict(zip(keys, self.marks, strict=True))
        return [by_event.get((onset, name), Annotation(onset, name)) for onset, name in self.events]


@dataclass
class Source:
    """A recording that a dataset has listed but not yet read.

    Args:
        subject: The subject's ID.
        label: The index of the subject's group. In binary classification 0 is a control and 1 a patient.
        name: The recording's name, which is unique within the dataset.
        files: The recording's files. The first is the one to open.
        covariates: Further columns of the subject's row, such as age, as text.
    """

    subject: str
    label: int
    name: str
    files: list[Path] = field(default_factory=list)
    covariates: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ExcludedFile:
    """A file in a cohort's folder that contributes no segment.

    Args:
        name: The file's path, usually relative to the folder.
        reason: Why it is excluded, as a clause such as ``it is not a recording``.
    """

    name: str
    reason: str


class _OptionalSetting:
    """A Python descriptor for an attribute that is None unless a subclass or an instance sets it.

    A plain ``None`` in the base class would become the default of a subclass's dataclass field of the same
    name. This descriptor is invisible on the class, so such a field can still be required.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> None:
        if instance is None:
            raise AttributeError("This setting exists only on instances.")


@dataclass
class Dataset(ABC):
    """The base class of all sources of recordings. ``prepare`` turns a dataset into a ``Cohort``.

    A subclass is a dataclass whose fields are its settings. It sets ``name``, and implements ``sources``
    and ``read``. Every other attribute and method is optional, and has a default.

    Attributes:
        name: The name of the cohort in runs and reports.
        caveats: Warnings that apply to every score on this cohort.
        stated: The sampling rate, channels and size of a public cohort, so that settings can be checked
            before anything is downloaded. None for any other dataset.
        target: The column to predict by regression, or None for classification.
        classes: The groups to compare, in the order of their labels, or None if the dataset decides.
        conditions: The conditions of the trials to read, or None if the dataset has no such setting.
        may_lack_groups: Whether the dataset may lack some of ``classes``. It is set to True when the dataset
            is one of several that are combined.
    """

    name: ClassVar[str]
    caveats: ClassVar[tuple[str, ...]] = ()
    stated: ClassVar["CohortDescription | None"] = None

    # These have no annotations, which would make them fields or change the order of a subclass's fields.
    target = cast("str | None", _OptionalSetting())
    classes = cast("list[str] | None", _OptionalSetting())
    conditions = cast("list[int] | None", _OptionalSetting())
    may_lack_groups = False

    @abstractmethod
    def sources(self) -> list[Source]:
        """List every recording with its subject and label. Files are downloaded first if necessary."""

    @abstractmethod
    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read one recording.

        Args:
            source: An entry of ``sources()``.
            channels: The channels to read, in this order. None reads all EEG channels.

        Returns:
            The recording, in microvolts.
        """

    @property
    def simulated(self) -> bool:
        """Whether the signals are synthetic, which reports then state."""
        return False

    def get_root(self) -> str | Path | None:
        """Return the dataset's ``root`` setting, or None if it has none or downloads its files."""
        return getattr(self, "root", None)

    def set_root(self, root: str | Path) -> None:
        """Point the dataset at the new location of its files.

        Args:
            root: The folder or zip file that now holds them.

        Raises:
            SzdlError: If the dataset has no ``root`` setting, like a simulated or a pooled one.
        """
        if not hasattr(self, "root"):
            raise SzdlError(
                f"The dataset {self.name} is not read from a single root folder, so it cannot be pointed at "
                f"{root}. Run the command without a new root."
            )
        self.root: Any = root

    def check(self, channels: Sequence[str] | None) -> None:  # noqa: B027
        """Raise ``SzdlError`` for a wrong path or channel name, without opening or downloading a signal.

        Args:
            channels: The channels that will be read, or None for the default ones.
        """

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """Return the channels to use if ``data.channels`` is not set: by default the first recording's."""
        return self.read(sources[0], None).channels

    def sfreq(self, sources: Sequence[Source]) -> float:
        """Return the rate in hertz to use if ``data.sfreq`` is not set: by default the first recording's."""
        return self.read(sources[0], None).sfreq

    def digests(self, source: Source) -> list[str]:
        """Return the SHA-256 of each of a recording's files. These identify the data in caches and runs."""
        return [file_digest(path) for path in source.files if not path.is_dir()]

    def sidecars(self, source: Source) -> list[Path]:
        """Return the files besides ``source.files`` that change how a recording is read: by default none.

        The cohort is prepared again when one of them changes.
        """
        return []

    def has_raw_files(self, sources: Sequence[Source]) -> bool:
        """Return whether the recordings can be read again without a new download: by default True.

        If they cannot, a cohort that an earlier release cached is used as it is, and not prepared again.
        """
        return True

    def groups(self, sources: Sequence[Source]) -> Groups:
        """Return the names of the groups that the labels index: by default controls and patients."""
        return Groups()

    def links(self, sources: Sequence[Source]) -> list[tuple[str, ...]]:
        """Return the sets of subjects who must share a fold, being relatives or one person."""
        return []

    def left_out(self, sources: Sequence[Source]) -> list[ExcludedFile]:
        """Return the files in the dataset's folder that belong to none of ``sources``."""
        return []

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        """Return the warnings to show beside the score, as notices or sentences: by default ``caveats``."""
        return list(self.caveats)

    def notices(self, sources: Sequence[Source]) -> list[Notice]:
        """Return everything that the user should be told about the dataset: by default its ``warnings``.

        Extend this to add assumptions and information. All of them become part of ``Cohort.notices``.
        """
        return [as_notice(warning, "dataset_caveat") for warning in self.warnings(sources)]

    def joined(self, preprocessing: "Preprocessing") -> "Cohort | None":
        """Build the cohort from other prepared cohorts, as a pooled dataset does.

        Args:
            preprocessing: The settings that ``prepare`` was given.

        Returns:
            The cohort. By default None, which makes ``prepare`` read and preprocess ``sources()``.
        """
        return None

    def reviewed(self, cohort: "Cohort") -> "Cohort":
        """Amend the cohort after preprocessing, for example to link subjects whose signals are similar.

        Args:
            cohort: The cohort that ``prepare`` built from ``sources()``.

        Returns:
            The cohort that ``prepare`` returns. By default it is unchanged.
        """
        return cohort
