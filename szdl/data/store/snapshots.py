"""A recording that was in memory, kept in the cache as it was, to be read again like a file."""

import hashlib
import json
import zipfile
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.readers.base import Header, Signals
from szdl.data.recording import Channel, History, Mark, Omission, Stretch
from szdl.errors import SzdlError
from szdl.specs import to_spec


def write_snapshot(folder: Path, header: Header, signals: Signals, *, marks_by_channel: bool = False) -> str:
    """Returns the file's name, a digest of its content. ``signals`` holds every channel of ``header``.

    With ``marks_by_channel``, some marks count only when certain channels are read.
    """
    facts = {
        "header": {own.name: getattr(header, own.name) for own in fields(header) if own.name != "load"},
        "signals": {own.name: getattr(signals, own.name) for own in fields(signals) if own.name != "values"},
        "concerned": _concerned(header, signals.marks) if marks_by_channel else None,
        "shape": signals.values.shape,
    }
    text = json.dumps(facts, default=lambda part: to_spec(part) if hasattr(part, "tolist") else asdict(part))
    content = hashlib.sha256(text.encode())
    content.update(np.ascontiguousarray(signals.values).data)
    name = f"{content.hexdigest()[:24]}.npz"
    np.savez(folder / name, values=signals.values, facts=np.frombuffer(text.encode(), np.uint8))
    return name


def open_snapshot(path: Path) -> Header:
    facts = json.loads(_part(path, "facts").tobytes())
    header, history = facts["header"], facts["header"]["history"]
    history |= {
        "omissions": _each(Omission, history["omissions"]),
        "unused": _each(Channel, history["unused"]),
    }

    def load(picks: list[int]) -> Signals:
        kept = facts["signals"]
        marks = _each(Mark, kept["marks"])
        if facts["concerned"]:
            marks = [
                mark for mark, own in zip(marks, facts["concerned"], strict=True) if set(own) & set(picks)
            ]
        signals = Signals(_part(path, "values")[picks], **kept | {"events": [], "marks": marks})
        stretches = kept["stretches"] and _each(Stretch, kept["stretches"])
        return replace(signals, stretches=stretches, omissions=_each(Omission, kept["omissions"]))

    return Header(
        load=load, **header | {"details": _each(Channel, header["details"]), "history": History(**history)}
    )


def _concerned(header: Header, marks: list[Mark]) -> list[list[int]]:
    own = [set(header.load([index]).marks) for index in range(len(header.labels))]
    return [[index for index, found in enumerate(own) if mark in found] for mark in marks]


def _each(kind: type, rows: list[dict[str, Any]]) -> list[Any]:
    return [kind(**{key: tuple(v) if isinstance(v, list) else v for key, v in row.items()}) for row in rows]


def _part(path: Path, name: str) -> np.ndarray:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise SzdlError(
            f"{path} is missing or damaged. Pass the same recordings to szdl.load again, which restores it."
        ) from error
