"""Turn one recording into segments. No step sees a label or another recording.

``Preprocessing`` holds the settings and runs the steps, which live in these modules:

- ``repair``: fixes that are always applied, for channels out of scale, gaps and DC offsets.
- ``cleaning``: optional removal of line noise, bad channels, ICA components and segments with artefacts.
- ``channels``: which channels are good, and the interpolation of bad ones.
- ``segmentation``: where the segments lie. ``marker_spans`` gives markers a duration for it.
- ``filtering``: reference, notch, resampling, band-pass and scaling.
- ``quality``: checks of the amplitude, the reference and single channels.
- ``recording_log``: the record of what every step did.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from szdl.data.preprocessing.channels import append_other_channels, interpolate_bad_channels, require_finite
from szdl.data.preprocessing.cleaning import (
    ARTEFACTS,
    mark_bad_channels,
    reject_segments,
    remove_ica_artefacts,
    remove_line_noise,
    require_cleaning_libraries,
)
from szdl.data.preprocessing.filtering import filter_and_cut, require_below_nyquist, scale_segments
from szdl.data.preprocessing.quality import find_flat_channels, infer_reference, measure_amplitude
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.preprocessing.repair import (
    find_channels_out_of_scale,
    find_gaps,
    is_scale_ambiguous,
    remove_gaps,
    remove_offsets,
    repair_channel_scales,
)
from szdl.data.preprocessing.segmentation import DEFAULT_SECONDS, plan_segments
from szdl.data.readers.channels import canonical_channel
from szdl.data.recording import Recording
from szdl.errors import SzdlError, require_choice
from szdl.notices import Notice

_POSITIVE_SETTINGS = [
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
    """The segments of one recording.

    Attributes:
        signals: Shape ``(segment, channel, time)``, in microvolts unless ``Preprocessing.scale`` is set.
        onsets: The start of each segment in the recording, in seconds.
        conditions: The event, trial type or span of each segment, or an empty string.
        notes: Notices about the recording.
        event_start: The time of a segment's first sample relative to its event, in seconds. None unless the
            segments are locked to events.
        account: The log of which channels and times were used, interpolated or excluded.
    """

    signals: np.ndarray
    onsets: np.ndarray
    conditions: np.ndarray
    notes: list[str]
    event_start: float | None = None
    account: RecordingLog | None = None


@dataclass
class Preprocessing:
    """The preprocessing settings. Call an instance on a recording to get its segments.

    The steps run in this order: channel selection, cleaning, reference, notch, resampling, band-pass,
    segmentation, rejection and scaling.

    Args:
        channels: The channels to use, by name. None takes those that all recordings share.
        reference: ``average`` (of the chosen channels), a list of channels, or None to keep the recording's.
        notch: The mains frequency to remove with a notch filter, in Hz.
        sfreq: The sampling rate to resample to, in Hz. None takes the lowest rate in the cohort.
        highpass: The lower edge of a zero-phase Butterworth filter, in Hz.
        lowpass: The upper edge of that filter, in Hz.
        filter_order: The order of the Butterworth filters.
        segment_seconds: The length of a segment. None keeps each trial in one piece, as the default also
            does if the trials are shorter than 5 s.
        overlap: The fraction of a segment that it shares with the next one.
        events: Cut one segment at each event with one of these names or codes. In a file of trials, select
            the trials of these events.
        event_start: The start of a segment relative to its event, in seconds.
        reject: Drop segments whose peak-to-peak range exceeds this many microvolts on any channel.
        reject_flat: Drop segments whose range is below this many microvolts on any channel.
        scale: ``recording`` divides by the recording's median standard deviation. ``segment`` maps each
            channel of each segment to the range from 0 to 1.
        spans: Use only the time inside annotations with these names. A marker without a duration lasts
            until the next marker.
        line_noise: Fit and subtract sinusoids at this mains frequency, in Hz, and at its harmonics.
        find_bad_channels: Interpolate the channels that PREP's criteria find, as well as those that the
            file marks as bad.
        ica: Remove the independent components that ICLabel classifies as artefacts. True removes all kinds,
            and a list chooses among ``muscle``, ``eye``, ``heart``, ``line`` and ``channel``.
        ica_threshold: The lowest ICLabel probability at which a component is removed.
        autoreject: Drop segments above a peak-to-peak range that autoreject chooses for each recording.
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
        self.channels = _as_names(self.channels)
        self.events = _as_names(self.events)
        self.spans = _as_names(self.spans)
        if self.reference != "average":
            self.reference = _as_names(self.reference)
        if not isinstance(self.ica, bool):
            self.ica = _as_names(self.ica) or False
        self._validate()

    def _validate(self) -> None:
        """Raise an error for the first setting that is invalid."""
        for kind in self.artefacts:
            require_choice("data.ica", kind, ARTEFACTS)
        if self.channels is not None:
            has_duplicates = len(set(map(canonical_channel, self.channels))) < len(self.channels)
            if not self.channels or has_duplicates:
                raise SzdlError(f"data.channels={self.channels} must name one or more channels, each once.")
        require_choice("data.scale", self.scale, [None, "recording", "segment"])
        for name in _POSITIVE_SETTINGS:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and value > 0):
                raise SzdlError(f"data.{name}={value} must be a positive number, or null.")
        if not 0 <= self.overlap < 1:
            raise SzdlError(f"data.overlap={self.overlap} must be a fraction of at least 0 and less than 1.")
        if not 0 < self.ica_threshold <= 1:
            raise SzdlError(f"data.ica_threshold={self.ica_threshold} must be a probability above 0.")
        if self.highpass and self.lowpass and self.highpass >= self.lowpass:
            raise SzdlError(f"data.highpass={self.highpass} must be below data.lowpass={self.lowpass}.")
        if self.reference == "average" and self.channels and len(self.channels) == 1:
            raise SzdlError(
                "data.reference=average would set a single channel to zero. Choose more channels with "
                "data.channels=[...]."
            )
        require_below_nyquist(self.sfreq or math.inf, highpass=self.highpass, lowpass=self.lowpass)

    @property
    def channels_to_read(self) -> list[str] | None:
        """The chosen channels, followed by any that only the reference needs. None means all channels."""
        if self.channels is None or not isinstance(self.reference, list):
            return self.channels
        chosen = set(map(canonical_channel, self.channels))
        return self.channels + [name for name in self.reference if canonical_channel(name) not in chosen]

    @property
    def artefacts(self) -> list[str]:
        """The kinds of component that ICA removes."""
        if isinstance(self.ica, list):
            return self.ica
        return list(ARTEFACTS) if self.ica else []

    def require_libraries(self) -> None:
        """Raise an error with the install command if a chosen cleaning step lacks its library."""
        require_cleaning_libraries(
            find_bad_channels=self.find_bad_channels, ica=bool(self.ica), autoreject=self.autoreject
        )

    def read_needed_channels(self, read: Callable[[Sequence[str] | None], Recording]) -> Recording:
        """Read the channels that preprocessing needs from one file.

        Args:
            read: Reads the named channels of the file, or all its EEG channels if given None.

        Returns:
            A recording that starts with ``channels_to_read``. The file's other EEG channels are appended if
            ICA, bad channel detection or the repair of a channel needs them.
        """
        recording = read(self.channels_to_read).normalize_layout()
        needs_other_channels = self.channels and (
            self.find_bad_channels
            or self.ica
            or any(channel.bad for channel in recording.details)
            or find_gaps(recording, len(recording.channels))
            or find_channels_out_of_scale(recording)
            or is_scale_ambiguous(recording)
        )
        return append_other_channels(recording, read) if needs_other_channels else recording

    def __call__(self, recording: Recording) -> Segments:
        """Preprocess one recording.

        Args:
            recording: A recording whose channels start with ``channels_to_read``, such as the result of
                ``read_needed_channels``.

        Returns:
            Its segments and its recording log.
        """
        self.require_libraries()
        n_needed = len(self.channels_to_read or recording.channels)
        recording = repair_channel_scales(recording.normalize_layout(), n_needed)
        # A user who asks for bad channels to be found would rather interpolate one than lose a segment.
        min_kept_fraction = 1 if self.find_bad_channels else 0.5
        recording = remove_gaps(recording, n_needed, self.segment_seconds, min_kept_fraction)

        log = RecordingLog.from_recording(recording)
        sfreq = self.sfreq or recording.sfreq
        require_below_nyquist(recording.sfreq, notch=self.notch)
        require_below_nyquist(sfreq, highpass=self.highpass, lowpass=self.lowpass)
        if recording.sfreq < sfreq:
            text = (
                f"The signal was recorded at {recording.sfreq:g} Hz and is upsampled, so it holds nothing "
                f"above {recording.sfreq / 2:g} Hz."
            )
            log.notes.append(Notice("upsampled", "info", text))

        plan = plan_segments(recording, self, sfreq, log)
        signals = filter_and_cut(self._clean(recording, n_needed, log), self, plan)
        keep = reject_segments(signals, self, sfreq, log)
        if not keep.all():
            signals = signals[keep]

        log.segments, log.channels_used = signals.shape[:2]
        log.seconds_used = plan.count_covered_seconds(keep)
        log.exclude_seconds(plan.count_covered_seconds() - log.seconds_used, "rejected")
        return Segments(
            signals=scale_segments(signals, self.scale),
            onsets=plan.onsets[keep],
            conditions=plan.conditions[keep],
            notes=log.notes,
            event_start=plan.event_start,
            account=log,
        )

    def _clean(self, recording: Recording, n_needed: int, log: RecordingLog) -> Recording:
        """Apply the cleaning steps, interpolate bad channels, and return the first ``n_needed`` channels.

        The result has not yet been resampled or re-referenced.
        """
        recording = require_finite(recording, 0 if self.find_bad_channels else n_needed)
        log.amplitude = measure_amplitude(recording)
        log.reference = infer_reference(recording)
        recording = remove_offsets(recording, log)
        if self.line_noise:
            recording = remove_line_noise(recording, self.line_noise, log)
        if self.find_bad_channels:
            recording = mark_bad_channels(recording, log)
        if self.ica:
            recording = remove_ica_artefacts(recording, self.artefacts, self.ica_threshold, log)
        n_chosen = len(self.channels or recording.channels)
        for name in recording.channels[n_chosen:n_needed]:
            log.channels_left_out[name] = "serves as the reference"
        recording = interpolate_bad_channels(recording, n_needed, log)
        log.channels_flat = find_flat_channels(recording)
        return recording


def _as_names(value: object) -> list[str] | None:
    """Convert a setting that holds one name or several to a list of strings."""
    if value is None:
        return None
    return [str(item) for item in value] if isinstance(value, list | tuple) else [str(value)]
