"""What became of every channel and second of a recording."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from szdl.data.recording import Channel, Omission, Recording

NOT_CHOSEN = "not among the chosen channels"
_KINDS = {"ear": "ear or mastoid", "eog": "EOG", "ecg": "ECG", "emg": "EMG", "trigger": "triggers"}
_BREAKS = ("pause", "join")


@dataclass
class Account:
    """One recording's history, and what was used, rebuilt or left out. None is what the file does not say.

    Args:
        sfreq, highpass, lowpass, notch: the file's own, in hertz.
        date: in years, such as 2003.5.
        amplitude: the median deviation within a second, in microvolts.
        offset: the largest offset that was removed, in microvolts.
        seconds: of signal in the file, which ``seconds_used`` and ``seconds_left_out`` (by reason) add up to.
        breaks: how many pauses and joins it has.
        channels_used: how many, the rebuilt ones among them.
        channels_rebuilt, channels_left_out: the reason for each, by name.
        line_noise_db: how far the power at the mains frequency was lowered.
        components_removed: the label of each independent component that was taken out.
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

    @classmethod
    def opened(cls, recording: Recording) -> Self:
        """What the file alone says. ``recording`` must be laid out."""
        history = recording.history
        account = cls(
            recording.name,
            format=history.format,
            device=history.device,
            sfreq=float(history.sfreq or recording.sfreq),
            highpass=history.highpass,
            lowpass=history.lowpass,
            notch=history.notch,
            date=recording.date,
            seconds=recording.signal.shape[1] / recording.sfreq,
            breaks=sum(omission.reason in _BREAKS for omission in history.omissions),
            notes=[*recording.notes, *_omission_notes(history.omissions)],
        )
        for channel in history.unused:
            account.leave_out_channel(channel)
        for omission in history.omissions:
            if omission.reason not in _BREAKS:
                account.leave_out(omission.seconds, omission.reason)
        return account

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        """From an entry of ``accounts`` in run.json."""
        return cls(**{item.name: facts[item.name] for item in fields(cls) if item.name in facts})

    def leave_out(self, seconds: float, reason: str) -> None:
        if seconds > 1e-6:
            self.seconds_left_out[reason] = self.seconds_left_out.get(reason, 0) + float(seconds)

    def leave_out_channel(self, channel: Channel) -> None:
        if channel.kind != "eeg":
            reason = _KINDS.get(channel.kind, "not EEG")
        else:
            reason = f"marked bad by {channel.bad}" if channel.bad else NOT_CHOSEN
        self.channels_left_out[channel.name or channel.label] = reason


def _omission_notes(omissions: Sequence[Omission]) -> list[str]:
    notes = []
    for reason in dict.fromkeys(omission.reason for omission in omissions):
        alike = [omission for omission in omissions if omission.reason == reason]
        seconds, count = sum(omission.seconds for omission in alike), len(alike)
        words = sorted({omission.detail for omission in alike if omission.detail})[:3]
        if reason in _BREAKS:
            length = f" of {seconds:.4g} s{' in all' * (count > 1)}" if seconds else ""
            notes.append(f"it has {count} {reason}{'s' * (count > 1)}{length}, which no segment spans")
        else:
            notes.append(f"{seconds:.4g} s are left out as {reason}" + f" ({', '.join(words)})" * bool(words))
    return notes


def tally(accounts: Sequence[Account]) -> list[tuple[str, list[float]]]:
    """Rows of what was counted, each with a total for every label, and for two at least."""
    highest = max((account.label or 0 for account in accounts), default=0)
    totals: list[Counter[str]] = [Counter() for _ in range(max(2, highest + 1))]
    rows: list[str] = []
    for counts in _COUNTS:
        for account in accounts:
            for what, amount in counts(account).items():
                totals[account.label or 0][what] += amount  # type: ignore[assignment]
                rows += [what] * bool(amount and what not in rows)
    return [(what, [round(total[what], 1) for total in totals]) for what in rows]


def _by_reason(what: str, reasons: Any) -> dict[str, float]:
    return {f"{what}: {reason}": amount for reason, amount in Counter(reasons).items()}


_COUNTS: list[Callable[[Account], dict[str, float]]] = [
    lambda account: {"Recordings": 1, "Seconds recorded": account.seconds},
    lambda account: {"Seconds used": account.seconds_used},
    lambda account: _by_reason("Seconds left out", account.seconds_left_out),
    lambda account: {"Pauses and joins": account.breaks},
    lambda account: {"Segments used": account.segments, "Segments rejected": account.segments_rejected},
    lambda account: {"Channels used": account.channels_used},
    lambda account: _by_reason("Channels rebuilt", account.channels_rebuilt.values()),
    lambda account: _by_reason("Channels left out", account.channels_left_out.values()),
    lambda account: {"Recordings whose offsets were removed": bool(account.offset)},
    lambda account: {"Recordings whose line noise fell by over 3 dB": (account.line_noise_db or 0) > 3},
    lambda account: _by_reason("Components removed", account.components_removed),
]
