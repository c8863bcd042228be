"""The figures of ``szdl preview``, which show a network's inputs pixel for pixel."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from szdl.reporting.figures import create_figure

_PLANES_PER_ROW = 8
_PANEL_INCHES = 1.7


def plot_network_inputs(
    inputs: np.ndarray, titles: Sequence[str], channels: Sequence[str], heading: str, reference: np.ndarray
) -> Figure:
    """Plot examples of a network's input, showing each image plane (input channel) or EEG channel.

    Args:
        inputs: Images ``(item, ..., plane, height, width)``, waveforms ``(item, channel, time)``, or vectors
            ``(item, feature)``.
        titles: A name for each item.
        channels: The cohort's channels, which name the planes if there are equally many.
        heading: The figure's title.
        reference: Inputs whose range sets the scale, so that several figures can be compared.

    Returns:
        The figure.
    """
    low, high = np.nanpercentile(reference, [0.1, 99.9]).tolist()
    if inputs.ndim > 3:
        figure = _plot_images(
            inputs.reshape(len(inputs), -1, *inputs.shape[-2:]), titles, channels, low, high
        )
    else:
        series = inputs.reshape(len(inputs), -1, inputs.shape[-1])
        figure = _plot_waveforms(series, titles, channels, spacing=high - low or 1)
    figure.suptitle(f"{heading}: {' x '.join(map(str, inputs.shape[1:]))}")
    return figure


def _plot_images(
    images: np.ndarray, titles: Sequence[str], channels: Sequence[str], low: float, high: float
) -> Figure:
    n_planes = images.shape[1]
    n_columns = min(n_planes, _PLANES_PER_ROW)
    rows_per_item = math.ceil(n_planes / n_columns)
    n_rows = len(images) * rows_per_item
    figure, grid = create_figure(_PANEL_INCHES * n_columns + 3, _PANEL_INCHES * n_rows + 1, n_rows, n_columns)
    names = _name_planes(n_planes, channels)
    for index, axes in enumerate(grid):
        item, plane = divmod(index, rows_per_item * n_columns)
        axes.set(xticks=[], yticks=[])
        if plane >= n_planes:
            axes.set_axis_off()
            continue
        picture = axes.imshow(
            images[item, plane], origin="lower", aspect="auto", interpolation="nearest", vmin=low, vmax=high
        )
        axes.set_title(names[plane], fontsize=8)
        if plane == 0:
            axes.set_ylabel(titles[item], fontsize=7)
    figure.colorbar(picture, ax=grid, label="Input value", shrink=0.8)
    figure.supxlabel("Time runs to the right, and frequency upwards", fontsize=8)
    return figure


def _plot_waveforms(
    series: np.ndarray, titles: Sequence[str], channels: Sequence[str], spacing: float
) -> Figure:
    n_series = series.shape[1]
    figure, grid = create_figure(5 * len(series), 0.35 * n_series + 2, 1, len(series))
    offsets = -spacing * np.arange(n_series)
    for axes, item, title in zip(grid, series, titles, strict=True):
        axes.plot(item.T + offsets, color="black", linewidth=0.5)
        axes.set_yticks(offsets, _name_planes(n_series, channels))
        axes.set(title=title, xlabel=f"Sample (the lines are {spacing:.3g} apart)")
    return figure


def _name_planes(n_planes: int, channels: Sequence[str]) -> list[str]:
    return list(channels) if n_planes == len(channels) else [f"Plane {index}" for index in range(n_planes)]
