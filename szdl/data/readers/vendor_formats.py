"""The readers that are thin layers over a library: FIF and the amplifier vendors' formats."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np

from szdl.data.readers.base import (
    Header,
    Signals,
    require_installed,
    require_within_limits,
    to_decimal_year,
    to_iso_timestamp,
)
from szdl.data.readers.brainvision import find_brainvision_companions
from szdl.data.readers.channels import normalize_reference
from szdl.data.readers.companion_files import (
    find_siblings,
    locate_data_file,
    parse_header_entries,
    read_header_entry,
)
from szdl.data.readers.fif_parts import require_matching_parts
from szdl.data.readers.mne_objects import build_epochs_header, build_evoked_header, build_raw_header
from szdl.data.readers.stretches import shift_past_pauses, split_at_breaks
from szdl.data.readers.text import read_text
from szdl.data.recording import Annotation, Channel, History
from szdl.errors import SzdlError
from szdl.notices import Notice

_GDF_UNIT_BY_CODE = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}
_GDF_NEW_SEGMENT_CODE = "32766"
_ANT_VALUES_PER_BLOCK = 2**24


def make_mne_opener(
    reader: str, *packages: str, unit: str = "V", **settings: Any
) -> Callable[[Path], Header]:
    """Make an opener for a format that one of MNE's readers handles without help.

    Args:
        reader: The name of a function in ``mne.io``, such as ``read_raw_egi``.
        *packages: The optional packages that this function needs.
        unit: The unit of the numbers that it returns.
        **settings: Further arguments for it.

    Returns:
        A function that takes a path and returns its header.
    """

    def open_file(path: Path) -> Header:
        require_installed(path, *packages)
        import mne

        recording = getattr(mne.io, reader)(path, verbose="error", **settings)
        if isinstance(recording, mne.BaseEpochs):
            return build_epochs_header(path, recording)
        return build_raw_header(path, recording, [unit] * len(recording.ch_names))

    return open_file


def find_data_and_marker_files(path: Path) -> list[Path]:
    """Return the data and marker files of a BrainVision header or an EEGLAB set.

    This remains for code that was written for earlier releases. ``list_recording_files`` covers all formats.
    """
    if path.suffix.lower() in (".vhdr", ".ahdr"):
        return find_brainvision_companions(path)
    return find_siblings(path, ".fdt") if path.suffix.lower() == ".set" else []


def open_fif(path: Path) -> Header:
    """Open a FIF file of continuous data, epochs or evoked responses, whatever its name suggests."""
    import mne

    require_matching_parts(path)
    try:
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
    except ValueError as error:
        if "No raw data" not in str(error):  # MNE has no exception class for this case.
            raise
    else:
        return build_raw_header(path, raw, has_types=True)
    content = mne.what(path)
    if content == "epochs":
        return build_epochs_header(path, mne.read_epochs(path, proj=False, preload=False, verbose="error"))
    if content == "evoked":
        return build_evoked_header(path, mne.read_evokeds(path, proj=False, verbose="error"))
    raise SzdlError(f"{path.name} holds no signal (MNE identifies its content as {content}). Leave it out.")


def find_fif_continuations(path: Path) -> list[Path]:
    """Return the further files of a split FIF recording. The file is opened only if a second one exists."""
    if "split-01" in path.name:
        second_name = path.name.replace("split-01", "split-02")
    else:
        second_name = f"{path.stem}-1.fif"
    if not (path.is_file() and path.with_name(second_name).is_file()):
        return []
    import mne

    try:
        names = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error").filenames[1:]
    except Exception:  # The file holds epochs, or it is damaged, which open_fif reports later.
        return [path.with_name(second_name)] if path.stem.endswith("epo") else []
    return [path.with_name(Path(name).name) for name in names]


def open_besa(path: Path) -> Header:
    """Open an evoked response in BESA's ``.avr`` or ``.mul`` format."""
    import mne

    return build_evoked_header(path, [mne.read_evoked_besa(path, verbose="error")])


def open_persyst(path: Path) -> Header:
    """Open a Persyst recording by its ``.lay`` file, including the pauses that MNE ignores."""
    stated_name = read_header_entry(path, "file")
    data_path, rename_notices = locate_data_file(path, stated_name, ".dat")
    if rename_notices:  # MNE would read the file that the header names.
        raise SzdlError(
            f"{path.name} names {stated_name} as its data file, but the files have been renamed. "
            f"Change that line to File={data_path.name}."
        )
    header = make_mne_opener("read_raw_persyst")(path)
    sfreq = header.rates[0]
    # Each line of this section gives a sample, and the second of the day at which it was recorded.
    section = read_text(path).lower().partition("[sampletimes]")[2].partition("[")[0]
    sample_times = sorted(
        (int(sample), float(time)) for sample, time in parse_header_entries(section).items()
    )
    missing_seconds = {
        sample: time - previous_time - (sample - previous_sample) / sfreq
        for (previous_sample, previous_time), (sample, time) in pairwise(sample_times)
    }
    load_samples = header.load

    def load(picks: list[int]) -> Signals:
        signals = load_samples(picks)
        n_samples = signals.values.shape[1]
        breaks = {
            sample: seconds
            for sample, seconds in missing_seconds.items()
            if abs(seconds) > 0.1 and sample < n_samples
        }
        pieces, pauses = split_at_breaks(breaks, n_samples, sfreq)
        annotations = shift_past_pauses(signals.marks, pieces, sfreq)
        return replace(signals, events=[], marks=annotations, stretches=pieces, omissions=pauses)

    header.load = load
    return header


def open_gdf(path: Path) -> Header:
    """Open a file in version 1 or 2 of the General Data Format."""
    import mne

    with path.open("rb") as handle:
        general = handle.read(256)
        n_channels = int.from_bytes(general[252:254], "little")
        require_within_limits(path, n_channels, 0, 1)
        is_version_1 = general[4:5] == b"1"
        units, to_volts = _parse_gdf_units(handle.read(256 * n_channels), n_channels, is_version_1)
        if path.suffix.lower() == ".gdf":
            raw = mne.io.read_raw_gdf(path, preload=False, verbose="error")
        else:  # MNE refuses a path with another suffix, but accepts an open file.
            handle.seek(0)
            raw = mne.io.read_raw_gdf(handle, preload=True, verbose="error")
    header = build_raw_header(path, raw, units, to_volts)
    load_samples = header.load

    def load(picks: list[int]) -> Signals:
        signals = load_samples(picks)
        annotations = [
            replace(annotation, name="New Segment", code=annotation.name)
            if annotation.name == _GDF_NEW_SEGMENT_CODE
            else annotation
            for annotation in signals.marks
        ]
        return replace(signals, events=[], marks=annotations)

    header.load = load
    return header


def _parse_gdf_units(content: bytes, n_channels: int, is_version_1: bool) -> tuple[list[str], list[float]]:
    """Return each channel's unit and the factor that MNE applies to it. MNE converts only some units."""
    if is_version_1:
        starts = [96 * n_channels + 8 * index for index in range(n_channels)]
        units = [content[start : start + 8].decode("latin-1").strip("\0 ") for start in starts]
        return units, [1e-6 if unit.startswith("uV") else 1 for unit in units]
    codes = np.frombuffer(content, "<u2", count=n_channels, offset=102 * n_channels).tolist()
    units = [_GDF_UNIT_BY_CODE.get(code, "") for code in codes]
    return units, [{"uV": 1e-6, "mV": 1e-3}.get(unit, 1) for unit in units]


def open_neuroscan(path: Path) -> Header:
    """Open a Neuroscan ``.cnt`` file, even if its header does not tell 16-bit from 32-bit samples."""
    import mne

    notices: list[str] = []
    try:
        raw = mne.io.read_raw_cnt(path, verbose="error")
    except RuntimeError:
        sample_type = _guess_neuroscan_sample_type(path)
        raw = mne.io.read_raw_cnt(path, data_format=sample_type, recompute_n_samples=True, verbose="error")
        text = f"The header does not determine the size of a sample. The signal shows it to be {sample_type}."
        notices.append(Notice("sample_type_inferred", "info", text))
    header = build_raw_header(path, raw)
    # The file's positions are those of the traces on a screen, not of the electrodes on a head.
    header.details = [replace(channel, position=None) for channel in header.details]
    header.notes = notices
    return header


def _guess_neuroscan_sample_type(path: Path) -> Literal["int16", "int32"]:
    """Guess whether a Neuroscan file stores 16-bit or 32-bit samples, from the smoothness of its signal.

    The first samples are read as a 16-bit ``(time, channel)`` array. If the file has 32 bits, each time point
    fills two rows, so rows that are two apart are more similar than adjacent rows.
    """
    with path.open("rb") as handle:
        n_channels = int.from_bytes(handle.read(900)[370:372], "little")
        handle.seek(900 + 75 * n_channels)
        content = handle.read(2 * n_channels * 2048)
    n_rows = len(content) // (2 * n_channels)
    rows = np.frombuffer(content, "<i2", n_rows * n_channels).reshape(-1, n_channels).astype(float)
    change_over_one_row = np.abs(rows[1:] - rows[:-1]).mean()
    change_over_two_rows = np.abs(rows[2:] - rows[:-2]).mean()
    return "int16" if change_over_one_row < change_over_two_rows else "int32"


def open_ant(path: Path) -> Header:
    """Open an ANT Neuro ``.cnt`` file.

    antio is used directly. MNE would also ask it for the date of birth, which crashes the process if the
    file has none.
    """
    require_installed(path, "antio")
    from antio import parser, read_cnt

    file = read_cnt(path)
    sfreq = float(file.get_sample_frequency())
    n_samples = file.get_sample_count()
    require_within_limits(path, file.get_channel_count(), n_samples, sfreq)
    labels, units, references, _, _ = parser.read_info(file)
    started = parser.read_meas_date(file)

    def load(picks: list[int]) -> Signals:
        values = np.empty((len(picks), n_samples), np.float32)
        step = _ANT_VALUES_PER_BLOCK // len(labels)
        for start in range(0, n_samples, step):
            stop = min(start + step, n_samples)
            values[:, start:stop] = file.get_samples_as_nparray(start, stop)[picks]
        onsets, durations, names, _, disconnections = parser.read_triggers(file)
        events = list(zip(onsets, durations, names, strict=True))
        for start in disconnections["start"]:
            stop = min((stop for stop in disconnections["stop"] if stop >= start), default=n_samples)
            events.append((start, stop - start, "BAD_disconnection"))
        annotations = [
            Annotation(onset / sfreq, name, length / sfreq) for onset, length, name in sorted(events)
        ]
        return Signals(values, sfreq, date=to_decimal_year(started), marks=annotations)

    details = [
        Channel(label, label, reference=normalize_reference(reference))
        for label, reference in zip(labels, references, strict=True)
    ]
    device = " ".join(parser.read_device_info(file)[:2]).strip() or None
    history = History(device=device, started=to_iso_timestamp(started))
    return Header(labels, [sfreq] * len(labels), units, load, details=details, history=history)
