"""Plain arrays as recordings, and the reader for NumPy files."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from szdl.data.readers.base import Header, ReadOptions, Signals, require_within_limits
from szdl.data.readers.stretches import lay_out_trials
from szdl.data.readers.timing import resolve_rate
from szdl.errors import SzdlError


def open_npy(path: Path, options: ReadOptions) -> Header:
    """Open a NumPy file, which states neither a sampling rate nor channel names.

    Args:
        path: A ``.npy`` file with an array of one, two or three dimensions.
        options: The rate, and the channel names if there are any.

    Returns:
        The header. The file is memory-mapped, so only the requested channels are loaded.
    """
    with path.open("rb") as handle:
        if np.lib.format.read_magic(handle) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(handle)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(handle)
    if len(shape) not in (1, 2, 3) or dtype.kind not in "fiu" or 0 in shape:
        raise SzdlError(
            f"{path.name} holds a {dtype} array of shape {shape}. "
            "Save real numbers in the shape (channel, time)."
        )
    rate = resolve_rate(path, options.rate, None, None)
    n_channels = min(shape) if len(shape) > 1 else 1
    require_within_limits(path, n_channels, math.prod(shape) / n_channels, rate)
    values = orient_array(path, np.load(path, mmap_mode="r"), options.columns, "data.columns (--columns)")
    return build_array_header(path, values, options.columns, rate)


def orient_array(
    path: Path, values: np.ndarray, names: Sequence[str] | None, names_source: str
) -> np.ndarray:
    """Put an array's channel axis first and its time axis last.

    In a matrix, the longer axis is time. In three dimensions, the channel axis is the one whose length is the
    number of names, and the longer of the other two is time.

    Args:
        path: The file, for error messages.
        values: An array of one, two or three dimensions, with its axes in any order.
        names: The channel names, if there are any.
        names_source: Where the names come from, for error messages.

    Returns:
        A view of shape ``(channel, time)`` or ``(channel, trial, time)``.
    """
    values = np.atleast_2d(values)
    if values.ndim == 2:
        values = values.T if values.shape[0] > values.shape[1] else values
        if names and len(names) != len(values):
            raise SzdlError(
                f"{path.name} has {len(values)} channels, but {names_source} names {len(names)}. "
                "Give one name for each channel."
            )
        return values
    channel_axes = [axis for axis, size in enumerate(values.shape) if names and size == len(names)]
    if len(channel_axes) != 1:
        advice = (
            "Save it as (channel, time)"
            if channel_axes
            else "Name the channels with data.columns (--columns)"
        )
        raise SzdlError(
            f"{path.name} holds trials of shape {values.shape}, and szdl cannot tell which axis holds the "
            f"channels. {advice}."
        )
    values = np.moveaxis(values, channel_axes[0], 0)
    return values.swapaxes(1, 2) if values.shape[1] > values.shape[2] else values


def build_array_header(
    path: Path,
    values: np.ndarray,
    names: Sequence[str] | None,
    rate: float,
    conditions: Sequence[str] | None = None,
    event_time: float | None = None,
) -> Header:
    """Wrap an array in a ``Header``, so that it can be read like an opened file.

    Args:
        path: The file, for error messages.
        values: The samples, shape ``(channel, time)`` or ``(channel, trial, time)``.
        names: The channel names. If None, the channels are called ``ch1``, ``ch2`` and so on.
        rate: The sampling rate in hertz.
        conditions: The condition of each trial.
        event_time: The seconds from a trial's first sample to its event.

    Returns:
        A header that gives microvolts as the unit, and whose ``load`` copies the requested channels.
    """
    n_channels = len(values)
    require_within_limits(path, n_channels, values[0].size, rate)
    labels = [str(name) for name in names] if names else [f"ch{index + 1}" for index in range(n_channels)]

    def load(picks: list[int]) -> Signals:
        picked = np.empty((len(picks), *values.shape[1:]), np.float32)
        for row, pick in enumerate(picks):
            picked[row] = values[pick]
        concatenated = picked.reshape(len(picks), -1)
        if values.ndim == 2:
            return Signals(concatenated, rate)
        n_trials, n_samples = values.shape[1:]
        trials, annotations = lay_out_trials(
            [n_samples] * n_trials, rate, conditions or [""] * n_trials, [event_time] * n_trials
        )
        return Signals(concatenated, rate, marks=annotations, stretches=trials)

    return Header(
        labels, [rate] * n_channels, ["uV"] * n_channels, load, named=bool(names), epoched=values.ndim == 3
    )
