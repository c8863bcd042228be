"""EDF and BDF, with or without annotations and pauses.

The records are decoded here, to the same numbers as MNE's. MNE drops the times of the records, which
are the only trace of a pause, and with them the annotations that lie past the signal's length.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from szdl.data.readers._stretches import pieces_between
from szdl.data.readers._triggers import merged, on_the_clock, trigger_marks
from szdl.data.readers.base import Header, Signals, in_iso, in_years, require_within_limits
from szdl.data.recording import History, Mark
from szdl.errors import SzdlError

_TO_VOLTS = {"\u00b5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}
_TRIGGERS = {"status", "trigger", "triggers", "trig", "sti 014", "stim", "marker", "event", "events"}
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_BLOCK_BYTES = 2**24


@dataclass
class _Records:
    """The file's data: ``count`` records of ``seconds``, each with ``sizes`` samples of every signal."""

    path: Path
    width: int
    count: int
    seconds: float
    sizes: list[int]
    ranges: list[list[str]]

    def blocks(self, signals: list[int]) -> Iterator[tuple[int, list[np.ndarray]]]:
        """The first record's number, and the bytes of each signal as ``(record, byte)``."""
        edges = np.cumsum([0, *self.sizes]) * self.width
        step = max(1, _BLOCK_BYTES // edges[-1])
        with self.path.open("rb") as handle:
            handle.seek(256 * (len(self.sizes) + 1))
            for first in range(0, self.count, step):
                content = handle.read(min(step, self.count - first) * edges[-1])
                block = np.frombuffer(content, np.uint8).reshape(-1, edges[-1])
                yield first, [block[:, edges[n] : edges[n + 1]] for n in signals]

    def digital(self, content: np.ndarray) -> np.ndarray:
        if self.width == 2:
            return np.ascontiguousarray(content).view("<i2").ravel()
        padded = np.zeros((content.size // 3, 4), np.uint8)
        padded[:, 1:] = content.reshape(-1, 3)
        return padded.view("<i4").ravel() >> 8

    def physical(self, signal: int, content: np.ndarray) -> np.ndarray:
        low, high, digital_low, digital_high = (float(row[signal].replace(",", ".")) for row in self.ranges)
        gain = ((high - low) or 1) / ((digital_high - digital_low) or 1)
        return self.digital(content) * gain + (low - digital_low * gain)

    def whole(self, signal: int) -> np.ndarray:
        return np.concatenate([content.copy() for _, [content] in self.blocks([signal])])


def open_edf(path: Path) -> Header:
    with path.open("rb") as handle:
        fixed = handle.read(256).decode("latin-1").replace("\x00", " ")
        try:
            claimed, record_seconds = int(fixed[236:244]), float(fixed[244:252].replace(",", "."))
            count = int(fixed[252:256])
            require_within_limits(path, count, 0, 1)
            rest = handle.read(256 * count).decode("latin-1")

            def column(offset: int, width: int) -> list[str]:
                cells = (
                    rest[offset * count + n * width : offset * count + (n + 1) * width] for n in range(count)
                )
                return [cell.partition("\x00")[0].strip() for cell in cells]

            sizes = [int(text) for text in column(216, 8)]
        except SzdlError:
            raise
        except ValueError as error:
            raise SzdlError(
                f"{path.name} has no valid {path.suffix[1:].upper()} header. Export it again."
            ) from error
    labels, units = column(0, 16), column(96, 8)
    kept = [n for n, label in enumerate(labels) if not label.endswith("DF Annotations")]
    if record_seconds <= 0 or min(sizes) < 0 or not any(sizes[n] for n in kept):
        raise SzdlError(f"{path.name} holds no signals. Export it again.")
    width = _sample_bytes(path, fixed, claimed * sum(sizes), count)
    present = (path.stat().st_size - 256 * (count + 1)) // (sum(sizes) * width)
    require_within_limits(
        path, count, max(claimed, present) * sum(sizes) / count, sum(sizes) / count / record_seconds
    )
    if present < 1:
        raise SzdlError(f"{path.name} ends before its first whole record. Fetch a whole copy.")
    ranges = [column(offset, 8) for offset in (104, 112, 120, 128)]
    records, started = _Records(path, width, present, record_seconds, sizes, ranges), _started(fixed)

    def load(picks: list[int]) -> Signals:
        signals = [kept[pick] for pick in picks]
        values = _values(records, signals, [_TO_VOLTS.get(units[n], 1) for n in signals])
        size = values.shape[1] // present
        sfreq = size / record_seconds
        times, marks = _annotations(records, [n for n in range(count) if n not in kept])
        breaks = _pauses(times, size, sfreq, fixed[192:197].endswith("+D")) if len(times) == present else {}
        pieces, pauses = pieces_between(breaks, values.shape[1], sfreq)
        triggers = [mark for n in kept if labels[n].lower() in _TRIGGERS for mark in _triggers(records, n)]
        marks = merged(marks, on_the_clock(triggers, pieces, sfreq), sfreq)
        return Signals(values, sfreq, [], in_years(started), marks, pieces, pauses)

    history = History("BDF" if width == 3 else "EDF", _device(fixed), started=in_iso(started))
    filters = column(136, 80)[kept[0]]
    history.highpass, history.lowpass = _filter(filters, "HP"), _filter(filters, "LP")
    history.notch = _filter(filters, "N") or _filter(filters, "NOTCH")
    return Header(
        [labels[n] for n in kept],
        [sizes[n] / record_seconds for n in kept],
        [units[n] for n in kept],
        load,
        _length_notes(claimed, present, record_seconds),
        history=history,
    )


def _sample_bytes(path: Path, fixed: str, samples: int, count: int) -> int:
    """By the first byte, since the suffix may be wrong. A .bdf without it must have the size of one."""
    size = path.stat().st_size - 256 * (count + 1)
    if fixed[0] == "\xff":
        return 3
    return 3 if size == 3 * samples and path.suffix.lower() == ".bdf" else 2


def _length_notes(claimed: int, present: int, seconds: float) -> list[str]:
    if claimed > present:
        lost = (claimed - present) * seconds
        return [f"the file is cut short: {present} of {claimed} records were read, and {lost:g} s are lost"]
    if claimed != present:
        return [f"the header's record count is {claimed}; the {present} whole records in the file were read"]
    return []


def _values(records: _Records, signals: list[int], to_volts: list[float]) -> np.ndarray:
    """At the fastest rate among them. The way through volts keeps the last bit of MNE's numbers."""
    size = max(records.sizes[n] for n in signals)
    values = np.empty((len(signals), records.count * size), np.float32)
    for first, contents in records.blocks(signals):
        for row, signal, content, scale in zip(values, signals, contents, to_volts, strict=True):
            if records.sizes[signal] == size:
                row[first * size :][: len(content) * size] = records.physical(signal, content) * scale / scale
    for row, signal, scale in zip(values, signals, to_volts, strict=True):
        if records.sizes[signal] != size:
            from mne.filter import resample

            slow = records.physical(signal, records.whole(signal)) * scale
            row[:] = resample(slow, len(row), len(slow), npad=0, verbose="error") / scale
    return values


def _triggers(records: _Records, signal: int) -> list[Mark]:
    if not records.sizes[signal]:
        return []
    content = records.whole(signal)
    is_biosemi = records.width == 3 and records.ranges[2][signal].startswith("-838860")
    is_biosemi &= abs(float(records.ranges[0][signal].replace(",", "."))) > 2**16
    sfreq = records.sizes[signal] / records.seconds
    if not is_biosemi:
        return trigger_marks(records.physical(signal, content), sfreq)
    status = records.digital(content)
    # The seventeenth bit goes up when the recording starts, and again after each pause.
    restarts = np.flatnonzero(np.diff(status >> 16 & 1) > 0) + 1
    joins = [Mark(sample / sfreq, "Recording resumed") for sample in restarts.tolist() if sample > sfreq]
    return trigger_marks(status & 0xFFFF, sfreq) + (joins if len(joins) < len(status) / sfreq else [])


def _annotations(records: _Records, signals: list[int]) -> tuple[list[float], list[Mark]]:
    """The time of each record, and the annotations, both from the first sample."""
    times, found = [], []
    for _, contents in records.blocks(signals) if signals else ():
        for position, content in enumerate(contents):
            for record in content:
                lists = list(_annotation_lists(record.tobytes()))
                times += [lists[0][0]] if position == 0 and lists and lists[0][2][:1] == [""] else []
                found += [
                    (onset, duration, text) for onset, duration, texts in lists for text in texts if text
                ]
    zero = times[0] if times else 0.0
    # MNE writes an annotation that concerns some channels once for each, as text@@channel.
    marks = [Mark(onset - zero, text.partition("@@")[0], duration) for onset, duration, text in found]
    return [time - zero for time in times], list(dict.fromkeys(marks))


def _annotation_lists(content: bytes) -> Iterator[tuple[float, float, list[str]]]:
    """Each is ``+onset[\\x15duration]\\x14text\\x14...\\x14\\x00``."""
    for entry in content.rstrip(b"\x00").split(b"\x00"):
        timing, *texts = entry.split(b"\x14")
        onset, _, duration = timing.partition(b"\x15")
        with suppress(ValueError):
            if np.isfinite([float(onset), float(duration or 0)]).all():
                yield float(onset), float(duration or 0), [_decoded(text) for text in texts]


def _decoded(text: bytes) -> str:
    """Annotations should be UTF-8, and some are not."""
    try:
        return text.decode()
    except UnicodeError:
        return text.decode("latin-1")


def _pauses(times: list[float], size: int, sfreq: float, discontinuous: bool) -> dict[int, float]:
    """Some programs mark a file with pauses as continuous, and others round the times of one without."""
    missing = np.diff(times) - size / sfreq
    if not discontinuous and np.count_nonzero(np.abs(missing) > 0.5 / sfreq) > len(missing) / 2:
        return {}
    slack = 0.5 / sfreq if discontinuous else max(0.5 / sfreq, 0.02)
    return {(n + 1) * size: float(missing[n]) for n in np.flatnonzero(np.abs(missing) > slack).tolist()}


def _started(fixed: str) -> datetime | None:
    """EDF+ has the year in full in its recording field; plain EDF counts from 1985."""
    words, when = fixed[88:168].split(), None
    with suppress(ValueError):
        day, month, year = map(int, fixed[168:176].split("."))
        when = datetime(year + (2000 if year < 85 else 1900), month, day)
    with suppress(ValueError, IndexError):
        stated = words[1].upper().split("-")
        when = datetime(int(stated[2]), _MONTHS.index(stated[1]) + 1, int(stated[0]))
    with suppress(ValueError):
        hour, minute, second = map(int, fixed[176:184].split("."))
        when = when and when.replace(hour=hour, minute=minute, second=second)
    return when


def _device(fixed: str) -> str | None:
    words = fixed[88:168].split()
    is_stated = fixed[192:196].endswith("DF+") and len(words) > 4 and words[4] != "X"
    return words[4].replace("_", " ") if is_stated else None


def _filter(text: str, kind: str) -> float | None:
    """From ``HP:0.1Hz LP:75Hz N:50Hz``."""
    found = re.search(rf"\b{kind}: *(\d+\.?\d*)", text.upper().replace(",", "."))
    return float(found[1]) or None if found else None
