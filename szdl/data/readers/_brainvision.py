"""BrainVision: a header, a file of markers and a file of samples."""

import tempfile
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.data.readers._mne import header_of
from szdl.data.readers._parts import beside, data_of, entries_of, named_in, part_of, require_content
from szdl.data.readers._stretches import ChannelMarks, trials_of
from szdl.data.readers._triggers import merged
from szdl.data.readers.base import Header, Signals, in_iso, in_years, require_within_limits
from szdl.data.readers.channels import _reference_name
from szdl.data.readers.markers import is_bad, is_fault
from szdl.data.readers.text import read_text
from szdl.data.recording import Mark, Stretch
from szdl.errors import SzdlError

if TYPE_CHECKING:
    import mne

# MNE turns these spellings into volts, and leaves the numbers of any other unit as they are.
_TO_VOLTS = {"\u00b5V": 1e-6, "uV": 1e-6, "mV": 1e-3, "nV": 1e-9}


def brainvision_parts(path: Path) -> list[Path]:
    found = [
        part_of(path, named_in(path, "datafile"), ".eeg"),
        _marker_file(path, named_in(path, "markerfile")),
    ]
    return [part for part in found if part]


def _marker_file(path: Path, named: str) -> Path | None:
    found = part_of(path, named, ".amrk" if path.suffix.lower() == ".ahdr" else ".vmrk")
    return None if found and found.stem != path.stem and beside(found, path.suffix) else found


def open_brainvision(path: Path) -> Header:
    text = read_text(path)
    entries = entries_of(text)
    if "samplinginterval" not in entries:
        raise SzdlError(
            f"{path.name} is no BrainVision header: it states no SamplingInterval. Export it again."
        )
    count, interval = int(entries.get("numberofchannels", 1)), float(entries.get("samplinginterval", 1))
    claimed = int(entries.get("datapoints", 0))
    require_within_limits(path, count, claimed, 1e6 / interval)
    if "FREQUENCY" in entries.get("datatype", "").upper():
        raise SzdlError(f"{path.name} holds spectra, not signals. Export it in the time domain.")
    data, notes = data_of(path, entries.get("datafile", ""), ".eeg")
    raw = _raw(path, text, data)
    if claimed and claimed != raw.n_times:
        if entries.get("dataorientation", "").upper() == "VECTORIZED":
            raise SzdlError(
                f"{data.name} has {raw.n_times} samples where {path.name} claims {claimed}, "
                "so its channels cannot be told apart. Fetch a whole copy."
            )
        notes.append(f"its header claims {claimed} samples; the {raw.n_times} in {data.name} were read")

    # Name, reference, resolution and unit. The format's default unit is the microvolt.
    fields = [[*entries.get(f"ch{n + 1}", "").split(","), "", "", ""] for n in range(len(raw.ch_names))]
    units = [(row[3].strip() or "\u00b5V").replace("\xc2", "") for row in fields]
    header = header_of(path, raw, units, [_TO_VOLTS.get(unit, 1) for unit in units])
    header.details = [
        replace(channel, reference=_reference_name(row[1]))
        for channel, row in zip(header.details, fields, strict=True)
    ]
    markers = _marker_file(path, entries.get("markerfile", ""))
    is_lost = markers is None or (markers.is_file() and not markers.stat().st_size)
    if is_lost and entries.get("markerfile"):
        notes.append(
            f"its marker file, {entries['markerfile']}, is missing or empty, so no event or pause is known"
        )
    marked = ChannelMarks([], [], raw.n_times / raw.info["sfreq"])
    started = _read_markers(markers, raw.info["sfreq"], marked) if markers else None
    header.details = marked.applied_to(header.details)
    length = int(entries.get("segmentdatapoints") or 0)
    header.epoched = entries.get("segmentationtype", "").upper() == "MARKERBASED" and length > 0
    header.history.started, header.notes, samples = in_iso(started), notes, header.load

    def load(picks: list[int]) -> Signals:
        signals, marks = samples(picks), marked.concerning(picks)
        own, trials = merged(marks, signals.marks, signals.sfreq), None
        if header.epoched:
            trials, own = _trials(marks, raw.n_times // length, length, signals.sfreq)
        return Signals(signals.values, signals.sfreq, [], in_years(started), own, trials)

    header.load = load
    return header


def _raw(path: Path, text: str, data: Path) -> "mne.io.BaseRaw":
    """MNE gets a copy of the header in UTF-8, without the free comments if it stumbles over them."""
    import mne

    lines = [line.strip() for line in text.strip().split("\n") if not line.lower().startswith("codepage")]
    whole = "\n".join(lines) + "\n"
    overrides = {"data_fname": str(data.absolute()), "marker_fname": False}
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "header.ahdr" if path.suffix.lower() == ".ahdr" else "header.vhdr")
        with suppress(AssertionError, ValueError, IndexError):
            copy.write_text(whole, "utf-8")
            return mne.io.read_raw_brainvision(copy, eog=(), overrides=overrides, verbose="error")
        copy.write_text(whole.partition("[Comment]")[0], "utf-8")
        return mne.io.read_raw_brainvision(copy, eog=(), overrides=overrides, verbose="error")


def _read_markers(path: Path, sfreq: float, into: ChannelMarks) -> datetime | None:
    """Gives the recording's date.

    Each line is ``Mk1=type,description,position,length,channel[,date]``, and both counts begin at 1.
    """
    require_content(path)
    started = None
    for line in read_text(path).split("\n"):
        key, _, value = line.strip().partition("=")
        if not (key.startswith("Mk") and key[2:].strip().isdecimal()):
            continue
        kind, text, position, length, channel, date = [*value.split(","), "", "", "", "", ""][:6]
        kind, text = kind.strip().replace("\\1", ","), text.replace("\\1", ",")
        if kind == "New Segment" and started is None:
            with suppress(ValueError):
                started = datetime.strptime(date.strip()[:14], "%Y%m%d%H%M%S")
        if kind != "New Segment" or int(position) > 1:
            number = text.removeprefix("S").strip()
            code = str(int(number)) if kind == "Stimulus" and number.isdecimal() else None
            duration = int(length) / sfreq if length.strip().isdecimal() else 0.0
            into.marks.append(Mark((int(position) - 1) / sfreq, f"{kind}/{text}", duration, code))
            into.channels.append({int(channel) - 1} - {-1} if channel.strip().isdecimal() else set())
    return started


def _trials(marks: list[Mark], count: int, length: int, sfreq: float) -> tuple[list[Stretch], list[Mark]]:
    """Analyzer's segments. The condition is the marker that shares its place with ``Time 0``."""
    zeros = [round(mark.onset * sfreq) for mark in marks if mark.name.startswith("Time 0")]
    offset = zeros[0] % length if zeros else None
    at = {
        round(mark.onset * sfreq): mark
        for mark in reversed(marks)
        if not (mark.name.startswith("Time 0") or is_fault(mark))
    }
    locked = [at.get(n * length + (offset or 0), Mark(0, "")) for n in range(count)]
    trials, events = trials_of(
        [length] * count,
        sfreq,
        [mark.name for mark in locked],
        [None if offset is None else offset / sfreq] * count,
        [mark.code for mark in locked],
    )
    return trials, [*events, *filter(is_bad, marks)]
