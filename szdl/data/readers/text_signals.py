"""The reader for text files of samples: CSV as spreadsheets save it, and as consumer headsets write it."""

import csv
import io
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from szdl.data.readers.annotations import decode_triggers, sort_by_onset
from szdl.data.readers.arrays import build_array_header
from szdl.data.readers.base import Header, ReadOptions, Signals, parse_voltage_unit
from szdl.data.readers.channels import guess_kinds, normalize_key, split_words, standardize_labels
from szdl.data.readers.stretches import lay_out_trials, shift_past_pauses, split_at_breaks
from szdl.data.readers.text import (
    MISSING_TOKENS,
    clean_cell,
    normalize_number_cells,
    parse_number,
    read_text,
)
from szdl.data.readers.text_layout import Layout, count_used_cells, detect_layout, is_number
from szdl.data.readers.timing import Timing, estimate_timing, find_counter_breaks, resolve_rate
from szdl.data.recording import Annotation, Channel
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    import polars as pl

# The first word in the name of a time column, and the units that the name may state, in seconds.
_TIME_WORDS = {"TIME", "TIMES", "TIMESTAMP", "TIMESTAMPS", "T", "SECONDS", "SEC", "MS", "DATETIME", "ELAPSED"}
_TIME_UNITS = {"S": 1, "SEC": 1, "SECONDS": 1, "MS": 1e-3, "MSEC": 1e-3, "MILLISECONDS": 1e-3, "US": 1e-6}
_COUNTER_NAMES = {"COUNTER", "EEGCOUNTER", "SAMPLEINDEX", "SAMPLE", "SAMPLES", "SAMPLENUM", "INDEX", "TIME"}
_TRIAL_NAMES = {"EPOCH", "TRIAL", "TRIALNUMBER"}
_ANNOTATION_NAMES = {"CONDITION", "LABEL", "ELEMENTS", "ANNOTATION", "ANNOTATIONS"}
# The name that is given to cells that a recorder appended to some rows, beyond the header.
_APPENDED_MARKERS = "unnamed markers"
_MAX_APPENDED_CELLS = 4


@dataclass
class _Column:
    """One column of a table in which each row is a sample.

    Args:
        name: The column's name.
        text: Its cells as text.
        values: Its cells as float32, shape ``(row,)``, with NaN for those that are not numbers.
        unit: The unit of the values.
    """

    name: str
    text: "pl.Series"
    values: np.ndarray
    unit: str = "uV"


def open_csv(path: Path, options: ReadOptions, text: str | None = None) -> Header:
    """Open a text file whose channels are columns, or rows that start with the channel's name.

    Columns of times, sample counters, trials and markers are recognised by their names.

    Args:
        path: The file.
        options: The settings for whatever the file does not state.
        text: The file's content, if the caller has read it already.

    Returns:
        A header that lists every column as a channel, including those of times and markers. The file has been
        parsed completely.
    """
    layout = detect_layout(read_text(path, options.encoding) if text is None else text)
    if layout is None:
        raise SzdlError(f"{path.name} holds no table of numbers. Save one column for each channel.")
    notices = _drop_incomplete_last_line(layout)
    columns, is_named = _parse_columns(path, layout, options)
    names = [column.name for column in columns]
    if columns:
        notices += _report_appended_markers(columns[-1])

    time_column = _find_time_column(path, columns, options.time_column)
    kinds = [
        "other" if column is time_column else kind
        for column, kind in zip(columns, guess_kinds(names), strict=True)
    ]
    eeg_columns = [column for column, kind in zip(columns, kinds, strict=True) if kind == "eeg"]
    checked_columns = _select_electrodes(eeg_columns) or eeg_columns
    _require_unambiguous_numbers(path, checked_columns)
    notices += _report_non_numeric_cells(checked_columns)

    is_sample = _find_sample_rows(columns, eeg_columns)
    times, timing = np.empty(0), None
    if time_column:
        times, time_unit = _parse_times(time_column)
        times = times[is_sample]
        timing = estimate_timing(times, time_unit)
    rate = resolve_rate(path, options.rate, layout.rate, timing)

    values = np.array([column.values[is_sample] for column in columns], np.float32)
    header = build_array_header(path, values, names, rate)
    header.named = is_named
    header.notes = notices
    header.units = [column.unit for column in columns]
    header.history.device = layout.device
    header.details = [
        Channel(column.name, column.name, "other" if column is time_column else "eeg") for column in columns
    ]

    annotations = []
    for column, kind in zip(columns, kinds, strict=True):
        if kind == "trigger" or normalize_key(column.name) in _ANNOTATION_NAMES:
            annotations += _parse_annotations(column, is_sample, rate)
    breaks = _find_breaks(columns, is_sample, timing, rate, options.trusts_times)
    pieces, pauses = split_at_breaks(breaks, values.shape[1], rate)
    annotations = sort_by_onset(shift_past_pauses(annotations, pieces, rate))
    signals = Signals(values, rate, marks=annotations, stretches=pieces, omissions=pauses)
    if timing and (trials := _reinterpret_as_trials(signals, columns, is_sample, times * timing.unit)):
        signals = trials
        header.epoched = True
    header.load = lambda picks: replace(signals, values=values[picks])
    return header


# From lines to columns


def _drop_incomplete_last_line(layout: Layout) -> list[str]:
    """Remove the last line from ``layout`` if it is cut short or is a spreadsheet's row of totals.

    The result is a list with a notice if the line was removed, and an empty list otherwise.
    """
    if layout.by_rows or len(layout.lines) <= max(2, layout.width):
        return []
    previous, last = csv.reader(layout.lines[-2:], delimiter=layout.delimiter, skipinitialspace=True)
    is_short = len(last) < min(count_used_cells(previous), layout.regular)
    first_cell = last[0]
    starts_with_text = not (
        is_number(first_cell) or first_cell.strip().lower() in MISSING_TOKENS or first_cell.startswith("#")
    )
    is_total = starts_with_text and parse_number(previous[0]) is not None
    if not (is_short or is_total):
        return []
    excerpt = layout.lines.pop()[:40].strip()
    text = f"The last line of the file is not a complete row of samples, so it was ignored ({excerpt})."
    return [Notice("last_line_ignored", "info", text)]


def _parse_columns(path: Path, layout: Layout, options: ReadOptions) -> tuple[list[_Column], bool]:
    """Return the table's columns, and whether they have real names rather than ``ch1``, ``ch2``, ..."""
    cells, marker_columns = _parse_cells_and_markers(path, layout)
    names = layout.names
    if layout.by_rows:
        names = [clean_cell(name or "") for name in cells.to_series()]
        cells = cells[:, 1:].transpose()
    elif names is None and cells.width > cells.height:
        cells = cells.transpose()
    columns = [
        _Column("", text, values.to_numpy()) for text, values in zip(cells, _to_floats(cells), strict=True)
    ]
    has_several_rows = len(columns[0].values) > 1
    if layout.by_rows and has_several_rows and all(np.isnan(column.values[-1]) for column in columns):
        # Each line ended with a delimiter.
        columns = [_Column("", column.text[:-1], column.values[:-1]) for column in columns]

    if names is None:
        numeric_columns = [column for column in columns if not np.isnan(column.values).all()]
        return _name_columns(path, numeric_columns, options) + marker_columns, bool(options.columns)
    for column, name, unit in zip(columns, names, layout.units or names, strict=False):
        column.name = name
        column.unit = _extract_unit(unit) or _extract_unit(name) or "uV"
    # Under a header, a column without a name is a row index or comes from a trailing delimiter.
    named_columns = [column for column in columns if column.name and not column.name.startswith("Unnamed: ")]
    return named_columns + marker_columns, True


def _name_columns(path: Path, columns: list[_Column], options: ReadOptions) -> list[_Column]:
    """Name the columns of a table without a header. A first column that only rises is the time."""
    first_values = columns[0].values
    has_time = len(columns) > 1 and len(first_values) >= 64 and bool((np.diff(first_values) > 0).all())
    n_signals = len(columns) - 1 if has_time else len(columns)
    user_names = [str(name) for name in options.columns or []]
    names = user_names or [f"ch{index + 1}" for index in range(n_signals)]
    if has_time and len(names) == n_signals:
        names = ["time", *names]
    if len(names) != len(columns):
        raise SzdlError(
            f"{path.name} has {len(columns)} channels, but data.columns (--columns) names {len(user_names)}. "
            "Give one name for each channel."
        )
    return [replace(column, name=name) for column, name in zip(columns, names, strict=True)]


def _parse_cells_and_markers(path: Path, layout: Layout) -> tuple["pl.DataFrame", list[_Column]]:
    """Split the lines into cells, and separate the column of appended markers if there is one.

    Some recorders append a marker to single rows, or to all rows from the first marker on, without naming
    that column in the header.
    """
    import polars as pl

    is_tall = not layout.by_rows and len(layout.lines) > layout.width
    cells = _parse_cells(layout, layout.width)
    has_longer_rows = cells is None
    if has_longer_rows and is_tall:
        max_width = max(line.count(layout.delimiter) for line in layout.lines) + 1
        if max_width <= layout.width + _MAX_APPENDED_CELLS:
            cells = _parse_cells(layout, max_width)

    if cells is not None and is_tall and cells.width > layout.regular:
        appended = cells[:, layout.regular :].select(pl.all().str.strip_chars(" \"[]'").replace("", None))
        markers = next((column for column in appended if column.count()), None)
        if markers is None:
            has_longer_rows = False  # The additional cells are all empty.
        elif _are_markers(markers):
            codes = _to_floats(markers.to_frame()).to_series().to_numpy()
            return cells[:, : layout.regular], [_Column(_APPENDED_MARKERS, markers, codes)]

    if cells is None or has_longer_rows:
        example = next((line for line in layout.lines if line.count(layout.delimiter) >= layout.width), "")
        raise SzdlError(
            f"{path.name} has rows of different lengths, such as '{example[:60]}'. "
            "Save one column for each channel."
        )
    return cells[:, : layout.width], []


def _parse_cells(layout: Layout, width: int) -> "pl.DataFrame | None":
    """Split the lines into ``width`` columns of text. Return None if a row has more cells than that."""
    import polars as pl

    # polars recognises a quote only at the very start of a cell.
    text = "\n".join(layout.lines).replace(f'{layout.delimiter} "', f'{layout.delimiter}"')
    # It also takes the width from the first row, so a full row is put in front and removed afterwards.
    full_row = layout.delimiter.join("0" * width) + "\n"
    try:
        return pl.read_csv(
            io.StringIO(full_row + text),
            has_header=False,
            separator=layout.delimiter,
            schema={str(index): pl.String for index in range(width)},
        )[1:]
    except pl.exceptions.PolarsError:
        return None


def _to_floats(cells: "pl.DataFrame") -> "pl.DataFrame":
    """Cast columns of text to float32. The slower normalisation runs only if a plain cast loses cells."""
    import polars as pl

    numbers = cells.select(pl.all().cast(pl.Float32, strict=False))
    if numbers.null_count().equals(cells.null_count()):
        return numbers
    return cells.select(normalize_number_cells(pl.all().str.normalize("NFKC")).cast(pl.Float32, strict=False))


def _are_markers(cells: "pl.Series") -> bool:
    """Tell whether a column of extra cells holds event markers: text, or integers that seldom change.

    A non-integer number is more likely a sample that a stray delimiter has pushed into this column.
    """
    numbers = _to_floats(cells.to_frame()).to_series().drop_nulls().drop_nans()
    n_changes = (numbers.diff() != 0).sum()
    return bool((numbers % 1 == 0).all()) and n_changes <= max(20, len(cells) / 4)


def _extract_unit(text: str) -> str | None:
    """Return the unit of voltage in ``mV``, ``Fp1 (mV)`` or ``Fp1 [mV]``, or None if there is none."""
    unit = text.replace("[", "(").rpartition("(")[2].strip(")] ")
    return unit if parse_voltage_unit(unit) else None


# Checks


def _select_electrodes(columns: list[_Column]) -> list[_Column]:
    """Return the columns that are named for scalp electrodes."""
    standard_names = standardize_labels([column.name for column in columns])
    return [column for column, name in zip(columns, standard_names, strict=True) if name]


def _require_unambiguous_numbers(path: Path, columns: list[_Column]) -> None:
    """Raise an error if a column mixes small integers with cells like ``1,234``, which may be thousands."""
    for column in columns:
        cells = column.text.head(2000).drop_nulls().str.strip_chars(' "-\u2212')
        is_ambiguous = cells.str.contains(r"^[1-9]\d{0,2}[.,]\d{3}$")
        is_small_integer = cells.str.contains(r"^\d{1,3}$")
        if (
            len(cells) >= 50
            and (is_ambiguous | is_small_integer).all()
            and is_ambiguous.any()
            and is_small_integer.sum() > len(cells) / 20
        ):
            raise SzdlError(
                f"{path.name} has integers in the column {column.name}, and also values such as "
                f"{cells.filter(is_ambiguous)[0]}, which may be thousands or a fraction. "
                "Save it without thousands separators."
            )


def _report_non_numeric_cells(columns: list[_Column]) -> list[str]:
    """Return a notice if signal columns hold text that is neither a number nor a sign for "no value"."""
    example_by_column = {
        column.name: cell
        for column in columns
        for cell in column.text.filter(np.isnan(column.values)).drop_nulls().head(100)
        if cell.strip().lower() not in MISSING_TOKENS
    }
    if not example_by_column:
        return []
    examples = format_list(f"{name} ({cell[:20]!r})" for name, cell in example_by_column.items())
    text = f"Cells that are not numbers were treated as missing samples in {examples}."
    return [Notice("non_numeric_samples", "warning", text, columns=example_by_column)]


def _report_appended_markers(last_column: _Column) -> list[str]:
    """Return a notice if some rows, but not all, have an appended marker."""
    if last_column.name != _APPENDED_MARKERS or not last_column.text.null_count():
        return []
    first_row = last_column.text.is_not_null().arg_max() or 0
    text = (
        f"From sample {first_row + 1} on, {last_column.text.count()} of the rows have an additional cell, "
        "which was read as an event marker."
    )
    return [Notice("appended_markers", "info", text)]


# Times, annotations and trials


def _find_time_column(path: Path, columns: list[_Column], requested: str | None) -> _Column | None:
    """Return the column that the user has named as the time, or else the first that is named like one."""
    if requested is None:
        return next((column for column in columns if _is_time_name(column.name)), None)
    if str(requested).lower() == "none":
        return None
    for column in columns:
        if normalize_key(column.name) == normalize_key(str(requested)):
            return column
    raise SzdlError(
        f"{path.name} has no column {requested} (it has {format_list(column.name for column in columns)}). "
        "Check data.time_column (--time-column)."
    )


def _is_time_name(name: str) -> bool:
    """Tell whether a name means time, as ``Timestamp`` and ``t (ms)`` do, but not the electrode ``T3``."""
    words = split_words(name)
    if not words or words[0] not in _TIME_WORDS:
        return False
    return words[0] != "T" or not any(map(str.isdecimal, name))


def _parse_times(column: _Column) -> tuple[np.ndarray, float | None]:
    """Return a time column as float64, and its unit in seconds if the column reveals that."""
    import polars as pl

    def to_float64(cells: pl.DataFrame) -> pl.DataFrame:
        return cells.select(normalize_number_cells(pl.all()).cast(pl.Float64, strict=False))

    cells = column.text.str.strip_chars(' "').to_frame("time")
    numbers = to_float64(cells).to_series().to_numpy()
    if np.isfinite(numbers).mean() > 0.5:
        units = [_TIME_UNITS[token] for token in split_words(column.name) if token in _TIME_UNITS]
        return numbers, units[0] if units else None
    # Otherwise the cells hold a time of day, perhaps after a date in any format. It may pass midnight.
    fields = cells.select(pl.col("time").str.extract_groups(r"(\d+):(\d\d):(\d\d[.,]?\d*)")).unnest("time")
    seconds = to_float64(fields).to_numpy() @ [3600, 60, 1]
    is_stamped = np.isfinite(seconds)
    seconds[is_stamped] = np.unwrap(seconds[is_stamped], period=24 * 3600)
    return seconds, 1


def _find_sample_rows(columns: list[_Column], eeg_columns: list[_Column]) -> np.ndarray:
    """Return a mask of the rows that are samples. Muse writes each event on a row without samples."""
    is_sample = np.ones(len(columns[0].values), bool)
    for column in columns:
        if normalize_key(column.name) == "ELEMENTS":
            has_no_eeg = np.all([np.isnan(eeg.values) for eeg in eeg_columns], axis=0)
            is_sample &= ~(has_no_eeg & column.text.is_not_null().to_numpy())
    return is_sample


def _parse_annotations(column: _Column, is_sample: np.ndarray, rate: float) -> list[Annotation]:
    """Turn a column of codes or names into annotations. A name that repeats on consecutive rows is a span."""
    n_filled = column.text.str.strip_chars().replace("", None).count()
    if np.isfinite(column.values).sum() >= n_filled / 2:
        return decode_triggers(column.values[is_sample], rate, initial=True)
    samples_before_row = np.concatenate([[0], np.cumsum(is_sample)])
    annotations = []
    first_row = 0
    for name, repeats in groupby(column.text.fill_null("").str.strip_chars(' "')):
        next_row = first_row + len(list(repeats))
        if name.lower() not in MISSING_TOKENS and name != "0":
            start, stop = samples_before_row[first_row], samples_before_row[next_row]
            annotations.append(Annotation(float(start / rate), name, float((stop - start) / rate)))
        first_row = next_row
    return annotations


def _find_breaks(
    columns: list[_Column], is_sample: np.ndarray, timing: Timing | None, rate: float, use_counters: bool
) -> dict[int, float]:
    """Find the gaps and discontinuities that sample counters, trial numbers and the time column reveal.

    The result maps the first sample after each break to the number of seconds that are missing.
    """
    breaks: dict[int, float] = {}
    for column in columns:
        key = normalize_key(column.name)
        values = column.values[is_sample]
        # From 2**24 on, float32 cannot count in steps of one.
        if key in _COUNTER_NAMES and use_counters and np.abs(values).max(initial=0) < 2**24:
            breaks |= find_counter_breaks(values, rate)
        # Without times to show that the trials follow each other directly, each new trial starts at a join.
        if key in _TRIAL_NAMES and timing is None and np.isfinite(values).all():
            breaks |= dict.fromkeys((np.flatnonzero(np.diff(values)) + 1).tolist(), 0.0)
    if timing:
        breaks |= timing.breaks
    return breaks


def _reinterpret_as_trials(
    signals: Signals, columns: list[_Column], is_sample: np.ndarray, seconds: np.ndarray
) -> Signals | None:
    """Return the signals as trials if the table holds epoched data, and None otherwise.

    The data are epoched if the time column restarts at the same value after every break. In addition, that
    value must be negative, or the table must have a column of trial numbers.
    """
    starts = [piece.start for piece in signals.stretches or []]
    if len(starts) < 2 or np.ptp(seconds[starts]) != 0:
        return None
    column_by_key = {normalize_key(column.name): column for column in columns}
    if not (seconds[0] < 0 or _TRIAL_NAMES.intersection(column_by_key)):
        return None
    conditions = [""] * len(starts)
    if "CONDITION" in column_by_key:
        condition_cells = column_by_key["CONDITION"].text.filter(is_sample).fill_null("")
        conditions = [condition_cells[start].strip() for start in starts]
    lengths = [stop - start for start, stop in pairwise([*starts, len(seconds)])]
    event_time = 0.0 - float(seconds[0])  # Unlike a plain minus sign, this never gives -0.0.
    trials, annotations = lay_out_trials(lengths, signals.sfreq, conditions, [event_time] * len(starts))
    return Signals(signals.values, signals.sfreq, marks=annotations, stretches=trials)
