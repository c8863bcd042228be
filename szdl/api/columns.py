"""Lists, arrays and the columns and tables of pandas and polars, as the text that a table's file holds."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.labels import _columns
from szdl.data.labels._columns import Column
from szdl.data.labels.tables import read_rows
from szdl.errors import SzdlError, format_list


def cell(value: Any) -> str:
    """Empty for what is missing. ``3`` and ``3.0`` are one value."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]")
    value = value.item() if hasattr(value, "item") and np.ndim(value) == 0 else value
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return ""
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    return value.decode() if isinstance(value, bytes) else str(value).strip().removesuffix(" 00:00:00")


def values_of(given: Any, argument: str) -> list[Any]:
    if isinstance(given, str | bytes | Mapping | set) or not isinstance(given, Iterable):
        raise SzdlError(f"{argument} is a {type(given).__name__}. Give a list, an array or a table's column.")
    shape = getattr(given, "shape", None)
    if shape is not None and len(shape) != 1:
        if len(shape) != 2 or shape[1] != 1:
            raise SzdlError(f"{argument} has the shape {tuple(shape)}. Give one column.")
        given = np.asarray(given)[:, 0]
    values = list(given)
    if any(isinstance(value, list | tuple) or getattr(value, "ndim", 0) for value in values):
        raise SzdlError(f"{argument} holds lists. Give one value for each recording.")
    return values


def column_of(given: Any, argument: str, table: list[Column]) -> Column:
    """``given`` holds the values, or names a column of ``table``."""
    if isinstance(given, str):
        if found := [own for own in table if own.name == given]:
            return found[0]
        known = format_list((own.name for own in table), 8) or "none"
        raise SzdlError(
            f"{argument}{given!r} is no column of covariates= (it has {known}). "
            "Give a value for each recording, or a column's name."
        )
    name = getattr(given, "name", None)
    header = name if isinstance(name, str) else ""
    return Column(header, header, [cell(value) for value in values_of(given, argument)])


def table_of(given: Any, argument: str) -> list[Column]:
    """From a data frame, a dict of columns, a list of rows as dicts, or a table's path."""
    if given is None:
        return []
    if isinstance(given, str | PathLike):
        path = Path(given).expanduser()
        if not path.is_file():
            raise SzdlError(f"The table {path} does not exist. Check {argument}.")
        return _columns.columns_of(path.name, read_rows(path), [])
    if isinstance(given, list) and all(isinstance(row, Mapping) for row in given):
        given = {key: [row.get(key) for row in given] for row in given for key in row}
    if has_names_as_index(given) and given.index.name not in list(getattr(given, "columns", [])):
        given = given.reset_index()
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise SzdlError(
            f"{argument} is a {type(given).__name__}. Give a pandas or polars table, or a dict of columns."
        )
    names = list(given) if isinstance(given, Mapping) else list(given.columns)
    columns = [
        Column(str(name), str(name), [cell(one) for one in values_of(given[name], f"The column {name}")])
        for name in names
    ]
    if len({len(column.cells) for column in columns}) > 1:
        sizes = format_list((f"{column.name} {len(column.cells)}" for column in columns), 8)
        raise SzdlError(
            f"The columns of {argument} differ in length ({sizes}). Give each a value in each row."
        )
    return columns


def has_names_as_index(given: Any) -> bool:
    """Whether it is of pandas, with an index that is more than the rows' numbers."""
    return hasattr(given, "reset_index") and (given.index.name is not None or given.index.dtype.kind in "OUT")
