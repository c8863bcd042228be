"""Read a single table that holds the samples of all subjects, with a column that names each row's subject.

Such a table is split into one file per recording, in the cache. Its columns that describe entire recordings,
such as the diagnosis, become a table of subjects.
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

from szdl.data.infer.spellings import (
    ALL_DIAGNOSIS_COLUMNS,
    DIAGNOSIS_COLUMNS,
    OCCASION_COLUMNS,
    RECORD_COLUMNS,
    SUBJECT_COLUMNS,
    identify_group,
    normalize_subject_id,
    normalize_token,
)
from szdl.data.labels.columns import Column, Table
from szdl.data.labels.levels import Levels, read_levels
from szdl.data.readers.channels import standardize_labels
from szdl.data.readers.text import clean_cell, is_missing, parse_number, read_text, read_text_start
from szdl.data.readers.text_layout import Layout, detect_layout, holds_signal
from szdl.data.store.cache import crc32, digest, file_digest, lease_cache_entry
from szdl.errors import SzdlError, first_line
from szdl.files import atomic_write, file_lock, remove_partial_files

if TYPE_CHECKING:
    import polars as pl

# Part of the cache key. Increase it whenever the same table would be split differently.
_VERSION = 2
_SUFFIXES = (".csv", ".tsv", ".txt")
_RELIABLE_SUBJECT_HEADERS = SUBJECT_COLUMNS[0] | SUBJECT_COLUMNS[1] | RECORD_COLUMNS
# These may just as well number trials or events.
_VAGUE_SUBJECT_HEADERS = SUBJECT_COLUMNS[2]
_OCCASION_HEADERS = {name for names in OCCASION_COLUMNS.values() for name in names if "event" not in name}
_TIME_HEADERS = ("time", "sample", "index")
_MIN_ROWS_PER_RECORDING = 16


@dataclass
class TablePart:
    """One recording that was split from a table.

    Attributes:
        path: Its file in the cache.
        name: Its name within the table, such as ``s01`` or ``s01_part2``.
        subject: Its subject.
        cells: The value of each column that is constant within recordings, by header.
    """

    path: Path
    name: str
    subject: str
    cells: dict[str, str]


def split_tables(
    paths: list[Path],
    encoding: str | None,
    subject_column: str | None = None,
    label_column: str | None = None,
) -> dict[Path, list[TablePart]]:
    """Split tables of samples into one file per recording, by their column of subjects.

    Nothing is split unless at least one of the files holds several subjects.

    Args:
        paths: Recordings of any format.
        encoding: The encoding of text files, or None to detect it.
        subject_column: The column of subjects, or None to infer it.
        label_column: The column of diagnoses, or None to infer it.

    Returns:
        The recordings in each file that was split. It is empty if the files are ordinary recordings.
    """
    headers = {}
    for path in paths:
        if header := find_subject_header(path, subject_column):
            headers[path] = header
    parts_by_file = {}
    for path, header in headers.items():
        if parts := _load_or_split(path, header, label_column, encoding):
            parts_by_file[path] = parts
    if not any(len({part.subject for part in parts}) > 1 for parts in parts_by_file.values()):
        return {}
    # A bare "id" that has the same values in many files numbers their trials or events.
    n_files_by_id = Counter(
        key
        for parts in parts_by_file.values()
        for key in {normalize_subject_id(part.subject) for part in parts}
    )
    most_ids_recur = 2 * sum(count > 1 for count in n_files_by_id.values()) > len(n_files_by_id)
    are_headers_reliable = subject_column or all(map(_is_reliable_subject_header, headers.values()))
    if most_ids_recur and len(parts_by_file) > 3 and not are_headers_reliable:
        return {}
    return parts_by_file


def holds_several_subjects(
    path: Path, encoding: str | None = None, subject_column: str | None = None
) -> bool:
    """Check whether a file is a table of several subjects' samples.

    Args:
        path: Any path.
        encoding: The encoding of a text file, or None to detect it.
        subject_column: The column of subjects, or None to infer it.

    Returns:
        True if it is. The table has then been split into the cache.
    """
    return bool(split_tables([path], encoding, subject_column))


def expand_recordings(
    sources: Sequence[Any], subject_column: str | None = None, encoding: str | None = None
) -> list[tuple[str, Any]]:
    """Name the inputs of ``predict``, and replace each table of several subjects by its recordings.

    Args:
        sources: Paths, or recordings in memory.
        subject_column: The column of subjects to try before inferring one.
        encoding: The encoding of text files, or None to detect it.

    Returns:
        Pairs of a name and a source. The table ``all.csv`` gives the names ``all.csv/s01`` and so on.
    """
    named: list[tuple[str, Any]] = []
    for source in sources:
        parts = []
        if isinstance(source, str | Path):
            path = Path(source)
            with contextlib.suppress(OSError):  # Reading the file later reports the reason.
                parts_by_file = split_tables([path], encoding, subject_column) or split_tables(
                    [path], encoding
                )
                parts = parts_by_file.get(path, [])
        named += [(f"{source}/{part.name}", part.path) for part in parts] or [(str(source), source)]
    return named


def build_subject_table(
    parts: dict[str, TablePart], files: list[Path], encoding: str | None, subject_column: str | None = None
) -> Table:
    """Make a table of subjects, with one row for each recording that was split from a table.

    Args:
        parts: The recordings, by their names in the cohort.
        files: The tables that were split. Their sidecars describe the codes.
        encoding: The encoding of text files, or None to detect it.
        subject_column: The name for the column of subjects. By default it is ``participant_id``.

    Returns:
        A table with the columns of files and of subjects, and those that describe the recordings.
    """
    levels: dict[str, Levels] = {}
    for path in files:
        levels |= read_levels(path, encoding)
    columns = [
        Column("file", "file", list(parts)),
        Column(
            subject_column or "participant_id", "participant_id", [part.subject for part in parts.values()]
        ),
    ]
    for header in dict.fromkeys(header for part in parts.values() for header in part.cells):
        cells = [part.cells.get(header, "") for part in parts.values()]
        columns.append(Column(header, header, cells, levels.get(normalize_token(header), {})))
    return Table(files[0].name, columns)


def _is_reliable_subject_header(header: str) -> bool:
    return normalize_token(header) in _RELIABLE_SUBJECT_HEADERS


def find_subject_header(path: Path, stated: str | None) -> str | None:
    """Return the header of the column of subjects, if the file is a table of samples that has one."""
    if path.suffix.lower() not in _SUFFIXES or not path.is_file():
        return None
    ranks = (
        [{normalize_token(stated)}]
        if stated
        else [*SUBJECT_COLUMNS[:2], RECORD_COLUMNS, _VAGUE_SUBJECT_HEADERS]
    )
    # Most recordings mention no such header anywhere, and are spared the slower analysis of their layout.
    phrases = set(re.findall(r"[^\W\d][\w. -]*", read_text_start(path, 2**14)))
    tokens = {normalize_token(text) for phrase in phrases for text in (phrase, *phrase.split())}
    if not any(tokens & rank for rank in ranks):
        return None
    opening = read_text_start(path)
    is_entire_file = len(opening) < 2**15
    if not holds_signal(opening, is_entire_file):
        return None
    layout = detect_layout(opening.rpartition("\n")[0])
    if layout is None or not layout.names:
        return None
    return next((name for rank in ranks for name in layout.names if normalize_token(name) in rank), None)


def _load_or_split(
    path: Path, subject_header: str, label_column: str | None, encoding: str | None
) -> list[TablePart]:
    """Return a table's recordings from the cache, after splitting the table if they are not there."""
    key = digest(_VERSION, file_digest(path), subject_header, label_column, encoding)
    entry_dir = lease_cache_entry("unpacked", key)
    parts_dir = entry_dir / "files"
    with file_lock(entry_dir / "lock"):
        records = _read_index(parts_dir)
        if records is None:
            remove_partial_files(entry_dir)
            with atomic_write(parts_dir) as folder:
                folder.mkdir()
                written = _write_parts(path, subject_header, label_column, encoding, folder)
                (folder / "parts.json").write_text(json.dumps(written), encoding="utf-8")
            records = _read_index(parts_dir) or []
    return [
        TablePart(parts_dir / f"{record['name']}.csv", record["name"], record["subject"], record["cells"])
        for record in records
    ]


def _read_index(folder: Path) -> list[dict] | None:
    """Read the list of recordings split from a table. Return None if any file is missing or damaged."""
    try:
        records = json.loads((folder / "parts.json").read_bytes())
        are_intact = all(crc32(folder / f"{record['name']}.csv") == record["crc"] for record in records)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return records if are_intact else None


def _write_parts(
    path: Path, subject_header: str, label_column: str | None, encoding: str | None, folder: Path
) -> list[dict]:
    """Write each recording of a table to a file in ``folder``, and return their records for parts.json.

    The frame's columns are named by position ("0", "1", ...), since headers may be empty or repeat.
    """
    layout = detect_layout(read_text(path, encoding))
    if layout is None or not layout.names or subject_header not in layout.names:
        return []
    all_headers = layout.names
    subject_column = str(all_headers.index(subject_header))
    frame = _fill_subjects(_read_cells(path, layout), subject_column, subject_header)
    # The headers of the columns that are not electrodes.
    headers = {
        str(index): name
        for index, name in enumerate(all_headers)
        if name and not standardize_labels([name])[0]
    }
    # A change of diagnosis within a subject must be noticed, so it starts a new recording, as a session does.
    label_headers = {normalize_token(label_column)} if label_column else DIAGNOSIS_COLUMNS[0]
    key_columns = [subject_column] + [
        column
        for column, header in headers.items()
        if column != subject_column
        and (
            normalize_token(header) in _OCCASION_HEADERS | label_headers
            or _holds_groups(frame[column], header)
        )
    ]
    blocks = _split_into_blocks(path, frame, key_columns, all_headers)
    if not blocks or not _are_subjects(blocks, subject_column, subject_header, headers):
        return []
    metadata_columns = [
        column
        for column, header in headers.items()
        if column != subject_column and _describes_recordings(blocks, column, header)
    ]
    # The condition stays with the samples too, because the reader names trials after it.
    dropped = {column for column in metadata_columns if normalize_token(headers[column]) != "condition"}
    signal_columns = [
        column for column in frame.columns if column != subject_column and column not in dropped
    ]
    preamble = _format_preamble(layout, all_headers, [int(column) for column in signal_columns])
    records = []
    name_counts = Counter[str]()
    for block in blocks:
        subject = block[subject_column][0]
        name = re.sub(r"[^\w.+-]+", "_", subject)[:100].lstrip(".") or "_"
        name_counts[name.casefold()] += 1
        if name_counts[name.casefold()] > 1:
            name += f"_part{name_counts[name.casefold()]}"
        file = folder / f"{name}.csv"
        samples = block.select(signal_columns).write_csv(include_header=False, separator="\t")
        # The part is read with the table's encoding, unless a byte order mark overrides that.
        needs_mark = encoding and not preamble.isascii()
        file.write_text(preamble + samples, "utf-8-sig" if needs_mark else "utf-8", newline="\n")
        cells = {
            headers[column]: clean_cell(str(block[column].drop_nulls().first() or ""))
            for column in metadata_columns
        }
        records.append({"name": name, "subject": subject, "cells": cells, "crc": crc32(file)})
    return records


def _format_preamble(layout: Layout, headers: list[str], indices: list[int]) -> str:
    """Format the header lines of a split recording's file: sampling rate, column names and units."""
    lines = [f"# sampling rate: {layout.rate:.17g}"] if layout.rate else []
    lines.append("\t".join(headers[index] for index in indices))
    if layout.units:
        lines.append("\t".join(layout.units[index] for index in indices))
    return "\n".join(lines) + "\n"


def _read_cells(path: Path, layout: Layout) -> "pl.DataFrame":
    """Parse the layout's lines as text cells, and empty ``layout.lines`` to save memory."""
    import polars as pl

    # A dummy first row fixes the number of columns.
    text = "\n".join([layout.delimiter.join("0" * layout.width), *layout.lines])
    layout.lines.clear()
    try:
        return pl.read_csv(
            io.BytesIO(text.replace(f'{layout.delimiter} "', f'{layout.delimiter}"').encode()),
            has_header=False,
            separator=layout.delimiter,
            schema={str(index): pl.String for index in range(layout.width)},
        )[1:]
    except pl.exceptions.PolarsError as error:
        raise SzdlError(
            f"The rows of {path.name} do not all have the same number of cells ({first_line(error)}). "
            "Export the table again."
        ) from error


def _fill_subjects(frame: "pl.DataFrame", column: str, header: str) -> "pl.DataFrame":
    """Fill in the subject of every row, with one spelling per subject, and drop repeated header rows.

    Some tables name a subject only in its first row. Concatenated files repeat their header.
    """
    import polars as pl

    first_spellings: dict[str, str] = {}
    subjects: dict[str, str | None] = {}
    for cell in frame[column].drop_nulls().unique(maintain_order=True):
        name = clean_cell(cell)
        subjects[cell] = (
            None if is_missing(name) else first_spellings.setdefault(normalize_subject_id(cell), name)
        )
    frame = frame.with_columns(pl.col(column).replace_strict(subjects, default=None, return_dtype=pl.String))
    frame = frame.filter(pl.col(column).ne_missing(header))
    return frame.with_columns(pl.col(column).forward_fill().backward_fill())


def _holds_groups(cells: "pl.Series", header: str) -> bool:
    """Check whether a column with a header such as ``class`` or ``label`` holds the names of groups."""
    if normalize_token(header) not in ALL_DIAGNOSIS_COLUMNS - {"condition"}:
        return False
    return any(map(identify_group, cells.drop_nulls().unique().head(20)))


def _split_into_blocks(
    path: Path, frame: "pl.DataFrame", key_columns: list[str], all_headers: list[str]
) -> list["pl.DataFrame"]:
    """Split the table into one frame per recording, starting a new one wherever a key column changes.

    The key columns are the subject, and then any of session, run, task and diagnosis. Subjects whose rows are
    interleaved are accepted only if the table has a column of times.
    """
    import polars as pl

    subject_column = key_columns[0]
    subject_header = all_headers[int(subject_column)]

    def normalize_column(column: str) -> "pl.Expr":
        normalize = clean_cell if column == subject_column else normalize_token
        values = {cell: normalize(cell) or None for cell in frame[column].drop_nulls().unique()}
        normalized = pl.col(column).replace_strict(values, default=None, return_dtype=pl.String)
        return normalized.forward_fill().backward_fill()

    keys = frame.select(key=pl.struct(*map(normalize_column, key_columns))).to_series()
    consecutive_ids = keys.rle_id()
    if frame[subject_column].null_count() or frame.height < _MIN_ROWS_PER_RECORDING * keys.n_unique():
        return []
    if frame.height >= _MIN_ROWS_PER_RECORDING * consecutive_ids.n_unique():
        return frame.with_columns(block=consecutive_ids).partition_by("block", include_key=False)
    tokens = [normalize_token(header) for header in all_headers]
    if any(token.startswith(_TIME_HEADERS) for token in tokens):
        return frame.with_columns(block=keys).partition_by("block", include_key=False)
    if _is_reliable_subject_header(subject_header) or not ALL_DIAGNOSIS_COLUMNS.isdisjoint(tokens):
        raise SzdlError(
            f"The column {subject_header} of {path.name} changes every few rows, as in a shuffled table, and "
            "there is no column of times. Save each subject's samples together and in order."
        )
    return []


def _are_subjects(
    blocks: list["pl.DataFrame"], subject_column: str, subject_header: str, headers: dict[str, str]
) -> bool:
    """Check whether the column that the table was split by really holds subjects.

    A header such as ``subject`` is always trusted. ``code`` and ``name`` are trusted only if the table also
    has a column of diagnoses. ``id`` needs such a column only if its values recur, as event codes do.
    """
    if _is_reliable_subject_header(subject_header):
        return True
    has_diagnoses = any(
        normalize_token(header) in ALL_DIAGNOSIS_COLUMNS and _describes_recordings(blocks, column, header)
        for column, header in headers.items()
    )
    needs_diagnoses = normalize_token(subject_header) in _VAGUE_SUBJECT_HEADERS - {"id"}
    subjects = [block[subject_column][0] for block in blocks]
    are_mostly_distinct = 2 * len(set(subjects)) > len(subjects)
    return has_diagnoses or (not needs_diagnoses and are_mostly_distinct)


def _describes_recordings(blocks: list["pl.DataFrame"], column: str, header: str) -> bool:
    """Check whether a column holds metadata, such as age, that is constant within each recording.

    A column with the same number in all recordings is taken to be a flat channel, unless its header is that
    of a diagnosis, session, run or task.
    """
    values: list[str] = []
    for block in blocks:
        cells = {
            normalize_token(cell) for cell in block[column].drop_nulls().unique().head(8) if cell.strip()
        }
        if len(cells) > 1:
            return False
        values += cells
    if not values:
        return False
    is_one_number = len(set(values)) == 1 and parse_number(values[0]) is not None
    return normalize_token(header) in ALL_DIAGNOSIS_COLUMNS | _OCCASION_HEADERS or not is_one_number
