"""Figures of a cohort's signals and features, and of what a model uses.

``overview`` is ``Run.overview``, and ``explanation`` is the content of explanation.json. The plotting
functions are decorated with ``as_data_url``, so their callers get a ``data:`` URL.
"""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from szdl.data.labels.groups import Groups
from szdl.reporting import scalp
from szdl.reporting.figures import (
    DARK_GREY,
    LIGHT_GREY,
    as_data_url,
    create_figure,
    format_group_names,
    get_colour,
)
from szdl.reporting.scalp import choose_diverging_scale, locate_channels
from szdl.spectrum import BANDS

MAX_CONDITIONS = 6
_MIDLINE_CHANNELS = ("Fz", "Cz", "Pz")
# A heat map of importances has at most this many rows. The scalp maps show all channels.
MAX_IMPORTANCE_ROWS = 20
_MAPS_PER_ROW = 3
_LABELS_PER_MAP = 3


@as_data_url
def plot_example_images(
    overview: dict[str, np.ndarray], seconds: float, groups: Groups | None = None
) -> Figure:
    """Plot the time-frequency image of one segment from each group.

    Args:
        overview: The run's overview of its cohort.
        seconds: The length of a segment.
        groups: The groups' names.
    """
    images, freqs = np.abs(overview["example_images"]), overview["example_freqs"]
    figure, panels = create_figure(5.4, 1.4 + 1.4 * len(images), rows=len(images), sharex=True)
    log_images = np.log10(images + 1e-6 * images.max() + 1e-30)
    low, high = np.quantile(log_images, [0.02, 0.999])
    for axes, image, name in zip(panels, log_images, format_group_names(groups), strict=True):
        times = (np.arange(image.shape[1]) + 0.5) * seconds / image.shape[1]
        mesh = axes.pcolormesh(times, freqs, image, vmin=low, vmax=high, cmap="magma", shading="nearest")
        axes.set(title=name, ylabel="Frequency (Hz)", xlim=(0, seconds))
    panels[-1].set_xlabel("Time (s)")
    figure.colorbar(mesh, ax=panels, label="log10 magnitude")
    return figure


@as_data_url
def plot_spectra(overview: dict[str, np.ndarray], groups: Groups | None = None) -> Figure:
    """Plot each group's mean power spectrum up to 70 Hz, with its standard error."""
    figure, [axes] = create_figure(5.4, 3.6)
    in_range = (overview["spectrum_freqs"] > 0) & (overview["spectrum_freqs"] <= 70)
    freqs = overview["spectrum_freqs"][in_range]
    for label, name in enumerate(format_group_names(groups)):
        mean = overview["spectrum_means"][label, in_range]
        error = overview["spectrum_errors"][label, in_range]
        axes.plot(freqs, mean, color=get_colour(label), label=name)
        axes.fill_between(freqs, mean - error, mean + error, color=get_colour(label), alpha=0.2, linewidth=0)
    axes.set(xlabel="Frequency (Hz)", ylabel="Power density (dB)")
    axes.legend(fontsize=9)
    return figure


@as_data_url
def plot_band_maps(
    overview: dict[str, np.ndarray], channels: list[str], sfreq: float, groups: Groups | None = None
) -> Figure:
    """Plot scalp maps of each group's relative band power, minus the band's mean over channels and groups.

    Args:
        overview: The run's overview of its cohort.
        channels: The cohort's channels.
        sfreq: The sampling rate in Hz. Bands above the Nyquist frequency are omitted.
        groups: The groups' names.
    """
    bands = [name for name, (low, _) in BANDS.items() if low < sfreq / 2]
    powers = overview["band_maps"][..., : len(bands)]
    rows = dict(zip(format_group_names(groups), powers - np.nanmean(powers, (0, 1)), strict=False))
    if len(powers) == 2:
        rows["Difference"] = powers[1] - powers[0]
    return _plot_scalp_grid(rows, bands, channels, "Relative power (dB)")


@as_data_url
def plot_top_features(overview: dict[str, np.ndarray], groups: Groups | None = None) -> Figure:
    """Plot box plots of the features whose subject means differ most between the groups."""
    feature_names = overview["top_names"]
    tick_labels = [textwrap.fill(name, 10 if " " in name else 13) for name in format_group_names(groups)]
    n_groups = len(tick_labels)
    figure, panels = create_figure(5.4, 4.2, rows=2, columns=3)
    for axes, name, values in zip(panels, feature_names, overview["top_values"].T, strict=False):
        boxes = axes.boxplot(
            [values[overview["top_labels"] == label] for label in range(n_groups)],
            widths=0.6,
            patch_artist=True,
            medianprops={"color": DARK_GREY},
            flierprops={"markersize": 3},
        )
        for label, box in enumerate(boxes["boxes"]):
            box.set(facecolor=get_colour(label), alpha=0.5)
        axes.set_xticks(range(1, n_groups + 1), tick_labels, rotation=60 if n_groups > 2 else 0)
        axes.tick_params(labelsize=8)
        axes.set_title(textwrap.fill(str(name), 22, max_lines=3), fontsize=8)
    for axes in panels[len(feature_names) :]:
        axes.set_axis_off()
    return figure


@as_data_url
def plot_evoked_responses(
    overview: dict[str, np.ndarray], channels: list[str], groups: Groups | None = None
) -> Figure:
    """Plot each group's evoked response, with a row per condition and a column for each of four channels.

    Args:
        overview: The run's overview of a cohort of event-locked trials.
        channels: The cohort's channels.
        groups: The groups' names.
    """
    conditions = overview["evoked_conditions"][:MAX_CONDITIONS]
    picks = _pick_evoked_channels(overview, channels)
    times_ms = 1000 * overview["evoked_times"]
    figure, panels = create_figure(
        11, 0.9 + 2 * len(conditions), rows=len(conditions), columns=len(picks), sharex=True, sharey="row"
    )
    for axes, (row, column) in zip(panels, np.ndindex(len(conditions), len(picks)), strict=True):
        channel = picks[column]
        axes.axhline(0, color=LIGHT_GREY, linewidth=0.6)
        axes.axvline(0, color=LIGHT_GREY, linewidth=0.6)
        for label, name in enumerate(format_group_names(groups)):
            mean = overview["evoked_means"][label, row, channel]
            error = overview["evoked_errors"][label, row, channel]
            colour = get_colour(label)
            axes.plot(times_ms, mean, color=colour, label=name)
            axes.fill_between(times_ms, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
        title = ", ".join(filter(None, [channels[channel], str(conditions[row])]))
        axes.set(title=textwrap.fill(title, 30, max_lines=2), xlim=times_ms[[0, -1]])
    figure.supxlabel("Time from the event (ms)", fontsize=10)
    figure.supylabel("Amplitude (µV)", fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    return figure


def _pick_evoked_channels(overview: dict[str, np.ndarray], channels: list[str]) -> list[int]:
    """Pick the indices of four channels for the plot of evoked responses.

    The first is the channel where the groups differ most. Fz, Cz and Pz follow if they are present, and then
    the channels with the next largest differences.
    """
    spread = np.ptp(overview["evoked_means"], axis=0)
    error = np.linalg.norm(overview["evoked_errors"], axis=0) + 1e-12
    peak_differences = np.nan_to_num(spread / error).max((0, 2))
    ranked = np.argsort(-peak_differences, kind="stable").tolist()
    midline = [channels.index(name) for name in _MIDLINE_CHANNELS if name in channels]
    return list(dict.fromkeys([ranked[0], *midline, *ranked]))[:4]


@as_data_url
def plot_importance(explanation: dict[str, Any]) -> Figure:
    """Plot the importance of each band as a heat map, at the most important channels in descending order."""
    importance = np.array(explanation["importance"])
    n_channels, n_bands = importance.shape
    shown = np.argsort(-importance.max(1), kind="stable")[:MAX_IMPORTANCE_ROWS]
    figure, [axes] = create_figure(5.4, max(3.3, 1.1 + 0.16 * len(shown)))
    image = axes.imshow(importance[shown], aspect="auto", **choose_diverging_scale(importance))
    axes.set_xticks(range(n_bands), explanation["bands"], rotation=30, ha="right")
    axes.set_yticks(range(len(shown)), [explanation["channels"][index] for index in shown], fontsize=8)
    if len(shown) < n_channels:
        axes.set_title(f"The {len(shown)} most important of {n_channels} channels")
    figure.colorbar(image, label="Importance")
    return figure


@as_data_url
def plot_importance_maps(explanation: dict[str, Any]) -> Figure:
    """Plot scalp maps of the importance, summed over all bands and for each band, with their peaks named."""
    located = locate_channels(explanation["channels"])
    electrodes = scalp.project_electrodes(list(located))
    names = np.array(explanation["channels"])[list(located.values())]
    importance = np.nan_to_num(np.array(explanation["importance"])[list(located.values())])
    maps = dict(zip(["all bands", *explanation["bands"]], [importance.sum(1), *importance.T], strict=True))
    scale = choose_diverging_scale(np.array(list(maps.values())))
    n_rows = -(-len(maps) // _MAPS_PER_ROW)
    figure, panels = create_figure(5.4, 0.7 + 1.85 * n_rows, n_rows, _MAPS_PER_ROW)
    for axes, (band, values) in zip(panels, maps.items(), strict=False):
        image = scalp.draw_map(axes, electrodes, values, scale)
        scalp.draw_head(axes, electrodes)
        peaks = np.argsort(-values, kind="stable")[:_LABELS_PER_MAP]
        peaks = peaks[values[peaks] >= scale["vmax"] / 4]
        scalp.label_electrodes(axes, electrodes[peaks], names[peaks].tolist())
        axes.set_title(band, fontsize=9)
    for axes in panels[len(maps) :]:
        axes.set_axis_off()
    figure.colorbar(image, ax=panels, label="Importance", location="bottom", shrink=0.6, aspect=30)
    return figure


@as_data_url
def plot_attribution(explanation: dict[str, Any]) -> Figure:
    """Plot a network's integrated gradients over time and frequency."""
    figure, [axes] = create_figure(5.4, 3.3)
    attribution = np.array(explanation["attribution"])
    scale = choose_diverging_scale(attribution)
    mesh = axes.pcolormesh(
        explanation["times"], explanation["freqs"], attribution, shading="nearest", **scale
    )
    axes.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    figure.colorbar(mesh, label="Importance")
    return figure


def _plot_scalp_grid(
    rows: dict[str, np.ndarray], columns: list[str], channels: list[str], unit: str
) -> Figure:
    """Plot a grid of scalp maps as one image.

    Args:
        rows: For each row's name, the values ``(channel, column)``.
        columns: The name of each column.
        channels: The name of each channel.
        unit: The label of the colour bar.
    """
    located = locate_channels(channels)
    electrodes = scalp.project_electrodes(list(located))
    values = np.nan_to_num([row[list(located.values())] for row in rows.values()])
    maps = scalp.interpolate_scalp(electrodes, values).reshape(
        len(rows), scalp.MAP_PIXELS, scalp.MAP_PIXELS, -1
    )
    mosaic = maps.transpose(0, 1, 3, 2).reshape(len(rows) * scalp.MAP_PIXELS, -1)

    figure, [axes] = create_figure(5.4, 1.1 + 4.4 * len(rows) / len(columns))
    extent = (-0.5, len(columns) - 0.5, len(rows) - 0.5, -0.5)
    image = axes.imshow(mosaic, extent=extent, **choose_diverging_scale(values))
    centres = (np.arange(len(columns)) + 1j * np.arange(len(rows))[:, None]).reshape(-1, 1)
    outlines = (centres + scalp.trace_head().conj()).ravel()  # The vertical axis of an image points down.
    axes.plot(outlines.real, outlines.imag, color=DARK_GREY, linewidth=0.8)
    markers = (centres + electrodes.conj()).ravel()
    # The dots of a dense cap would hide the colours, so they shrink with their number.
    size = min(3, 12 / len(electrodes) ** 0.5)
    axes.plot(markers.real, markers.imag, ".", color=DARK_GREY, markersize=size, markeredgewidth=0)
    axes.set_xticks(range(len(columns)), columns, fontsize=8)
    axes.set_yticks(range(len(rows)), [textwrap.fill(name, 13) for name in rows], fontsize=8)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set_frame_on(False)
    figure.colorbar(image, label=unit, location="bottom", shrink=0.6, aspect=30)
    return figure
