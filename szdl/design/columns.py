"""Finding columns in a cohort's table: the one that a setting names, the site, and family IDs."""

import re

import polars as pl

from szdl.design.relatives import FAMILY_COLUMN_PATTERN, ID_SUFFIX
from szdl.errors import SzdlError, format_list

# Every cohort's table starts with these columns. All further columns are covariates.
STANDARD_COLUMNS = ["subject", "label", "recording", "onset", "condition"]

_SITE_PATTERN = re.compile(
    "(recording|acquisition|study|scan|eeg|collection|clinical|research|test|testing)?"
    f"(sites?|cent(er|re)|hospital|clinic|institution|lab|laboratory){ID_SUFFIX}?"
)
_YES_NO_ANSWERS = {"0", "1", "yes", "no", "y", "n", "true", "false", "positive", "negative", "none"}
_MAX_FAMILY_SIZE = 20


def _normalize_header(name: str) -> str:
    """Return the name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def list_covariates(table: pl.DataFrame) -> list[str]:
    """List the covariates of a cohort.

    Args:
        table: A cohort's table, with a row per segment.

    Returns:
        The names of all columns other than ``STANDARD_COLUMNS``.
    """
    return [name for name in table.columns if name not in STANDARD_COLUMNS]


def find_column(table: pl.DataFrame, name: str, setting: str) -> str:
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
    if _SITE_PATTERN.fullmatch(_normalize_header(name)):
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


def read_as_text(table: pl.DataFrame, column: str) -> pl.Series:
    """Read a column as text without surrounding spaces.

    Args:
        table: A cohort's table.
        column: The column's exact name.

    Returns:
        One string per row, with null for cells that are empty, ``nan`` or ``n/a``.
    """
    text = table[column].cast(pl.String).str.strip_chars()
    is_blank = text.str.to_lowercase().is_in(["", "nan", "n/a"]).fill_null(True)
    return text.set(is_blank, None)  # type: ignore[arg-type]


def find_site_column(table: pl.DataFrame, setting: str | None) -> str | None:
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
    matches = [name for name in list_covariates(table) if _SITE_PATTERN.fullmatch(_normalize_header(name))]
    if "site" in matches:
        return "site"
    return matches[0] if matches else None


def find_family_columns(table: pl.DataFrame) -> list[str]:
    """Find the columns that identify families or matched pairs.

    A column called ``family`` may instead record a family history of the illness. Such a column is
    recognised by its yes/no answers, or by a value that too many subjects share.

    Args:
        table: A cohort's table.

    Returns:
        The columns' names.
    """
    family_columns = []
    for name in list_covariates(table):
        header = _normalize_header(name)
        if not FAMILY_COLUMN_PATTERN.fullmatch(header):
            continue
        pairs = table.select("subject", value=read_as_text(table, name).str.to_lowercase())
        values = pairs.drop_nulls().unique()["value"]
        if values.is_empty():
            continue
        holds_answers = set(values) <= _YES_NO_ANSWERS and not re.search(f"{ID_SUFFIX}$", header)
        if not holds_answers and values.unique_counts().to_numpy().max() <= _MAX_FAMILY_SIZE:
            family_columns.append(name)
    return family_columns
