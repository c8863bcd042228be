"""Draws values on a head that is seen from above, with the nose at the top.

MNE's topomaps would take longer than the rest of a small run. Positions in the plane are complex numbers,
``x + iy``, and a head fills the unit square around its centre.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from szdl.data.readers.channels import canonical_channel, load_electrode_positions
from szdl.reporting.figures import DARK_GREY

MAP_PIXELS = 96
HEAD_RADIUS = 0.44
# Fewer electrodes than this cannot be interpolated to a map.
MIN_ELECTRODES = 4


def locate_channels(channels: Sequence[str]) -> dict[str, int]:
    """Return ``{standard name: index in channels}`` for the channels with a known scalp position."""
    standard_names = {canonical_channel(name): name for name in load_electrode_positions()}
    return {
        standard_names[canonical_channel(name)]: index
        for index, name in enumerate(channels)
        if canonical_channel(name) in standard_names
    }


def choose_diverging_scale(values: np.ndarray) -> dict[str, Any]:
    """Return Matplotlib's arguments for a colour scale that is centred on zero."""
    limit = np.abs(np.nan_to_num(values)).max() or 1
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def project_electrodes(names: Sequence[str]) -> np.ndarray:
    """Project the named electrodes onto a 2D head (azimuthal equidistant projection).

    Returns their positions as complex numbers ``x + iy``, at most 0.4 from the centre.
    """
    x, y, z = np.array([load_electrode_positions()[name] for name in names]).T
    y = y + 0.017  # The centre of the head lies 17 mm behind the montage's origin.
    points = np.arctan2(np.hypot(x, y), z) * np.exp(1j * np.arctan2(y, x))
    return points * (0.4 / max(np.abs(points).max(), np.pi / 2))


def trace_head() -> np.ndarray:
    """Return the outline of a head and its nose, as complex points ``x + iy``.

    The last point is NaN, so that several outlines can be concatenated and plotted as one line.
    """
    circle = HEAD_RADIUS * np.exp(1j * np.linspace(1.4, -4.88, 60))
    return np.append(circle, [0.49j, -0.075 + 0.434j, np.nan])


def interpolate_scalp(electrodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate values over the scalp by thin-plate splines.

    Args:
        electrodes: The 2D positions as complex numbers, ``(electrode,)``.
        values: The value at each electrode, for one or more maps, ``(..., electrode, map)``.

    Returns:
        ``(..., pixel, map)``, with the pixels row by row from the top. It is NaN away from the electrodes.
    """

    def evaluate_basis(points: np.ndarray) -> np.ndarray:
        distances = np.abs(points[:, None] - electrodes)
        radial = distances**2 * np.log(distances + 1e-12)
        return np.column_stack([radial, points.real, points.imag, np.ones(len(points))])

    steps = (np.arange(MAP_PIXELS) + 0.5) / MAP_PIXELS - 0.5
    pixels = (steps - 1j * steps[:, None]).ravel()
    at_electrodes = evaluate_basis(electrodes)
    side_conditions = np.pad(at_electrodes[:, -3:].T, ((0, 0), (0, 3)))
    solver = np.linalg.pinv(np.vstack([at_electrodes, side_conditions]))[:, : len(electrodes)]
    maps = evaluate_basis(pixels) @ (solver @ values)
    is_outside_head = np.abs(pixels) > HEAD_RADIUS
    is_far_from_electrodes = np.abs(pixels[:, None] - electrodes).min(1) > 0.25
    maps[..., is_outside_head | is_far_from_electrodes, :] = np.nan
    return maps


def draw_head(axes: Axes, electrodes: np.ndarray) -> None:
    """Draw a head's outline, and a dot at each of the positions ``electrodes``."""
    outline = trace_head()
    axes.plot(outline.real, outline.imag, color=DARK_GREY, linewidth=0.8)
    axes.plot(electrodes.real, electrodes.imag, ".", color=DARK_GREY, markersize=1.5, markeredgewidth=0)
    axes.set(xlim=(-0.5, 0.5), ylim=(-0.5, 0.5), aspect="equal")
    axes.set_axis_off()


def draw_map(axes: Axes, electrodes: np.ndarray, values: np.ndarray, scale: dict[str, Any]) -> AxesImage:
    """Draw one interpolated map.

    Args:
        axes: Where to draw.
        electrodes: The 2D positions from ``project_electrodes``, ``(electrode,)``.
        values: The value to show at each electrode, ``(electrode,)``.
        scale: The result of ``choose_diverging_scale``.

    Returns:
        The image, for a colour bar.
    """
    pixels = interpolate_scalp(electrodes, values[:, None]).reshape(MAP_PIXELS, MAP_PIXELS)
    return axes.imshow(pixels, extent=(-0.5, 0.5, -0.5, 0.5), **scale)


def label_electrodes(axes: Axes, electrodes: np.ndarray, names: Sequence[str]) -> None:
    """Write the names beside the positions ``electrodes``, skipping any that would cover an earlier one."""
    background = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
    labelled: list[complex] = []
    for position, name in zip(electrodes, names, strict=True):
        if all(
            abs((position - other).real) > 0.18 or abs((position - other).imag) > 0.1 for other in labelled
        ):
            labelled.append(position)
            axes.text(position.real, position.imag + 0.04, name, ha="center", fontsize=7, bbox=background)
