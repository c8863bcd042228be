"""The figures by which the papers show their methods at work."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from szdl.reporting.figures import COLOURS, FAINT, INK, canvas, colour

Map = tuple[np.ndarray, np.ndarray]


def maps(groups: Mapping[str, Mapping[str, Map]], seconds: float) -> Figure:
    """A row for each group's segment, and a column for each transform's (frequencies, power)."""
    names = list(next(iter(groups.values())))
    figure, panels = canvas(10, 0.4 + 2.3 * len(groups), len(groups), len(names), sharex=True, sharey=True)
    for column, name in enumerate(names):
        top = max(own[name][1].max() for own in groups.values()) or 1
        for row, (group, own) in enumerate(groups.items()):
            axes, (freqs, power) = panels[row * len(names) + column], own[name]
            times = (np.arange(power.shape[1]) + 0.5) * seconds / power.shape[1]
            level = 10 * np.log10(np.maximum(power / top, 1e-5))
            mesh = axes.pcolormesh(times, freqs, level, vmin=-50, vmax=0, cmap="magma", rasterized=True)
            axes.set(title=f"{name}, {group}", xlabel="Time (s)", ylabel="Frequency (Hz)")
            axes.set(xlim=(0, seconds), ylim=(0, freqs.max()))
            axes.label_outer()
    figure.colorbar(mesh, ax=panels, label="Power (dB below the column's peak)")
    return figure


def lcp_images(images: Mapping[str, np.ndarray], counts: Mapping[str, np.ndarray]) -> Figure:
    """For each image a column: itself, the histogram of its pixels, and that of its patterns' labels."""
    figure, panels = canvas(10, 6, 3, len(images))
    for column, (name, image) in enumerate(images.items()):
        picture, pixels, labels = panels[column :: len(images)]
        picture.imshow(image, origin="lower", aspect="auto", cmap="gray", vmin=0, vmax=1)
        picture.set(title=name, xlabel="Frame", ylabel="Frequency bin")
        pixels.hist(image.ravel(), 32, range=(0, 1), color=FAINT)
        pixels.set(xlabel="Value", ylabel="Pixels")
        labels.bar(range(len(counts[name])), counts[name], color=[*[INK] * (len(counts[name]) - 1), FAINT])
        labels.set_xticks(range(len(counts[name])), [*map(str, range(len(counts[name]) - 1)), "x"])
        labels.set(xlabel="Brighter neighbours", ylabel="Pixels")
    return figure


def filter_responses(low_pass: np.ndarray, levels: int, sfreq: float) -> Figure:
    figure, [pair, bank] = canvas(10, 3, columns=2)
    angles = np.linspace(0, np.pi, 4097)

    def gain(taps: np.ndarray, stretch: int = 1) -> np.ndarray:
        return np.abs(np.polyval(taps, np.exp(1j * stretch * angles))) / np.sqrt(2)

    high_pass = low_pass[::-1] * np.resize([1, -1], len(low_pass))
    for taps, name, ink in [(low_pass, "low-pass", COLOURS[0]), (high_pass, "high-pass", COLOURS[1])]:
        pair.plot(angles / np.pi, np.sqrt(2) * gain(taps), color=ink, label=name)
    pair.set(xlabel="Frequency, as a share of Nyquist's", ylabel="Gain", title="The two filters")
    pair.legend(fontsize=8)
    freqs, passed = angles / np.pi * sfreq / 2, np.ones_like(angles)
    for level in range(levels):
        bank.plot(freqs, passed * gain(high_pass, 2**level), label=f"D{level + 1}")
        passed = passed * gain(low_pass, 2**level)
    bank.plot(freqs, passed, color=INK, label=f"A{levels}")
    bank.set(xscale="log", xlim=(sfreq / 2 ** (levels + 3), sfreq / 2), title="The sub-bands")
    bank.set(xlabel="Frequency (Hz)", ylabel="Relative gain")
    bank.xaxis.set_major_formatter("{x:g}")
    bank.xaxis.set_minor_formatter("")
    bank.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def modes(groups: Mapping[str, np.ndarray], sfreq: float) -> Figure:
    """Each group's ``(mode, time)``, under their sum."""
    count = len(next(iter(groups.values())))
    figure, panels = canvas(10, 0.8 + 0.55 * count, count + 1, len(groups), sharex=True)
    names = ["Signal", *(f"Mode {number}" for number in range(1, count)), "Residual"]
    for column, (group, own) in enumerate(groups.items()):
        stack = panels[column :: len(groups)]
        for axes, name, series in zip(stack, names, [own.sum(0), *own], strict=True):
            axes.plot(np.arange(len(series)) / sfreq, series, color=colour(column), linewidth=0.6)
            axes.tick_params(labelsize=7)
            if not column:
                axes.set_ylabel(name, rotation=0, ha="right", va="center", fontsize=8)
        stack[0].set_title(group)
        stack[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    return figure


def entropy_by_scale(groups: Mapping[str, np.ndarray], name: str) -> Figure:
    """Each group's ``(subject, scale)``."""
    figure, [axes] = canvas(5.4, 3.3)
    for label, (group, own) in enumerate(groups.items()):
        scales = np.arange(1, own.shape[1] + 1) + 0.1 * (label - (len(groups) - 1) / 2)
        axes.errorbar(
            scales, own.mean(0), own.std(0), fmt="o-", color=colour(label), markersize=4, label=group
        )
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Scale", ylabel=f"{name} (nats)")
    axes.legend(fontsize=8)
    return figure


def accuracy_by_iteration(curves: Sequence[pl.DataFrame], tested: Sequence[float]) -> Figure:
    """Each fold's curve, with an ``iteration`` column, and its final accuracy on its test segments."""
    figure, [axes] = canvas(5.4, 3.3)
    for index, (curve, accuracy) in enumerate(zip(curves, tested, strict=True)):
        style: dict[str, Any] = {"alpha": 0.6, "linewidth": 1, "markersize": 4}
        for stage, ink in [("train", COLOURS[0]), ("validation", FAINT)]:
            if (name := f"{stage}_accuracy") in curve.columns:
                axes.plot(
                    curve["iteration"], curve[name], ".-", color=ink, label=None if index else stage, **style
                )
        axes.plot(
            curve["iteration"][-1], accuracy, "D", color=COLOURS[1], label=None if index else "test", **style
        )
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Iteration", ylabel="Accuracy on segments", ylim=(0, 1.03), xlim=(0, None))
    axes.legend(fontsize=8, loc="lower right")
    return figure


def accuracy_by_features(table: pl.DataFrame) -> Figure:
    figure, [axes] = canvas(5.4, 3.3)
    for (test, name), ink in zip([("anova", "ANOVA"), ("kruskal", "Kruskal-Wallis")], COLOURS, strict=False):
        own = table.filter(test=test)
        axes.plot(own["features"], own["accuracy"], "o-", color=ink, markersize=4, label=name)
    axes.set(xscale="log", xlabel="Features kept", ylabel="Accuracy on segments", ylim=(0, 1.03))
    axes.set_xticks(own["features"].to_list(), [str(count) for count in own["features"]])
    axes.minorticks_off()
    axes.legend(fontsize=8, loc="lower right")
    return figure
