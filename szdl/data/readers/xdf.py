"""The reader for Lab Streaming Layer's XDF files: one stream of EEG, and the markers of all streams.

Every sample has a time stamp, and pyxdf puts the stamps of all streams on the recorder's clock. The rate and
the pauses are found here, because pyxdf's removal of jitter would spread a gap of up to 500 samples over the
entire recording.
"""

import gzip
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from szdl.data.readers.annotations import decode_triggers, merge_triggers, sort_by_onset
from szdl.data.readers.arrays import build_array_header
from szdl.data.readers.base import (
    Header,
    ReadOptions,
    Signals,
    require_installed,
    to_decimal_year,
    to_iso_timestamp,
)
from szdl.data.readers.channels import (
    guess_kind,
    guess_kinds,
    normalize_reference,
    parse_channel_type,
    standardize_labels,
)
from szdl.data.readers.errors import MissingRate
from szdl.data.readers.stretches import shift_past_pauses, split_at_breaks
from szdl.data.readers.text import read_first_bytes
from szdl.data.readers.timing import Timing, estimate_stream_timing
from szdl.data.recording import Annotation, Channel, Stretch
from szdl.errors import SzdlError, first_line, format_list
from szdl.notices import Notice

_GZIP_SIGNATURE = b"\x1f\x8b"
# The relative difference up to which the declared rate is preferred to the measured one.
_RATE_TOLERANCE = 0.02
# MNE-LSL states a unit as a power of ten. A channel without a unit is taken to be in microvolts.
_UNIT_SPELLINGS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV", "": "uV"}


@dataclass
class _Stream:
    """One stream of an XDF file.

    Args:
        info: The stream's XML header as nested dictionaries, in which every value is wrapped in a list.
        values: The samples, numbers or strings, shape ``(time, channel)``.
        stamps: The time of each sample on the recorder's clock, in seconds.
        is_closed: Whether the stream has its footer, which a file that is cut short lacks.
    """

    info: dict[str, Any]
    values: np.ndarray
    stamps: np.ndarray
    is_closed: bool

    @property
    def name(self) -> str:
        return _get_text(self.info, "name")

    @property
    def content_type(self) -> str:
        """What the stream says it holds, such as ``EEG`` or ``Markers``. It may be empty."""
        return _get_text(self.info, "type")

    @property
    def rate(self) -> float:
        """The declared sampling rate in hertz. Zero for an irregular stream."""
        return float(_get_text(self.info, "nominal_srate") or 0)

    @property
    def channels(self) -> list[dict[str, Any]]:
        """The XML description of each channel, which may be empty."""
        descriptions = (_get_node(self.info, "desc", "channels") or {}).get("channel", [])
        n_channels = self.values.shape[1]
        if len(descriptions) != n_channels:
            return [{}] * n_channels
        return [description or {} for description in descriptions]

    @property
    def labels(self) -> list[str]:
        """The label of each channel, which may be empty."""
        return [_get_text(channel, "label") or _get_text(channel, "name") for channel in self.channels]


def open_xdf(path: Path, options: ReadOptions) -> Header:
    """Open an XDF file, which may be compressed with gzip.

    Args:
        path: The file.
        options: ``variable`` chooses the stream of EEG. ``rate`` and ``time_column`` override its timing.

    Returns:
        The header of the stream of EEG. The file has been read completely.
    """
    require_installed(path, "pyxdf")
    import pyxdf

    with _open_binary(path) as handle, _capture_pyxdf_log() as log_records:
        loaded_streams, file_header = pyxdf.load_xdf(handle, dejitter_timestamps=False)
    streams = [
        _Stream(stream["info"], np.asarray(stream["time_series"]), stream["time_stamps"], "footer" in stream)
        for stream in loaded_streams
        if len(stream["time_stamps"])
    ]
    eeg = _choose_eeg_stream(path, _join_restarted_streams(streams), options.variable)
    timing = estimate_stream_timing(eeg.stamps, options.rate or eeg.rate) if options.trusts_times else None
    rate, rate_notices = _resolve_stream_rate(path, eeg, timing, options)
    pieces, pauses = split_at_breaks(timing.breaks if timing else {}, len(eeg.stamps), rate)

    header = _describe_stream(path, eeg, rate)
    if not eeg.is_closed or any(record.levelno >= logging.ERROR for record in log_records):
        text = "The file is cut short or damaged, so only its intact samples were read."
        header.notes.append(Notice("file_truncated", "warning", text))
    header.notes += rate_notices
    started = _parse_start(file_header)
    header.history.started = to_iso_timestamp(started)

    markers = [marker for stream in streams for marker in _read_markers(stream)]
    annotations = _move_to_amplifier_clock(markers, eeg.stamps, pieces, rate)
    for index, (channel, label_kind) in enumerate(
        zip(header.details, guess_kinds(header.labels), strict=True)
    ):
        if "trigger" in (channel.kind, label_kind):
            triggers = shift_past_pauses(decode_triggers(eeg.values[:, index], rate), pieces, rate)
            annotations = merge_triggers(annotations, triggers, rate)
    gains = np.array(
        [float(_get_text(channel, "scaling_factor") or 1) for channel in eeg.channels], np.float32
    )
    load_samples = header.load

    def load(picks: list[int]) -> Signals:
        values = load_samples(picks).values
        values *= gains[picks, None]
        date = to_decimal_year(started)
        return Signals(values, rate, date=date, marks=annotations, stretches=pieces, omissions=pauses)

    header.load = load
    return header


def explain_unreadable_xdf(path: Path) -> str | None:
    """Say why an XDF file cannot hold EEG, judging by its stream headers alone.

    LabRecorder is often used to record only markers, while another program records the EEG.

    Args:
        path: The file.

    Returns:
        Why the file cannot hold EEG, as a clause. None if it may hold EEG, or if that cannot be checked.
    """
    if not (path.is_file() and find_spec("pyxdf")):
        return None
    import pyxdf

    try:
        with _open_binary(path) as handle, _capture_pyxdf_log():
            streams = pyxdf.resolve_streams(handle)
    except Exception as error:
        start = read_first_bytes(path)
        is_damaged_xdf = start.startswith((b"XDF:", _GZIP_SIGNATURE)) and b"<info" in start
        return None if is_damaged_xdf else f"it is no valid XDF file ({first_line(error)})"
    for stream in streams:
        if stream["channel_format"] != "string" and not _is_marker_type(stream["type"] or ""):
            return None
    names = format_list(stream["name"] for stream in streams) or "none"
    return f"it has no stream of EEG (its streams: {names})"


def _get_node(tree: Any, *keys: str) -> Any:
    """Follow a path of XML elements, taking the first of each name. Return None if one is missing."""
    for key in keys:
        tree = (tree.get(key) or [None])[0] if isinstance(tree, dict) else None
    return tree


def _get_text(tree: Any, *keys: str) -> str:
    """Return the text at a path of XML elements, or an empty string."""
    node = _get_node(tree, *keys)
    return node.strip() if isinstance(node, str) else ""


def _open_binary(path: Path) -> BinaryIO:
    """Open a file for reading, through gzip if it is compressed."""
    if read_first_bytes(path).startswith(_GZIP_SIGNATURE):
        return cast(BinaryIO, gzip.open(path))
    return path.open("rb")


@contextmanager
def _capture_pyxdf_log() -> Iterator[list[logging.LogRecord]]:
    """Collect pyxdf's log records instead of printing them. They are its only report of a damaged file."""
    records: list[logging.LogRecord] = []

    def capture(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(capture)
    try:
        yield records
    finally:
        logger.removeFilter(capture)


def _is_marker_type(content_type: str) -> bool:
    """Tell whether a type such as ``Markers`` or ``Trigger`` means events."""
    return guess_kind(content_type) == "trigger"


def _may_be_eeg_type(content_type: str) -> bool:
    """Tell whether a stream of this type may hold EEG, as one of the type ``signal`` or ``data`` may.

    ``Impedance`` and ``EEG-Quality`` streams are ruled out, although their channels have electrode names.
    """
    return guess_kind(content_type) == "eeg" and parse_channel_type(content_type) == "eeg"


def _join_restarted_streams(streams: list[_Stream]) -> list[_Stream]:
    """Concatenate the streams of an amplifier that was reconnected, and so went on in a new stream."""
    joined: list[_Stream] = []
    for stream in sorted(streams, key=lambda stream: stream.stamps[0]):
        for index, earlier in enumerate(joined):
            is_same_source = (
                earlier.name == stream.name
                and earlier.rate == stream.rate
                and earlier.labels == stream.labels
            )
            if is_same_source and earlier.stamps[-1] < stream.stamps[0]:
                values = np.vstack([earlier.values, stream.values])
                joined[index] = replace(stream, values=values, stamps=np.r_[earlier.stamps, stream.stamps])
                break
        else:
            joined.append(stream)
    return joined


def _choose_eeg_stream(path: Path, streams: list[_Stream], requested: str | None) -> _Stream:
    """Choose the stream by the requested name, or else by its type and its channel labels."""
    numeric = [stream for stream in streams if stream.values.dtype.kind in "fiu" and len(stream.stamps) > 1]
    if requested:
        candidates = [stream for stream in numeric if stream.name.lower() == str(requested).lower()]
    else:
        declared_eeg = [stream for stream in numeric if stream.content_type.upper() in ("EEG", "EXG")]
        possible_eeg = [stream for stream in numeric if _may_be_eeg_type(stream.content_type)]
        candidates = (
            [stream for stream in declared_eeg or possible_eeg if any(standardize_labels(stream.labels))]
            or declared_eeg
            or [stream for stream in possible_eeg if not stream.content_type and stream.rate]
        )
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        names = [stream.name for stream in candidates]
        advice = "Name one with data.variable=NAME (--variable NAME)"
        if len(set(names)) == 1:
            advice = "They have the same name, so export each to a separate file"
        raise SzdlError(f"{path.name} has several streams of EEG ({format_list(names)}). {advice}.")
    available = format_list((f"{stream.name} ({stream.content_type or 'no type'})" for stream in streams), 6)
    raise SzdlError(
        f"{path.name} has no stream {requested or 'of EEG'} "
        f"(its streams with samples: {available or 'none'}). "
        "Name one with data.variable=NAME (--variable NAME), or leave the file out with data.exclude=[...]."
    )


def _resolve_stream_rate(
    path: Path, eeg: _Stream, timing: Timing | None, options: ReadOptions
) -> tuple[float, list[str]]:
    """Return the declared rate, or the measured one and a notice if the time stamps contradict it."""
    declared_rate = options.rate or eeg.rate
    if not timing:
        if declared_rate:
            return float(declared_rate), []
        raise MissingRate(
            f"{path.name} does not state the sampling rate of its stream {eeg.name}. "
            "Give it with data.rate=HZ (--rate HZ)."
        )
    if declared_rate and abs(declared_rate / timing.rate - 1) <= max(_RATE_TOLERANCE, timing.uncertainty):
        return float(declared_rate), []
    if options.rate:
        raise SzdlError(
            f"{path.name} has time stamps that imply {timing.rate:.5g} Hz, which conflicts with "
            f"data.rate={options.rate:g} (--rate). Leave data.rate out, or if the stamps are wrong, "
            "set data.time_column=none (--time-column none)."
        )
    declaration = f"{declared_rate:g} Hz" if declared_rate else "no sampling rate"
    text = (
        f"The stream {eeg.name} declares {declaration}, but its time stamps imply {timing.rate:.5g} Hz, "
        "which was used. To ignore the stamps, set data.time_column=none (--time-column none)."
    )
    return timing.rate, [Notice("rate_from_time_stamps", "assumption", text)]


def _describe_stream(path: Path, eeg: _Stream, rate: float) -> Header:
    """Build a header from the stream's XML description."""
    labels = None
    if any(eeg.labels):
        labels = [label or f"ch{index + 1}" for index, label in enumerate(eeg.labels)]
    header = build_array_header(path, eeg.values.T, labels, rate)
    reference = normalize_reference(_get_text(eeg.info, "desc", "reference", "label"))
    header.details, header.units = [], []
    for label, description in zip(header.labels, eeg.channels, strict=True):
        channel_type = _get_text(description, "type")
        kind = "trigger" if _is_marker_type(channel_type) else parse_channel_type(channel_type)
        header.details.append(Channel(label, label, kind, reference=reference))
        unit = _get_text(description, "unit")
        header.units.append(_UNIT_SPELLINGS.get(unit, unit))
    device = (_get_text(eeg.info, "desc", "acquisition", key) for key in ("manufacturer", "model"))
    header.history.device = (
        " ".join(filter(None, device)) or _get_text(eeg.info, "desc", "manufacturer") or None
    )
    return header


def _read_markers(stream: _Stream) -> list[Annotation]:
    """Return the events in a stream of strings or codes, timed on the recorder's clock."""
    stamps = stream.stamps.tolist()
    if stream.values.dtype.kind == "U":
        names = ["/".join(filter(None, map(str.strip, row))) for row in stream.values.tolist()]
        # A stream with a regular rate repeats its string for as long as that applies.
        return [
            Annotation(stamp, name)
            for stamp, (previous, name) in zip(stamps, pairwise(["", *names]), strict=True)
            if name and (not stream.rate or name != previous)
        ]
    is_untyped_markers = not stream.content_type and not stream.rate and stream.values.shape[1] == 1
    if not (_is_marker_type(stream.content_type) or is_untyped_markers):
        return []
    codes = stream.values[:, 0]
    if stream.rate:  # This is a trigger channel. Decoding it at 1 Hz gives the onsets as indices.
        return [
            Annotation(stamps[int(trigger.onset)], trigger.name, code=trigger.code)
            for trigger in decode_triggers(codes, 1, initial=True)
        ]
    return [
        Annotation(stamp, f"{code:.10g}", code=f"{code:.10g}")
        for stamp, code in zip(stamps, codes.tolist(), strict=True)
    ]


def _move_to_amplifier_clock(
    markers: list[Annotation], stamps: np.ndarray, pieces: list[Stretch], rate: float
) -> list[Annotation]:
    """Convert marker onsets from LSL time stamps to seconds since the first EEG sample.

    A straight line is fitted to the time stamps of each continuous piece of EEG, which removes their jitter.
    """
    if not markers:
        return []
    # The times of each piece's first and last sample, on both clocks.
    recorder_times, amplifier_times = [], []
    for piece in pieces:
        piece_stamps = stamps[piece.start : piece.stop]
        n_samples = len(piece_stamps)
        line = (
            np.polyfit(np.arange(n_samples), piece_stamps - piece_stamps[0], 1)
            if n_samples > 2
            else [1 / rate, 0]
        )
        recorder_times += (piece_stamps[0] + np.polyval(line, [0, n_samples - 1])).tolist()
        amplifier_times += [piece.clock, piece.clock + (n_samples - 1) / rate]
    anchors = np.maximum.accumulate(recorder_times)
    times = np.array([marker.onset for marker in markers])
    # The last two terms keep a marker outside the EEG at its distance from the nearer end.
    onsets = np.interp(times, anchors, amplifier_times) + times - times.clip(anchors[0], anchors[-1])
    return sort_by_onset(
        replace(marker, onset=round(onset, 6)) for marker, onset in zip(markers, onsets.tolist(), strict=True)
    )


def _parse_start(file_header: Any) -> datetime | None:
    """Return the time at which the file was started, if its header states that."""
    with suppress(ValueError):
        return datetime.fromisoformat(_get_text((file_header or {}).get("info"), "datetime"))
    return None
