"""What BIDS's sidecars say of a recording. They are honoured beside any file, in a BIDS folder or not."""

import json
import math
import os
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any

from szdl.data.readers._parts import is_there, require_content
from szdl.data.readers.base import Header, Signals, microvolts_per
from szdl.data.readers.channels import _reference_name, kind_named, site, standard_names
from szdl.data.readers.markers import is_fault, is_join
from szdl.data.readers.text import read_text
from szdl.data.recording import Channel, Mark
from szdl.errors import SzdlError, first_line, format_list

_Row = dict[str, str]
_MOST_ENTITIES = 8


@dataclass
class Sidecars:
    """``descriptions`` are the JSON files, from the most general to the nearest."""

    channels: Path | None = None
    events: Path | None = None
    descriptions: list[Path] = field(default_factory=list)

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.channels, self.events, *self.descriptions) if path]

    def stated(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for path in self.descriptions:
            require_content(path)
            try:
                found |= json.loads(read_text(path).strip() or "{}")
            except (ValueError, TypeError) as error:
                raise SzdlError(f"{path.name} is no JSON object ({first_line(error)}). Mend it.") from error
        return {key: value for key, value in found.items() if value not in ("n/a", "", None)}


def sidecars_of(path: Path) -> Sidecars:
    """By BIDS's inheritance: the nearest file whose entities are all among the recording's."""
    stem = Path(path.name.removesuffix(".gz")).stem.removesuffix("_eeg")
    prefixes, folders = [f"{stem}_"], [path.parent]
    entities = [part for part in stem.split("_") if "-" in part][:_MOST_ENTITIES]
    if stem.startswith("sub-"):
        subsets = (subset for size in range(len(entities), -1, -1) for subset in combinations(entities, size))
        prefixes = list(
            dict.fromkeys([*prefixes, *("".join(f"{one}_" for one in subset) for subset in subsets)])
        )
        above = Path(os.path.normpath(path.absolute())).parents[:4]
        depth = next((n for n, folder in enumerate(above) if folder.name == entities[0]), -1)
        folders += [_up(path.parent, above[n], n) for n in range(1, min(depth + 2, len(above)))]

    def found(ending: str) -> list[Path]:
        return list(
            filter(is_there, (folder / (prefix + ending) for folder in folders for prefix in prefixes))
        )

    return Sidecars(
        next(iter(found("channels.tsv")), None),
        next(iter(found("events.tsv")), None),
        found("eeg.json")[::-1],
    )


def _up(folder: Path, absolute: Path, levels: int) -> Path:
    """A folder further up, spelled like the recording's own where that reaches so far."""
    return (
        folder.parents[levels - 1] if levels <= len(folder.parents) and ".." not in folder.parts else absolute
    )


def stated_rate(stated: dict[str, Any]) -> float | None:
    return _positive(stated.get("SamplingFrequency"))


def _positive(value: object) -> float | None:
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def _rows(path: Path, required: str, encoding: str | None) -> list[_Row]:
    from szdl.data.labels.tables import read_rows

    require_content(path)
    rows = read_rows(path, encoding)
    start = next((n for n, row in enumerate(rows) if required in map(str.lower, row)), None)
    if start is None:
        if len(rows) > 1:
            raise SzdlError(f"{path} has no column '{required}', which BIDS requires. Mend it.")
        return []
    keys = [cell.lower().replace(" ", "_") for cell in rows[start]]
    return [
        {key: cell for key, cell in zip(keys, row, strict=False) if cell.lower() not in ("", "n/a", "nan")}
        for row in rows[start + 1 :]
        if not row[0].startswith(("#", "```"))
    ]


def apply_channels(header: Header, path: Path, encoding: str | None, units_assumed: bool) -> None:
    """Names for channels that the file only numbers, kinds, states, references, and units that it lacks."""
    rows = [row for row in _rows(path, "name", encoding) if "name" in row]
    matched = _by_name(header.labels, rows)
    for index, row in _by_position(header.labels, rows, matched).items():
        header.labels[index], matched[index], header.named = row["name"], row, True
    if absent := [row["name"] for row in rows if not any(row is own for own in matched.values())]:
        header.notes.append(f"{path.name} lists {format_list(absent, 6)}, which the file does not have")
    is_typed = any(row.get("type", "").upper() == "EEG" for row in rows)
    disputed = []
    for index, row in matched.items():
        channel, unit = header.details[index], row.get("units", "")
        header.details[index] = replace(
            channel,
            kind=kind_named(row["type"]) if is_typed and "type" in row else channel.kind,
            bad="channels.tsv" if row.get("status", "").lower() == "bad" else channel.bad,
            reference=_reference_name(row.get("reference", "")) or channel.reference,
        )
        own, listed = microvolts_per(header.units[index]), microvolts_per(unit)
        if listed and (units_assumed or own is None):
            header.units[index] = unit
        elif listed and listed != own and header.history.format in ("EDF", "BDF", "GDF"):
            disputed.append((header.labels[index], unit, header.units[index]))
    if disputed:
        header.notes.append(
            f"{path.name} gives {format_list(label for label, *_ in disputed)} in {disputed[0][1]} and the file in "
            f"{disputed[0][2]}, which is used; data.unit (--unit) states another"
        )


def _by_name(labels: list[str], rows: list[_Row]) -> dict[int, _Row]:
    """The row of each channel that has one under its label, or under another name of its electrode."""
    names = [row["name"] for row in rows]
    exact = {site(name): row for name, row in zip(names, rows, strict=True)}
    usual = {site(name): row for name, row in zip(standard_names(names), rows, strict=True) if name}
    found = [
        exact.get(site(label)) or usual.get(site(name or ""))
        for label, name in zip(labels, standard_names(labels), strict=True)
    ]
    return {index: row for index, row in enumerate(found) if row}


def _by_position(labels: list[str], rows: list[_Row], matched: dict[int, _Row]) -> dict[int, _Row]:
    """The rows that rename channels. That takes a row for each, and no sign of another order."""
    indices = list(range(len(labels)))
    if len(rows) != len(labels):  # A trigger channel is often not listed.
        indices = [
            n for n in indices if n in matched or labels[n].lower() not in ("status", "trigger", "sti 014")
        ]
    if len(rows) != len(indices) or all(n in matched for n in indices):
        return {}
    placed, names = dict(zip(indices, rows, strict=True)), standard_names(labels)
    if not any(names) and any(standard_names([row["name"] for row in rows])):
        moved = [n for n in matched if placed[n] is not matched[n]]
        # A BioSemi net shares a few labels with the 10-20 system by chance.
        return placed if all(standard_names([labels[n]])[0] for n in moved) else {}
    if any(placed[n] is not row for n, row in matched.items()):
        return {}
    return {n: row for n, row in placed.items() if n not in matched and not (names[n] and matched)}


def apply_description(header: Header, stated: dict[str, Any]) -> None:
    history, reference = header.history, _reference_name(str(stated.get("EEGReference", "")))
    header.details = [_referenced(channel, reference) for channel in header.details]
    history.line_frequency = _positive(stated.get("PowerLineFrequency")) or history.line_frequency
    makers = [str(stated[key]) for key in ("Manufacturer", "ManufacturersModelName") if key in stated]
    history.device = " ".join(makers) or history.device
    rate = stated_rate(stated)
    if rate and all(abs(own / rate - 1) > 1e-3 for own in header.rates):
        header.notes.append(
            f"its JSON sidecar says {rate:g} Hz and the file {header.rates[0]:g} Hz, which is used"
        )


def _referenced(channel: Channel, reference: str | None) -> Channel:
    is_vague = channel.reference in (None, "common", "re-referenced")
    return (
        replace(channel, reference=reference) if reference and is_vague and channel.kind == "eeg" else channel
    )


def apply_events(header: Header, path: Path, encoding: str | None) -> None:
    """The table's events take the place of the file's own of the same time or name."""
    samples, rows = header.load, _rows(path, "onset", encoding)
    marks = _marks(rows)
    if len(marks) < len(rows):
        header.notes.append(f"{len(rows) - len(marks)} of the {len(rows)} events in {path.name} have no time")

    def load(picks: list[int]) -> Signals:
        signals = samples(picks)
        onsets, names = (
            [mark.onset for mark in marks],
            {key for mark in marks for key in (mark.name, mark.code)},
        )

        @cache
        def is_known(name: str, code: str | None) -> bool:
            return any(map(Mark(0, name, code=code).answers_to, filter(None, names)))

        def is_listed(mark: Mark) -> bool:
            first, last = (bisect_left(onsets, mark.onset + side / signals.sfreq) for side in (-1.5, 1.5))
            is_span = mark.code is None and mark.duration > 1.5 / signals.sfreq
            return (first < last and not is_span) or is_known(mark.name, mark.code)

        own = [mark for mark in signals.marks if is_fault(mark) or not is_listed(mark)]
        merged = dict.fromkeys(sorted([*marks, *own], key=lambda mark: mark.onset))
        return replace(signals, events=[], marks=list(merged))

    header.load = load


def _marks(rows: list[_Row]) -> list[Mark]:
    from szdl.data.labels.tables import number

    marks = []
    for row in rows:
        onset, duration = number(row.get("onset", "")), number(row.get("duration", "")) or 0.0
        code = row.get("value") or row.get("event_value")
        if onset is not None and math.isfinite(onset) and math.isfinite(duration):
            name = row.get("trial_type") or code or row.get("event_type") or row.get("type", "")
            # EEGLAB's export puts "boundary" under value or type, and STATUS under trial_type.
            words = (row.get(key, "") for key in ("value", "event_value", "event_type", "type"))
            faults = (word for word in words if is_join(Mark(onset, word)) or word.startswith("BAD_"))
            marks.append(Mark(onset, next(faults, name), duration, code))
    return sorted(marks, key=lambda mark: mark.onset)
