"""The words by which tables refer to relatives, and the patterns that are built from them.

A word does not mean the same everywhere. A column ``twin`` may hold the birth order, while ``twin_id``
identifies a pair. So the one table below lists each word with the places in which it is recognised.
The patterns for headers expect lower case without spaces or punctuation.
"""

import re
from enum import Flag, auto

ID_SUFFIX = "(id|no|nr|num|number|code|name)"


class _Use(Flag):
    """The places in a participants table where a kinship word, such as ``twin``, is recognised."""

    DIAGNOSIS = auto()  # Within a diagnosis, it describes a relative, who is neither patient nor control.
    STEM = auto()  # Within a header, it suggests that the column is about kinship.
    CODES = auto()  # As the entire header, it marks the cells as codes, even if they look like numbers.
    FAMILY = auto()  # As a header, with or without an ID suffix, it names a column of family IDs.
    FAMILY_WITH_ID = auto()  # The same, but only with an ID suffix.
    RELATIVE = auto()  # Within a header, it suggests that the cells name other subjects.
    POINTER = auto()  # Within such a header, it says that even bare numbers are subject IDs.


_WORDS = {
    "couple": _Use.STEM,
    "duplicate": _Use.RELATIVE,
    "dyad": _Use.STEM | _Use.FAMILY,
    "fam": _Use.STEM | _Use.CODES | _Use.FAMILY,
    "families": _Use.FAMILY,
    "family": _Use.CODES | _Use.FAMILY,
    "father": _Use.FAMILY_WITH_ID | _Use.RELATIVE | _Use.POINTER,
    "household": _Use.STEM | _Use.CODES | _Use.FAMILY,
    "kin": _Use.FAMILY_WITH_ID,
    "kindred": _Use.FAMILY,
    "kinship": _Use.FAMILY_WITH_ID,
    "match": _Use.STEM,
    "mother": _Use.FAMILY_WITH_ID | _Use.RELATIVE | _Use.POINTER,
    "offspring": _Use.DIAGNOSIS,
    "pair": _Use.STEM | _Use.CODES | _Use.FAMILY,
    "parent": _Use.DIAGNOSIS | _Use.RELATIVE | _Use.POINTER,
    "pedigree": _Use.STEM | _Use.CODES | _Use.FAMILY,
    "proband": _Use.STEM | _Use.RELATIVE | _Use.POINTER,
    "related": _Use.RELATIVE,
    "relative": _Use.DIAGNOSIS | _Use.STEM | _Use.RELATIVE,
    "risk": _Use.DIAGNOSIS,
    "sameas": _Use.RELATIVE,
    "sib": _Use.STEM | _Use.FAMILY_WITH_ID,
    "sibling": _Use.DIAGNOSIS | _Use.FAMILY_WITH_ID | _Use.RELATIVE,
    "siblingpair": _Use.FAMILY,
    "sibpair": _Use.FAMILY,
    "sibship": _Use.CODES | _Use.FAMILY,
    "twin": _Use.DIAGNOSIS | _Use.STEM | _Use.FAMILY_WITH_ID | _Use.RELATIVE,
    "twinpair": _Use.CODES | _Use.FAMILY,
    "twins": _Use.FAMILY_WITH_ID,
}


def _select_words(use: _Use) -> tuple[str, ...]:
    """Return the kinship words, such as ``twin``, that are recognised in the place that ``use`` names."""
    return tuple(term for term, uses in _WORDS.items() if use in uses)


def _join_alternatives(use: _Use) -> str:
    """Return a regular expression for any kinship word that is recognised in the place that ``use`` names."""
    return "|".join(_select_words(use))


KINSHIP_STEMS = _select_words(_Use.STEM)
FAMILY_HEADERS = _select_words(_Use.CODES)

# Searched in a diagnosis, such as "unaffected sibling".
RELATIVE_DIAGNOSIS_PATTERN = re.compile(_join_alternatives(_Use.DIAGNOSIS), re.IGNORECASE)
# Searched in a header, such as "cotwin". "sib" counts only at the start, since "possible" contains it too.
RELATIVE_COLUMN_PATTERN = re.compile(f"^sib|{_join_alternatives(_Use.RELATIVE)}")
# Searched in a header, such as "siblingof".
POINTS_TO_RELATIVE_PATTERN = re.compile(f"(of|to|with|as)(id)?$|^co|{_join_alternatives(_Use.POINTER)}")
# Matched against an entire header, such as "familyid". "fid" is the family ID of genetic studies.
FAMILY_COLUMN_PATTERN = re.compile(
    "(rel|matched)?"
    f"(({_join_alternatives(_Use.FAMILY)}){ID_SUFFIX}?"
    f"|({_join_alternatives(_Use.FAMILY_WITH_ID)}){ID_SUFFIX}"
    "|fid)"
)
