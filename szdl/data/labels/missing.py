"""Applies ``data.missing``, the codes by which a study's tables say that a value is missing."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from szdl.data.infer.spellings import COVARIATE_COLUMNS, normalize_token
from szdl.data.labels.columns import Column
from szdl.data.readers.text import clean_cell, parse_number
from szdl.errors import SzdlError, format_list

# The codes for all columns, or the codes of each column.
MissingCodes = list[str] | dict[str, list[str]]


def parse_missing_codes(setting: Any) -> MissingCodes | None:
    """Convert ``data.missing`` to text. It may be one code, a list, or either of these for each column."""

    def list_codes(codes: Any) -> list[str]:
        return [str(code) for code in (codes if isinstance(codes, list | tuple) else [codes])]

    if isinstance(setting, Mapping):
        return {str(column): list_codes(codes) for column, codes in setting.items()} or None
    return None if setting is None else list_codes(setting) or None


def blank_missing_codes(columns: Iterable[Column], missing: Any) -> list[Column]:
    """Empty the cells that hold a code for a missing value.

    Args:
        columns: The columns other than those of subjects and files, where 999 may be a name.
        missing: The setting ``data.missing``. Numbers match by value, and text whatever its case.

    Returns:
        The columns. Those that have changed are copies.
    """
    codes = parse_missing_codes(missing) or []
    blanked = []
    for column in columns:
        if isinstance(codes, dict):
            keys = {_to_key(code) for name in codes if _is_called(column, name) for code in codes[name]}
        else:
            keys = set(map(_to_key, codes))
        if keys and (coded := {cell for cell in set(column.cells) if _to_key(cell) in keys}):
            column = replace(column, cells=["" if cell in coded else cell for cell in column.cells])
        blanked.append(column)
    return blanked


def require_missing_columns(columns: list[Column], missing: Any) -> None:
    """Raise an error if ``data.missing`` names a column that none of the tables has."""
    codes = parse_missing_codes(missing)
    if not isinstance(codes, dict):
        return
    if unknown := [name for name in codes if not any(_is_called(column, name) for column in columns)]:
        names = format_list(dict.fromkeys(column.name for column in columns), 20) or "none"
        raise SzdlError(
            f"data.missing names the column {format_list(unknown)}, which no table has (the columns are "
            f"{names}). Check its spelling."
        )


def _is_called(column: Column, name: str) -> bool:
    """Check whether ``name`` refers to this column, ignoring case and punctuation.

    A standard name also matches, such as ``age`` for the header ``Age (years)``.
    """
    token = normalize_token(name)
    return normalize_token(column.name) == token or column.is_named(COVARIATE_COLUMNS.get(token, {token}))


def _to_key(cell: str) -> float | str:
    number = parse_number(cell)
    return clean_cell(cell).casefold() if number is None else number
