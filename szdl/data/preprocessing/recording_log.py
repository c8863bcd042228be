"""The recording log: what happened to every channel and every second of a recording."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from szdl.data.recording import Channel, Omission, Recording
from szdl.notices import Notice, as_notice

# Reasons are stored with runs, so their wording must not change.
NOT_CHOSEN = "not among the chosen channels"
_REASON_BY_CHANNEL_KIND = {
    "ear": "ear or mastoid",
    "eog": "EOG",
    "ecg": "ECG",
    "emg": "EMG",
    "trigger": "triggers",
}
# These omissions interrupt the signal, but remove no samples from the file.
_BREAK_REASONS = ("pause", "join")
_OMISSION_CAUSES = {
    "marked bad": "are marked as bad",
    "calibration": "hold a calibration signal",
    "constant": "are constant",
    "not a number": "hold NaN or infinite values",
}


@dataclass
class RecordingLog:
    """What a file states about one recording, and what preprocessing used, interpolated or excluded.

    A field is None if the file does not state it.

    Attributes:
        recording: The recording's name.
        subject: The subject's ID.
        label: The subject's label.
        format: The file format.
        device: The amplifier that the file names.
        sfreq: The file's sampling rate, in Hz.
        reference: The reference that was inferred from the signal, or else the one that the file states.
        highpass: The high-pass filter that the file states, in Hz.
        lowpass: The low-pass filter that the file states, in Hz.
        notch: The notch filter that the file states, in Hz.
        date: The date of the recording as a fractional year, such as 2003.5.
        amplitude: The median standard deviation within one second, in microvolts.
        offset: The largest DC offset that was removed, in microvolts.
        seconds: The duration of the signal in the file: ``seconds_used`` plus all of ``seconds_left_out``.
        seconds_used: The duration that the kept segments cover.
        seconds_left_out: The excluded duration for each reason.
        breaks: The number of pauses and discontinuities.
        segments: The number of segments that were kept.
        segments_rejected: The number of segments that were rejected for their amplitude.
        channels_used: The number of channels in the segments, including interpolated ones.
        channels_rebuilt: The reason for each interpolated channel, by name.
        channels_left_out: The reason for each excluded channel, by name.
        line_noise_db: How far the power at the mains frequency was lowered, in dB.
        components_removed: The ICLabel class of each independent component that was removed.
        notes: Notices about this recording. Their text does not name the recording. Older runs and users'
            datasets may give plain strings.
        channels_flat: The channels that are used although they are constant throughout.
    """

    recording: str
    subject: str | None = None
    label: int | None = None
    format: str | None = None
    device: str | None = None
    sfreq: float | None = None
    reference: str | None = None
    highpass: float | None = None
    lowpass: float | None = None
    notch: float | None = None
    date: float | None = None
    amplitude: float = 0
    offset: float = 0
    seconds: float = 0
    seconds_used: float = 0
    seconds_left_out: dict[str, float] = field(default_factory=dict)
    breaks: int = 0
    segments: int = 0
    segments_rejected: int = 0
    channels_used: int = 0
    channels_rebuilt: dict[str, str] = field(default_factory=dict)
    channels_left_out: dict[str, str] = field(default_factory=dict)
    line_noise_db: float | None = None
    components_removed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    channels_flat: list[str] = field(default_factory=list)

    @classmethod
    def from_recording(cls, recording: Recording) -> Self:
        """Start a log with what the file itself states.

        Args:
            recording: A recording whose signal has the shape ``(channel, time)``.

        Returns:
            A log of the file's settings, and of the channels and times that the reader excluded.
        """
        history = recording.history
        log = cls(
            recording.name,
            format=history.format,
            device=history.device,
            sfreq=float(history.sfreq or recording.sfreq),
            highpass=history.highpass,
            lowpass=history.lowpass,
            notch=history.notch,
            date=recording.date,
            seconds=recording.signal.shape[1] / recording.sfreq,
            breaks=sum(omission.reason in _BREAK_REASONS for omission in history.omissions),
            notes=[*recording.notes, *_describe_omissions(history.omissions)],
        )
        for channel in history.unused:
            log.exclude_channel(channel)
        for omission in history.omissions:
            if omission.reason not in _BREAK_REASONS:
                log.exclude_seconds(omission.seconds, omission.reason)
        return log

    @property
    def notices(self) -> list[Notice]:
        """``notes``, with any plain string converted to a notice with the code ``recording_note``."""
        return [as_notice(note, "recording_note", "info") for note in self.notes]

    def to_dict(self) -> dict[str, Any]:
        """Convert the log to plain data for JSON.

        Returns:
            Every field, with the text of the notes under ``notes``, and the notes with their codes under
            the additional key ``notices``.
        """
        return asdict(self) | {
            "notes": [str(note) for note in self.notes],
            "notices": [notice.to_dict() for notice in self.notices],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Restore a log.

        Args:
            stored: The result of ``to_dict``, such as an entry of ``accounts`` in run.json. Older runs have
                no key ``notices``, and their notes remain plain strings. Unknown keys are ignored.

        Returns:
            The log.
        """
        arguments = {item.name: stored[item.name] for item in fields(cls) if item.name in stored}
        if "notices" in stored:
            arguments["notes"] = [Notice.from_dict(notice) for notice in stored["notices"]]
        return cls(**arguments)

    def exclude_seconds(self, seconds: float, reason: str) -> None:
        """Add to the excluded duration.

        Args:
            seconds: The duration. An amount that is only a rounding error is ignored.
            reason: The key in ``seconds_left_out``.
        """
        if seconds > 1e-6:
            self.seconds_left_out[reason] = self.seconds_left_out.get(reason, 0) + float(seconds)

    def exclude_channel(self, channel: Channel) -> None:
        """Record that a channel of the file was not read, with the reason."""
        if channel.kind != "eeg":
            reason = _REASON_BY_CHANNEL_KIND.get(channel.kind, "not EEG")
        elif channel.bad:
            reason = f"marked bad by {channel.bad}"
        else:
            reason = NOT_CHOSEN
        self.channels_left_out[channel.name or channel.label] = reason


def _describe_omissions(omissions: Sequence[Omission]) -> list[Notice]:
    """Summarise the pauses and excluded periods of a recording, with one notice for each reason."""
    by_reason: dict[str, list[Omission]] = {}
    for omission in omissions:
        by_reason.setdefault(omission.reason, []).append(omission)
    return [
        _describe_breaks(reason, group) if reason in _BREAK_REASONS else _describe_exclusion(reason, group)
        for reason, group in by_reason.items()
    ]


def _describe_breaks(kind: str, breaks: list[Omission]) -> Notice:
    """Say how many pauses or joins there are, and how long they last."""
    seconds = sum(omission.seconds for omission in breaks)
    if len(breaks) == 1:
        count, duration = f"1 {kind}", f" of {seconds:.4g} s"
    else:
        count, duration = f"{len(breaks)} {kind}s", f" of {seconds:.4g} s in total"
    if not seconds:
        duration = ""
    meaning = ", where separate pieces of signal meet" if kind == "join" else ""
    text = f"The recording has {count}{duration}{meaning}. No segment spans a {kind}."
    return Notice("recording_breaks", "info", text)


def _describe_exclusion(reason: str, omissions: list[Omission]) -> Notice:
    """Say how much signal is excluded for one reason, with up to three annotations or channels."""
    seconds = sum(omission.seconds for omission in omissions)
    details = sorted({omission.detail for omission in omissions if omission.detail})[:3]
    cause = _OMISSION_CAUSES.get(reason, f"are {reason}")
    if details:
        cause += f" ({', '.join(details)})"
    return Notice("signal_excluded", "info", f"{seconds:.4g} s of signal {cause} and are excluded.")


def tabulate_logs(accounts: Sequence[RecordingLog]) -> list[tuple[str, list[float]]]:
    """Add up the recording logs of a cohort for each label.

    Args:
        accounts: The logs. One without a label counts as label 0.

    Returns:
        Table rows: a heading such as ``Seconds used``, and the total for each label, with at least two
        labels. Rows that are zero for every recording are omitted.
    """
    highest_label = max((log.label or 0 for log in accounts), default=0)
    totals: list[dict[str, float]] = [{} for _ in range(max(2, highest_label + 1))]
    headings: list[str] = []
    for count_rows in _ROW_COUNTERS:
        for log in accounts:
            label_totals = totals[log.label or 0]
            for heading, amount in count_rows(log).items():
                label_totals[heading] = label_totals.get(heading, 0) + amount
                if amount and heading not in headings:
                    headings.append(heading)
    return [(heading, [round(total.get(heading, 0), 1) for total in totals]) for heading in headings]


def _count_by_reason(heading: str, reasons: Iterable[str] | Mapping[str, float]) -> dict[str, float]:
    """Return ``{"heading: reason": total}``, given a list of reasons to count or an amount per reason."""
    return {f"{heading}: {reason}": amount for reason, amount in Counter(reasons).items()}


# In the order of the table's rows.
_ROW_COUNTERS: list[Callable[[RecordingLog], dict[str, float]]] = [
    lambda log: {"Recordings": 1, "Seconds recorded": log.seconds},
    lambda log: {"Seconds used": log.seconds_used},
    lambda log: _count_by_reason("Seconds left out", log.seconds_left_out),
    lambda log: {"Pauses and joins": log.breaks},
    lambda log: {"Segments used": log.segments, "Segments rejected": log.segments_rejected},
    lambda log: {"Channels used": log.channels_used},
    lambda log: _count_by_reason("Channels interpolated", log.channels_rebuilt.values()),
    lambda log: _count_by_reason("Channels left out", log.channels_left_out.values()),
    lambda log: {"Recordings whose offsets were removed": bool(log.offset)},
    lambda log: {"Recordings whose line noise fell by over 3 dB": (log.line_noise_db or 0) > 3},
    lambda log: _count_by_reason("Components removed", log.components_removed),
]
