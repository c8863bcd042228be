"""What a table's codes stand for: by its JSON sidecar, by a REDCap data dictionary, or by its header."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

from szdl.data.labels._classes import Classes
from szdl.data.labels._spellings import kind_of_group, likely_controls, word
from szdl.data.labels.tables import number, read_rows
from szdl.errors import SzdlError, first_line

Levels = dict[str, str]
"""The description of each code, by the code's ``word``."""

_RELATIVES = re.compile(r"sibling|relative|parent|twin|risk|offspring", re.IGNORECASE)
_DENIAL = re.compile(r"\W*(no|non|not|without|never|free of)\b", re.IGNORECASE)
_UNKNOWN = re.compile(
    r"missing|unknown|refused|not (available|applicable|assessed|known|done)|n/a", re.IGNORECASE
)


def levels_beside(table: Path, encoding: str | None = None) -> dict[str, Levels]:
    """By the ``word`` of each column."""
    found: dict[str, Levels] = {}
    with contextlib.suppress(OSError):
        for path in sorted(table.parent.glob("*[dD]ictionary*.csv")):
            with contextlib.suppress(SzdlError):
                found |= _of_dictionary(read_rows(path, encoding))
    # BIDS lets one sessions.json at the top describe every subject's table.
    inherited = table.parent.parent / f"{table.stem.rpartition('_')[2]}.json"
    for path in [inherited] * table.stem.startswith("sub-") + [table.with_suffix(".json")]:
        if path.is_file():
            found |= _of_sidecar(path)
    return found


def _of_sidecar(path: Path) -> dict[str, Levels]:
    from szdl.data.readers.text import read_text  # The readers import this package.

    text = read_text(path)
    text = text[max(text.find("{"), 0) :].rstrip("`\n ")
    try:
        columns = json.loads(re.sub(r",(\s*[}\]])", r"\1", text), strict=False)
    except (ValueError, RecursionError) as error:
        if "levels" not in text.lower():
            return {}
        raise SzdlError(
            f"{path.name} says what its table's codes mean, but is no valid JSON ({first_line(error)}). "
            "Mend it."
        ) from error
    return {word(name): _of_entry(own) for name, own in columns.items()} if isinstance(columns, dict) else {}


def _of_entry(entry: Any) -> Levels:
    if not isinstance(entry, dict):
        return levels_in(str(entry))
    fields = {key.lower(): value for key, value in entry.items()}
    levels = fields.get("levels")
    if isinstance(levels, list) and all(isinstance(own, dict) for own in levels):
        levels = {code: text for own in levels for code, text in own.items()}
    if not isinstance(levels, dict):
        text = "; ".join(map(str, levels)) if isinstance(levels, list) else levels
        return levels_in(str(text or fields.get("description") or fields.get("longname") or ""))
    described = {
        code: next((value for key, value in own.items() if key.lower() == "description"), None)
        if isinstance(own, dict)
        else own
        for code, own in levels.items()
    }
    # Some write it the other way round: {"patient": 0}.
    pairs = (
        (text, code) if number(code) is None and number(str(text)) is not None else (code, text)
        for code, text in described.items()
    )
    return {word(str(code)): str(text).strip() for code, text in pairs if text not in (None, "")}


def _of_dictionary(rows: list[list[str]]) -> dict[str, Levels]:
    """Its choices are ``0, Patient | 1, Control``."""
    place = next((n for n, name in enumerate(rows[0] if rows else []) if "choices" in word(name)), None)
    choices = {row[0]: row[place] for row in rows[1:] if place is not None and place < len(row)}
    pairs = {name: [own.partition(",") for own in text.split("|")] for name, text in choices.items()}
    return {
        word(name): {word(code): text.strip() for code, _, text in own if text} for name, own in pairs.items()
    }


def levels_in(text: str) -> Levels:
    """Of ``0 = patient, 1 = control``, ``patient: 0; control: 1`` or ``patient (0) or control (1)``."""
    code, name = r"(-?\d+|\b[A-Z]\b)", r"([^\W\d][^,;|()=:]*?)"
    ahead = r"(?=\s*(?:[,;|/)]|\.?$|\.\s|(?:and |or )?\w+ ?[=:]))"
    pairs = re.findall(rf"{code} ?(?:[=:]|- | for | is ) ?{name}{ahead}", text)
    if len(pairs) < 2:
        found = re.findall(rf"(?:\b(?:or|and) )?{name} ?[=:(] ?(-?\d+)", text)
        pairs = [(own, said) for said, own in found]
    return {word(own): said.strip() for own, said in pairs} if len(pairs) > 1 else {}


def means_unknown(description: str) -> bool:
    return bool(_UNKNOWN.fullmatch(description.strip(" .")))


def names_an_illness(text: str) -> bool:
    """Of a cell under the header "diagnosis"."""
    is_well = _DENIAL.match(text) or _speaks_of_controls(text) or _RELATIVES.search(text)
    return len(text) > 1 and not (is_well or means_unknown(text))


def decoded(cells: list[str], levels: Levels, classes: Classes) -> list[str]:
    """Each code as the group that it stands for.

    A name that speaks for itself, or that the user gave, stays.
    """
    controls = _controls_among(levels)
    if contradicted(levels, classes):
        return cells

    def name(cell: str) -> str:
        description = levels.get(word(cell))
        if description is None or classes.mentions(cell):
            return cell
        if classes.mentions(description):
            return description
        if means_unknown(description):
            return ""
        says_control = kind_of_group(cell) == "control" or likely_controls(cell, [])
        if word(cell) in controls:
            return cell if says_control else description if kind_of_group(description) else "Control"
        is_code = (
            len(cell) == 1 or bool(re.search(r"\d", cell)) or word(cell) in ("yes", "no", "true", "false")
        )
        return description if is_code or (says_control and controls) else cell

    names = {cell: name(cell) for cell in set(cells)}
    return [names[cell] for cell in cells]


def contradicted(levels: Levels, classes: Classes) -> list[str]:
    """The codes that the user's lists put on the other side than their descriptions do."""
    controls = _controls_among(levels)
    wrong = [name for name in classes.patients if word(name) in controls]
    return wrong + [
        name
        for name in classes.controls
        if kind_of_group(levels.get(word(name), "")) not in (None, "control") and len(levels) == 2
    ]


def _controls_among(levels: Levels) -> set[str]:
    """By the surest wording that some level has. Of two kinds of controls, the healthy ones."""
    texts = list(levels.values())
    worded = {code: text for code, text in levels.items() if _speaks_of_controls(text)}
    healthy = {code for code, text in worded.items() if "health" in text.lower()}
    denied = {
        code
        for code, text in levels.items()
        if _DENIAL.match(text) and word(text) != "no" and not means_unknown(text)
    }
    if exact := {code for code, text in levels.items() if kind_of_group(text) == "control"}:
        return exact
    likely = {code for code, text in levels.items() if likely_controls(text, texts)}
    return next((set(found) for found in (worded, healthy, likely, denied) if len(found) == 1), set())


def _speaks_of_controls(text: str) -> bool:
    """``Age-matched healthy volunteers``, but not ``patients matched to controls`` or ``not a control``."""
    words = [own for own in re.findall(r"[^\W_]+", text) if len(own) > 1]
    kinds = (
        "control" if likely_controls(own, []) or own.lower() == "typically" else kind_of_group(own)
        for own in words
    )
    return next(filter(None, kinds), None) == "control" and not (
        _DENIAL.match(text) or _RELATIVES.search(text)
    )
