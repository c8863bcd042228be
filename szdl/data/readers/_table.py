"""Text files of samples: CSV as people save it, and as headsets write it."""

import csv
import io
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from szdl.data.readers._array import header_of_array
from szdl.data.readers._clock import Timing, counter_breaks, settled_rate, timing_of
from szdl.data.readers._layout import Layout, _unsigned, layout_of
from szdl.data.readers._stretches import pieces_between, trials_of
from szdl.data.readers._triggers import on_the_clock, trigger_marks
from szdl.data.readers.base import Header, ReadOptions, Signals, microvolts_per
from szdl.data.readers.channels import _kinds, _squeezed, _words, standard_names
from szdl.data.readers.text import read_text
from szdl.data.recording import Channel, Mark
from szdl.errors import SzdlError, format_list

if TYPE_CHECKING:
    import polars as pl

_TIME_WORDS = {"TIME", "TIMES", "TIMESTAMP", "TIMESTAMPS", "T", "SECONDS", "SEC", "MS", "DATETIME", "ELAPSED"}
_TIME_UNITS = {"S": 1, "SEC": 1, "SECONDS": 1, "MS": 1e-3, "MSEC": 1e-3, "MILLISECONDS": 1e-3, "US": 1e-6}
_COUNTERS = {"COUNTER", "EEGCOUNTER", "SAMPLEINDEX", "SAMPLE", "SAMPLES", "SAMPLENUM", "INDEX", "TIME"}
_TRIALS = {"EPOCH", "TRIAL", "TRIALNUMBER"}
_CONDITIONS = {"CONDITION", "LABEL", "ELEMENTS", "ANNOTATION", "ANNOTATIONS"}
_LATE = "unnamed markers"
_MOST_LATE_CELLS = 4


@dataclass
class _Column:
    name: str
    text: "pl.Series"
    values: np.ndarray
    unit: str = "uV"


def open_csv(path: Path, options: ReadOptions, text: str | None = None) -> Header:
    """Channels are columns under a header, or rows with their names first, or unnamed.

    Pass ``text`` if the file has been read already.
    """
    layout = layout_of(read_text(path, options.encoding) if text is None else text)
    if layout is None:
        raise SzdlError(f"{path.name} holds no table of numbers. Save one column for each channel.")
    notes = _drop_broken_end(layout)
    columns, named = _columns(path, layout, options)
    notes += _late_notes(columns[-1]) if columns else []
    time = _time_column(path, columns, options.time_column)
    kinds = [
        "other" if column is time else kind
        for column, kind in zip(columns, _kinds([column.name for column in columns]), strict=True)
    ]
    eeg = [column for column, kind in zip(columns, kinds, strict=True) if kind == "eeg"]
    electrodes = [
        column for column, name in zip(eeg, standard_names([one.name for one in eeg]), strict=True) if name
    ]
    notes += _doubts(path, electrodes or eeg)
    rows = _sample_rows(columns, eeg)
    times, unit = _times(time) if time else (np.empty(0), None)
    timing = timing_of(times[rows], unit) if time else None
    rate = settled_rate(path, options.rate, layout.rate, timing)
    values = np.array([column.values[rows] for column in columns], np.float32)
    header = header_of_array(path, values, [column.name for column in columns], rate)
    header.named, header.units, header.history.device = (
        named,
        [column.unit for column in columns],
        layout.device,
    )
    header.details = [
        Channel(column.name, column.name, "other" if column is time else "eeg") for column in columns
    ]
    marks = [
        mark
        for column, kind in zip(columns, kinds, strict=True)
        if kind == "trigger" or _squeezed(column.name) in _CONDITIONS
        for mark in _marks(column, rows, rate)
    ]
    breaks = _breaks(columns, rows, timing, rate, options.trusts_times)
    pieces, pauses = pieces_between(breaks, values.shape[1], rate)
    marks = sorted(on_the_clock(marks, pieces, rate), key=lambda mark: mark.onset)
    whole = Signals(values, rate, marks=marks, stretches=pieces, omissions=pauses)
    if timing and (trials := _as_trials(whole, columns, rows, times[rows] * timing.unit)):
        whole, header.epoched = trials, True
    header.load, header.notes = lambda picks: replace(whole, values=values[picks]), notes
    return header


def _drop_broken_end(layout: Layout) -> list[str]:
    """A program that is stopped leaves half a row, and a spreadsheet may end in a row of totals."""
    from szdl.data.labels.tables import MISSING, number

    if layout.by_rows or len(layout.lines) <= max(2, layout.width):
        return []
    before, last = csv.reader(layout.lines[-2:], delimiter=layout.delimiter, skipinitialspace=True)
    is_worded = (
        number(_unsigned(last[0])) is None and last[0].strip().lower() not in MISSING and last[0][:1] != "#"
    )
    filled = max(n + 1 for n, cell in enumerate(before) if cell.strip() or not n)
    is_short = len(last) < min(filled, layout.regular)
    if is_short or (is_worded and number(before[0]) is not None):
        return [f"its last line is no row of samples and is left out ({layout.lines.pop()[:40].strip()})"]
    return []


def _columns(path: Path, layout: Layout, options: ReadOptions) -> tuple[list[_Column], bool]:
    """The table with time running down, and whether its names are real."""
    from szdl.data.labels.tables import tidy

    (cells, markers), names = _cells_and_markers(path, layout), layout.names
    if layout.by_rows:
        names, cells = [tidy(name or "") for name in cells.to_series()], cells[:, 1:].transpose()
    elif names is None and cells.width > cells.height:
        cells = cells.transpose()
    numbers = _numbers(cells)
    columns = [_Column("", text, values.to_numpy()) for text, values in zip(cells, numbers, strict=True)]
    if (
        len(columns[0].values) > 1
        and all(np.isnan(column.values[-1]) for column in columns)
        and layout.by_rows
    ):
        columns = [_Column("", column.text[:-1], column.values[:-1]) for column in columns]
    if names is None:
        columns, named = _named(path, [one for one in columns if not np.isnan(one.values).all()], options)
        return columns + markers, named
    for column, name, unit in zip(columns, names, layout.units or names, strict=False):
        column.name, column.unit = name, _unit_in(unit) or _unit_in(name) or "uV"
    # Empty columns come of a trailing delimiter, and a nameless one under a header is a row index.
    return [one for one in columns if one.name and not one.name.startswith("Unnamed: ")] + markers, True


def _named(path: Path, columns: list[_Column], options: ReadOptions) -> tuple[list[_Column], bool]:
    """Names for a table without any. A first column that only ever rises is no EEG."""
    first = columns[0].values
    has_time = len(columns) > 1 and len(first) >= 64 and bool((np.diff(first) > 0).all())
    given = [str(name) for name in options.columns or []]
    names = given or [f"ch{n + 1}" for n in range(len(columns) - has_time)]
    names = ["time", *names] if has_time and len(names) == len(columns) - 1 else names
    if len(names) != len(columns):
        raise SzdlError(
            f"{path.name} has {len(columns)} channels, but data.columns (--columns) names {len(given)}."
        )
    return [replace(column, name=name) for column, name in zip(columns, names, strict=True)], bool(given)


def _cells_and_markers(path: Path, layout: Layout) -> tuple["pl.DataFrame", list[_Column]]:
    """A recorder may add a marker's cell to some rows, or to all from the first marker on, and name none."""
    import polars as pl

    regular, is_long = layout.regular, not layout.by_rows and len(layout.lines) > layout.width
    cells = _cells(layout, layout.width)
    if grows := cells is None:
        widest = max(line.count(layout.delimiter) for line in layout.lines) + 1
        cells = _cells(layout, widest) if is_long and widest <= layout.width + _MOST_LATE_CELLS else None
    if cells is not None and is_long and cells.width > regular:
        extra = cells[:, regular:].select(pl.all().str.strip_chars(" \"[]'").replace("", None))
        text = next((column for column in extra if column.count()), None)
        if text is not None and _are_markers(text):
            return cells[:, :regular], [
                _Column(_LATE, text, _numbers(text.to_frame()).to_series().to_numpy())
            ]
        grows = grows and text is not None
    if cells is None or grows:
        rows = (line for line in layout.lines if line.count(layout.delimiter) >= layout.width)
        raise SzdlError(
            f"{path.name} has rows of different lengths, such as '{next(rows, '')[:60]}'. "
            "Save one column for each channel."
        )
    return cells[:, : layout.width], []


def _late_notes(column: _Column) -> list[str]:
    if column.name != _LATE or not column.text.null_count():
        return []
    first = column.text.is_not_null().arg_max() or 0
    return [f"{column.text.count()} rows have one more cell, taken as a marker, from sample {first + 1} on"]


def _are_markers(cells: "pl.Series") -> bool:
    """Words, or a few whole numbers. A fraction is a sample, pushed there by a stray delimiter."""
    numbers = _numbers(cells.to_frame()).to_series().drop_nulls().drop_nans()
    changes = (numbers.diff() != 0).sum()
    return bool((numbers % 1 == 0).all()) and changes <= max(20, len(cells) / 4)


def _cells(layout: Layout, width: int) -> "pl.DataFrame | None":
    """None if a row has more than ``width``."""
    import polars as pl

    # polars takes a quote for one only at the very start of a cell.
    text = "\n".join(layout.lines).replace(f'{layout.delimiter} "', f'{layout.delimiter}"')
    # It also takes the width from the first row, so that one is full and is dropped again.
    padding = layout.delimiter.join("0" * width) + "\n"
    try:
        return pl.read_csv(
            io.StringIO(padding + text),
            has_header=False,
            separator=layout.delimiter,
            schema={str(n): pl.String for n in range(width)},
        )[1:]
    except pl.exceptions.PolarsError:
        return None


def _numbers(cells: "pl.DataFrame") -> "pl.DataFrame":
    import polars as pl

    plain = cells.select(pl.all().cast(pl.Float32, strict=False))
    if plain.null_count().equals(cells.null_count()):
        return plain
    return cells.select(_cleaned(pl.all().str.normalize("NFKC")).cast(pl.Float32, strict=False))


def _doubts(path: Path, signals: list[_Column]) -> list[str]:
    """Name the cells that are no numbers, and refuse whole numbers whose thousands may be grouped."""
    from szdl.data.labels.tables import MISSING

    for column in signals:
        cells = column.text.head(2000).drop_nulls().str.strip_chars(' "-\u2212')
        grouped, small = cells.str.contains(r"^[1-9]\d{0,2}[.,]\d{3}$"), cells.str.contains(r"^\d{1,3}$")
        if len(cells) >= 50 and (grouped | small).all() and grouped.any() and small.sum() > len(cells) / 20:
            raise SzdlError(
                f"{path.name} has whole numbers beside {cells.filter(grouped)[0]} in {column.name}, which "
                "may be thousands or a fraction. Save it without separators of thousands."
            )
    words = {
        column.name: word
        for column in signals
        for word in column.text.filter(np.isnan(column.values)).drop_nulls().head(100)
        if word.strip().lower() not in MISSING
    }
    found = [f"{name} ({word[:20]!r})" for name, word in words.items()]
    return [f"cells that are no numbers are taken as missing in {format_list(found)}"] if found else []


def _cleaned(cells: "pl.Expr") -> "pl.Expr":
    """Without spaces, quotes and the separators of thousands, and with a decimal point."""
    from szdl.data.labels.tables import THOUSANDS

    bare = cells.str.replace_all("[\\s\"'\u200b]", "").str.replace("\u2212", "-")
    bare = bare.str.replace(r"^\((.+)\)$|^(.+)-$", "-${1}${2}")  # as accountants write negative numbers
    return bare.str.replace(THOUSANDS, "${1}").str.replace(",", ".", literal=True)


def _unit_in(text: str) -> str | None:
    """``mV``, ``Fp1 (mV)`` or ``Fp1 [mV]``."""
    last = text.replace("[", "(").rpartition("(")[2].strip(")] ")
    return last if microvolts_per(last) else None


def _time_column(path: Path, columns: list[_Column], wanted: str | None) -> _Column | None:
    if wanted is None:
        timely = (column for column in columns if set(_words(column.name)[:1]) & _TIME_WORDS)
        return next(
            (column for column in timely if _words(column.name)[0] != "T" or _is_t(column.name)), None
        )
    if str(wanted).lower() == "none":
        return None
    for column in columns:
        if _squeezed(column.name) == _squeezed(str(wanted)):
            return column
    raise SzdlError(
        f"{path.name} has no column {wanted} (it has {format_list(column.name for column in columns)}). "
        "Check data.time_column (--time-column)."
    )


def _is_t(name: str) -> bool:
    """``t`` and ``t (ms)``, but not the electrode ``T3``."""
    return not any(map(str.isdecimal, name))


def _times(column: _Column) -> tuple[np.ndarray, float | None]:
    """The column's numbers, and their unit in seconds if it is stated."""
    import polars as pl

    cells = column.text.str.strip_chars(' "').to_frame("time")
    numbers = cells.select(_cleaned(pl.col("time")).cast(pl.Float64, strict=False)).to_series().to_numpy()
    if np.isfinite(numbers).mean() > 0.5:
        units = [_TIME_UNITS[word] for word in _words(column.name) if word in _TIME_UNITS]
        return numbers, units[0] if units else None
    # A time of day, perhaps after a date in any order.
    parts = cells.select(pl.col("time").str.extract_groups(r"(\d+):(\d\d):(\d\d[.,]?\d*)")).unnest("time")
    seconds = parts.select(_cleaned(pl.all()).cast(pl.Float64, strict=False)).to_numpy() @ [3600, 60, 1]
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=24 * 3600)
    return seconds, 1


def _sample_rows(columns: list[_Column], eeg: list[_Column]) -> np.ndarray:
    """Muse writes each event on a row of its own, without samples."""
    rows = np.ones(len(columns[0].values), bool)
    for column in columns:
        if _squeezed(column.name) == "ELEMENTS":
            empty = [np.isnan(other.values) for other in eeg]
            rows &= ~(np.all(empty, axis=0) & column.text.is_not_null().to_numpy())
    return rows


def _marks(column: _Column, rows: np.ndarray, rate: float) -> list[Mark]:
    """Of a column of codes or of words. A word that is repeated down the rows is a span."""
    from szdl.data.labels.tables import MISSING

    if np.isfinite(column.values).sum() >= column.text.str.strip_chars().replace("", None).count() / 2:
        return trigger_marks(column.values[rows], rate, initial=True)
    samples, marks, row = np.concatenate([[0], np.cumsum(rows)]), [], 0
    for word, repeats in groupby(column.text.fill_null("").str.strip_chars(' "')):
        start, row = row, row + len(list(repeats))
        if word.lower() not in MISSING and word != "0":
            marks.append(
                Mark(float(samples[start] / rate), word, float((samples[row] - samples[start]) / rate))
            )
    return marks


def _breaks(
    columns: list[_Column], rows: np.ndarray, timing: Timing | None, rate: float, trusted: bool
) -> dict[int, float]:
    """Without times to show that trials follow each other directly, each change of trial is a join."""
    breaks: dict[int, float] = {}
    for column in columns:
        values = column.values[rows]
        if _squeezed(column.name) in _COUNTERS and trusted and np.abs(values).max(initial=0) < 2**24:
            breaks |= counter_breaks(values, rate)
        if _squeezed(column.name) in _TRIALS and timing is None and np.isfinite(values).all():
            breaks |= dict.fromkeys((np.flatnonzero(np.diff(values)) + 1).tolist(), 0.0)
    return breaks | (timing.breaks if timing else {})


def _as_trials(
    whole: Signals, columns: list[_Column], rows: np.ndarray, seconds: np.ndarray
) -> Signals | None:
    """A table of trials begins each at the same time, and has a column for them or times before zero."""
    starts = [piece.start for piece in whole.stretches or []]
    by_name = {_squeezed(column.name): column for column in columns}
    if len(starts) < 2 or np.ptp(seconds[starts]) != 0 or not (seconds[0] < 0 or _TRIALS & set(by_name)):
        return None
    words = by_name["CONDITION"].text.filter(rows).fill_null("") if "CONDITION" in by_name else None
    trials, marks = trials_of(
        [stop - start for start, stop in pairwise([*starts, len(seconds)])],
        whole.sfreq,
        ["" if words is None else words[start].strip() for start in starts],
        [0.0 - float(seconds[0])] * len(starts),
    )
    return Signals(whole.values, whole.sfreq, marks=marks, stretches=trials)
