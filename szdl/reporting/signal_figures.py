"""Figures of signals and features: examples, box plots, scalp maps and attributions."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from szdl.data.labels.groups import Groups
from szdl.data.readers.channels import electrode_positions, site
from szdl.reporting.figures import INK, canvas, colour, embedded, group_names
from szdl.spectrum import BANDS

_PIXELS = 64


@embedded
def examples(overview: dict[str, np.ndarray], seconds: float, groups: Groups | None = None) -> Figure:
    images, freqs = np.abs(overview["example_images"]), overview["example_freqs"]
    figure, panels = canvas(5.4, 1.4 + 1.4 * len(images), rows=len(images), sharex=True)
    levels = np.log10(images + 1e-6 * images.max() + 1e-30)
    low, high = np.quantile(levels, [0.02, 0.999])
    for axes, image, name in zip(panels, levels, group_names(groups), strict=True):
        times = (np.arange(image.shape[1]) + 0.5) * seconds / image.shape[1]
        mesh = axes.pcolormesh(times, freqs, image, vmin=low, vmax=high, cmap="magma", shading="nearest")
        axes.set(title=name, ylabel="Frequency (Hz)", xlim=(0, seconds))
    panels[-1].set_xlabel("Time (s)")
    figure.colorbar(mesh, ax=panels, label="log10 magnitude")
    return figure


@embedded
def spectra(overview: dict[str, np.ndarray], groups: Groups | None = None) -> Figure:
    figure, [axes] = canvas(5.4, 3.6)
    shown = (overview["spectrum_freqs"] > 0) & (overview["spectrum_freqs"] <= 70)
    freqs = overview["spectrum_freqs"][shown]
    for label, name in enumerate(group_names(groups)):
        mean, error = (overview[f"spectrum_{part}"][label, shown] for part in ("means", "errors"))
        axes.plot(freqs, mean, color=colour(label), label=name)
        axes.fill_between(freqs, mean - error, mean + error, color=colour(label), alpha=0.2, linewidth=0)
    axes.set(xlabel="Frequency (Hz)", ylabel="Power density (dB)")
    axes.legend(fontsize=9)
    return figure


@embedded
def band_maps(
    overview: dict[str, np.ndarray], channels: list[str], sfreq: float, groups: Groups | None = None
) -> Figure:
    """Each class's relative band power, less that band's mean over the scalp and the classes."""
    names = [name for name, (low, _) in BANDS.items() if low < sfreq / 2]
    maps = overview["band_maps"][..., : len(names)]
    rows = dict(zip(group_names(groups), maps - np.nanmean(maps, (0, 1)), strict=False))
    if len(maps) == 2:
        rows["Difference"] = maps[1] - maps[0]
    return _scalps(rows, names, channels, "Relative power (dB)")


@embedded
def top_features(overview: dict[str, np.ndarray], groups: Groups | None = None) -> Figure:
    names = overview["top_names"]
    ticks = [textwrap.fill(name, 10 if " " in name else 13) for name in group_names(groups)]
    figure, panels = canvas(5.4, 4.2, rows=2, columns=3)
    for axes, name, values in zip(panels, names, overview["top_values"].T, strict=False):
        by_label = [values[overview["top_labels"] == label] for label in range(len(ticks))]
        boxes = axes.boxplot(
            by_label, widths=0.6, patch_artist=True, medianprops={"color": INK}, flierprops={"markersize": 3}
        )
        for label, box in enumerate(boxes["boxes"]):
            box.set(facecolor=colour(label), alpha=0.5)
        axes.set_xticks(range(1, len(ticks) + 1), ticks, rotation=60 if len(ticks) > 2 else 0)
        axes.tick_params(labelsize=8)
        axes.set_title(textwrap.fill(str(name), 22, max_lines=3), fontsize=8)
    for axes in panels[len(names) :]:
        axes.set_axis_off()
    return figure


@embedded
def importance(explanation: dict[str, Any]) -> Figure:
    values = np.array(explanation["importance"])
    figure, [axes] = canvas(5.4, max(3.3, 1.4 + 0.17 * len(values)))
    limit = np.abs(values).max() or 1
    image = axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    axes.set_xticks(range(values.shape[1]), explanation["bands"], rotation=30, ha="right")
    axes.set_yticks(range(len(values)), explanation["channels"], fontsize=8)
    figure.colorbar(image, label="Probability of the right class")
    return figure


def placed_channels(channels: list[str]) -> dict[str, int]:
    """The index of each channel that has a place on the scalp."""
    known = {site(name): name for name in electrode_positions()}
    return {known[site(name)]: index for index, name in enumerate(channels) if site(name) in known}


@embedded
def scalp_maps(explanation: dict[str, Any]) -> Figure:
    values = np.array(explanation["importance"])
    rows = {"": np.column_stack([values.sum(1), values])}
    return _scalps(rows, ["all", *explanation["bands"]], explanation["channels"], "Importance")


def _scalps(rows: dict[str, np.ndarray], columns: list[str], channels: list[str], unit: str) -> Figure:
    """Heads from above, for ``(channel, column)`` in each row, by thin-plate splines.

    They are one image on one axes: MNE's topomaps would take longer than the rest of a small run.
    """
    placed = placed_channels(channels)
    x, y, z = np.array([electrode_positions()[name] for name in placed]).T
    points = np.arctan2(np.hypot(x, y + 0.017), z) * np.exp(1j * np.arctan2(y + 0.017, x))
    points *= 0.4 / max(np.abs(points).max(), np.pi / 2)
    steps = (np.arange(_PIXELS) + 0.5) / _PIXELS - 0.5
    grid = (steps - 1j * steps[:, None]).ravel()
    outside = (np.abs(grid) > 0.44) | (np.abs(grid[:, None] - points).min(1) > 0.25)

    def basis(places: np.ndarray) -> np.ndarray:
        distances = np.abs(places[:, None] - points)
        return np.column_stack(
            [distances**2 * np.log(distances + 1e-12), places.real, places.imag, np.ones(len(places))]
        )

    known = basis(points)
    system = np.vstack([known, np.pad(known[:, -3:].T, ((0, 0), (0, 3)))])
    values = np.nan_to_num([own[list(placed.values())] for own in rows.values()])
    maps = basis(grid) @ np.linalg.pinv(system)[:, : len(points)] @ values
    maps[:, outside] = np.nan
    image = (
        maps.reshape(len(rows), _PIXELS, _PIXELS, -1).transpose(0, 1, 3, 2).reshape(len(rows) * _PIXELS, -1)
    )

    figure, [axes] = canvas(5.4, 1.1 + 4.4 * len(rows) / len(columns))
    limit, extent = np.abs(values).max() or 1, (-0.5, len(columns) - 0.5, len(rows) - 0.5, -0.5)
    drawn = axes.imshow(image, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent)
    centres = (np.arange(len(columns)) + 1j * np.arange(len(rows))[:, None]).reshape(-1, 1)
    head = np.append(0.44 * np.exp(1j * np.linspace(-1.4, 4.88, 60)), [-0.49j, -0.075 - 0.434j, np.nan])
    axes.plot((centres + head).real.ravel(), (centres + head).imag.ravel(), color=INK, linewidth=0.8)
    sites = (centres + points.conj()).ravel()
    axes.plot(sites.real, sites.imag, ".", color=INK, markersize=1)
    axes.set_xticks(range(len(columns)), columns, fontsize=8)
    axes.set_yticks(range(len(rows)), [textwrap.fill(name, 13) for name in rows], fontsize=8)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set_frame_on(False)
    figure.colorbar(drawn, label=unit, location="bottom", shrink=0.6, aspect=30)
    return figure


@embedded
def attribution(explanation: dict[str, Any]) -> Figure:
    figure, [axes] = canvas(5.4, 3.3)
    values = np.array(explanation["attribution"])
    limit = np.abs(values).max() or 1
    mesh = axes.pcolormesh(
        explanation["times"],
        explanation["freqs"],
        values,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        shading="nearest",
    )
    axes.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    figure.colorbar(mesh, label="Probability of the right class")
    return figure
