"""The BIDS sidecars of a recording: ``channels.tsv``, ``events.tsv`` and ``eeg.json``.

They are applied to a file of any format, whether or not it is in a BIDS folder.
"""

import json
import math
import os
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any

from szdl.data.readers.annotations import find_simultaneous, is_fault, is_join, sort_by_onset
from szdl.data.readers.base import Header, Signals, parse_voltage_unit
from szdl.data.readers.channels import (
    canonical_channel,
    normalize_reference,
    parse_channel_type,
    standardize_labels,
)
from szdl.data.readers.companion_files import is_file_or_link, require_content
from szdl.data.readers.text import parse_number, read_text
from szdl.data.recording import Annotation, Channel
from szdl.errors import SzdlError, first_line, format_list
from szdl.notices import Notice

# A row of a sidecar table, by column names in lower case. Empty cells are left out.
_Row = dict[str, str]
# Every subset of a name's entities is tried, so their number must be limited.
_MAX_ENTITIES = 8
_TRIGGER_LABELS = ("status", "trigger", "sti 014")


@dataclass
class Sidecars:
    """The sidecar files that apply to one recording.

    Args:
        channels: The ``channels.tsv``.
        events: The ``events.tsv``.
        descriptions: The ``eeg.json`` files, from the most general to the most specific.
    """

    channels: Path | None = None
    events: Path | None = None
    descriptions: list[Path] = field(default_factory=list)

    @property
    def files(self) -> list[Path]:
        """All of the files."""
        return [path for path in (self.channels, self.events, *self.descriptions) if path]

    def read_metadata(self) -> dict[str, Any]:
        """Merge the JSON sidecars and drop empty values. More specific files override general ones."""
        metadata: dict[str, Any] = {}
        for path in self.descriptions:
            require_content(path)
            try:
                metadata |= json.loads(read_text(path).strip() or "{}")
            except (ValueError, TypeError) as error:
                raise SzdlError(
                    f"{path.name} does not hold a valid JSON object ({first_line(error)}). Correct the file."
                ) from error
        return {key: value for key, value in metadata.items() if value not in ("n/a", "", None)}


def find_sidecars(path: Path) -> Sidecars:
    """Find a recording's sidecars by the inheritance principle of BIDS.

    A sidecar applies if all entities in its name, such as ``task-rest``, are also in the recording's name.

    Args:
        path: The recording.

    Returns:
        The nearest table of each kind that applies, and all JSON files that apply.
    """
    stem = Path(path.name.removesuffix(".gz")).stem.removesuffix("_eeg")
    prefixes, folders = [f"{stem}_"], [path.parent]
    if stem.startswith("sub-"):
        entities = [part for part in stem.split("_") if "-" in part][:_MAX_ENTITIES]
        for size in range(len(entities), -1, -1):
            for subset in combinations(entities, size):
                prefixes.append("".join(f"{entity}_" for entity in subset))
        prefixes = list(dict.fromkeys(prefixes))
        folders += _list_bids_ancestors(path, subject_folder_name=entities[0])

    def find_files(ending: str) -> list[Path]:
        candidates = (folder / (prefix + ending) for folder in folders for prefix in prefixes)
        return list(filter(is_file_or_link, candidates))

    return Sidecars(
        channels=next(iter(find_files("channels.tsv")), None),
        events=next(iter(find_files("events.tsv")), None),
        descriptions=find_files("eeg.json")[::-1],
    )


def _list_bids_ancestors(path: Path, subject_folder_name: str) -> list[Path]:
    """List the folders above the recording's, up to the one that contains the subject's folder."""
    folder = path.parent
    absolute_ancestors = Path(os.path.normpath(path.absolute())).parents[:4]
    names = [ancestor.name for ancestor in absolute_ancestors]
    if subject_folder_name not in names:
        return []
    root_level = names.index(subject_folder_name) + 1
    ancestors = []
    for level in range(1, min(root_level + 1, len(absolute_ancestors))):
        # Stay relative where possible, so that the sidecars' paths compare equal to those of a listing.
        can_stay_relative = level <= len(folder.parents) and ".." not in folder.parts
        ancestors.append(folder.parents[level - 1] if can_stay_relative else absolute_ancestors[level])
    return ancestors


def _read_table(path: Path, required_column: str, encoding: str | None) -> list[_Row]:
    """Read a sidecar table, whose header is the first row that has the required column."""
    from szdl.data.labels.tables import read_rows  # That module imports this package.

    require_content(path)
    rows = read_rows(path, encoding)
    start = next((index for index, row in enumerate(rows) if required_column in map(str.lower, row)), None)
    if start is None:
        if len(rows) > 1:
            raise SzdlError(
                f"{path} has no column '{required_column}', which BIDS requires. Add that column."
            )
        return []
    keys = [cell.lower().replace(" ", "_") for cell in rows[start]]
    return [
        {key: cell for key, cell in zip(keys, row, strict=False) if cell.lower() not in ("", "n/a", "nan")}
        for row in rows[start + 1 :]
        if not row[0].startswith(("#", "```"))
    ]


# eeg.json


def get_sidecar_rate(metadata: dict[str, Any]) -> float | None:
    """Return the sampling rate in hertz from the result of ``Sidecars.read_metadata``, if it has one."""
    return _parse_positive(metadata.get("SamplingFrequency"))


def apply_metadata(header: Header, metadata: dict[str, Any]) -> None:
    """Add the reference, the line frequency and the device from the JSON sidecars to a header.

    Args:
        header: The header, which is changed in place. It gets a notice if its sampling rate differs.
        metadata: The result of ``Sidecars.read_metadata``.
    """
    reference = normalize_reference(str(metadata.get("EEGReference", "")))
    header.details = [_fill_in_reference(channel, reference) for channel in header.details]
    history = header.history
    history.line_frequency = _parse_positive(metadata.get("PowerLineFrequency")) or history.line_frequency
    device = [str(metadata[key]) for key in ("Manufacturer", "ManufacturersModelName") if key in metadata]
    history.device = " ".join(device) or history.device
    sidecar_rate = get_sidecar_rate(metadata)
    if sidecar_rate and all(abs(rate / sidecar_rate - 1) > 1e-3 for rate in header.rates):
        text = (
            f"The JSON sidecar states a sampling rate of {sidecar_rate:g} Hz, but the file states "
            f"{header.rates[0]:g} Hz. The file's rate was used."
        )
        header.notes.append(Notice("sidecar_rate_conflict", "warning", text))


def _parse_positive(value: object) -> float | None:
    """Return a JSON value as a positive, finite number, or None if it is not one."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def _fill_in_reference(channel: Channel, reference: str | None) -> Channel:
    """Give an EEG channel the sidecar's reference, unless the file states a specific one."""
    is_unspecific = channel.reference in (None, "common", "re-referenced")
    if reference and is_unspecific and channel.kind == "eeg":
        return replace(channel, reference=reference)
    return channel


# channels.tsv


def apply_channels_table(header: Header, path: Path, encoding: str | None, units_assumed: bool) -> None:
    """Add the channel types, bad channels and references in a ``channels.tsv`` to a header.

    The table also names the channels that the file only numbers, and gives the units that the file lacks.

    Args:
        header: The header, which is changed in place.
        path: The ``channels.tsv``.
        encoding: The table's code page, if it is not Unicode.
        units_assumed: Whether the header's units are only defaults, which the table may override.
    """
    rows = [row for row in _read_table(path, "name", encoding) if "name" in row]
    row_by_index = _match_rows_by_name(header.labels, rows)
    for index, row in _match_rows_by_position(header.labels, rows, row_by_index).items():
        header.labels[index] = row["name"]
        header.named = True
        row_by_index[index] = row
    absent = [row["name"] for row in rows if not any(row is matched for matched in row_by_index.values())]
    if absent:
        text = f"{path.name} lists channels that the recording does not have: {format_list(absent, 6)}."
        header.notes.append(Notice("sidecar_channels_absent", "info", text))

    has_types = any(row.get("type", "").upper() == "EEG" for row in rows)
    unit_conflicts = []
    for index, row in row_by_index.items():
        channel = header.details[index]
        header.details[index] = replace(
            channel,
            kind=parse_channel_type(row["type"]) if has_types and "type" in row else channel.kind,
            bad="channels.tsv" if row.get("status", "").lower() == "bad" else channel.bad,
            reference=normalize_reference(row.get("reference", "")) or channel.reference,
        )
        file_scale = parse_voltage_unit(header.units[index])
        table_scale = parse_voltage_unit(row.get("units", ""))
        if table_scale and (units_assumed or file_scale is None):
            header.units[index] = row["units"]
        elif table_scale and table_scale != file_scale and header.history.format in ("EDF", "BDF", "GDF"):
            unit_conflicts.append(index)
    if unit_conflicts:
        first = unit_conflicts[0]
        text = (
            f"{path.name} gives {format_list(header.labels[index] for index in unit_conflicts)} in "
            f"{row_by_index[first]['units']}, but the file states {header.units[first]}. "
            "The file's unit was used. To use another, set data.unit (--unit)."
        )
        header.notes.append(Notice("sidecar_unit_conflict", "assumption", text))


def _match_rows_by_name(labels: list[str], rows: list[_Row]) -> dict[int, _Row]:
    """Map channel indices to their rows of ``channels.tsv``, matching by label or else by electrode."""
    names = [row["name"] for row in rows]
    row_by_name = {canonical_channel(name): row for name, row in zip(names, rows, strict=True)}
    row_by_electrode = {
        canonical_channel(electrode): row
        for electrode, row in zip(standardize_labels(names), rows, strict=True)
        if electrode
    }
    row_by_index = {}
    for index, (label, electrode) in enumerate(zip(labels, standardize_labels(labels), strict=True)):
        row = row_by_name.get(canonical_channel(label)) or row_by_electrode.get(
            canonical_channel(electrode or "")
        )
        if row:
            row_by_index[index] = row
    return row_by_index


def _match_rows_by_position(labels: list[str], rows: list[_Row], by_name: dict[int, _Row]) -> dict[int, _Row]:
    """Map channel indices to the rows of ``channels.tsv`` that should rename them, matching by order.

    The result is empty unless the table has one row per channel. It is also empty if the channels that were
    matched by name (``by_name``) show that the table is in a different order.
    """
    indices = list(range(len(labels)))
    if len(rows) != len(labels):  # Tables often omit the trigger channel.
        indices = [
            index for index in indices if index in by_name or labels[index].lower() not in _TRIGGER_LABELS
        ]
    if len(rows) != len(indices) or all(index in by_name for index in indices):
        return {}
    by_position = dict(zip(indices, rows, strict=True))
    out_of_order = [index for index, row in by_name.items() if by_position[index] is not row]
    electrodes = standardize_labels(labels)
    if not any(electrodes) and any(standardize_labels([row["name"] for row in rows])):
        # A BioSemi net shares a few labels with the 10-20 system by chance. Those matches mean nothing.
        are_coincidences = all(standardize_labels([labels[index]])[0] for index in out_of_order)
        return by_position if are_coincidences else {}
    if out_of_order:
        return {}
    # If any names agree, an electrode that the table does not list keeps its label.
    return {
        index: row
        for index, row in by_position.items()
        if index not in by_name and not (electrodes[index] and by_name)
    }


# events.tsv


def apply_events_table(header: Header, path: Path, encoding: str | None) -> None:
    """Make a header load the events of an ``events.tsv``.

    They replace the file's annotations that have the same time or name. The file's discontinuities and bad
    spans stay.

    Args:
        header: The header, which is changed in place.
        path: The ``events.tsv``.
        encoding: The table's code page, if it is not Unicode.
    """
    rows = _read_table(path, "onset", encoding)
    events = _parse_events(rows)
    if len(events) < len(rows):
        text = f"{path.name} gives no time for {len(rows) - len(events)} of its {len(rows)} events."
        header.notes.append(Notice("events_without_time", "info", f"{text} They were ignored."))
    onsets = [event.onset for event in events]
    names_and_codes = {key for event in events for key in (event.name, event.code) if key}
    load_file = header.load

    @cache
    def is_name_listed(name: str, code: str | None) -> bool:
        return any(map(Annotation(0, name, code=code).matches, names_and_codes))

    def is_replaced(annotation: Annotation, sfreq: float) -> bool:
        if is_fault(annotation):
            return False
        is_span = annotation.code is None and annotation.duration > 1.5 / sfreq
        if not is_span and onsets[find_simultaneous(onsets, annotation.onset, sfreq)]:
            return True
        return is_name_listed(annotation.name, annotation.code)

    def load(picks: list[int]) -> Signals:
        signals = load_file(picks)
        kept = [annotation for annotation in signals.marks if not is_replaced(annotation, signals.sfreq)]
        return replace(signals, events=[], marks=list(dict.fromkeys(sort_by_onset([*events, *kept]))))

    header.load = load


def _parse_events(rows: list[_Row]) -> list[Annotation]:
    """Convert the rows of ``events.tsv`` to annotations sorted by onset, skipping rows without an onset."""
    events = []
    for row in rows:
        onset = parse_number(row.get("onset", ""))
        duration = parse_number(row.get("duration", "")) or 0.0
        if onset is None or not (math.isfinite(onset) and math.isfinite(duration)):
            continue
        code = row.get("value") or row.get("event_value")
        name = row.get("trial_type") or code or row.get("event_type") or row.get("type", "")
        # EEGLAB's export puts "boundary" under value or type, and STATUS under trial_type.
        other_names = (row.get(key, "") for key in ("value", "event_value", "event_type", "type"))
        faults = (text for text in other_names if is_join(Annotation(onset, text)) or text.startswith("BAD_"))
        events.append(Annotation(onset, next(faults, name), duration, code))
    return sort_by_onset(events)
