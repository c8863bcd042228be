"""The reader for BrainVision recordings, which consist of a header file, a marker file and a data file.

MNE decodes the samples. The markers are parsed here, with the channels that each of them concerns.
"""

import tempfile
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.data.readers.annotations import ChannelAnnotations, is_bad, is_fault, merge_triggers
from szdl.data.readers.base import Header, Signals, require_within_limits, to_decimal_year, to_iso_timestamp
from szdl.data.readers.channels import normalize_reference
from szdl.data.readers.companion_files import (
    find_companion,
    find_siblings,
    locate_data_file,
    parse_header_entries,
    read_header_entry,
    require_content,
)
from szdl.data.readers.mne_objects import build_raw_header
from szdl.data.readers.stretches import lay_out_trials
from szdl.data.readers.text import read_text
from szdl.data.recording import Annotation, Stretch
from szdl.errors import SzdlError
from szdl.notices import Notice

if TYPE_CHECKING:
    import mne

# MNE converts these spellings to volts, and leaves the numbers of any other unit as they are.
_MNE_SCALES = {"\u00b5V": 1e-6, "uV": 1e-6, "mV": 1e-3, "nV": 1e-9}
_DEFAULT_UNIT = "\u00b5V"


def open_brainvision(path: Path) -> Header:
    """Open a BrainVision recording, continuous or segmented, by its ``.vhdr`` or ``.ahdr`` file."""
    text = read_text(path)
    entries = parse_header_entries(text)
    _require_valid_header(path, entries)
    data_path, notices = locate_data_file(path, entries.get("datafile", ""), ".eeg")
    raw = _open_with_mne(path, text, data_path)
    sfreq = raw.info["sfreq"]
    notices += _check_length(path, data_path, entries, raw.n_times)
    header = _describe_channels(path, raw, entries)

    stated_marker_file = entries.get("markerfile", "")
    marker_path = _find_marker_file(path, stated_marker_file)
    markers_are_lost = marker_path is None or (marker_path.is_file() and not marker_path.stat().st_size)
    if stated_marker_file and markers_are_lost:
        message = (
            f"The marker file {stated_marker_file} is missing or empty, so events and pauses are unknown."
        )
        notices.append(Notice("marker_file_missing", "warning", message))
    markers = ChannelAnnotations([], [], raw.n_times / sfreq)
    started = _read_markers(marker_path, sfreq, into=markers) if marker_path else None

    trial_length = int(entries.get("segmentdatapoints") or 0)
    header.epoched = entries.get("segmentationtype", "").upper() == "MARKERBASED" and trial_length > 0
    header.details = markers.flag_bad_channels(header.details)
    header.history.started = to_iso_timestamp(started)
    header.notes = notices
    load_samples = header.load

    def load(picks: list[int]) -> Signals:
        signals = load_samples(picks)
        annotations = markers.select(picks)
        trials = None
        if header.epoched:
            trials, annotations = _build_trials(annotations, raw.n_times // trial_length, trial_length, sfreq)
        else:
            annotations = merge_triggers(annotations, signals.marks, sfreq)
        date = to_decimal_year(started)
        return Signals(signals.values, sfreq, date=date, marks=annotations, stretches=trials)

    header.load = load
    return header


def find_brainvision_companions(path: Path) -> list[Path]:
    """Return the data file and the marker file of a BrainVision header, as far as they exist."""
    data_path = find_companion(path, read_header_entry(path, "datafile"), ".eeg")
    marker_path = _find_marker_file(path, read_header_entry(path, "markerfile"))
    return [companion for companion in (data_path, marker_path) if companion]


def _find_marker_file(path: Path, stated_name: str) -> Path | None:
    """Find the marker file of a BrainVision header. Return None if it is absent or another header's."""
    marker_path = find_companion(path, stated_name, ".amrk" if path.suffix.lower() == ".ahdr" else ".vmrk")
    if marker_path and marker_path.stem != path.stem and find_siblings(marker_path, path.suffix):
        return None
    return marker_path


def _require_valid_header(path: Path, entries: dict[str, str]) -> None:
    """Raise an error unless the header describes signals in the time domain, of a possible size."""
    if "samplinginterval" not in entries:
        raise SzdlError(
            f"{path.name} is not a BrainVision header, because it states no SamplingInterval. "
            "Export it again."
        )
    n_channels = int(entries.get("numberofchannels", 1))
    interval_microseconds = float(entries["samplinginterval"])
    require_within_limits(path, n_channels, int(entries.get("datapoints", 0)), 1e6 / interval_microseconds)
    if "FREQUENCY" in entries.get("datatype", "").upper():
        raise SzdlError(f"{path.name} holds spectra, not signals. Export it in the time domain.")


def _check_length(path: Path, data_path: Path, entries: dict[str, str], n_samples: int) -> list[str]:
    """Return a notice if the data file has more or fewer samples than the header states.

    If the file stores one channel after another (``VECTORIZED``), the mismatch is an error instead, because
    the start of each channel is then unknown.
    """
    n_claimed = int(entries.get("datapoints", 0))
    if not n_claimed or n_claimed == n_samples:
        return []
    if entries.get("dataorientation", "").upper() == "VECTORIZED":  # One channel follows another.
        raise SzdlError(
            f"{data_path.name} has {n_samples} samples, but {path.name} claims {n_claimed}, "
            "so it is unclear where each channel begins. Get a complete copy."
        )
    text = f"The header claims {n_claimed} samples, but {data_path.name} has {n_samples}, which were read."
    return [Notice("length_mismatch", "info", text)]


def _open_with_mne(path: Path, text: str, data_path: Path) -> "mne.io.BaseRaw":
    """Let MNE open a UTF-8 copy of the header. If it fails, try again without the free-text comments."""
    import mne

    lines = [line.strip() for line in text.strip().split("\n") if not line.lower().startswith("codepage")]
    cleaned_text = "\n".join(lines) + "\n"
    overrides = {"data_fname": str(data_path.absolute()), "marker_fname": False}
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "header.ahdr" if path.suffix.lower() == ".ahdr" else "header.vhdr")
        with suppress(AssertionError, ValueError, IndexError):
            copy.write_text(cleaned_text, "utf-8")
            return mne.io.read_raw_brainvision(copy, eog=(), overrides=overrides, verbose="error")
        copy.write_text(cleaned_text.partition("[Comment]")[0], "utf-8")
        return mne.io.read_raw_brainvision(copy, eog=(), overrides=overrides, verbose="error")


def _describe_channels(path: Path, raw: "mne.io.BaseRaw", entries: dict[str, str]) -> Header:
    """Build the header, with the units and references of the lines ``Ch1=name,reference,resolution,unit``."""
    references, units = [], []
    for number in range(1, len(raw.ch_names) + 1):
        _, reference, _, unit = [*entries.get(f"ch{number}", "").split(","), "", "", ""][:4]
        references.append(normalize_reference(reference))
        # The character \xc2 precedes the micro sign if UTF-8 was once decoded as Latin-1.
        units.append((unit.strip() or _DEFAULT_UNIT).replace("\xc2", ""))
    header = build_raw_header(path, raw, units, [_MNE_SCALES.get(unit, 1) for unit in units])
    header.details = [
        replace(channel, reference=reference)
        for channel, reference in zip(header.details, references, strict=True)
    ]
    return header


def _read_markers(path: Path, sfreq: float, into: ChannelAnnotations) -> datetime | None:
    """Append a marker file's annotations to ``into``, and return the time at which the recording started.

    Each line is ``Mk1=type,description,position,length,channel[,date]``. Positions and channels count from
    1, and channel 0 means all channels. A comma within a text is written as a backslash and a 1.
    """
    require_content(path)
    started = None
    for line in read_text(path).split("\n"):
        key, _, value = line.strip().partition("=")
        if not (key.startswith("Mk") and key[2:].strip().isdecimal()):
            continue
        marker_type, description, position, length, channel, date = [*value.split(","), *[""] * 5][:6]
        marker_type = marker_type.strip().replace("\\1", ",")
        description = description.replace("\\1", ",")
        if marker_type == "New Segment":
            if started is None:
                with suppress(ValueError):
                    started = datetime.strptime(date.strip()[:14], "%Y%m%d%H%M%S")
            if int(position) <= 1:  # Every recording starts with this marker, which is not a join.
                continue
        number = description.removeprefix("S").strip()
        code = str(int(number)) if marker_type == "Stimulus" and number.isdecimal() else None
        duration = int(length) / sfreq if length.strip().isdecimal() else 0.0
        into.annotations.append(
            Annotation((int(position) - 1) / sfreq, f"{marker_type}/{description}", duration, code)
        )
        channel_number = int(channel) if channel.strip().isdecimal() else 0
        into.channels.append({channel_number - 1} if channel_number else set())
    return started


def _build_trials(
    markers: list[Annotation], n_trials: int, trial_length: int, sfreq: float
) -> tuple[list[Stretch], list[Annotation]]:
    """Turn BrainVision Analyzer's segments into trials, whose condition is the marker at ``Time 0``."""
    zero_samples = [round(marker.onset * sfreq) for marker in markers if marker.name.startswith("Time 0")]
    event_offset = zero_samples[0] % trial_length if zero_samples else 0
    event_time = event_offset / sfreq if zero_samples else None
    marker_by_sample: dict[int, Annotation] = {}
    for marker in markers:
        if not (marker.name.startswith("Time 0") or is_fault(marker)):
            marker_by_sample.setdefault(round(marker.onset * sfreq), marker)
    trial_markers = [
        marker_by_sample.get(trial * trial_length + event_offset, Annotation(0, ""))
        for trial in range(n_trials)
    ]
    trials, events = lay_out_trials(
        lengths=[trial_length] * n_trials,
        sfreq=sfreq,
        conditions=[marker.name for marker in trial_markers],
        event_times=[event_time] * n_trials,
        codes=[marker.code for marker in trial_markers],
    )
    return trials, [*events, *filter(is_bad, markers)]
