"""The reader for EDF and BDF files, including the annotations and pauses of EDF+ and BDF+.

The data records are decoded here, to the same numbers as MNE gives. MNE discards the start times of the
records, which are the only trace of a pause, and with them the annotations beyond the signal's length.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from szdl.data.readers.annotations import decode_triggers, merge_triggers
from szdl.data.readers.base import Header, Signals, require_within_limits, to_decimal_year, to_iso_timestamp
from szdl.data.readers.stretches import shift_past_pauses, split_at_breaks
from szdl.data.recording import Annotation, History
from szdl.errors import SzdlError
from szdl.notices import Notice

# The header has a general part of this size, and then as many bytes again for each signal.
_HEADER_BYTES = 256
# The fields of the general part.
_RECORDING_ID = slice(88, 168)
_START_DATE = slice(168, 176)
_START_TIME = slice(176, 184)
_VARIANT = slice(192, 197)  # EDF+C, EDF+D, BDF+C or BDF+D
_N_RECORDS = slice(236, 244)
_RECORD_SECONDS = slice(244, 252)
_N_SIGNALS = slice(252, 256)
# The offset and width of each signal's fields. The header lists one field for all signals, then the next.
_SIGNAL_FIELDS = {
    "label": (0, 16),
    "unit": (96, 8),
    "physical_min": (104, 8),
    "physical_max": (112, 8),
    "digital_min": (120, 8),
    "digital_max": (128, 8),
    "filters": (136, 80),
    "n_samples": (216, 8),
}

# The factors by which MNE converts these spellings to volts.
_MNE_SCALES = {"\u00b5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}
_TRIGGER_LABELS = {"status", "trigger", "triggers", "trig", "sti 014", "stim", "marker", "event", "events"}
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_BYTES_PER_BLOCK = 2**24


@dataclass
class _Records:
    """The data records of a file. Each record holds the same span of time for every signal in turn.

    Args:
        path: The file.
        sample_bytes: The size of a sample: 2 for EDF and 3 for BDF.
        count: The number of complete records in the file.
        seconds: The duration of a record.
        samples_per_record: The number of samples that each signal has in a record.
        fields: Each of ``_SIGNAL_FIELDS``, as text for every signal.
    """

    path: Path
    sample_bytes: int
    count: int
    seconds: float
    samples_per_record: list[int]
    fields: dict[str, list[str]]

    def read_blocks(self, signals: list[int]) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Read the data records in chunks of about 16 MiB, to limit the memory that is needed.

        For each chunk, yield the index of its first record, and a list with the bytes of each requested
        signal, shape ``(record, byte)``.
        """
        offsets = np.cumsum([0, *self.samples_per_record]) * self.sample_bytes
        record_bytes = offsets[-1]
        step = max(1, _BYTES_PER_BLOCK // record_bytes)
        with self.path.open("rb") as handle:
            handle.seek(_HEADER_BYTES * (len(self.samples_per_record) + 1))
            for first in range(0, self.count, step):
                content = handle.read(min(step, self.count - first) * record_bytes)
                block = np.frombuffer(content, np.uint8).reshape(-1, record_bytes)
                yield first, [block[:, offsets[signal] : offsets[signal + 1]] for signal in signals]

    def read_bytes(self, signal: int) -> np.ndarray:
        """Read all bytes of one signal, as ``(record, byte)``."""
        return np.concatenate([content.copy() for _, [content] in self.read_blocks([signal])])

    def decode_digital(self, content: np.ndarray) -> np.ndarray:
        """Convert a signal's bytes to integers, shape ``(time,)``."""
        if self.sample_bytes == 2:
            return np.ascontiguousarray(content).view("<i2").ravel()
        # Put the 24 bits at the top of 32, so that shifting them down extends the sign.
        padded = np.zeros((content.size // 3, 4), np.uint8)
        padded[:, 1:] = content.reshape(-1, 3)
        return padded.view("<i4").ravel() >> 8

    def decode_physical(self, signal: int, content: np.ndarray) -> np.ndarray:
        """Convert a signal's bytes to its physical unit, shape ``(time,)``."""
        physical_min, physical_max, digital_min, digital_max = (
            _parse_float(self.fields[name][signal])
            for name in ("physical_min", "physical_max", "digital_min", "digital_max")
        )
        gain = ((physical_max - physical_min) or 1) / ((digital_max - digital_min) or 1)
        return self.decode_digital(content) * gain + (physical_min - digital_min * gain)


def open_edf(path: Path) -> Header:
    """Open an EDF or BDF file. Of a file that is cut short, the complete records are read."""
    try:
        with path.open("rb") as handle:
            general = handle.read(_HEADER_BYTES).decode("latin-1").replace("\x00", " ")
            n_claimed = int(general[_N_RECORDS])
            record_seconds = _parse_float(general[_RECORD_SECONDS])
            n_signals = int(general[_N_SIGNALS])
            require_within_limits(path, n_signals, 0, 1)
            fields = _parse_signal_fields(handle.read(_HEADER_BYTES * n_signals), n_signals)
        samples_per_record = [int(text) for text in fields["n_samples"]]
    except SzdlError:  # This is a ValueError too.
        raise
    except ValueError as error:
        raise SzdlError(
            f"{path.name} has no valid {path.suffix[1:].upper()} header. Export it again."
        ) from error

    labels = fields["label"]
    annotation_signals = [signal for signal, label in enumerate(labels) if label.endswith("DF Annotations")]
    data_signals = [signal for signal in range(n_signals) if signal not in annotation_signals]
    has_samples = any(samples_per_record[signal] for signal in data_signals)
    if record_seconds <= 0 or min(samples_per_record) < 0 or not has_samples:
        raise SzdlError(f"{path.name} holds no signals. Export it again.")

    record_samples = sum(samples_per_record)
    data_bytes = path.stat().st_size - _HEADER_BYTES * (n_signals + 1)
    # The first byte decides, because the suffix may be wrong. Without it, a .bdf must have the size of one.
    has_bdf_size = path.suffix.lower() == ".bdf" and data_bytes == 3 * n_claimed * record_samples
    is_bdf = general[0] == "\xff" or has_bdf_size
    sample_bytes = 3 if is_bdf else 2
    n_records = data_bytes // (record_samples * sample_bytes)
    mean_length = max(n_claimed, n_records) * record_samples / n_signals
    require_within_limits(path, n_signals, mean_length, record_samples / n_signals / record_seconds)
    if n_records < 1:
        raise SzdlError(f"{path.name} ends before its first complete data record. Get a complete copy.")
    records = _Records(path, sample_bytes, n_records, record_seconds, samples_per_record, fields)
    started = _parse_start(general)

    def load(picks: list[int]) -> Signals:
        values = _read_values(records, [data_signals[pick] for pick in picks])
        record_length = values.shape[1] // n_records
        sfreq = record_length / record_seconds
        record_times, annotations = _read_annotations(records, annotation_signals)
        breaks = {}
        if len(record_times) == n_records:
            breaks = _find_pauses(record_times, record_length, sfreq, general[_VARIANT].endswith("+D"))
        pieces, pauses = split_at_breaks(breaks, values.shape[1], sfreq)
        triggers = []
        for signal in data_signals:
            if labels[signal].lower() in _TRIGGER_LABELS:
                triggers += _read_triggers(records, signal)
        annotations = merge_triggers(annotations, shift_past_pauses(triggers, pieces, sfreq), sfreq)
        date = to_decimal_year(started)
        return Signals(values, sfreq, date=date, marks=annotations, stretches=pieces, omissions=pauses)

    filters = fields["filters"][data_signals[0]]
    history = History(
        format="BDF" if is_bdf else "EDF",
        device=_parse_device(general),
        highpass=_parse_filter(filters, "HP"),
        lowpass=_parse_filter(filters, "LP"),
        notch=_parse_filter(filters, "N") or _parse_filter(filters, "NOTCH"),
        started=to_iso_timestamp(started),
    )
    return Header(
        labels=[labels[signal] for signal in data_signals],
        rates=[samples_per_record[signal] / record_seconds for signal in data_signals],
        units=[fields["unit"][signal] for signal in data_signals],
        load=load,
        notes=_report_length(n_claimed, n_records, record_seconds),
        history=history,
    )


# The header


def _parse_float(text: str) -> float:
    """Parse a header's number, which some programs write with a decimal comma."""
    return float(text.replace(",", "."))


def _parse_signal_fields(content: bytes, n_signals: int) -> dict[str, list[str]]:
    """Parse the per-signal part of an EDF header into ``{field name: [text for each signal]}``."""
    text = content.decode("latin-1")
    fields = {}
    for name, (offset, width) in _SIGNAL_FIELDS.items():
        starts = [offset * n_signals + signal * width for signal in range(n_signals)]
        fields[name] = [text[start : start + width].partition("\x00")[0].strip() for start in starts]
    return fields


def _report_length(n_claimed: int, n_records: int, record_seconds: float) -> list[str]:
    """Return a notice if the file has a different number of records than its header claims."""
    if n_claimed > n_records:
        text = (
            f"The file is cut short: {n_records} of {n_claimed} data records were read, "
            f"and {(n_claimed - n_records) * record_seconds:g} s are lost."
        )
        return [Notice("file_truncated", "warning", text)]
    if n_claimed != n_records:
        text = (
            f"The header gives the number of data records as {n_claimed}, but the file has "
            f"{n_records} complete records, which were read."
        )
        return [Notice("length_mismatch", "info", text)]
    return []


def _parse_start(general: str) -> datetime | None:
    """Return the start of the recording, or None if the header has no valid date."""
    started = None
    with suppress(ValueError):  # Plain EDF has two digits for the years from 1985 to 2084.
        day, month, year = map(int, general[_START_DATE].split("."))
        started = datetime(year + (2000 if year < 85 else 1900), month, day)
    with suppress(ValueError, IndexError):  # EDF+ also has the full year, as in "Startdate 01-JAN-2020".
        date = general[_RECORDING_ID].split()[1].upper().split("-")
        started = datetime(int(date[2]), _MONTHS.index(date[1]) + 1, int(date[0]))
    if started:
        with suppress(ValueError):
            hour, minute, second = map(int, general[_START_TIME].split("."))
            started = started.replace(hour=hour, minute=minute, second=second)
    return started


def _parse_device(general: str) -> str | None:
    """Return the equipment, which is the fifth word of an EDF+ recording field. ``X`` means unknown."""
    words = general[_RECORDING_ID].split()
    if general[_VARIANT][1:4] == "DF+" and len(words) > 4 and words[4] != "X":
        return words[4].replace("_", " ")
    return None


def _parse_filter(text: str, filter_name: str) -> float | None:
    """Return the frequency of one filter, such as ``HP``, from ``HP:0.1Hz LP:75Hz``. None if absent or 0."""
    match = re.search(rf"\b{filter_name}: *(\d+\.?\d*)", text.upper().replace(",", "."))
    if not match:
        return None
    return float(match[1]) or None


# The records


def _read_values(records: _Records, signals: list[int]) -> np.ndarray:
    """Read signals as float32 ``(channel, time)`` in their units, at the fastest rate among them."""
    # Converting to volts and back reproduces MNE's numbers to the last bit.
    scales = [_MNE_SCALES.get(records.fields["unit"][signal], 1) for signal in signals]
    record_length = max(records.samples_per_record[signal] for signal in signals)
    values = np.empty((len(signals), records.count * record_length), np.float32)
    for first_record, contents in records.read_blocks(signals):
        start = first_record * record_length
        for row, signal, content, scale in zip(values, signals, contents, scales, strict=True):
            if records.samples_per_record[signal] == record_length:
                stop = start + len(content) * record_length
                row[start:stop] = records.decode_physical(signal, content) * scale / scale
    for row, signal, scale in zip(values, signals, scales, strict=True):
        if records.samples_per_record[signal] != record_length:
            from mne.filter import resample

            volts = records.decode_physical(signal, records.read_bytes(signal)) * scale
            row[:] = resample(volts, len(row), len(volts), npad=0, verbose="error") / scale
    return values


def _read_triggers(records: _Records, signal: int) -> list[Annotation]:
    """Decode a trigger channel. BioSemi's status channel also shows where the recording was paused."""
    if not records.samples_per_record[signal]:
        return []
    content = records.read_bytes(signal)
    sfreq = records.samples_per_record[signal] / records.seconds
    has_24_bit_range = records.sample_bytes == 3 and records.fields["digital_min"][signal].startswith(
        "-838860"
    )
    has_wide_physical_range = abs(_parse_float(records.fields["physical_min"][signal])) > 2**16
    if not (has_24_bit_range and has_wide_physical_range):
        return decode_triggers(records.decode_physical(signal, content), sfreq)
    status = records.decode_digital(content)
    # BioSemi sets the seventeenth bit when the recording starts, and again after each pause.
    restarts = np.flatnonzero(np.diff((status >> 16) & 1) > 0) + 1
    joins = [
        Annotation(sample / sfreq, "Recording resumed") for sample in restarts.tolist() if sample > sfreq
    ]
    if len(joins) >= len(status) / sfreq:  # Nobody pauses every second, so the bit means something else.
        joins = []
    return decode_triggers(status & 0xFFFF, sfreq) + joins


def _read_annotations(records: _Records, signals: list[int]) -> tuple[list[float], list[Annotation]]:
    """Return the start time of each record and the annotations, both in seconds from the first sample."""
    if not signals:
        return [], []
    record_times, entries = [], []
    for _, contents in records.read_blocks(signals):
        for position, content in enumerate(contents):
            for record in content:
                annotation_lists = list(_parse_annotation_lists(record.tobytes()))
                # In the first annotation signal, each record opens with its start time and an empty text.
                if position == 0 and annotation_lists:
                    onset, _, texts = annotation_lists[0]
                    if texts[:1] == [""]:
                        record_times.append(onset)
                for onset, duration, texts in annotation_lists:
                    entries += [(onset, duration, text) for text in texts if text]
    origin = record_times[0] if record_times else 0.0
    # MNE writes an annotation that concerns several channels once for each, as text@@channel.
    annotations = [
        Annotation(onset - origin, text.partition("@@")[0], duration) for onset, duration, text in entries
    ]
    return [time - origin for time in record_times], list(dict.fromkeys(annotations))


def _parse_annotation_lists(content: bytes) -> Iterator[tuple[float, float, list[str]]]:
    r"""Yield the onset, duration and texts of each ``+onset[\x15duration]\x14text\x14...\x14\x00``."""
    for entry in content.rstrip(b"\x00").split(b"\x00"):
        timing, *texts = entry.split(b"\x14")
        onset, _, duration = timing.partition(b"\x15")
        with suppress(ValueError):
            if np.isfinite([float(onset), float(duration or 0)]).all():
                yield float(onset), float(duration or 0), [_decode_annotation(text) for text in texts]


def _decode_annotation(text: bytes) -> str:
    """Decode UTF-8, which the standard requires, or else Latin-1, which some programs write."""
    try:
        return text.decode()
    except UnicodeError:
        return text.decode("latin-1")


def _find_pauses(
    record_times: list[float], record_length: int, sfreq: float, is_discontinuous: bool
) -> dict[int, float]:
    """Map the first sample after each pause to the pause's duration in seconds.

    Files that are declared continuous are searched too, because some programs declare them so despite
    pauses. But other programs round the times of continuous records, which must not count as pauses.
    """
    missing_seconds = np.diff(record_times) - record_length / sfreq
    tolerance = 0.5 / sfreq
    if not is_discontinuous:
        if np.count_nonzero(np.abs(missing_seconds) > tolerance) > len(missing_seconds) / 2:
            return {}
        tolerance = max(tolerance, 0.02)
    records_before_pause = np.flatnonzero(np.abs(missing_seconds) > tolerance).tolist()
    return {(record + 1) * record_length: float(missing_seconds[record]) for record in records_before_pause}
