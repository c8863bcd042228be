"""Access to MAT files of any version as nested dictionaries, for the MATLAB and EEGLAB readers.

pymatreader drops dimensions of length one, so the same field may arrive as a scalar, a list or an array. The
functions here hide those differences.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from szdl.data.readers.base import require_within_limits

Struct = dict[str, Any]


def read_variables(path: Path) -> Struct:
    """Read all variables of a MAT file, after checking that no array's declared size exceeds szdl's limit.

    Args:
        path: The file. MATLAB objects and functions in it are read as data, and are never executed.

    Returns:
        The variables by name. A struct is a dictionary.
    """
    import pymatreader

    # Only the number of values is checked here, so the rate is one at which any duration passes.
    require_within_limits(path, 1, max(_read_array_sizes(path), default=0), 1e9)
    variables = pymatreader.read_mat(str(path))
    return {name: value for name, value in variables.items() if not name.startswith(("__", "#"))}


def _read_array_sizes(path: Path) -> list[int]:
    """Return the number of elements of each array, without loading any."""
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        return [math.prod(map(int, shape)) for _, shape, _ in scipy.io.whosmat(path, appendmat=False)]
    sizes: list[int] = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, item: sizes.append(math.prod(getattr(item, "shape", None) or [0])))
    return sizes


def to_list(value: Any) -> list[Any]:
    """Convert an array, a cell array or a single item to a list. None gives an empty list."""
    if isinstance(value, np.ndarray):
        return list(np.atleast_1d(value))
    if isinstance(value, list | tuple):
        return list(value)
    return [] if value is None else [value]


def to_structs(struct_array: Any, key: str) -> list[Struct]:
    """Convert a struct array, which pymatreader usually returns as a dictionary of lists, to a list.

    Args:
        struct_array: The value that was read.
        key: A field that has one value in each struct, and so shows how many structs there are.

    Returns:
        A dictionary for each struct.
    """
    if not isinstance(struct_array, dict):
        return [struct for struct in to_list(struct_array) if isinstance(struct, dict)]
    if not isinstance(struct_array.get(key), list):
        return [struct_array] if key in struct_array else []
    count = len(struct_array[key])
    fields = {name: values for name, values in struct_array.items() if len(to_list(values)) == count}
    return [{name: values[index] for name, values in fields.items()} for index in range(count)]


def to_number(value: Any) -> float | None:
    """Return the value as a float if it is one finite number, and None otherwise."""
    items = to_list(value)
    if len(items) == 1 and isinstance(items[0], int | float | np.number) and np.isfinite(items[0]):
        return float(items[0])
    return None


def to_text(value: Any) -> str:
    """Return one string or one number as text. Any other value gives an empty string."""
    number = to_number(value)
    if number is not None:
        return f"{number:.15g}"
    items = to_list(value)
    return items[0].strip() if len(items) == 1 and isinstance(items[0], str) else ""
