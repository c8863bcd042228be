"""The small plots of an audit's findings."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from szdl.data.labels.groups import Groups
from szdl.reporting.figures import COLOURS, INK, canvas, embedded, group_names

_MOST_VALUES = 6


@embedded
def per_group(plot: dict[str, Any], groups: Groups) -> Figure:
    """A finding's values in each group: a point for each subject, or for text the count of each value."""
    figure, [axes] = canvas(3.4, 1.7)
    groups = Groups.of(plot["groups"]) if plot.get("groups") else groups
    if isinstance(plot["values"][0][0], str):
        _counts(axes, plot["values"], group_names(groups))
        figure.legend(loc="outside upper center", ncols=2, fontsize=8, borderpad=0)
    else:
        _points(axes, plot["values"], group_names(groups))
        axes.set_xlabel(plot["unit"], fontsize=8)
    axes.tick_params(labelsize=8)
    return figure


def _points(axes: Axes, values: list[list[float]], names: list[str]) -> None:
    random = np.random.default_rng(0)
    for label, own in enumerate(values):
        heights = label + random.uniform(-0.25, 0.25, len(own))
        axes.plot(own, heights, "o^"[label], color=COLOURS[label], markersize=3.5, alpha=0.6)
        axes.vlines(np.median(own), label - 0.38, label + 0.38, color=INK)
    axes.set_yticks([0, 1], names)
    axes.ticklabel_format(axis="x", useOffset=False)


def _counts(axes: Axes, values: list[list[str]], names: list[str]) -> None:
    shown = sorted(text for text, _ in Counter(values[0] + values[1]).most_common(_MOST_VALUES))
    for label, own in enumerate(values):
        places = np.arange(len(shown)) + 0.4 * label - 0.2
        axes.barh(places, [own.count(text) for text in shown], 0.38, color=COLOURS[label], label=names[label])
    axes.set_yticks(range(len(shown)), [text if len(text) <= 24 else f"{text[:23]}…" for text in shown])
    axes.invert_yaxis()
    axes.locator_params("x", integer=True)
    axes.set_xlabel("Subjects", fontsize=8)
