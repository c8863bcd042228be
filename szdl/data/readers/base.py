"""The options that readers take, the records that they return, and the checks that they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from szdl.data.readers.channels import make_no_eeg_error, select_scalp_channels
from szdl.data.recording import Annotation, Channel, History, Omission, Stretch
from szdl.errors import SzdlError

MAX_CHANNELS = 1024
MAX_HOURS = 7 * 24
MAX_VALUES = 2**35  # A day of 64 channels at 2048 Hz is a third of this.
# Scalp EEG has an amplitude of some tens of microvolts, and the Moscow cohort's has 360. A wrong unit prefix
# changes it by a factor of a thousand.
PLAUSIBLE_MICROVOLTS = 0.3, 2000

_MICROVOLTS_PER_UNIT = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}
# The prefix "micro" as it appears, after decoding and in lower case, in the encodings that headers use.
_MICRO_SPELLINGS = ["micro", "â\xb5", "î¼", "\xb5", "\u03bc", "\x83ê"]


def parse_voltage_unit(unit: str) -> float | None:
    """Return the number of microvolts in a unit.

    Args:
        unit: The unit in any spelling, such as ``uV``, ``microV`` or ``Millivolts``.

    Returns:
        The factor that converts values to microvolts, or None if the unit is not one of voltage.
    """
    text = unit.strip().lower().replace("volts", "v").replace("volt", "v")
    for spelling in _MICRO_SPELLINGS:
        text = text.replace(spelling, "u")
    return _MICROVOLTS_PER_UNIT.get(text.replace("milli", "m").replace("nano", "n"))


@dataclass
class ReadOptions:
    """The user's settings for whatever a file does not state, or states wrongly.

    Args:
        rate: The sampling rate of text, NumPy and MATLAB files, in hertz.
        unit: The unit of the file's numbers. It overrides the unit that the file states.
        columns: The channel names, for files that have none.
        encoding: The code page of text that is not Unicode.
        variable: The MATLAB variable or XDF stream that holds the signal, if several could.
        time_column: The column of a table that holds the time, or ``none`` to rely on ``rate`` alone.
        keep_constant: Whether times at which every channel is constant, such as padding, count as signal.
    """

    rate: float | None = None
    unit: str | None = None
    columns: list[str] | None = None
    encoding: str | None = None
    variable: str | None = None
    time_column: str | None = None
    keep_constant: bool = False

    def __post_init__(self) -> None:
        if self.unit is not None and parse_voltage_unit(str(self.unit)) is None:
            raise SzdlError(f"The unit {self.unit} is unknown. Choose one of V, mV, uV, nV.")
        if self.rate is not None and not (isinstance(self.rate, int | float) and 0 < self.rate < math.inf):
            raise SzdlError(f"The rate {self.rate} must be a positive number of hertz.")

    @property
    def trusts_times(self) -> bool:
        """Whether a file's time stamps and sample counters are used to find its rate and its pauses."""
        return str(self.time_column or "").lower() != "none"


@dataclass
class Signals:
    """The samples and annotations that a reader has loaded for the requested channels.

    Args:
        values: The samples as float32, shape ``(channel, time)``, in the file's units.
        sfreq: The sampling rate in hertz.
        events: Pairs of an onset in seconds and a name. If empty, they are derived from ``marks``.
        date: The date of the recording in years, such as 2003.5.
        marks: The file's annotations and trigger events, with onsets and durations in seconds.
        stretches: The continuous pieces of a file that has pauses or trials. None means one piece.
        omissions: The pauses and discontinuities between the stretches.
    """

    values: np.ndarray
    sfreq: float
    events: list[tuple[float, str]] = field(default_factory=list)
    date: float | None = None
    marks: list[Annotation] = field(default_factory=list)
    stretches: list[Stretch] | None = None
    omissions: list[Omission] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.events = self.events or [(annotation.onset, annotation.name) for annotation in self.marks]


@dataclass
class Header:
    """A file that has been opened, but whose samples have not been loaded.

    Args:
        labels: Each channel's label, as the file spells it.
        rates: Each channel's sampling rate in hertz.
        units: Each channel's unit, as the file spells it.
        load: A function that loads the channels at the given indices, and no others.
        notes: The notices that arose on opening the file. They do not name the recording.
        named: False if the file has no channel names, so that the labels are placeholders such as ``ch1``.
        details: A description of each channel. A reader may leave it empty for ``open_recording`` to fill.
        history: What the file states about its device, filters and date.
        epoched: Whether the file holds trials rather than a continuous recording.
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

    def list_eeg_channels(self, name: str) -> list[str]:
        """List the channels to read if the user names none.

        Args:
            name: The recording's name, for error messages.

        Returns:
            The names of all EEG channels, including those that are marked as bad.
        """
        non_eeg = {channel.label for channel in self.details if channel.kind not in ("eeg", "ear")}
        if non_eeg.issuperset(self.labels):
            raise make_no_eeg_error(name, self.labels)
        return select_scalp_channels(name, [label for label in self.labels if label not in non_eeg])


def require_within_limits(path: Path, n_channels: float, n_samples: float, sfreq: float) -> None:
    """Raise an error if a header claims an impossible size. Call this before allocating any memory.

    Args:
        path: The file, for the error message.
        n_channels: The number of channels that the header claims.
        n_samples: The number of samples per channel that it claims.
        sfreq: The sampling rate that it claims, in hertz.
    """
    if not (n_channels >= 1 and 0 < sfreq < math.inf):
        raise SzdlError(
            f"{path.name} claims {n_channels:g} channels at {sfreq:g} Hz, so its header is damaged. "
            "Export it again."
        )
    hours = n_samples / sfreq / 3600
    if n_channels > MAX_CHANNELS or hours > MAX_HOURS or n_channels * n_samples > MAX_VALUES:
        raise SzdlError(
            f"{path.name} claims {n_channels:.0f} channels and {hours:.3g} hours at {sfreq:g} Hz; "
            f"the limits are {MAX_CHANNELS} channels, {MAX_HOURS} hours and {MAX_VALUES:.1e} values. "
            "Check its header, or split it."
        )


def require_installed(path: Path, *packages: str) -> None:
    """Raise an error with the install command if a file's format needs packages that are missing.

    Args:
        path: The file, for the error message.
        *packages: The import names of the packages.
    """
    missing = [package for package in packages if find_spec(package) is None]
    if missing:
        raise SzdlError(
            f"{path.name} needs a reader from szdl's extra 'formats', which is not installed. "
            f"Run: pip install {' '.join(missing)}"
        )


def to_decimal_year(when: datetime | None) -> float | None:
    """Convert a date to years, such as 2003.5 for 3 July 2003. None stays None."""
    if not when:
        return None
    return when.year + (when.timetuple().tm_yday - 1) / 366


def to_iso_timestamp(when: datetime | None) -> str | None:
    """Format a time in ISO 8601, to the second and without its time zone. None stays None."""
    if not when:
        return None
    return when.replace(tzinfo=None).isoformat(timespec="seconds")
