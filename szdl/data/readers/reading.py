"""The two steps from a path to a ``Recording``: opening the file, and reading some of its channels."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from szdl.data.readers.base import Header, ReadOptions, parse_voltage_unit
from szdl.data.readers.calibration import ALL_CALIBRATION, find_calibration_signals, is_only_calibration
from szdl.data.readers.channels import (
    find_channels,
    find_net_montage,
    guess_kinds,
    guess_references,
    require_same_system,
    standardize_labels,
)
from szdl.data.readers.companion_files import require_content
from szdl.data.readers.errors import ErrorWithAdvice, MissingRate
from szdl.data.readers.formats import FILE_FORMATS, FOLDER_FORMATS, describe_unsupported_file, identify_format
from szdl.data.readers.sidecars import (
    apply_channels_table,
    apply_events_table,
    apply_metadata,
    find_sidecars,
    get_sidecar_rate,
)
from szdl.data.readers.stretches import find_valid_stretches
from szdl.data.recording import Annotation, Channel, Recording
from szdl.errors import SzdlError, first_line, format_list
from szdl.notices import Notice


def read_recording(
    path: str | Path,
    channels: Sequence[str] | None = None,
    options: ReadOptions | None = None,
    *,
    name: str | None = None,
    header: Header | None = None,
) -> Recording:
    """Read a recording in any supported format.

    Args:
        path: The file, or the folder of a format that is stored as one.
        channels: The channels to read, in that order, under any of their names. By default, all EEG channels.
        options: The settings for whatever the file does not state.
        name: What messages call the recording. By default, the file's name.
        header: The result of ``open_recording``, if the file is open already.

    Returns:
        The recording. Its signal has the shape ``(channel, time)``, is in microvolts, and includes invalid
        samples. Its ``stretches`` say which samples are valid.
    """
    path = Path(path)
    options = options or ReadOptions()
    name = name or path.name
    header = header or open_recording(path, options)
    if [channel.label for channel in header.details] != header.labels:  # The caller built the header.
        complete_channel_details(header)
    channels = list(channels or header.list_eeg_channels(name))
    picks, pick_notices = _pick_channels(name, header, channels)
    with _translate_library_errors(path):
        signals = header.load(picks)

    units = [options.unit or header.units[pick] for pick in picks]
    notices = [*header.notes, *pick_notices, *_report_unknown_units(channels, units)]
    values, sfreq = signals.values, float(signals.sfreq)
    values *= np.array([parse_voltage_unit(unit) or 1 for unit in units], np.float32)[:, None]

    annotations = signals.marks or [Annotation(onset, text) for onset, text in signals.events]
    good_eeg_rows = [row for row, pick in enumerate(picks) if header.details[pick].is_good_eeg]
    calibrations = find_calibration_signals(values, good_eeg_rows, sfreq)
    if not calibrations and is_only_calibration(values, good_eeg_rows, sfreq):
        notices.append(ALL_CALIBRATION)
    stretches, omissions = find_valid_stretches(
        values, sfreq, signals.stretches, annotations, options.keep_constant, calibrations
    )

    history = replace(
        header.history,
        sfreq=sfreq,
        keep_constant=options.keep_constant,
        omissions=sorted([*signals.omissions, *omissions], key=lambda omission: omission.onset),
        unused=[channel for index, channel in enumerate(header.details) if index not in picks],
    )
    details = [
        replace(header.details[pick], name=channel, unit=unit)
        for pick, channel, unit in zip(picks, channels, units, strict=True)
    ]
    return Recording(
        name,
        values,
        sfreq,
        channels,
        events=[(annotation.onset, annotation.name) for annotation in annotations],
        notes=notices,
        date=signals.date,
        stretches=stretches,
        marks=annotations,
        details=details,
        history=history,
    )


def open_recording(path: Path, options: ReadOptions) -> Header:
    """Open a recording, and collect all that the file and its BIDS sidecars state about it.

    Args:
        path: The file, or the folder of a format that is stored as one.
        options: The settings for whatever the file does not state.

    Returns:
        The header, with ``details`` for every channel. Most formats have loaded no samples yet.
    """
    require_content(path)
    file_format = identify_format(path) if path.is_file() or path.is_dir() else None
    if file_format is None:
        raise _make_unknown_format_error(path)
    sidecars = find_sidecars(path)
    metadata = sidecars.read_metadata()
    with _translate_library_errors(path):
        try:
            header = file_format.open(path, options)
        except MissingRate:
            sidecar_rate = get_sidecar_rate(metadata)
            if sidecar_rate is None:
                raise
            header = file_format.open(path, replace(options, rate=sidecar_rate))
        # These lists are changed below, and a reader may have passed a constant of its module.
        header.labels, header.units = list(header.labels), list(header.units)
        header.details = header.details or [Channel(label, label) for label in header.labels]
        header.history.format = header.history.format or file_format.name
        if sidecars.channels:
            units_assumed = file_format.is_plain_array and set(header.units) == {"uV"}
            apply_channels_table(header, sidecars.channels, options.encoding, units_assumed)
        _apply_user_names(header, options.columns)
        complete_channel_details(header)
        apply_metadata(header, metadata)
        if sidecars.events and header.epoched:
            text = f"{sidecars.events.name} was not used, because the trials have their own events."
            header.notes.append(Notice("events_table_unused", "info", text))
        elif sidecars.events:
            apply_events_table(header, sidecars.events, options.encoding)
    return header


def complete_channel_details(header: Header) -> None:
    """Fill in each channel's standard name, type, reference and position from the channel labels.

    A type, reference or position that the file states explicitly is kept.

    Args:
        header: The header, which is changed in place.
    """
    labels = header.labels
    details = header.details if len(header.details) == len(labels) else [Channel(label) for label in labels]
    montage = find_net_montage(labels)
    has_positions = any(channel.position for channel in details)
    net_positions = _load_net_positions(montage) if montage and not has_positions else {}
    names = [name or label for name, label in zip(standardize_labels(labels), labels, strict=True)]
    header.details = [
        Channel(
            name,
            label,
            kind=kind if channel.kind == "eeg" else channel.kind,
            bad=channel.bad,
            unit=unit,
            reference=channel.reference or reference,
            position=channel.position or net_positions.get(name),
        )
        for channel, label, name, kind, unit, reference in zip(
            details, labels, names, guess_kinds(labels), header.units, guess_references(labels), strict=True
        )
    ]


def report_assumed_names(channels: Sequence[str], setting: str = "data.columns (--columns)") -> Notice:
    """Build the notice for a recording whose unnamed channels are taken to be the requested ones.

    Args:
        channels: The requested channels.
        setting: The setting or argument with which the user can name the channels.

    Returns:
        The notice.
    """
    return Notice(
        "channel_names_assumed",
        "assumption",
        f"The recording has no channel names, so its channels are assumed to be {format_list(channels)}, "
        f"in that order. Use {setting} to name them.",
    )


def _pick_channels(name: str, header: Header, channels: list[str]) -> tuple[list[int], list[Notice]]:
    """Return the index of each requested channel, and a notice if they were matched by their order."""
    eeg_indices = [index for index, channel in enumerate(header.details) if channel.kind == "eeg"]
    if not header.named and len(eeg_indices) == len(channels) and set(header.labels).isdisjoint(channels):
        return eeg_indices, [report_assumed_names(channels)]
    picks = find_channels(name, header.labels, channels)
    require_same_system(name, header.labels, channels)
    return picks, []


def _report_unknown_units(channels: list[str], units: list[str]) -> list[Notice]:
    """Return a notice if any channel's unit is not one of voltage."""
    affected = [
        f"{channel} ('{unit}')"
        for channel, unit in zip(channels, units, strict=True)
        if parse_voltage_unit(unit) is None
    ]
    if not affected:
        return []
    text = (
        f"The file states no unit of voltage for {format_list(affected)}, so µV is assumed. "
        "To use another unit, set data.unit (--unit)."
    )
    return [Notice("unit_assumed", "assumption", text)]


@contextmanager
def _translate_library_errors(path: Path) -> Iterator[None]:
    """Silence third-party readers, and convert their exceptions to an ``SzdlError`` that names the file."""
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            if "mne" in sys.modules:
                stack.enter_context(sys.modules["mne"].use_log_level("error"))
            yield
    except (SzdlError, MemoryError):
        raise
    except Exception as error:
        problem = f"{path.name} cannot be read ({first_line(error)})."
        if isinstance(error, PermissionError):
            raise SzdlError(f"{problem} Check its permissions.") from error
        raise ErrorWithAdvice(problem, "Export it again.", python_advice="Load it again.") from error


def _make_unknown_format_error(path: Path) -> SzdlError:
    """Build the most specific error for a path that is not a recording."""
    if path.is_dir():
        return SzdlError(f"{path} is a folder, and not one recording. Name the files in it.")
    if not path.is_file():
        return SzdlError(f"{path} is not a file. Check the name.")
    for suffix in (".vhdr", ".set", ".lay"):
        header_path = path.with_suffix(suffix)
        if header_path.is_file():
            return SzdlError(f"{path.name} is only a part of a recording. Name {header_path.name} instead.")
    if description := describe_unsupported_file(path):
        return SzdlError(f"{path.name} is {description}.")
    suffixes = dict.fromkeys(file_format.suffixes[0] for file_format in [*FILE_FORMATS, *FOLDER_FORMATS])
    return SzdlError(f"{path.name} has an unknown format. szdl reads {', '.join(suffixes)}.")


def _apply_user_names(header: Header, names: list[str] | None) -> None:
    """Replace labels such as ``EXG Channel 0`` with the user's names, if no label names an electrode."""
    if not names or any(standardize_labels(header.labels)) or set(map(str, names)) <= set(header.labels):
        return
    eeg_indices = [
        index
        for index, (channel, label_kind) in enumerate(
            zip(header.details, guess_kinds(header.labels), strict=True)
        )
        if channel.kind == "eeg" and label_kind == "eeg"
    ]
    # The user may have named either the EEG channels or all channels.
    for indices in (eeg_indices, range(len(header.labels))):
        if len(indices) == len(names):
            for index, name in zip(indices, names, strict=True):
                header.labels[index] = str(name)
            return


@cache
def _load_net_positions(montage_name: str) -> dict[str, tuple[float, float, float]]:
    """Return the electrode positions of one of MNE's montages, in metres in the head's frame."""
    import mne

    montage = mne.channels.make_standard_montage(montage_name)
    info = mne.create_info(montage.ch_names, 1, "eeg").set_montage(montage, verbose="error")
    positions = {channel["ch_name"]: tuple(channel["loc"][:3].tolist()) for channel in info["chs"]}
    if "Cz" in positions:  # EGI's last electrode is the vertex, which files call either Cz or E129.
        positions[f"E{len(positions)}"] = positions["Cz"]
    return positions
