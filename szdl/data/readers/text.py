"""Decoding of text files, and parsing of their delimiters, cells and numbers.

The readers of signals and the readers of label tables both use this module, so that they accept the same
encodings and the same spellings of numbers.
"""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.errors import SzdlError

if TYPE_CHECKING:
    import polars as pl

MAX_TEXT_BYTES = 2**32  # Text is parsed in memory, which takes several times the size of the file.

# The spellings of "no value", in lower case.
MISSING_TOKENS = {"", "n/a", "na", "nan", "null", "none", "-", "?", "#n/a"}
SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")
# A separator counts as one of thousands only if three digits and another separator follow it.
THOUSANDS_PATTERN = r"[., ](\d{3}[.,])"

_MISSING_OR_ERROR = MISSING_TOKENS | {error.lower() for error in SPREADSHEET_ERRORS}
_DELIMITERS = "\t;,|"
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What the error handler "surrogateescape" leaves in place of a byte that is not valid UTF-8.
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_TERMINAL_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_INVISIBLE_CHARACTERS = dict.fromkeys([*range(9), *range(14, 28), 0x7F, 0x200B, 0xFEFF])


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file in any common encoding.

    Args:
        path: The file.
        encoding: The code page to use if the file has no byte order mark. By default the file is read as
            UTF-8, or as Windows-1252 if it is not valid UTF-8.

    Returns:
        The text, with Unix line endings.
    """
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise SzdlError(
            f"{path.name} is too large for a text file; the limits are {MAX_TEXT_BYTES >> 30} GiB. "
            "Save it as EDF, or split it."
        )
    content = path.read_bytes()
    stated_encoding = _detect_unicode_encoding(content) or encoding
    try:
        text = content.decode(stated_encoding or "utf-8")
    except LookupError as error:
        raise SzdlError(
            f"data.encoding={encoding} is unknown. Name a text encoding such as cp1251."
        ) from error
    except UnicodeDecodeError as error:
        if stated_encoding:
            raise SzdlError(
                f"{path.name} is not valid {error.encoding} text. Save it again as UTF-8."
            ) from error
        text = _decode_invalid_utf8(content)
    return _normalize_line_endings(text)


def read_first_bytes(path: Path, size: int = 256) -> bytes:
    """Read the start of a file, to identify its format.

    Args:
        path: The file.
        size: The largest number of bytes to read.

    Returns:
        The bytes. Empty if the file cannot be opened, because the format's reader reports that later.
    """
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as handle:
            return handle.read(size)
    except OSError:
        return b""


def read_text_start(path: Path, size: int = 2**16) -> str:
    """Read the start of a file as text, to find out what the file holds.

    Args:
        path: The file.
        size: The largest number of bytes to read.

    Returns:
        The text, in which undecodable bytes are replaced. Empty if the file cannot be opened.
    """
    content = read_first_bytes(path, size)
    encoding = _detect_unicode_encoding(content) or "utf-8"
    return _normalize_line_endings(content.decode(encoding, errors="replace"))


def _detect_unicode_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte order mark, or the zero bytes of UTF-16, reveal."""
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(byte_order_mark):
            return encoding
    # In UTF-16, each Latin letter and each digit comes with a zero byte.
    start = content[:400]
    for offset, encoding in [(1, "utf-16-le"), (0, "utf-16-be")]:
        if start[offset::2].count(0) > len(start) / 4:
            return encoding
    return None


def _decode_invalid_utf8(content: bytes) -> str:
    """Decode text that is not valid UTF-8, as Windows-1252.

    If most non-ASCII characters are valid UTF-8, the file mixes encodings. Then only the invalid bytes are
    decoded as Windows-1252.
    """
    text = content.decode("utf-8", "surrogateescape")
    n_invalid = len(_ESCAPED_BYTE.findall(text))
    n_valid_accents = len(text) - len(text.encode("ascii", "ignore")) - n_invalid
    if n_valid_accents <= n_invalid:
        return content.decode("cp1252", errors="replace")
    return _ESCAPED_BYTE.sub(lambda match: bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _normalize_line_endings(text: str) -> str:
    """Use Unix line endings, and remove byte order marks and end-of-file characters."""
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a\x00")


def detect_delimiter(text: str) -> str:
    """Find the delimiter that gives the most lines of a table the same number of cells.

    A comma may be a decimal comma, so a tab or a semicolon wins a tie against it.

    Args:
        text: The table. Only its first 100 lines are used.

    Returns:
        A tab, semicolon, comma or vertical bar. A space if none of those fits over a third of the lines.
    """
    lines = [line for line in text[:200_000].split("\n")[:100] if line.strip()]

    def count_agreeing_lines(delimiter: str) -> int:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=count_agreeing_lines)
    return best if count_agreeing_lines(best) > len(lines) / 3 else " "


def clean_cell(cell: str) -> str:
    """Return a cell in Unicode's form NFKC, without invisible characters and surplus white space."""
    visible = _TERMINAL_COLOUR_CODE.sub("", unicodedata.normalize("NFKC", cell))
    return " ".join(visible.translate(_INVISIBLE_CHARACTERS).split())


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, says "no value", or holds a spreadsheet's error such as ``#DIV/0!``."""
    return cell.lower() in _MISSING_OR_ERROR


def parse_number(cell: str) -> float | None:
    """Parse a number with a decimal point or a decimal comma, and perhaps a separator of thousands.

    Args:
        cell: Text such as ``1.5``, ``1,5`` or ``1.200,5``.

    Returns:
        The value, or None if the cell is not a number.
    """
    if "_" in cell:  # Python would read 1_2 as 12.
        return None
    try:
        return float(re.sub(THOUSANDS_PATTERN, r"\1", cell).replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


def normalize_number_cells(cells: "pl.Expr") -> "pl.Expr":
    """Rewrite numbers in text columns so that polars can cast them: a vectorised ``parse_number``.

    Args:
        cells: Columns of text. Besides what ``parse_number`` accepts, they may hold spaces, quotes, and
            negative numbers as accountants write them, ``(38)`` or ``38-``.

    Returns:
        The same columns as text, with a decimal point, a leading minus and no separator of thousands.
    """
    stripped = cells.str.replace_all("[\\s\"'\u200b]", "").str.replace("\u2212", "-")
    signed = stripped.str.replace(r"^\((.+)\)$|^(.+)-$", "-${1}${2}")
    return signed.str.replace(THOUSANDS_PATTERN, "${1}").str.replace(",", ".", literal=True)
