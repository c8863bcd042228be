"""Where the numbers of a text file are, and what the lines above them say."""

import csv
import re
from dataclasses import dataclass
from itertools import zip_longest

from szdl.data.readers.base import MAX_CHANNELS, microvolts_per
from szdl.data.readers.channels import _kind, _squeezed, standard_names

_RATE_KEYS = ("sampling rate", "sample rate", "sampling frequency", "samplingrate", "samplerate", "sampling")
_RATE_KEYS_SHORT = ("srate", "sfreq", "fs", "time")
_DEVICES = {"openbci": "OpenBCI", "emotiv": "Emotiv", "headset type": "Emotiv", "headbandon": "Muse"}
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")
_HEAD_LINES = 100
_MOST_COLUMNS = 2 * MAX_CHANNELS
_LONG_LINE = 2 * _MOST_COLUMNS


@dataclass
class Layout:
    """``lines`` hold the numbers, ``width`` cells at most. ``by_rows`` if each begins with its name.

    ``regular`` is the number of cells that the header names, or else that the first row has.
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


def layout_of(text: str) -> Layout | None:
    """None if the text holds no table of numbers."""
    from szdl.data.labels.tables import number, tidy

    lines = [line for line in map(_uncommented, text.split("\n")) if line.strip(' \t,;|"\xa0')]
    opening = next((line[:40] for line in lines[:_HEAD_LINES] if len(line) > _LONG_LINE), None)
    if opening and (turned := _turned(lines)):
        lines, delimiter = turned, "\t"
    else:
        opening, delimiter = None, _delimiter(lines[:_HEAD_LINES])
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines[:_HEAD_LINES], delimiter=delimiter, skipinitialspace=True)
    try:
        head = [[tidy(cell) for cell in row] for row in reader]
    except csv.Error:
        return None
    start = _first_numbers(head)
    if start is None:
        return None
    width = max(len(row) for row in head[start:])
    preamble = text[: max(0, text.find(opening or lines[start][:40]))] if delimiter != " " else text[:2000]
    layout = Layout(delimiter, lines[start:], width, rate=_stated_rate(preamble), device=_device(preamble))
    if len(lines) < width and number(_unsigned(head[start][0])) is None and _names_rows(head, start):
        layout.by_rows = True
        return layout
    # The header is the line above the numbers, unless one further up names more electrodes.
    above = [row for row in reversed(head[:start]) if sum(map(bool, row)) > width / 2]
    units = next(
        (row for row in above if sum(bool(microvolts_per(_bare(cell))) for cell in row) > width / 2), None
    )
    named = [row for row in above if row is not units and not _is_metadata(row)]
    top = max(named, key=lambda row: sum(map(bool, standard_names(row))), default=None)
    top = _listed_labels(preamble) or top or _openbci_names(preamble, width)
    if top and len(top) == width - 1 and all(row[-1] and len(row) == width for row in head[start:]):
        top = ["", *top] if _counts_rows(head[start:]) else top  # R leaves out the name of its row index.
    if top:
        layout.width = width = width if delimiter == " " else max(width, len(top))
        layout.names = [*top, *[""] * width][:width]
    layout.regular = max(n + 1 for n, name in enumerate(top) if name or not n) if top else len(head[start])
    layout.units = units and [*map(_bare, units), *[""] * width][:width]
    return layout


def _delimiter(lines: list[str]) -> str:
    from szdl.data.labels.tables import delimiter_of

    delimiter = delimiter_of("\n".join(line[:50_000] for line in lines))
    return ";" if delimiter == "," and _has_only_decimal_commas(lines) else delimiter


def _turned(lines: list[str]) -> list[str] | None:
    """Rows with more cells than a table has channels are channels. They become columns between tabs."""
    longest = max(lines[:_HEAD_LINES], key=len).strip()
    commas_divide = ", " in longest or longest.count(" ") < longest.count(",") / 4
    delimiter = next((one for one in "\t;|" + "," * commas_divide if longest.count(one) > _MOST_COLUMNS), " ")
    lines = [" ".join(line.split()) for line in lines] if delimiter == " " else lines
    rows = [line for line in lines if line.count(delimiter) > _MOST_COLUMNS]
    if len(rows) < len(lines) - _HEAD_LINES:
        return None
    try:
        columns = zip_longest(*csv.reader(rows, delimiter=delimiter, skipinitialspace=True), fillvalue="")
    except csv.Error:
        return None
    return ["\t".join(cells) for cells in columns if any(cells)]


def _uncommented(line: str) -> str:
    """NumPy writes its header as a comment, and a spreadsheet's #DIV/0! is a cell, not a comment."""
    if line.startswith("```") or (line[:4].lower() == "sep=" and len(line.strip()) <= 5):
        return ""
    if not line.startswith(("#", "%")) or line.startswith(_SPREADSHEET_ERRORS):
        return line
    words = re.split(r"[\s,;|]+", line.strip("#% "))
    return line.lstrip("#% ") if sum(map(bool, standard_names(words))) > len(words) / 2 else ""


def _has_only_decimal_commas(lines: list[str]) -> bool:
    """A single column of ``1,5`` under a single name."""
    return (
        len(lines) > 1
        and any(standard_names([lines[0].strip()]))
        and "," not in lines[0]
        and all(line.count(",") <= 1 and "." not in line for line in lines[1:])
    )


def _first_numbers(head: list[list[str]]) -> int | None:
    """The first row of numbers. A header of 0, 1, 2, ... that pandas gave to unnamed columns is none."""
    start = next((n for n, row in enumerate(head) if _is_data(row, max(map(len, head[n:])))), None)
    if start is not None and len(head) > start + 1:
        cells = [cell for cell in head[start] if cell]
        if len(cells) > 2 and any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1)):
            return start + 1
    return start


def _is_data(row: list[str], width: int) -> bool:
    from szdl.data.labels.tables import MISSING, number

    words = [cell for cell in row if number(_unsigned(cell)) is None]
    numbers, words = len(row) - len(words), [cell for cell in words if cell.lower() not in MISSING]
    return numbers > 0 and numbers >= len(words) and len(row) > width / 2 and not any(standard_names(row[1:]))


def _unsigned(cell: str) -> str:
    """Accountants write a negative number as ``(38)`` or ``38-``."""
    return cell[1:-1] if cell.startswith("(") and cell.endswith(")") else cell.removesuffix("-")


def _names_rows(head: list[list[str]], start: int) -> bool:
    """Not a column of dates or conditions under a header."""
    firsts = [row[0] for row in head[start:]]
    return start == 0 or any(standard_names(firsts))


def _counts_rows(rows: list[list[str]]) -> bool:
    return [row[0] for row in rows] == [str(n + 1) for n in range(len(rows))]


def _bare(cell: str) -> str:
    return cell.strip("()[] ")


def _is_metadata(row: list[str]) -> bool:
    """Emotiv's ``title:s01, recorded:..., sampling:128``."""
    pairs = [cell for cell in row if ":" in cell or "=" in cell]
    return len(pairs) > len(row) / 2 and not any(standard_names(row))


def _value_of(key: str, preamble: str) -> str:
    """What follows ``key:`` or ``key =`` on its line."""
    found = re.search(rf"\b{key}(?: *\(hz\))?\"? *[:=](.*)", preamble, re.IGNORECASE)
    return found[1] if found else ""


def _stated_rate(preamble: str) -> float | None:
    """``Sample Rate = 250 Hz``, ``sampling rate:eeg_128;mot_32`` or OpenViBE's ``Time:512Hz``."""
    for key in (*_RATE_KEYS, *_RATE_KEYS_SHORT):
        text = _value_of(key, preamble).strip().lower().removeprefix("eeg_")
        found = re.match(r"(\d+\.?\d*) *(k?hz)?", text)
        if found and (key != "time" or found[2]):
            return float(found[1]) * (1000 if found[2] == "khz" else 1) or None
    return None


def _device(preamble: str) -> str | None:
    return next((device for word, device in _DEVICES.items() if word in preamble.lower()), None)


def _listed_labels(preamble: str) -> list[str] | None:
    """Emotiv's ``labels:COUNTER INTERPOLATED AF3 T7``."""
    labels = re.split('[,;\t|"]', _value_of("labels", preamble))[0].split()
    return labels if any(standard_names(labels)) else None


def _openbci_names(preamble: str, width: int) -> list[str] | None:
    """Older versions write no header: a counter, the channels, three accelerations and times."""
    if _device(preamble) != "OpenBCI":
        return None
    stated = _value_of("number of channels", preamble).strip()
    count = int(stated) if stated.isdecimal() else max((n for n in (4, 8, 16) if n + 4 <= width), default=0)
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(min(count, width)))]
    return [*names, *(f"Other {n}" for n in range(width - len(names)))]


_LIST_WORDS = {
    "ONSET",
    "DURATION",
    "LATENCY",
    "SUBJECT",
    "SUBJECTID",
    "PARTICIPANTID",
    "AGE",
    "DIAGNOSIS",
    "RT",
}
_FEWEST_SAMPLES = 100


def holds_signal(opening: str, whole: bool) -> bool:
    """Whether a file that begins so is a recording, and no list of events, subjects or positions."""
    from szdl.data.labels.tables import number

    before, _, cut = opening.rpartition("\n")
    layout = layout_of(opening if whole or len(cut) > len(before) else before)
    if layout is None:
        return False
    names = layout.names or []
    is_long = not whole or max(len(layout.lines), layout.width) >= _FEWEST_SAMPLES
    # One by one, since a table of subjects may have MMN_Fz, MMN_Cz and MMN_Pz.
    if any(standard_names([name])[0] for name in names) or layout.device:
        return is_long or not _LIST_WORDS & set(map(_squeezed, names))
    if _LIST_WORDS & set(map(_squeezed, names)) or (names and "eeg" not in map(_kind, filter(None, names))):
        return False
    cells = layout.lines[-1].split(layout.delimiter)[layout.by_rows :][:200]
    numbers = sum(number(_unsigned(cell.strip(' "'))) is not None for cell in cells)
    return is_long and numbers > len(cells) / 2
