"""Finding columns in a cohort's table: the one that a setting names, the site, and family IDs."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from szdl.design.relatives import FAMILY_COLUMN_PATTERN, ID_SUFFIX
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

if TYPE_CHECKING:  # A wrong data.root is reported before polars is loaded.
    import polars as pl

# Every cohort's table starts with these columns. All further columns are covariates.
STANDARD_COLUMNS = ["subject", "label", "recording", "onset", "condition"]

_SITE_PATTERN = re.compile(
    "(recording|acquisition|study|scan|eeg|collection|clinical|research|test|testing)?"
    f"(sites?|cent(er|re)|hospital|clinic|institution|lab|laboratory){ID_SUFFIX}?"
)
_YES_NO_ANSWERS = {"0", "1", "yes", "no", "y", "n", "true", "false", "positive", "negative", "none"}
_MAX_FAMILY_SIZE = 20
_MIN_FAMILIES = 4
# What tables enter as the family of a subject who has no relative in the study.
_NO_FAMILY_WORDS = re.compile("no|none|nofamily|notapplicable|unknown|unrelated|single(ton)?s?|sporadic|")
_NO_FAMILY_NUMBERS = re.compile(r"0+|-\d+|99+")


def _normalize_header(name: str) -> str:
    """Return the name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def list_covariates(table: "pl.DataFrame") -> list[str]:
    """List the covariates of a cohort.

    Args:
        table: A cohort's table, with a row per segment.

    Returns:
        The names of all columns other than ``STANDARD_COLUMNS``.
    """
    return [name for name in table.columns if name not in STANDARD_COLUMNS]


def find_column(table: "pl.DataFrame", name: str, setting: str) -> str:
    """Find the covariate that a setting names, ignoring case, spaces and punctuation.

    Columns that szdl renamed while reading the table are also found by their original name.

    Args:
        table: A cohort's table.
        name: The column's name as the user wrote it.
        setting: The ``design.*`` key that holds the name, such as ``"adjust"``, for the error message.

    Returns:
        The column's name in ``table``.
    """
    covariates = list_covariates(table)
    if is_site_header(name):
        standard_name = "site"
    elif _normalize_header(name) == "gender":
        standard_name = "sex"
    else:
        standard_name = name

    for candidate in (f"{name} (table)", name, standard_name):
        if candidate in covariates:
            return candidate
        for column in covariates:
            if _normalize_header(column) == _normalize_header(candidate):
                return column
    available = format_list(covariates, 12) or "none besides the subject and the diagnosis"
    raise SzdlError(
        f"design.{setting} names {name}, which is not a column in the table of subjects "
        f"(it has {available}). Check the spelling, or choose another table with data.labels."
    )


def read_as_text(table: "pl.DataFrame", column: str) -> "pl.Series":
    """Read a column as text without surrounding spaces.

    Args:
        table: A cohort's table.
        column: The column's exact name.

    Returns:
        One string per row, with null for cells that are empty, ``nan`` or ``n/a``.
    """
    text = table[column].cast(str).str.strip_chars()
    is_blank = text.str.to_lowercase().is_in(["", "nan", "n/a"]).fill_null(True)
    return text.set(is_blank, None)  # type: ignore[arg-type]


def is_site_header(name: str) -> bool:
    """Tell whether a column's name says that it holds the recording site."""
    return bool(_SITE_PATTERN.fullmatch(_normalize_header(name)))


def is_family_header(name: str) -> bool:
    """Tell whether a column's name says that it identifies families or matched pairs."""
    return bool(FAMILY_COLUMN_PATTERN.fullmatch(_normalize_header(name)))


def find_site_column(table: "pl.DataFrame", setting: str | None) -> str | None:
    """Find the column that holds the recording site.

    Args:
        table: A cohort's table.
        setting: The value of ``design.site``: a column's name, ``"auto"`` to look for common names such
            as ``site`` or ``centre``, or None to ignore sites.

    Returns:
        The column's name, or None if there is none.
    """
    if setting != "auto":
        return setting and find_column(table, setting, "site")
    matches = [name for name in list_covariates(table) if is_site_header(name)]
    if "site" in matches:
        return "site"
    return matches[0] if matches else None


def find_family_columns(table: "pl.DataFrame") -> list[str]:
    """Find the columns that identify families or matched pairs.

    A column called ``family`` may instead record a family history of the illness. Such a column is
    recognised by its yes/no answers, or by having few values, one of which very many subjects share.

    Args:
        table: A cohort's table.

    Returns:
        The columns' names.
    """
    family_columns = []
    for name in filter(is_family_header, list_covariates(table)):
        sizes = _count_members(table, name)
        placeholders = find_family_placeholders(table, name)
        family_sizes = [size for value, size in sizes.items() if value not in placeholders]
        if not family_sizes:
            continue
        if _has_id_suffix(name):
            is_usable = max(family_sizes) <= _MAX_FAMILY_SIZE or len(family_sizes) >= _MIN_FAMILIES
        else:
            has_enough_values = max(sizes.values()) <= _MAX_FAMILY_SIZE or len(family_sizes) >= _MIN_FAMILIES
            is_usable = has_enough_values and not {value.lower() for value in sizes} <= _YES_NO_ANSWERS
        if is_usable:
            family_columns.append(name)
    return family_columns


def find_family_placeholders(table: "pl.DataFrame", column: str) -> list[str]:
    """Find the values of a family column that mean "no relative", and so must link nobody.

    A number such as 0 can also be a real family. It counts as a placeholder only if it has far more members
    than the other families, because dividing a real family would leak.

    Args:
        table: A cohort's table.
        column: The column's exact name.

    Returns:
        Those values that more than one subject has.
    """
    sizes = _count_members(table, column)
    words = [value for value in sizes if _NO_FAMILY_WORDS.fullmatch(_normalize_header(value))]
    numbers = [value for value in sizes if _NO_FAMILY_NUMBERS.fullmatch(value)]
    other_sizes = sorted(size for value, size in sizes.items() if value not in [*words, *numbers])

    def is_placeholder(value: str, size: int) -> bool:
        if value in words:
            return size > 1
        if value in numbers:
            return size > 2 * max([2, *other_sizes])
        return size > _MAX_FAMILY_SIZE and size > 3 * max(other_sizes[:-1], default=0)

    return sorted(value for value, size in sizes.items() if is_placeholder(value, size))


def review_family_columns(table: "pl.DataFrame", together: Sequence[str]) -> list[Notice]:
    """Warn if a family column is ignored, or if one of its values is read as "no relative in the study".

    Args:
        table: A cohort's table.
        together: The setting ``design.together``. The columns that it names get no warning, because all of
            their values are used.

    Returns:
        A warning for each column that has a placeholder, or that holds IDs but is ignored.
    """
    notices, family_columns = [], find_family_columns(table)
    for name in filter(is_family_header, list_covariates(table)):
        if _normalize_header(name) in map(_normalize_header, together):
            continue
        sizes, placeholders = _count_members(table, name), find_family_placeholders(table, name)
        if name in family_columns and placeholders:
            subjects = table["subject"].filter(read_as_text(table, name).is_in(placeholders)).unique().sort()
            text = (
                f"The column {name} is {format_list(placeholders)} for {len(subjects)} subjects "
                f"({format_list(subjects)}). That is taken to mean that they have no relative in the study, "
                "so they do not share a fold. To confirm that, empty those cells or list the value for this "
                f"column under data.missing. If they are one family, set design.together=[{name}]."
            )
            notices.append(Notice("family_placeholder", "warning", text, subjects, [name]))
        elif name not in family_columns and _has_id_suffix(name) and sizes.keys() - set(placeholders):
            text = (
                f"The column {name} has only {len(sizes)} values, and {max(sizes.values())} subjects share "
                "one, so it is not taken to identify families. To keep its groups in one fold, set "
                f"design.together=[{name}]. To confirm that it is to be ignored, set design.families=false."
            )
            notices.append(Notice("family_column_ignored", "warning", text, columns=[name]))
    return notices


def _has_id_suffix(name: str) -> bool:
    return bool(re.search(f"{ID_SUFFIX}$", _normalize_header(name)))


def _count_members(table: "pl.DataFrame", column: str) -> Counter[str]:
    """Count the subjects who have each value of a column."""
    return Counter(table.select("subject", value=read_as_text(table, column)).drop_nulls().unique()["value"])
