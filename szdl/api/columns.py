"""Converts lists, arrays, and pandas or polars objects to columns of text, as a table file would give them.

Throughout, ``argument`` is how error messages name the input, such as ``labels=``.
"""

from collections.abc import Iterable, Mapping
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.labels.columns import Column, split_into_columns
from szdl.data.labels.tables import read_rows
from szdl.errors import SzdlError, format_list


def format_cell(value: Any) -> str:
    """Format a value as text. A missing value becomes an empty string, and ``3.0`` becomes ``3``."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]")
    if hasattr(value, "item") and np.ndim(value) == 0:
        value = value.item()
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return ""
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode()
    return str(value).strip().removesuffix(" 00:00:00")


def list_values(sequence: Any, argument: str) -> list[Any]:
    """Convert a one-dimensional input to a list.

    Args:
        sequence: A list, an array, a series, or a table with a single column.
        argument: The input's name.

    Returns:
        Its values, unchanged.
    """
    if isinstance(sequence, str | bytes | Mapping | set) or not isinstance(sequence, Iterable):
        raise SzdlError(
            f"{argument} is a {type(sequence).__name__}. Pass a list, an array or a column of a table."
        )
    shape = getattr(sequence, "shape", None)
    if shape is not None and len(shape) != 1:
        if len(shape) != 2 or shape[1] != 1:
            raise SzdlError(f"{argument} has the shape {tuple(shape)}. Pass a single column.")
        sequence = np.asarray(sequence)[:, 0]
    values = list(sequence)
    if any(isinstance(value, list | tuple) or getattr(value, "ndim", 0) for value in values):
        raise SzdlError(f"{argument} contains nested lists or arrays. Pass one value for each recording.")
    return values


def parse_column(values_or_name: Any, argument: str, table: list[Column]) -> Column:
    """Convert an input to a column.

    Args:
        values_or_name: Anything that ``list_values`` accepts, or the name of a column of ``table``.
        argument: The input's name.
        table: The columns of ``covariates=``.

    Returns:
        The column, whose header is empty unless the input has a name.
    """
    if isinstance(values_or_name, str):
        for column in table:
            if column.name == values_or_name:
                return column
        available = format_list((column.name for column in table), 8) or "none"
        raise SzdlError(
            f"{argument}{values_or_name!r} names no column of covariates= (it has {available}). "
            "Pass the name of a column, or a value for each recording."
        )
    name = getattr(values_or_name, "name", None)
    header = name if isinstance(name, str) else ""
    return Column(header, header, [format_cell(value) for value in list_values(values_or_name, argument)])


def parse_table(table: Any, argument: str) -> list[Column]:
    """Convert an input to columns of equal length.

    Args:
        table: A data frame, a dict of columns, a list with a dict for each row, a file's path, or None.
        argument: The input's name.

    Returns:
        The columns. A pandas index that holds names becomes the first column.
    """
    if table is None:
        return []
    if isinstance(table, str | PathLike):
        path = Path(table).expanduser()
        if not path.is_file():
            raise SzdlError(f"The table {path} does not exist. Check {argument}.")
        return split_into_columns(path.name, read_rows(path), [])
    if isinstance(table, list) and all(isinstance(row, Mapping) for row in table):
        keys = dict.fromkeys(key for row in table for key in row)
        table = {key: [row.get(key) for row in table] for key in keys}
    if has_meaningful_index(table) and table.index.name not in list(getattr(table, "columns", [])):
        table = table.reset_index()
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise SzdlError(
            f"{argument} is a {type(table).__name__}. Pass a pandas or polars table, or a dict of columns."
        )
    columns = []
    for name in list(table) if isinstance(table, Mapping) else list(table.columns):
        cells = [format_cell(value) for value in list_values(table[name], f"The column {name}")]
        columns.append(Column(str(name), str(name), cells))
    if len({len(column.cells) for column in columns}) > 1:
        lengths = format_list((f"{column.name} has {len(column.cells)}" for column in columns), 8)
        raise SzdlError(
            f"The columns of {argument} differ in length ({lengths}). Give each column a value in every row."
        )
    return columns


def has_meaningful_index(table: Any) -> bool:
    """Check whether an object is from pandas and has an index that is named or holds text."""
    if not hasattr(table, "reset_index"):
        return False
    return table.index.name is not None or table.index.dtype.kind in "OUT"


def require_same_row_order(inputs: Mapping[str, Any]) -> None:
    """Raise an error if two pandas inputs have the same index values in different orders.

    Inputs are matched to the recordings by position, so one of the two must be in the wrong order. They
    cannot be aligned automatically, because nothing says which order is that of the recordings.

    Aligning them would not be safe, because nothing says which order is that of the recordings.

    Args:
        inputs: Each input by its name. Those that are not from pandas are ignored.
    """
    indexes = {
        argument: list(map(str, value.index))
        for argument, value in inputs.items()
        if hasattr(value, "reset_index")
    }
    for (first, first_index), (second, second_index) in combinations(indexes.items(), 2):
        if first_index != second_index and sorted(first_index) == sorted(second_index):
            raise SzdlError(
                f"{first} and {second} have the same pandas index in different orders, but are matched to "
                "the data by position. Take both from one table that is in the order of the data. If the "
                "positions are right, drop the index of each with reset_index(drop=True)."
            )
