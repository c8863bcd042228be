"""What every format's reader gives, and the limits that all of them keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from szdl.data.readers.channels import _no_eeg_error, scalp_channels
from szdl.data.recording import Channel, History, Mark, Omission, Stretch
from szdl.errors import SzdlError

MAX_CHANNELS = 1024
MAX_HOURS = 7 * 24
MAX_VALUES = 2**35  # A day of 64 channels at 2048 Hz is a third of this.

# Scalp EEG is some tens of microvolts. Moscow's is 360, and a wrong prefix is a factor of a thousand.
PLAUSIBLE_MICROVOLTS = 0.3, 2000

_MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}
_MICRO = ["micro", "â\xb5", "î¼", "\xb5", "\u03bc", "\x83ê"]  # in the encodings that headers use


class MissingRate(SzdlError):
    """A file that could be read if its sampling rate were given."""


def microvolts_per(unit: str) -> float | None:
    """The size of a unit in any spelling (``microV``, ``Millivolts``); None if it is no voltage."""
    text = unit.strip().lower().replace("volts", "v").replace("volt", "v")
    for spelling in _MICRO:
        text = text.replace(spelling, "u")
    return _MICROVOLTS.get(text.replace("milli", "m").replace("nano", "n"))


@dataclass
class ReadOptions:
    """What a file may not say of itself.

    Args:
        rate: the sampling rate of text, NumPy and MATLAB files, in hertz.
        unit: the unit of the file's numbers, in place of what it states.
        columns: channel names, for arrays that have none.
        encoding: the code page of text that is not Unicode.
        variable: the array of a MATLAB file that holds the signal, where several could.
        time_column: the column of a table that holds the time, or ``none`` to trust ``rate`` alone.
        keep_constant: count as signal the times at which every channel stands still, such as padding.
    """

    rate: float | None = None
    unit: str | None = None
    columns: list[str] | None = None
    encoding: str | None = None
    variable: str | None = None
    time_column: str | None = None
    keep_constant: bool = False

    def __post_init__(self) -> None:
        if self.unit is not None and microvolts_per(str(self.unit)) is None:
            raise SzdlError(f"The unit {self.unit} is unknown. Choose one of V, mV, uV, nV.")
        if self.rate is not None and not (isinstance(self.rate, int | float) and 0 < self.rate < math.inf):
            raise SzdlError(f"The rate {self.rate} must be a positive number of hertz.")

    @property
    def trusts_times(self) -> bool:
        return str(self.time_column or "").lower() != "none"


@dataclass
class Signals:
    """Some channels of a file: float32 ``(channel, time)``, in the file's own units.

    ``stretches`` are the pieces that the file is stored in, if it has pauses or trials.
    """

    values: np.ndarray
    sfreq: float
    events: list[tuple[float, str]] = field(default_factory=list)
    date: float | None = None
    marks: list[Mark] = field(default_factory=list)
    stretches: list[Stretch] | None = None
    omissions: list[Omission] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.events = self.events or [(mark.onset, mark.name) for mark in self.marks]


@dataclass
class Header:
    """A file that is open but not read. ``load`` reads the channels at some indices, and no others.

    ``rates`` and ``units`` have an entry for each label. ``named`` is False if the labels are made up.
    So has ``details``, once ``open_recording`` has filled it in.
    """

    labels: list[str]
    rates: list[float]
    units: list[str]
    load: Callable[[list[int]], Signals]
    notes: list[str] = field(default_factory=list)
    named: bool = True
    details: list[Channel] = field(default_factory=list)
    history: History = field(default_factory=History)
    epoched: bool = False

    def eeg_channels(self, name: str) -> list[str]:
        """The channels to read when none are named, bad ones too. ``name`` is for the error, if any."""
        others = {channel.label for channel in self.details if channel.kind not in ("eeg", "ear")}
        if others.issuperset(self.labels):
            raise _no_eeg_error(name, self.labels)
        return scalp_channels(name, [label for label in self.labels if label not in others])


def require_within_limits(path: Path, n_channels: float, n_samples: float, sfreq: float) -> None:
    """Call this with a header's claims, before taking any memory for them."""
    if not (n_channels >= 1 and 0 < sfreq < math.inf):
        raise SzdlError(f"{path.name} claims {n_channels:g} channels at {sfreq:g} Hz. Its header is damaged.")
    hours = n_samples / sfreq / 3600
    if n_channels > MAX_CHANNELS or hours > MAX_HOURS or n_channels * n_samples > MAX_VALUES:
        raise SzdlError(
            f"{path.name} claims {n_channels:.0f} channels and {hours:.3g} "
            f"hours at {sfreq:g} Hz; the limits are "
            f"{MAX_CHANNELS} channels, {MAX_HOURS} hours and {MAX_VALUES:.1e} values. "
            "Check its header, or split it."
        )


def in_years(when: datetime | None) -> float | None:
    return when.year + (when.timetuple().tm_yday - 1) / 366 if when else None


def in_iso(when: datetime | None) -> str | None:
    return when.replace(tzinfo=None).isoformat(timespec="seconds") if when else None
