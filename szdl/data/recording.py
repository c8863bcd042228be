"""One recording in memory, and where recordings come from."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.notices import Notice, as_notice

_BETWEEN_WORDS = re.compile("(?<=[a-z])[_-](?=[a-z])")


@dataclass(frozen=True)
class Stretch:
    """Unbroken, valid signal: the samples ``start:stop``, of which the first is at ``clock`` seconds.

    A trial has a ``condition``, and its event is ``event`` seconds after its first sample, if that is known.
    Trials may overlap in the session, so their clock runs as if they followed each other directly.
    """

    start: int
    stop: int
    clock: float
    condition: str | None = None
    event: float | None = None


@dataclass(frozen=True)
class Mark:
    """An event, or with a duration a span, at ``onset`` seconds on the clock."""

    onset: float
    name: str
    duration: float = 0.0
    code: str | None = None

    def answers_to(self, wanted: object) -> bool:
        """By name or by code, in any case and spacing: ``Stimulus/S  1`` is ``S1``; ``a_b`` is ``A B``."""
        known = {_key(text) for text in [self.name, *self.name.split("/"), self.code] if text}
        return _key(str(wanted) if "/" in self.name else str(wanted).rpartition("/")[2]) in known


def _key(name: str) -> str:
    key = _BETWEEN_WORDS.sub("", "".join(name.split()).casefold())
    return key.removesuffix(".0") if key.removesuffix(".0").isdecimal() else key


@dataclass(frozen=True)
class Channel:
    """What a file and its sidecars state of one channel.

    Args:
        name: what szdl calls it, such as ``Fp1``.
        label: what the file calls it, such as ``EEG FP1-LE``.
        kind: ``eeg``, ``ear`` (also a mastoid), ``eog``, ``ecg``, ``emg``, ``trigger`` or ``other``.
        bad: who marks it as bad, such as ``channels.tsv``; None if it is good.
        unit: that of the file's numbers. A recording's signal is in microvolts whatever this says.
        reference: ``average``, ``linked ears``, an electrode or the file's own words; None if unstated.
        position: in metres, in the head's frame, if the file has one.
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
        return self.kind == "eeg" and not self.bad


@dataclass(frozen=True)
class Omission:
    """``seconds`` from ``onset`` on the clock that are in no stretch.

    The ``reason`` is ``pause`` (nothing was recorded), ``join`` (of no length), ``marked bad``,
    ``calibration``, ``constant`` or ``not a number``; ``detail`` is the file's own word, or the channel.
    """

    onset: float
    seconds: float
    reason: str
    detail: str = ""


@dataclass
class History:
    """How a recording came to be, as far as its file says. Frequencies are in hertz.

    ``sfreq`` is the file's own rate, ``started`` is in ISO 8601, and ``unused`` are the channels not read.
    ``keep_constant`` is False if the times at which a channel stands still are to be left out.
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
    """A signal in microvolts, with what is known of it.

    Readers give ``(channel, time)``: every sample of the file, valid or not, with trials end to end.
    ``(trial, channel, time)``, with one event for each trial, is taken too; ``laid_out`` converts it.

    Args:
        events: ``(seconds on the clock, name)``. ``marks`` has the same with durations and codes.
        notes: for the user to read.
        date: in years, such as 2003.5.
        stretches: where the signal is valid, in order; None if all of it is one stretch.
        details: one for each of ``channels``; empty if only their names are known.
        trial_event: for a signal of three dimensions, the seconds from a trial's start to its event.
    """

    name: str
    signal: np.ndarray
    sfreq: float
    channels: list[str]
    events: list[tuple[float, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    date: float | None = None
    stretches: list[Stretch] | None = None
    marks: list[Mark] = field(default_factory=list)
    details: list[Channel] = field(default_factory=list)
    history: History = field(default_factory=History)
    trial_event: float | None = None

    @property
    def epoched(self) -> bool:
        return self.signal.ndim == 3 or any(part.condition is not None for part in self.stretches or [])

    def laid_out(self) -> "Recording":
        """The same as ``(channel, time)``, with ``stretches``, ``marks`` and ``details`` all filled in."""
        signal, stretches, marks = self.signal, self.stretches, self._all_marks()
        if signal.ndim == 3:
            length = signal.shape[2]
            trials = self.events or [(n * length / self.sfreq, "") for n in range(len(signal))]
            stretches = [
                Stretch(n * length, (n + 1) * length, onset, name, self.trial_event)
                for n, (onset, name) in enumerate(trials)
            ]
            marks = [Mark(onset + (self.trial_event or 0), name) for onset, name in self.events]
            signal = signal.transpose(1, 0, 2).reshape(signal.shape[1], -1)
        return replace(
            self,
            signal=signal,
            stretches=[Stretch(0, signal.shape[1], 0.0)] if stretches is None else stretches,
            events=[(mark.onset, mark.name) for mark in marks],
            marks=marks,
            details=self.details or [Channel(name, name) for name in self.channels],
        )

    def marked(self, wanted: Sequence[object]) -> list[Mark]:
        """The events and spans that have one of these names or codes."""
        return [mark for mark in self._all_marks() if any(map(mark.answers_to, wanted))]

    def _all_marks(self) -> list[Mark]:
        """``events`` decides which there are, so that a dataset may still set just those."""
        if not self.events or self.events == [(mark.onset, mark.name) for mark in self.marks]:
            return self.marks
        known = {(mark.onset, mark.name): mark for mark in self.marks}
        return [known.get((onset, name), Mark(onset, name)) for onset, name in self.events]


@dataclass
class Source:
    """A recording that has not been read yet. Label 1 is a patient; ``files[0]`` is the one to open."""

    subject: str
    label: int
    name: str
    files: list[Path] = field(default_factory=list)
    covariates: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class LeftOut:
    """A file of a cohort's folder that gives no segment, and why."""

    name: str
    reason: str


@dataclass
class Dataset(ABC):
    """A cohort's files: list them, and read one. A subclass's fields are its settings."""

    name: ClassVar[str]
    caveats: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def sources(self) -> list[Source]:
        """Every recording with its subject and diagnosis, downloaded first if need be."""

    @abstractmethod
    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Those channels in that order; with None, all EEG channels."""

    def channels(self, sources: Sequence[Source]) -> list[str]:
        """The channels to use when the user names none."""
        return self.read(sources[0], None).channels

    def sfreq(self, sources: Sequence[Source]) -> float:
        """The rate to use when the user names none."""
        return self.read(sources[0], None).sfreq

    def check(self, channels: Sequence[str] | None) -> None:  # noqa: B027
        """Refuse a wrong path or channel name at once, without opening or downloading a signal."""

    def digests(self, source: Source) -> list[str]:
        """The SHA-256 of each of the source's files."""
        from szdl.data.store.cache import file_digest

        return [file_digest(path) for path in source.files if not path.is_dir()]

    def groups(self, sources: Sequence[Source]) -> Groups:
        return Groups()

    def links(self, sources: Sequence[Source]) -> list[tuple[str, ...]]:
        """Sets of subjects who are one person or kin, and so never straddle a split."""
        return []

    def left_out(self, sources: Sequence[Source]) -> list[LeftOut]:
        """The files that were found and are not among ``sources``."""
        return []

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        """What a reader of the score must know of this cohort, in whole sentences."""
        return list(self.caveats)

    def notices(self, sources: Sequence[Source]) -> list[Notice]:
        """Return the dataset's warnings and assumptions. By default these are those of ``warnings``."""
        return [as_notice(warning, "dataset_caveat") for warning in self.warnings(sources)]

    @property
    def simulated(self) -> bool:
        return False
