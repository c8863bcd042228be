"""Read what a table's codes stand for, from its JSON sidecar, a REDCap data dictionary or a header."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

from szdl.data.infer.spellings import normalize_token
from szdl.data.labels.tables import read_rows
from szdl.data.readers.text import parse_number, read_text
from szdl.errors import SzdlError, first_line

Levels = dict[str, str]
"""The description of each of a column's codes, by the normalized code. BIDS calls these its levels."""

_UNKNOWN = re.compile(
    r"missing|unknown|refused|not (available|applicable|assessed|known|done)|n/a", re.IGNORECASE
)
_CODE = r"(-?\d+|\b[A-Z]\b)"
_DESCRIPTION = r"([^\W\d][^,;|()=:]*?)"
_END_OF_LEVEL = r"(?=\s*(?:[,;|/)]|\.?$|\.\s|(?:and |or )?\w+ ?[=:]))"
_CODE_FIRST = re.compile(rf"{_CODE} ?(?:[=:]|- | for | is ) ?{_DESCRIPTION}{_END_OF_LEVEL}")
_DESCRIPTION_FIRST = re.compile(rf"(?:\b(?:or|and) )?{_DESCRIPTION} ?[=:(] ?(-?\d+)")


def read_levels(table: Path, encoding: str | None = None) -> dict[str, Levels]:
    """Read the descriptions of a table's codes from the files beside it.

    Args:
        table: The table's file.
        encoding: The encoding of a data dictionary. By default it is detected.

    Returns:
        The levels by normalized header. A JSON sidecar overrides a data dictionary.
    """
    levels: dict[str, Levels] = {}
    with contextlib.suppress(OSError):
        for path in sorted(table.parent.glob("*[dD]ictionary*.csv")):
            with contextlib.suppress(SzdlError):
                levels |= _parse_data_dictionary(read_rows(path, encoding))
    sidecars = [table.with_suffix(".json")]
    if table.stem.startswith("sub-"):
        # BIDS lets one sessions.json at the top describe every subject's table.
        sidecars.insert(0, table.parent.parent / f"{table.stem.rpartition('_')[2]}.json")
    for path in sidecars:
        if path.is_file():
            levels |= _read_sidecar(path)
    return levels


def parse_levels(text: str) -> Levels:
    """Find a list of codes in free text.

    Args:
        text: For example ``0 = patient, 1 = control``, ``patient: 0; control: 1`` or
            ``patient (0) or control (1)``.

    Returns:
        The levels, which are empty unless the text describes at least two codes.
    """
    pairs = _CODE_FIRST.findall(text)
    if len(pairs) < 2:
        pairs = [(code, description) for description, code in _DESCRIPTION_FIRST.findall(text)]
    if len(pairs) < 2:
        return {}
    return {normalize_token(code): description.strip() for code, description in pairs}


def means_unknown(description: str) -> bool:
    """Check whether a code's description means that there is no value, as ``not assessed`` does."""
    return bool(_UNKNOWN.fullmatch(description.strip(" .")))


def _read_sidecar(path: Path) -> dict[str, Levels]:
    """Read a JSON sidecar, tolerating trailing commas and a code fence around it."""
    text = read_text(path)
    text = text[max(text.find("{"), 0) :].rstrip("`\n ")
    try:
        columns = json.loads(re.sub(r",(\s*[}\]])", r"\1", text), strict=False)
    except (ValueError, RecursionError) as error:
        if "levels" not in text.lower():
            return {}
        raise SzdlError(
            f"{path.name} describes its table's codes, but is not valid JSON ({first_line(error)}). "
            "Correct the file."
        ) from error
    if not isinstance(columns, dict):
        return {}
    return {normalize_token(header): _parse_sidecar_entry(entry) for header, entry in columns.items()}


def _parse_sidecar_entry(entry: Any) -> Levels:
    """Extract one column's levels, which may be a mapping, a list or free text."""
    if not isinstance(entry, dict):
        return parse_levels(str(entry))
    fields = {key.lower(): value for key, value in entry.items()}
    stated = fields.get("levels")
    if isinstance(stated, list) and all(isinstance(item, dict) for item in stated):
        stated = {code: description for item in stated for code, description in item.items()}
    if not isinstance(stated, dict):
        text = "; ".join(map(str, stated)) if isinstance(stated, list) else stated
        return parse_levels(str(text or fields.get("description") or fields.get("longname") or ""))
    levels = {}
    for code, description in stated.items():
        if isinstance(description, dict):
            description = next(
                (text for key, text in description.items() if key.lower() == "description"), None
            )
        # Some sidecars have it the other way round: {"patient": 0}.
        if parse_number(code) is None and parse_number(str(description)) is not None:
            code, description = description, code
        if description not in (None, ""):
            levels[normalize_token(str(code))] = str(description).strip()
    return levels


def _parse_data_dictionary(rows: list[list[str]]) -> dict[str, Levels]:
    """Extract the levels from REDCap's column of choices, whose cells read ``0, Patient | 1, Control``."""
    headers = rows[0] if rows else []
    index = next(
        (index for index, header in enumerate(headers) if "choices" in normalize_token(header)), None
    )
    if index is None:
        return {}
    choices_by_column = {row[0]: row[index] for row in rows[1:] if index < len(row)}
    levels = {}
    for column, choices in choices_by_column.items():
        parts = [choice.partition(",") for choice in choices.split("|")]
        levels[normalize_token(column)] = {
            normalize_token(code): text.strip() for code, _, text in parts if text
        }
    return levels
