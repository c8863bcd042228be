"""Saves recordings that were passed from Python to the cache, so that they can be read again like files."""

import hashlib
import json
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from szdl._compat.cached_cohorts import get_released_text, upgrade_note
from szdl.data.readers.base import Header, Signals
from szdl.data.recording import Annotation, Channel, History, Omission, Stretch
from szdl.data.store.cache import NPZ_ERRORS
from szdl.errors import SzdlError
from szdl.notices import Notice, as_notice
from szdl.specs import to_spec


def write_snapshot(folder: Path, header: Header, signals: Signals, *, marks_by_channel: bool = False) -> str:
    """Save a recording as an ``.npz`` file that is named after a digest of its content.

    Args:
        folder: The folder to write into.
        header: The recording's header.
        signals: The samples and annotations of all channels of ``header``.
        marks_by_channel: Whether some annotations apply only when certain channels are read.

    Returns:
        The file's name.
    """
    # The file's name identifies the recording in runs, so it must not change when a note is reworded.
    hashed_header = replace(header, notes=[get_released_text(note) for note in header.notes])
    metadata = {
        "header": _get_fields(hashed_header, skip="load"),
        "signals": _get_fields(signals, skip="values"),
        "concerned": _find_annotated_channels(header, signals.marks) if marks_by_channel else None,
        "shape": signals.values.shape,
    }
    encoded = json.dumps(metadata, default=_to_plain_data).encode()
    content = hashlib.sha256(encoded)
    content.update(np.ascontiguousarray(signals.values).data)
    name = f"{content.hexdigest()[:24]}.npz"
    notices = [as_notice(note, "recording_note", "info").to_dict() for note in header.notes]
    np.savez(
        folder / name,
        values=signals.values,
        facts=np.frombuffer(encoded, np.uint8),
        notices=np.frombuffer(json.dumps(notices).encode(), np.uint8),
    )
    return name


def open_snapshot(path: Path) -> Header:
    """Open a file that ``write_snapshot`` wrote, without reading its samples yet.

    Args:
        path: The file.

    Returns:
        The recording's header, whose ``load`` reads channels from the file.
    """
    metadata = json.loads(_read_array(path, "facts").tobytes())

    def load(picks: list[int]) -> Signals:
        saved = metadata["signals"]
        annotations = _restore_records(Annotation, saved["marks"])
        if metadata["concerned"]:
            annotations = [
                annotation
                for annotation, channels in zip(annotations, metadata["concerned"], strict=True)
                if set(channels) & set(picks)
            ]
        restored = {
            "events": [],  # Signals derives them from the annotations that remain.
            "marks": annotations,
            "stretches": saved["stretches"] and _restore_records(Stretch, saved["stretches"]),
            "omissions": _restore_records(Omission, saved["omissions"]),
        }
        return Signals(_read_array(path, "values")[picks], **saved | restored)

    header = metadata["header"]
    history = header["history"]
    history["omissions"] = _restore_records(Omission, history["omissions"])
    history["unused"] = _restore_records(Channel, history["unused"])
    header["history"] = History(**history)
    header["details"] = _restore_records(Channel, header["details"])
    header["notes"] = _read_notices(path, header["notes"]) if header["notes"] else []
    return Header(load=load, **header)


def _get_fields(record: Header | Signals, skip: str) -> dict[str, Any]:
    """Return a dataclass's fields by name, except the field ``skip``."""
    return {field.name: getattr(record, field.name) for field in fields(record) if field.name != skip}


def _to_plain_data(value: Any) -> Any:
    """Convert a NumPy value or a dataclass for JSON."""
    return to_spec(value) if hasattr(value, "tolist") else asdict(value)


def _find_annotated_channels(header: Header, annotations: list[Annotation]) -> list[list[int]]:
    """Return, for each annotation, the indices of the channels to which it applies."""
    by_channel = [set(header.load([index]).marks) for index in range(len(header.labels))]
    return [
        [index for index, applicable in enumerate(by_channel) if annotation in applicable]
        for annotation in annotations
    ]


def _restore_records(record_type: type, rows: list[dict[str, Any]]) -> list[Any]:
    """Build dataclasses from JSON, in which their tuples have become lists."""
    return [
        record_type(**{key: tuple(value) if isinstance(value, list) else value for key, value in row.items()})
        for row in rows
    ]


def _read_notices(path: Path, texts: list[str]) -> list[Notice]:
    """Read the header's notices. A snapshot of an earlier release has only their ``texts``."""
    with np.load(path, allow_pickle=False) as archive:
        if "notices" not in archive:
            return [upgrade_note(text) for text in texts]
    return [Notice.from_dict(notice) for notice in json.loads(_read_array(path, "notices").tobytes())]


def _read_array(path: Path, name: str) -> np.ndarray:
    """Read one array of a snapshot."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]
    except NPZ_ERRORS as error:
        raise SzdlError(
            f"{path} is missing or damaged. Pass the same recordings to szdl.load again, which restores it."
        ) from error
