"""One recording in memory, and where recordings come from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np


@dataclass
class Recording:
    """A signal in microvolts: ``(channel, time)``, or ``(trial, channel, time)`` if it comes in trials.

    ``events`` holds ``(seconds, name)``; for trials, one for each. ``notes`` are for the user to read.
    """

    name: str
    signal: np.ndarray
    sfreq: float
    channels: list[str]
    events: list[tuple[float, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    date: float | None = None  # in years, such as 2003.5


@dataclass
class Source:
    """A recording that has not been read yet. Label 1 is schizophrenia; ``files[0]`` is the one to open."""

    subject: str
    label: int
    name: str
    files: list[Path] = field(default_factory=list)
    covariates: dict[str, str] = field(default_factory=dict)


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

    @property
    def simulated(self) -> bool:
        return False
