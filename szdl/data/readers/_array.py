"""An array of numbers as a recording: which axis is which."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from szdl.data.readers._stretches import trials_of
from szdl.data.readers.base import Header, Signals, require_within_limits
from szdl.errors import SzdlError


def oriented(path: Path, values: np.ndarray, names: Sequence[str] | None, source: str) -> np.ndarray:
    """``(channel, time)`` or ``(channel, trial, time)``. ``source`` is where the names come from."""
    values = np.atleast_2d(values)
    fitting = [axis for axis, size in enumerate(values.shape) if names and size == len(names)]
    if values.ndim == 2:
        values = values.T if values.shape[0] > values.shape[1] else values
        if names and len(names) != len(values):
            raise SzdlError(f"{path.name} has {len(values)} channels, but {source} names {len(names)}.")
        return values
    if len(fitting) != 1:
        way_out = (
            "Save it as (channel, time)" if fitting else "Name the channels with data.columns (--columns)"
        )
        raise SzdlError(
            f"{path.name} holds trials of shape {values.shape}, and nothing tells which axis is which. "
            f"{way_out}."
        )
    values = np.moveaxis(values, fitting[0], 0)
    return values.swapaxes(1, 2) if values.shape[1] > values.shape[2] else values


def header_of_array(
    path: Path,
    values: np.ndarray,
    names: Sequence[str] | None,
    rate: float,
    conditions: Sequence[str] | None = None,
    event: float | None = None,
) -> Header:
    """``values`` are ``oriented``. ``conditions`` and the time of the ``event`` are those of trials."""
    require_within_limits(path, len(values), values[0].size, rate)
    labels = [str(name) for name in names] if names else [f"ch{n + 1}" for n in range(len(values))]

    def load(picks: list[int]) -> Signals:
        copy = np.empty((len(picks), *values.shape[1:]), np.float32)
        for row, pick in enumerate(picks):
            copy[row] = values[pick]
        flat = copy.reshape(len(picks), -1)
        if values.ndim == 2:
            return Signals(flat, rate)
        count, length = values.shape[1:]
        trials, marks = trials_of([length] * count, rate, conditions or [""] * count, [event] * count)
        return Signals(flat, rate, marks=marks, stretches=trials)

    count = len(labels)
    return Header(labels, [rate] * count, ["uV"] * count, load, named=bool(names), epoched=values.ndim == 3)
