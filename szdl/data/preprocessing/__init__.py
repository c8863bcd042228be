"""From a recording to segments. Nothing here looks at a label or at another recording.

A module for each step, in the order in which they run: ``_picking``, ``_gains``, ``_gaps``, ``_offsets``,
``_line_noise``, ``_bad_channels``, ``_ica``, ``_rebuilding``, ``_filtering``, ``_cutting`` (with ``_spans``),
``_rejection`` and ``_scaling``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from szdl.data.preprocessing._bad_channels import with_bad_channels_found
from szdl.data.preprocessing._cutting import DEFAULT_SECONDS, plan_cuts
from szdl.data.preprocessing._filtering import filtered_segments, require_below_nyquist
from szdl.data.preprocessing._gains import lacks_witnesses, odd_gains, with_even_gains
from szdl.data.preprocessing._gaps import gaps_in, without_gaps
from szdl.data.preprocessing._ica import ARTEFACTS, without_artefacts
from szdl.data.preprocessing._libraries import require_cleaning_libraries
from szdl.data.preprocessing._line_noise import without_line_noise
from szdl.data.preprocessing._offsets import without_offsets
from szdl.data.preprocessing._picking import require_finite, with_other_channels
from szdl.data.preprocessing._rebuilding import rebuilt
from szdl.data.preprocessing._rejection import accepted
from szdl.data.preprocessing._scaling import scaled
from szdl.data.preprocessing.account import Account
from szdl.data.preprocessing.quality import amplitude, reference_of
from szdl.data.readers.channels import site
from szdl.data.recording import Recording
from szdl.errors import SzdlError, require_choice

_POSITIVE = [
    "notch",
    "sfreq",
    "highpass",
    "lowpass",
    "filter_order",
    "segment_seconds",
    "reject",
    "reject_flat",
    "line_noise",
]


@dataclass
class Segments:
    """``(segment, channel, time)`` in microvolts, with each segment's onset in seconds and its condition.

    ``event_start`` is the time of the first sample, counted from the event; None unless locked to events.
    """

    signals: np.ndarray
    onsets: np.ndarray
    conditions: np.ndarray
    notes: list[str]
    event_start: float | None = None
    account: Account | None = None


@dataclass
class Preprocessing:
    """In the order: channels, cleaning, reference, notch, resampling, band-pass, segments, rejection, scale.

    Args:
        channels: by name; None takes those that all recordings share.
        reference: ``average`` (of the chosen channels), a list of channels, or None to keep the recording's.
        notch: the mains frequency in hertz.
        sfreq: the rate to resample to; None takes the cohort's lowest.
        highpass, lowpass: edges in hertz of a zero-phase Butterworth filter of ``filter_order``.
        segment_seconds: None keeps each trial whole, as the default does with trials that are shorter.
        overlap: the fraction that neighbouring segments share.
        events: cut one segment at each event of these names or codes, from ``event_start`` seconds after it.
            In a file of trials, they select trials.
        reject: drop segments whose peak-to-peak range exceeds this many microvolts on any channel.
        reject_flat: drop those whose range is below this on any channel.
        scale: ``recording`` divides by its median deviation; ``segment`` maps each series to 0..1.
        spans: keep the segments inside annotations of these names, or from such markers to the next.
        line_noise: subtract the sinusoids at this mains frequency and its harmonics.
        find_bad_channels: rebuild the channels that PREP's criteria find, besides those marked in the file.
        ica: remove independent components that ICLabel takes for artefacts: all kinds, or those listed.
        ica_threshold: the probability from which a component counts as an artefact.
        autoreject: drop segments above a range that autoreject chooses for each recording.
    """

    channels: list[str] | None = None
    reference: str | list[str] | None = None
    notch: float | None = None
    sfreq: float | None = None
    highpass: float | None = None
    lowpass: float | None = None
    filter_order: int = 4
    segment_seconds: float | None = DEFAULT_SECONDS
    overlap: float = 0
    events: list[str] | None = None
    event_start: float = 0
    reject: float | None = None
    reject_flat: float | None = None
    scale: str | None = None
    spans: list[str] | None = None
    line_noise: float | None = None
    find_bad_channels: bool = False
    ica: bool | list[str] = False
    ica_threshold: float = 0.8
    autoreject: bool = False

    def __post_init__(self) -> None:
        self.channels, self.events, self.spans = map(_names, (self.channels, self.events, self.spans))
        if self.reference != "average":
            self.reference = _names(self.reference)
        if not isinstance(self.ica, bool):
            self.ica = _names(self.ica) or False
        for kind in self.artefacts:
            require_choice("data.ica", kind, ARTEFACTS)
        if self.channels is not None and not 0 < len(self.channels) == len(set(map(site, self.channels))):
            raise SzdlError(f"data.channels={self.channels} must name one or more channels, each once.")
        require_choice("data.scale", self.scale, [None, "recording", "segment"])
        for name in _POSITIVE:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and value > 0):
                raise SzdlError(f"data.{name}={value} must be a positive number, or null.")
        if not 0 <= self.overlap < 1:
            raise SzdlError(f"data.overlap={self.overlap} must be a fraction from 0 up to, but not, 1.")
        if not 0 < self.ica_threshold <= 1:
            raise SzdlError(f"data.ica_threshold={self.ica_threshold} must be a probability above 0.")
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise SzdlError(f"data.highpass={self.highpass} must be below data.lowpass={self.lowpass}.")
        if self.reference == "average" and self.channels and len(self.channels) == 1:
            raise SzdlError(
                "data.reference=average leaves nothing of a single channel. Choose more channels."
            )
        require_below_nyquist(self.sfreq or math.inf, highpass=self.highpass, lowpass=self.lowpass)

    @property
    def channels_to_read(self) -> list[str] | None:
        """The chosen channels, then any that only the reference needs."""
        if self.channels is None or not isinstance(self.reference, list):
            return self.channels
        return self.channels + [name for name in self.reference if site(name) not in map(site, self.channels)]

    @property
    def artefacts(self) -> list[str]:
        """The kinds of component that ICA removes."""
        return self.ica if isinstance(self.ica, list) else list(ARTEFACTS) * self.ica

    def require_libraries(self) -> None:
        require_cleaning_libraries(
            find_bad_channels=self.find_bad_channels, ica=bool(self.ica), autoreject=self.autoreject
        )

    def picked(self, read: Callable[[Sequence[str] | None], Recording]) -> Recording:
        """What to call this with: ``channels_to_read``, then the file's others if they help to mend those."""
        recording = read(self.channels_to_read).laid_out()
        mends = self.channels and (
            self.find_bad_channels
            or self.ica
            or any(channel.bad for channel in recording.details)
            or gaps_in(recording, len(recording.channels))
            or odd_gains(recording)
            or lacks_witnesses(recording)
        )
        return with_other_channels(recording, read) if mends else recording

    def __call__(self, recording: Recording) -> Segments:
        """``recording`` must start with ``channels_to_read``."""
        self.require_libraries()
        count = len(self.channels_to_read or recording.channels)
        recording = with_even_gains(recording.laid_out(), count)
        # Whoever asks for bad channels to be found would rather have one rebuilt than lose a segment.
        recording = without_gaps(recording, count, self.segment_seconds, 1 if self.find_bad_channels else 0.5)
        sfreq, account = self.sfreq or recording.sfreq, Account.opened(recording)
        require_below_nyquist(recording.sfreq, notch=self.notch)
        require_below_nyquist(sfreq, highpass=self.highpass, lowpass=self.lowpass)
        if recording.sfreq < sfreq:
            account.notes.append(
                f"recorded at {recording.sfreq:g} Hz, so it holds nothing above {recording.sfreq / 2:g} Hz"
            )
        cuts = plan_cuts(recording, self, sfreq, account)
        signals = filtered_segments(self._mended(recording, count, account), self, cuts)
        keep = accepted(signals, self, sfreq, account)
        if not keep.all():
            signals = signals[keep]
        account.segments, account.channels_used = signals.shape[:2]
        account.seconds_used = cuts.seconds(keep)
        account.leave_out(cuts.seconds() - account.seconds_used, "rejected")
        onsets, conditions = cuts.onsets[keep], cuts.conditions[keep]
        return Segments(
            scaled(signals, self.scale), onsets, conditions, account.notes, cuts.event_start, account
        )

    def _mended(self, recording: Recording, count: int, account: Account) -> Recording:
        """``channels_to_read`` alone, cleaned and rebuilt, at the file's own rate and reference."""
        recording = require_finite(recording, 0 if self.find_bad_channels else count)
        account.amplitude = amplitude(recording)
        account.reference = reference_of(recording)
        recording = without_offsets(recording, account)
        if self.line_noise:
            recording = without_line_noise(recording, self.line_noise, account)
        if self.find_bad_channels:
            recording = with_bad_channels_found(recording, account)
        if self.ica:
            recording = without_artefacts(recording, self.artefacts, self.ica_threshold, account)
        for name in recording.channels[len(self.channels or recording.channels) : count]:
            account.channels_left_out[name] = "serves as the reference"
        return rebuilt(recording, count, account)


def _names(value: object) -> list[str] | None:
    if value is None:
        return None
    return [str(item) for item in value] if isinstance(value, list | tuple) else [str(value)]
