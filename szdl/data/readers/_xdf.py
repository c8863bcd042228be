"""Lab Streaming Layer's XDF, through pyxdf: one stream of EEG, and the markers of all the others.

Every sample has a time stamp. pyxdf puts them on one clock; the rate and the pauses are found here, since
its own removal of jitter would spread a gap of up to 500 samples over the whole recording.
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

from szdl.data.readers._array import header_of_array
from szdl.data.readers._clock import Timing, stamped_timing
from szdl.data.readers._mne import require_installed
from szdl.data.readers._stretches import pieces_between
from szdl.data.readers._triggers import merged, on_the_clock, trigger_marks
from szdl.data.readers.base import Header, MissingRate, ReadOptions, Signals, in_iso, in_years
from szdl.data.readers.channels import _kind, _kinds, _reference_name, kind_named, standard_names
from szdl.data.readers.text import first_bytes
from szdl.data.recording import Channel, Mark, Stretch
from szdl.errors import SzdlError, first_line, format_list

_GZIP = b"\x1f\x8b"
_RATE_TOLERANCE = 0.02


@dataclass
class _Stream:
    """``values`` are ``(time, channel)``, and ``info`` is the stream's XML, with every value in a list."""

    info: dict[str, Any]
    values: np.ndarray
    stamps: np.ndarray
    is_closed: bool

    @property
    def name(self) -> str:
        return _text(self.info, "name")

    @property
    def rate(self) -> float:
        return float(_text(self.info, "nominal_srate") or 0)

    @property
    def channels(self) -> list[dict[str, Any]]:
        """The description of each, which may be empty."""
        found = (_node(self.info, "desc", "channels") or {}).get("channel", [])
        count = self.values.shape[1]
        return [one or {} for one in found] if len(found) == count else [{}] * count

    @property
    def labels(self) -> list[str]:
        return [_text(one, "label") or _text(one, "name") for one in self.channels]


def _node(tree: Any, *keys: str) -> Any:
    for key in keys:
        tree = (tree.get(key) or [None])[0] if isinstance(tree, dict) else None
    return tree


def _text(tree: Any, *keys: str) -> str:
    found = _node(tree, *keys)
    return found.strip() if isinstance(found, str) else ""


def _opened(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(path)) if first_bytes(path).startswith(_GZIP) else path.open("rb")


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """pyxdf passes over damage, and only logs it."""
    records: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(keep)
    try:
        yield records
    finally:
        logger.removeFilter(keep)


def why_no_signal(path: Path) -> str | None:
    """From the streams' headers alone. LabRecorder is often used for the markers of another recorder."""
    if not (path.is_file() and find_spec("pyxdf")):
        return None
    import pyxdf

    try:
        with _opened(path) as handle, _complaints():
            streams = pyxdf.resolve_streams(handle)
    except Exception as error:
        is_xdf = first_bytes(path).startswith((b"XDF:", _GZIP)) and b"<info" in first_bytes(path)
        return None if is_xdf else f"it is no valid XDF file ({first_line(error)})"
    if any(one["channel_format"] != "string" and not _holds_markers(one["type"] or "") for one in streams):
        return None
    return f"it has no stream of EEG (its streams: {format_list(one['name'] for one in streams) or 'none'})"


def _holds_markers(kind: str) -> bool:
    return _kind(kind) == "trigger"


def open_xdf(path: Path, options: ReadOptions) -> Header:
    require_installed(path, "pyxdf")
    import pyxdf

    with _opened(path) as handle, _complaints() as complaints:
        found, about = pyxdf.load_xdf(handle, dejitter_timestamps=False)
    streams = [
        _Stream(one["info"], np.asarray(one["time_series"]), one["time_stamps"], "footer" in one)
        for one in found
        if len(one["time_stamps"])
    ]
    eeg, notes = _eeg_stream(path, _rejoined(streams), options.variable), []
    if not eeg.is_closed or any(record.levelno >= logging.ERROR for record in complaints):
        notes.append("the file is cut short or damaged; the samples that are whole were read")
    timing = stamped_timing(eeg.stamps, options.rate or eeg.rate) if options.trusts_times else None
    rate = _rate(path, eeg, timing, options, notes)
    pieces, pauses = pieces_between(timing.breaks if timing else {}, len(eeg.stamps), rate)
    header = _described(path, eeg, rate)
    marks = [mark for stream in streams for mark in _marks(stream)]
    marks = _placed(marks, eeg.stamps, pieces, rate)
    for row, (channel, kind) in enumerate(zip(header.details, _kinds(header.labels), strict=True)):
        if "trigger" in (channel.kind, kind):
            marks = merged(marks, on_the_clock(trigger_marks(eeg.values[:, row], rate), pieces, rate), rate)
    samples, started = header.load, _started(about)
    gains = np.array([float(_text(one, "scaling_factor") or 1) for one in eeg.channels], np.float32)

    def load(picks: list[int]) -> Signals:
        values = samples(picks).values
        values *= gains[picks, None]
        return Signals(values, rate, [], in_years(started), marks, pieces, pauses)

    header.load, header.notes, header.history.started = load, notes, in_iso(started)
    return header


def _rejoined(streams: list[_Stream]) -> list[_Stream]:
    """An amplifier that is connected again goes on in a new stream of the same name."""
    whole: list[_Stream] = []
    for stream in sorted(streams, key=lambda stream: stream.stamps[0]):
        for n, earlier in enumerate(whole):
            is_same = all(getattr(earlier, key) == getattr(stream, key) for key in ("name", "rate", "labels"))
            if is_same and earlier.stamps[-1] < stream.stamps[0]:
                values, stamps = (
                    np.vstack([earlier.values, stream.values]),
                    np.r_[earlier.stamps, stream.stamps],
                )
                whole[n] = replace(stream, values=values, stamps=stamps)
                break
        else:
            whole.append(stream)
    return whole


def _eeg_stream(path: Path, streams: list[_Stream], wanted: str | None) -> _Stream:
    """By its name if that is given; else by its type, then by its channels' labels."""
    numeric = [one for one in streams if one.values.dtype.kind in "fiu" and len(one.stamps) > 1]
    typed = [one for one in numeric if _text(one.info, "type").upper() in ("EEG", "EXG")]
    vague = [one for one in numeric if _is_vague(_text(one.info, "type"))]
    if wanted:
        found = [one for one in numeric if one.name.lower() == str(wanted).lower()]
    else:
        named = [one for one in typed or vague if any(standard_names(one.labels))]
        found = named or typed or [one for one in vague if not _text(one.info, "type") and one.rate]
    if len(found) == 1:
        return found[0]
    if found:
        way_out = "Name one with data.variable=NAME (--variable NAME)"
        if len({one.name for one in found}) == 1:
            way_out = "They have one name, so export each to a file of its own"
        raise SzdlError(
            f"{path.name} has several streams of EEG ({format_list(one.name for one in found)}). {way_out}."
        )
    known = (
        format_list((f"{one.name} ({_text(one.info, 'type') or 'no type'})" for one in streams), 6) or "none"
    )
    raise SzdlError(
        f"{path.name} has no stream {wanted or 'of EEG'} (its streams with samples: {known}). "
        "Name one with data.variable=NAME (--variable NAME), or leave it out with data.exclude=[...]."
    )


def _is_vague(kind: str) -> bool:
    """``signal`` and ``data`` may be EEG; ``Impedance`` and ``EEG-Quality`` have its labels and are not."""
    return _kind(kind) == kind_named(kind) == "eeg"


def _rate(path: Path, eeg: _Stream, timing: Timing | None, options: ReadOptions, notes: list[str]) -> float:
    """The declared one, unless the stamps contradict it."""
    declared = options.rate or eeg.rate
    if declared and (not timing or abs(declared / timing.rate - 1) <= max(_RATE_TOLERANCE, timing.doubt)):
        return float(declared)
    if not timing:
        raise MissingRate(
            f"{path.name} does not state the rate of its stream {eeg.name}. "
            "Give it with data.rate=HZ (--rate HZ)."
        )
    if options.rate:
        raise SzdlError(
            f"{path.name} has time stamps that say {timing.rate:.5g} Hz, which conflicts with "
            f"data.rate={options.rate:g} (--rate). Leave data.rate out, or if the stamps are wrong, "
            "set data.time_column=none (--time-column none)."
        )
    notes.append(
        f"its stream {eeg.name} declares {f'{declared:g} Hz' if declared else 'no rate'}, and its stamps "
        f"say {timing.rate:.5g} Hz, which is used; data.time_column=none (--time-column none) ignores them"
    )
    return timing.rate


def _described(path: Path, eeg: _Stream, rate: float) -> Header:
    labels = [label or f"ch{n + 1}" for n, label in enumerate(eeg.labels)] if any(eeg.labels) else None
    header = header_of_array(path, eeg.values.T, labels, rate)
    reference = _reference_name(_text(eeg.info, "desc", "reference", "label"))
    kinds = [_text(one, "type") for one in eeg.channels]
    header.details = [
        Channel(label, label, "trigger" if _holds_markers(kind) else kind_named(kind), reference=reference)
        for label, kind in zip(header.labels, kinds, strict=True)
    ]
    header.units = [_unit(_text(one, "unit")) for one in eeg.channels]
    makers = (_text(eeg.info, "desc", "acquisition", key) for key in ("manufacturer", "model"))
    header.history.device = " ".join(filter(None, makers)) or _text(eeg.info, "desc", "manufacturer") or None
    return header


def _unit(stated: str) -> str:
    """MNE-LSL states the power of ten."""
    return {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV", "": "uV"}.get(stated, stated)


def _marks(stream: _Stream) -> list[Mark]:
    """Of a stream of words or of codes, at their stamps. One with a rate is a trigger line."""
    kind, stamps = _text(stream.info, "type"), stream.stamps.tolist()
    if stream.values.dtype.kind == "U":
        names = ["/".join(filter(None, map(str.strip, row))) for row in stream.values.tolist()]
        # A stream with a rate repeats its word for as long as that holds.
        is_new = [not stream.rate or name != before for before, name in pairwise(["", *names])]
        return [Mark(at, name) for at, name, new in zip(stamps, names, is_new, strict=True) if new and name]
    if not (_holds_markers(kind) or (not kind and not stream.rate and stream.values.shape[1] == 1)):
        return []
    codes = stream.values[:, 0]
    if stream.rate:
        return [
            Mark(stamps[int(mark.onset)], mark.name, code=mark.code)
            for mark in trigger_marks(codes, 1, initial=True)
        ]
    return [
        Mark(stamp, f"{code:.10g}", code=f"{code:.10g}")
        for stamp, code in zip(stamps, codes.tolist(), strict=True)
    ]


def _placed(marks: list[Mark], stamps: np.ndarray, pieces: list[Stretch], rate: float) -> list[Mark]:
    """From the recorder's clock to the amplifier's, by a line through the stamps of each piece."""
    if not marks:
        return []
    recorder, amplifier = [], []
    for piece in pieces:
        own = stamps[piece.start : piece.stop]
        line = np.polyfit(np.arange(len(own)), own - own[0], 1) if len(own) > 2 else [1 / rate, 0]
        recorder += (own[0] + np.polyval(line, [0, len(own) - 1])).tolist()
        amplifier += [piece.clock, piece.clock + (len(own) - 1) / rate]
    known, times = np.maximum.accumulate(recorder), np.array([mark.onset for mark in marks])
    onsets = np.interp(times, known, amplifier) + times - times.clip(known[0], known[-1])
    placed = [
        replace(mark, onset=round(onset, 6)) for mark, onset in zip(marks, onsets.tolist(), strict=True)
    ]
    return sorted(placed, key=lambda mark: mark.onset)


def _started(about: Any) -> datetime | None:
    with suppress(ValueError):
        return datetime.fromisoformat(_text((about or {}).get("info"), "datetime"))
    return None
