"""One table of everyone's samples, with a column that says whose each row is.

It is divided into a file for each recording, in the cache, and a table of who they are.
"""

import contextlib
import io
import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from szdl.data.labels._columns import Column
from szdl.data.labels._spellings import (
    DIAGNOSIS_COLUMNS,
    RECORD_COLUMNS,
    SUBJECT_COLUMNS,
    kind_of_group,
    subject_key,
    word,
)
from szdl.data.labels.diagnoses import Table
from szdl.data.labels.levels import levels_beside
from szdl.data.labels.occasions import OCCASION_COLUMNS
from szdl.data.labels.tables import is_missing, number, tidy
from szdl.data.readers._layout import Layout, holds_signal, layout_of
from szdl.data.readers.channels import standard_names
from szdl.data.readers.text import read_opening, read_text
from szdl.data.store.cache import cache_entry, crc32, digest, file_digest
from szdl.errors import SzdlError, first_line
from szdl.files import atomic_write, file_lock, remove_partial_files

if TYPE_CHECKING:
    import polars as pl

# Raise this when the same table comes to be divided in another way.
_VERSION = 2
_SUFFIXES = (".csv", ".tsv", ".txt")
_SURE = SUBJECT_COLUMNS[0] | SUBJECT_COLUMNS[1] | RECORD_COLUMNS
_DIAGNOSES = set().union(*DIAGNOSIS_COLUMNS)
_OCCASIONS = {name for names in OCCASION_COLUMNS.values() for name in names if "event" not in name}
_CLOCKS = ("time", "sample", "index")
_FEWEST_ROWS = 16


@dataclass
class Part:
    """One recording: where it lies, its ``name`` within the table, and what the table's columns say of it."""

    path: Path
    name: str
    subject: str
    cells: dict[str, str]


def divided(
    paths: list[Path],
    encoding: str | None,
    subject_column: str | None = None,
    label_column: str | None = None,
) -> dict[Path, list[Part]]:
    """The parts of those files that have a column of subjects, if any of them holds several people.

    A bare ``id`` that has the same values in several files counts their trials or events instead.
    """
    keys = {path: key for path in paths if (key := _subject_header(path, subject_column))}
    found = {
        path: parts for path, key in keys.items() if (parts := _parts(path, key, label_column, encoding))
    }
    holders = Counter(
        name for parts in found.values() for name in {subject_key(own.subject) for own in parts}
    )
    are_sure = all(word(key) in _SURE or subject_column for key in keys.values())
    are_counters = (
        not are_sure and len(found) > 3 and 2 * sum(count > 1 for count in holders.values()) > len(holders)
    )
    has_several = any(len({own.subject for own in parts}) > 1 for parts in found.values())
    return found if has_several and not are_counters else {}


def holds_people(path: Path, encoding: str | None = None, subject_column: str | None = None) -> bool:
    return bool(divided([path], encoding, subject_column))


def named_recordings(sources: Sequence[Any], subject_column: str | None = None) -> list[tuple[str, Any]]:
    """Each source with its name, for ``predict``. A table of everyone gives ``all.csv/s01`` and so on."""
    named: list[tuple[str, Any]] = []
    for source in sources:
        parts = []
        if isinstance(source, str | Path):
            with contextlib.suppress(OSError):  # Reading it will say why.
                found = divided([Path(source)], None, subject_column) or divided([Path(source)], None)
                parts = found.get(Path(source), [])
        named += [(f"{source}/{part.name}", part.path) for part in parts] or [(str(source), source)]
    return named


def table_of(named: dict[str, Part], sources: list[Path], encoding: str | None) -> Table:
    """Who the recordings of these names are."""
    levels = {name: own for path in sources for name, own in levels_beside(path, encoding).items()}
    headers = dict.fromkeys(header for part in named.values() for header in part.cells)
    columns = [
        Column("file", "file", list(named)),
        Column("participant_id", "participant_id", [part.subject for part in named.values()]),
        *(
            Column(own, own, [part.cells.get(own, "") for part in named.values()], levels.get(word(own), {}))
            for own in headers
        ),
    ]
    return Table(sources[0].name, columns)


def _subject_header(path: Path, stated: str | None) -> str | None:
    if path.suffix.lower() not in _SUFFIXES or not path.is_file():
        return None
    opening = read_opening(path, 2**14)
    ranks = [{word(stated)}] if stated else [*SUBJECT_COLUMNS[:2], RECORD_COLUMNS, SUBJECT_COLUMNS[2]]
    # Most recordings have no such word, and are spared the search for their layout.
    cells = {
        word(cell) for cell in set(re.findall(r"[^\W\d][\w. -]*", opening)) for cell in (cell, *cell.split())
    }
    if not any(cells & rank for rank in ranks):
        return None
    opening = read_opening(path)
    layout = layout_of(opening.rpartition("\n")[0]) if holds_signal(opening, len(opening) < 2**15) else None
    names = layout.names or [] if layout else []
    return next((name for rank in ranks for name in names if word(name) in rank), None)


def _parts(path: Path, key: str, label_column: str | None, encoding: str | None) -> list[Part]:
    home = cache_entry("unpacked", digest(_VERSION, file_digest(path), key, label_column, encoding))
    with file_lock(home / "lock"):
        listing = _listing(home / "files")
        if listing is None:
            remove_partial_files(home)
            with atomic_write(home / "files") as folder:
                folder.mkdir()
                parts = _write_parts(path, key, label_column, encoding, folder)
                (folder / "parts.json").write_text(json.dumps(parts), encoding="utf-8")
            listing = _listing(home / "files") or []
    return [
        Part(home / "files" / f"{own['name']}.csv", own["name"], own["subject"], own["cells"])
        for own in listing
    ]


def _listing(folder: Path) -> list[dict] | None:
    """None unless every part is there and whole."""
    try:
        listing = json.loads((folder / "parts.json").read_bytes())
        return listing if all(crc32(folder / f"{own['name']}.csv") == own["crc"] for own in listing) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _write_parts(
    path: Path, key: str, label_column: str | None, encoding: str | None, folder: Path
) -> list[dict]:
    layout = layout_of(read_text(path, encoding))
    if layout is None or key not in (layout.names or []):
        return []
    names = layout.names or []
    frame, subjects = _cells(path, layout), str(names.index(key))
    headers = {str(n): name for n, name in enumerate(names) if name and not standard_names([name])[0]}
    frame = _with_subjects(frame, subjects, key)
    stated = {word(label_column)} if label_column else DIAGNOSIS_COLUMNS[0]
    # A change of diagnosis within a subject must show, so it starts a new recording.
    telling = [
        n for n, name in headers.items() if word(name) in _OCCASIONS | stated or _names_groups(frame[n], name)
    ]
    blocks = _blocks(
        path, frame, [subjects, *(n for n in telling if n != subjects)], names, word(key) in _SURE
    )
    if not blocks or (word(key) not in _SURE and not _are_people(blocks, subjects, headers, word(key))):
        return []
    of_recording = [n for n in headers if n != subjects and _describes_recordings(blocks, n, headers[n])]
    kept = [
        n
        for n in frame.columns
        if n != subjects and (n not in of_recording or word(headers[n]) == "condition")
    ]
    above = [[names[int(n)] for n in kept], *([[layout.units[int(n)] for n in kept]] if layout.units else [])]
    opening = f"# sampling rate: {layout.rate:.17g}\n" if layout.rate else ""
    opening += "".join("\t".join(row) + "\n" for row in above)
    listing, seen = [], Counter[str]()
    for block in blocks:
        name = re.sub(r"[^\w.+-]+", "_", block[subjects][0])[:100].lstrip(".") or "_"
        seen[name.casefold()] += 1
        name += f"_part{seen[name.casefold()]}" if seen[name.casefold()] > 1 else ""
        file = folder / f"{name}.csv"
        file.write_text(
            opening + block.select(kept).write_csv(include_header=False, separator="\t"),
            "utf-8",
            newline="\n",
        )
        cells = {headers[n]: tidy(str(block[n].drop_nulls().first() or "")) for n in of_recording}
        listing.append({"name": name, "subject": block[subjects][0], "cells": cells, "crc": crc32(file)})
    return listing


def _cells(path: Path, layout: Layout) -> "pl.DataFrame":
    import polars as pl

    text = "\n".join([layout.delimiter.join("0" * layout.width), *layout.lines])
    layout.lines.clear()
    try:
        return pl.read_csv(
            io.BytesIO(text.replace(f'{layout.delimiter} "', f'{layout.delimiter}"').encode()),
            has_header=False,
            separator=layout.delimiter,
            schema={str(n): pl.String for n in range(layout.width)},
        )[1:]
    except pl.exceptions.PolarsError as error:
        raise SzdlError(
            f"{path.name} is no table of one width ({first_line(error)}). Save it again."
        ) from error


def _with_subjects(frame: "pl.DataFrame", subjects: str, key: str) -> "pl.DataFrame":
    """A name may stand only in a person's first row. Joining files repeats the header."""
    import polars as pl

    spelled = dict[str, str]()
    names = {
        cell: None if is_missing(tidy(cell)) else spelled.setdefault(subject_key(cell), tidy(cell))
        for cell in frame[subjects].drop_nulls().unique(maintain_order=True)
    }
    frame = frame.with_columns(pl.col(subjects).replace_strict(names, default=None, return_dtype=pl.String))
    return frame.filter(pl.col(subjects).ne_missing(key)).with_columns(
        pl.col(subjects).forward_fill().backward_fill()
    )


def _names_groups(cells: "pl.Series", header: str) -> bool:
    return word(header) in _DIAGNOSES - {"condition"} and any(
        map(kind_of_group, cells.drop_nulls().unique().head(20))
    )


def _blocks(
    path: Path, frame: "pl.DataFrame", keys: list[str], names: list[str], is_sure: bool
) -> list["pl.DataFrame"]:
    """Rows that follow each other under one name.

    People who take turns, row by row, need a column of times.
    """
    import polars as pl

    def plain(key: str) -> "pl.Expr":
        spelled = tidy if key == keys[0] else word
        cells = {cell: spelled(cell) or None for cell in frame[key].drop_nulls().unique()}
        return (
            pl.col(key)
            .replace_strict(cells, default=None, return_dtype=pl.String)
            .forward_fill()
            .backward_fill()
        )

    keyed = frame.select(key=pl.struct(*map(plain, keys))).to_series()
    runs = keyed.rle_id()
    if frame[keys[0]].null_count() or frame.height < _FEWEST_ROWS * keyed.n_unique():
        return []
    if frame.height >= _FEWEST_ROWS * runs.n_unique():
        return frame.with_columns(block=runs).partition_by("block", include_key=False)
    if any(word(name).startswith(_CLOCKS) for name in names):
        return frame.with_columns(block=keyed).partition_by("block", include_key=False)
    if is_sure or any(word(name) in _DIAGNOSES for name in names):
        raise SzdlError(
            f"The rows of {path.name} change {names[int(keys[0])]} every few lines, as in a shuffled "
            "table, and it has "
            "no column of times. Save each person's samples together and in order."
        )
    return []


def _are_people(blocks: list["pl.DataFrame"], subjects: str, headers: dict[str, str], key: str) -> bool:
    """A ``code`` or ``name`` needs a class beside it.

    An ``id`` does not, unless it comes back as an event's does.
    """
    has_class = any(
        word(name) in _DIAGNOSES and _describes_recordings(blocks, n, name) for n, name in headers.items()
    )
    names = [block[subjects][0] for block in blocks]
    return has_class or (key not in SUBJECT_COLUMNS[2] - {"id"} and 2 * len(set(names)) > len(names))


def _describes_recordings(blocks: list["pl.DataFrame"], column: str, header: str) -> bool:
    """It has one value in each, and is no channel that stands still."""
    values: list[str] = []
    for block in blocks:
        cells = {word(cell) for cell in block[column].drop_nulls().unique().head(8) if cell.strip()}
        if len(cells) > 1:
            return False
        values += cells
    is_known = word(header) in _DIAGNOSES | _OCCASIONS
    return bool(values) and (is_known or len(set(values)) > 1 or number(values[0]) is None)
