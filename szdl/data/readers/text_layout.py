"""Detection of a text file's layout: where its numbers start, and what the lines above them state.

The *preamble* is the text above the first row of numbers. It may hold a title, a sampling rate, the name of
the device, and rows of column names and units.
"""

import csv
import re
from dataclasses import dataclass
from itertools import zip_longest

from szdl.data.readers.base import MAX_CHANNELS, parse_voltage_unit
from szdl.data.readers.channels import count_standard_names, guess_kind, normalize_key, standardize_labels
from szdl.data.readers.text import (
    MISSING_TOKENS,
    SPREADSHEET_ERRORS,
    clean_cell,
    detect_delimiter,
    parse_number,
)

# The keys under which a preamble may state the sampling rate, in order of preference.
_RATE_KEYS = (
    "sampling rate", "sample rate", "sampling frequency", "samplingrate", "samplerate", "sampling",
    "srate", "sfreq", "fs", "time",
)  # fmt: skip
_DEVICE_BY_KEYWORD = {
    "openbci": "OpenBCI",
    "emotiv": "Emotiv",
    "headset type": "Emotiv",
    "headbandon": "Muse",
}
# Column names that suggest a table of events or subjects rather than a signal.
_NON_SIGNAL_COLUMNS = {
    "ONSET", "DURATION", "LATENCY", "SUBJECT", "SUBJECTID", "PARTICIPANTID", "AGE", "DIAGNOSIS", "RT",
}  # fmt: skip
_N_INSPECTED_LINES = 100
_MIN_SAMPLES = 100
# A line with more cells than this must be a channel, not a sample.
_MAX_COLUMNS = 2 * MAX_CHANNELS
_LONG_LINE_LENGTH = 2 * _MAX_COLUMNS


@dataclass
class Layout:
    """The structure of a text file of samples.

    Args:
        delimiter: The character between the cells of ``lines``.
        lines: The lines that hold numbers, without the preamble, comments and empty lines.
        width: The largest number of cells among the first lines.
        names: The name of each column, or None if the file has no header row.
        units: The unit of each column, or None if the file has no row of units.
        by_rows: Whether each line is a channel that starts with its name.
        rate: The sampling rate that the preamble states, in hertz.
        device: The headset that the preamble mentions.
        regular: The number of regular columns: those in the header, or without a header those in the first
            row. Cells beyond these may be markers that the recorder appended.
    """

    delimiter: str
    lines: list[str]
    width: int
    names: list[str] | None = None
    units: list[str] | None = None
    by_rows: bool = False
    rate: float | None = None
    device: str | None = None
    regular: int = 0


def detect_layout(text: str) -> Layout | None:
    """Find the table of numbers in a text, with its header and its metadata.

    Args:
        text: The content of a file, or its start.

    Returns:
        The layout, or None if the text holds no table of numbers.
    """
    lines = [line for line in map(_strip_comment, text.split("\n")) if line.strip(' \t,;|"\xa0')]
    long_line = next((line for line in lines[:_N_INSPECTED_LINES] if len(line) > _LONG_LINE_LENGTH), "")
    transposed = _transpose_long_rows(lines) if long_line else None
    if transposed:
        lines, delimiter = transposed, "\t"
    else:
        delimiter = _detect_signal_delimiter(lines[:_N_INSPECTED_LINES])
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]

    reader = csv.reader(lines[:_N_INSPECTED_LINES], delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [[clean_cell(cell) for cell in row] for row in reader]
    except csv.Error:
        return None
    start = _find_first_data_row(rows)
    if start is None:
        return None
    header_rows, data_rows = rows[:start], rows[start:]
    width = max(len(row) for row in data_rows)

    if delimiter == " ":  # The lines have been respaced, so they cannot be searched for in the text.
        preamble = text[:2000]
    else:
        first_data_line = long_line if transposed else lines[start]
        preamble = text[: max(0, text.find(first_data_line[:40]))]
    layout = Layout(
        delimiter, lines[start:], width, rate=_parse_rate(preamble), device=_find_device(preamble)
    )

    if len(lines) < width and not is_number(data_rows[0][0]):
        # Below a header, a first column of text may also hold dates or conditions.
        layout.by_rows = start == 0 or any(standardize_labels([row[0] for row in data_rows]))
    if not layout.by_rows:
        _add_names_and_units(layout, header_rows, data_rows, preamble)
    return layout


def holds_signal(text_start: str, is_complete: bool) -> bool:
    """Tell whether a text file is a recording, rather than a list of events, subjects or positions.

    Args:
        text_start: The start of the file.
        is_complete: Whether ``text_start`` is all of the file. If not, its last line may be cut off.

    Returns:
        True if the file should be read as a recording.
    """
    complete_lines, _, last_line = text_start.rpartition("\n")
    keep_last_line = is_complete or len(last_line) > len(complete_lines)
    layout = detect_layout(text_start if keep_last_line else complete_lines)
    if layout is None:
        return False
    names = layout.names or []
    is_long = not is_complete or max(len(layout.lines), layout.width) >= _MIN_SAMPLES
    looks_like_list = not _NON_SIGNAL_COLUMNS.isdisjoint(map(normalize_key, names))
    # The names are tested one by one. Together, the columns MMN_Fz, MMN_Cz and MMN_Pz of a table of subjects
    # would pass for electrodes with a vendor's prefix.
    if any(standardize_labels([name])[0] for name in names) or layout.device:
        return is_long or not looks_like_list
    if looks_like_list or (names and "eeg" not in map(guess_kind, filter(None, names))):
        return False
    first_cell = 1 if layout.by_rows else 0
    cells = layout.lines[-1].split(layout.delimiter)[first_cell:][:200]
    n_numbers = sum(is_number(cell.strip(' "')) for cell in cells)
    return is_long and n_numbers > len(cells) / 2


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, also if it is negative as accountants write it: ``(38)``, ``38-``."""
    is_bracketed = cell.startswith("(") and cell.endswith(")")
    return parse_number(cell[1:-1] if is_bracketed else cell.removesuffix("-")) is not None


# Lines and delimiters


def _strip_comment(line: str) -> str:
    """Blank a comment, a code fence or Excel's ``sep=`` line, but keep a header that NumPy commented out."""
    if line.startswith("```") or (line[:4].lower() == "sep=" and len(line.strip()) <= 5):
        return ""
    if not line.startswith(("#", "%")) or line.startswith(SPREADSHEET_ERRORS):
        return line
    words = re.split(r"[\s,;|]+", line.strip("#% "))
    is_header = count_standard_names(words) > len(words) / 2
    return line.lstrip("#% ") if is_header else ""


def _detect_signal_delimiter(lines: list[str]) -> str:
    """Detect the delimiter of a table of samples. In a single column such as ``1,5``, a comma is not one."""
    delimiter = detect_delimiter("\n".join(line[:50_000] for line in lines))
    return ";" if delimiter == "," and _has_only_decimal_commas(lines) else delimiter


def _has_only_decimal_commas(lines: list[str]) -> bool:
    """Tell whether the lines are one electrode's name above numbers such as ``1,5``."""
    return (
        len(lines) > 1
        and any(standardize_labels([lines[0].strip()]))
        and "," not in lines[0]
        and all(line.count(",") <= 1 and "." not in line for line in lines[1:])
    )


def _transpose_long_rows(lines: list[str]) -> list[str] | None:
    """Turn lines that each hold a channel into tab-separated columns. Return None for other lines."""
    longest = max(lines[:_N_INSPECTED_LINES], key=len).strip()
    commas_are_delimiters = ", " in longest or longest.count(" ") < longest.count(",") / 4
    candidates = "\t;|," if commas_are_delimiters else "\t;|"
    delimiter = next((candidate for candidate in candidates if longest.count(candidate) > _MAX_COLUMNS), " ")
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    channel_lines = [line for line in lines if line.count(delimiter) > _MAX_COLUMNS]
    if len(channel_lines) < len(lines) - _N_INSPECTED_LINES:
        return None
    try:
        channels = list(csv.reader(channel_lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return None
    return ["\t".join(cells) for cells in zip_longest(*channels, fillvalue="") if any(cells)]


def _find_first_data_row(rows: list[list[str]]) -> int | None:
    """Return the index of the first row of samples, or None if there is none."""
    for index, row in enumerate(rows):
        if _is_data_row(row, width=max(map(len, rows[index:]))):
            is_last = index == len(rows) - 1
            return index + 1 if not is_last and _is_numbered_header(row) else index
    return None


def _is_data_row(row: list[str], width: int) -> bool:
    """Tell whether a row holds samples: mostly numbers, over ``width / 2`` cells, and no electrode names."""
    non_numbers = [cell for cell in row if not is_number(cell)]
    n_numbers = len(row) - len(non_numbers)
    n_words = sum(cell.lower() not in MISSING_TOKENS for cell in non_numbers)
    is_mostly_numbers = n_numbers > 0 and n_numbers >= n_words
    return is_mostly_numbers and len(row) > width / 2 and not any(standardize_labels(row[1:]))


def _is_numbered_header(row: list[str]) -> bool:
    """Tell whether a row counts up from 0 or 1, like the header that pandas gives to unnamed columns."""
    cells = [cell for cell in row if cell]
    return len(cells) > 2 and (_counts_up(cells, first=0) or _counts_up(cells, first=1))


def _counts_up(cells: list[str], first: int) -> bool:
    """Tell whether the cells are consecutive integers that start at ``first``."""
    return cells == [str(number) for number in range(first, first + len(cells))]


# Names and units


def _add_names_and_units(
    layout: Layout, header_rows: list[list[str]], data_rows: list[list[str]], preamble: str
) -> None:
    """Set the column names and units of ``layout``, in place, from the lines above the samples.

    This also sets ``layout.regular``, and increases ``layout.width`` if the header has more columns.
    """
    width = layout.width
    # Nearest first: the header is the row above the numbers, unless an earlier row names more electrodes.
    full_rows = [row for row in reversed(header_rows) if sum(map(bool, row)) > width / 2]
    unit_row = next((row for row in full_rows if _count_units(row) > width / 2), None)
    name_rows = [row for row in full_rows if row is not unit_row and not _is_metadata_row(row)]
    names = (
        _parse_listed_labels(preamble)
        or max(name_rows, key=count_standard_names, default=None)
        or _make_openbci_names(preamble, width)
    )
    if names:
        if len(names) == width - 1 and _has_row_index(data_rows, width):
            names = ["", *names]  # R writes no name for its row index.
        if layout.delimiter != " ":
            layout.width = max(width, len(names))
        layout.names = _pad_row(names, layout.width)
        layout.regular = count_used_cells(names)
    else:
        layout.regular = len(data_rows[0])
    if unit_row:
        layout.units = _pad_row([_strip_brackets(cell) for cell in unit_row], layout.width)


def count_used_cells(row: list[str]) -> int:
    """Count a row's cells without the blank ones at its end, which a trailing delimiter causes."""
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=1)


def _pad_row(cells: list[str], width: int) -> list[str]:
    """Cut a row, or pad it with empty cells, to a given width."""
    return [*cells, *[""] * width][:width]


def _has_row_index(data_rows: list[list[str]], width: int) -> bool:
    """Tell whether the first column is a row index: it counts up from 1, and no row is short."""
    are_full = all(row[-1] and len(row) == width for row in data_rows)
    return are_full and _counts_up([row[0] for row in data_rows], first=1)


def _strip_brackets(cell: str) -> str:
    """Turn ``(uV)`` and ``[uV]`` into ``uV``."""
    return cell.strip("()[] ")


def _count_units(row: list[str]) -> int:
    """Count the cells that are units of voltage."""
    return sum(bool(parse_voltage_unit(_strip_brackets(cell))) for cell in row)


def _is_metadata_row(row: list[str]) -> bool:
    """Tell whether a row holds keys and values, like Emotiv's ``title:s01, recorded:..., sampling:128``."""
    n_pairs = sum(":" in cell or "=" in cell for cell in row)
    return n_pairs > len(row) / 2 and not any(standardize_labels(row))


# The preamble


def _find_preamble_value(key: str, preamble: str) -> str:
    """Return the rest of the line after ``key:`` or ``key =``, or an empty string."""
    match = re.search(rf"\b{key}(?: *\(hz\))?\"? *[:=](.*)", preamble, re.IGNORECASE)
    return match[1] if match else ""


def _parse_rate(preamble: str) -> float | None:
    """Find a rate such as ``Sample Rate = 250 Hz``, ``sampling rate:eeg_128;mot_32`` or ``Time:512Hz``."""
    for key in _RATE_KEYS:
        value = _find_preamble_value(key, preamble).strip().lower().removeprefix("eeg_")
        match = re.match(r"(\d+\.?\d*) *(k?hz)?", value)
        if not match:
            continue
        number, unit = match.groups()
        if key != "time" or unit:  # OpenViBE writes Time:512Hz. Without a unit, it would be a time of day.
            rate = float(number) * (1000 if unit == "khz" else 1)
            return rate or None
    return None


def _find_device(preamble: str) -> str | None:
    """Return the headset that the preamble mentions, if any."""
    return next(
        (device for keyword, device in _DEVICE_BY_KEYWORD.items() if keyword in preamble.lower()), None
    )


def _parse_listed_labels(preamble: str) -> list[str] | None:
    """Return the column names in Emotiv's entry ``labels:COUNTER INTERPOLATED AF3 T7``."""
    labels = re.split('[,;\t|"]', _find_preamble_value("labels", preamble))[0].split()
    return labels if any(standardize_labels(labels)) else None


def _make_openbci_names(preamble: str, width: int) -> list[str] | None:
    """Name the columns of an old OpenBCI file: a counter, the channels, three accelerations and times."""
    if _find_device(preamble) != "OpenBCI":
        return None
    stated_count = _find_preamble_value("number of channels", preamble).strip()
    if stated_count.isdecimal():
        n_channels = int(stated_count)
    else:
        n_channels = max((board_size for board_size in (4, 8, 16) if board_size + 4 <= width), default=0)
    names = ["Sample Index", *(f"EXG Channel {index}" for index in range(min(n_channels, width)))]
    return [*names, *(f"Other {index}" for index in range(width - len(names)))]
