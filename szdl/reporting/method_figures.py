"""Plots of the intermediate steps of the papers' methods. ``paper_figures`` computes their data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from szdl.reporting.figures import COLOURS, DARK_GREY, LIGHT_GREY, create_figure, get_colour

# Frequencies in Hz, and power ``(freq, frame)``.
TimeFrequencyMap = tuple[np.ndarray, np.ndarray]


def plot_time_frequency_maps(groups: Mapping[str, Mapping[str, TimeFrequencyMap]], seconds: float) -> Figure:
    """Plot one segment of each group under several transforms.

    Args:
        groups: The maps by group and then by transform.
        seconds: The length of a segment.

    Returns:
        A figure with a row for each group and a column for each transform.
    """
    transforms = list(next(iter(groups.values())))
    figure, panels = create_figure(
        10, 0.4 + 2.3 * len(groups), len(groups), len(transforms), sharex=True, sharey=True
    )
    for column, transform in enumerate(transforms):
        peak = max(maps[transform][1].max() for maps in groups.values()) or 1
        for row, (group, maps) in enumerate(groups.items()):
            axes = panels[row * len(transforms) + column]
            freqs, power = maps[transform]
            times = (np.arange(power.shape[1]) + 0.5) * seconds / power.shape[1]
            decibels = 10 * np.log10(np.maximum(power / peak, 1e-5))
            mesh = axes.pcolormesh(times, freqs, decibels, vmin=-50, vmax=0, cmap="magma", rasterized=True)
            axes.set(title=f"{transform}, {group}", xlabel="Time (s)", ylabel="Frequency (Hz)")
            axes.set(xlim=(0, seconds), ylim=(0, freqs.max()))
            axes.label_outer()
    figure.colorbar(mesh, ax=panels, label="Power (dB relative to the column's peak)")
    return figure


def plot_lcp_images(images: Mapping[str, np.ndarray], counts: Mapping[str, np.ndarray]) -> Figure:
    """Plot the images on which local configuration patterns (LCP) are computed, with their histograms.

    Args:
        images: By name, ``(freq, frame)`` scaled to the range 0 to 1.
        counts: By the same names, the number of pixels with each pattern label. The last label stands for
            all non-uniform patterns.

    Returns:
        A figure with a column for each image: the image, its pixel histogram and its pattern histogram.
    """
    figure, panels = create_figure(10, 6, 3, len(images))
    for column, (name, image) in enumerate(images.items()):
        image_axes, pixel_axes, pattern_axes = panels[column :: len(images)]
        image_axes.imshow(image, origin="lower", aspect="auto", cmap="gray", vmin=0, vmax=1)
        image_axes.set(title=name, xlabel="Frame", ylabel="Frequency bin")
        pixel_axes.hist(image.ravel(), 32, range=(0, 1), color=LIGHT_GREY)
        pixel_axes.set(xlabel="Value", ylabel="Pixels")
        n_uniform = len(counts[name]) - 1
        pattern_axes.bar(range(n_uniform + 1), counts[name], color=[DARK_GREY] * n_uniform + [LIGHT_GREY])
        pattern_axes.set_xticks(range(n_uniform + 1), [*map(str, range(n_uniform)), "x"])
        pattern_axes.set(xlabel="Brighter neighbours", ylabel="Pixels")
    return figure


def plot_filter_responses(low_pass: np.ndarray, levels: int, sfreq: float) -> Figure:
    """Plot the frequency responses of a wavelet's two filters and of the sub-bands that they produce.

    Args:
        low_pass: The taps of the low-pass filter.
        levels: The number of decomposition levels.
        sfreq: The sampling rate in Hz.

    Returns:
        A figure with two panels.
    """
    figure, [filter_axes, band_axes] = create_figure(10, 3, columns=2)
    angles = np.linspace(0, np.pi, 4097)

    def compute_gain(taps: np.ndarray, upsampling: int = 1) -> np.ndarray:
        return np.abs(np.polyval(taps, np.exp(1j * upsampling * angles))) / np.sqrt(2)

    high_pass = low_pass[::-1] * np.resize([1, -1], len(low_pass))
    for taps, name, colour in [(low_pass, "low-pass", COLOURS[0]), (high_pass, "high-pass", COLOURS[1])]:
        filter_axes.plot(angles / np.pi, np.sqrt(2) * compute_gain(taps), color=colour, label=name)
    filter_axes.set(xlabel="Frequency / Nyquist frequency", ylabel="Gain", title="Filters")
    filter_axes.legend(fontsize=8)

    freqs = angles / np.pi * sfreq / 2
    approximation_gain = np.ones_like(angles)
    for level in range(levels):
        band_axes.plot(freqs, approximation_gain * compute_gain(high_pass, 2**level), label=f"D{level + 1}")
        approximation_gain = approximation_gain * compute_gain(low_pass, 2**level)
    band_axes.plot(freqs, approximation_gain, color=DARK_GREY, label=f"A{levels}")
    band_axes.set(xscale="log", xlim=(sfreq / 2 ** (levels + 3), sfreq / 2), title="Sub-bands")
    band_axes.set(xlabel="Frequency (Hz)", ylabel="Relative gain")
    band_axes.xaxis.set_major_formatter("{x:g}")
    band_axes.xaxis.set_minor_formatter("")
    band_axes.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def plot_modes(groups: Mapping[str, np.ndarray], sfreq: float) -> Figure:
    """Plot the modes of one segment from each group, below the signal that is their sum.

    Args:
        groups: By group, the modes ``(mode, time)``, of which the last is the residual.
        sfreq: The sampling rate in Hz.

    Returns:
        A figure with a column for each group.
    """
    n_modes = len(next(iter(groups.values())))
    figure, panels = create_figure(10, 0.8 + 0.55 * n_modes, n_modes + 1, len(groups), sharex=True)
    row_names = ["Signal", *(f"Mode {number}" for number in range(1, n_modes)), "Residual"]
    for column, (group, modes) in enumerate(groups.items()):
        column_panels = panels[column :: len(groups)]
        for axes, name, series in zip(column_panels, row_names, [modes.sum(0), *modes], strict=True):
            axes.plot(np.arange(len(series)) / sfreq, series, color=get_colour(column), linewidth=0.6)
            axes.tick_params(labelsize=7)
            if column == 0:
                axes.set_ylabel(name, rotation=0, ha="right", va="center", fontsize=8)
        column_panels[0].set_title(group)
        column_panels[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    return figure


def plot_entropy_by_scale(groups: Mapping[str, np.ndarray], name: str) -> Figure:
    """Plot the mean and standard deviation of each group's multiscale entropy.

    Args:
        groups: By group, the entropies ``(subject, scale)`` in nats.
        name: The kind of entropy, for the axis label.

    Returns:
        The figure.
    """
    figure, [axes] = create_figure(5.4, 3.3)
    for label, (group, entropies) in enumerate(groups.items()):
        offset = 0.1 * (label - (len(groups) - 1) / 2)  # Keeps the groups' error bars apart.
        scales = np.arange(1, entropies.shape[1] + 1) + offset
        mean, deviation = entropies.mean(0), entropies.std(0)
        axes.errorbar(scales, mean, deviation, fmt="o-", color=get_colour(label), markersize=4, label=group)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Scale", ylabel=f"{name} (nats)")
    axes.legend(fontsize=8)
    return figure


def plot_accuracy_by_iteration(curves: Sequence[pl.DataFrame], test_accuracies: Sequence[float]) -> Figure:
    """Plot each fold's accuracy during training, and its final test accuracy.

    Args:
        curves: Each fold's training curve, with an added column ``iteration``.
        test_accuracies: Each fold's accuracy on its test segments.

    Returns:
        The figure.
    """
    figure, [axes] = create_figure(5.4, 3.3)
    style: dict[str, Any] = {"alpha": 0.6, "linewidth": 1, "markersize": 4}
    for fold, (curve, test_accuracy) in enumerate(zip(curves, test_accuracies, strict=True)):
        for stage, colour in [("train", COLOURS[0]), ("validation", LIGHT_GREY)]:
            column = f"{stage}_accuracy"
            if column in curve.columns:
                label = stage if fold == 0 else None
                axes.plot(curve["iteration"], curve[column], ".-", color=colour, label=label, **style)
        label = "test" if fold == 0 else None
        axes.plot(curve["iteration"][-1], test_accuracy, "D", color=COLOURS[1], label=label, **style)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Iteration", ylabel="Accuracy over segments", ylim=(0, 1.03), xlim=(0, None))
    axes.legend(fontsize=8, loc="lower right")
    return figure


def plot_accuracy_by_feature_count(table: pl.DataFrame) -> Figure:
    """Plot accuracy against the number of selected features, given the result of ``score_feature_counts``."""
    figure, [axes] = create_figure(5.4, 3.3)
    for test, name, colour in [("anova", "ANOVA", COLOURS[0]), ("kruskal", "Kruskal-Wallis", COLOURS[1])]:
        points = table.filter(test=test)
        axes.plot(points["features"], points["accuracy"], "o-", color=colour, markersize=4, label=name)
    axes.set(xscale="log", xlabel="Selected features", ylabel="Accuracy over segments", ylim=(0, 1.03))
    counts = table["features"].unique(maintain_order=True).to_list()
    axes.set_xticks(counts, [str(count) for count in counts])
    axes.minorticks_off()
    axes.legend(fontsize=8, loc="lower right")
    return figure
