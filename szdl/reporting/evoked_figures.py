"""The groups' evoked responses."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from szdl.data.labels.groups import Groups
from szdl.reporting.figures import FAINT, canvas, colour, embedded, group_names

__all__: list[str] = []

MOST_CONDITIONS = 6
_USUAL = ("Fz", "Cz", "Pz")


def shown_channels(overview: dict[str, np.ndarray], channels: list[str]) -> list[int]:
    """The channel where the groups differ most, then the usual midline ones or else the runners-up."""
    means, errors = overview["evoked_means"], overview["evoked_errors"]
    gaps = np.nan_to_num(np.ptp(means, axis=0) / (np.linalg.norm(errors, axis=0) + 1e-12)).max((0, 2))
    ranked = np.argsort(-gaps, kind="stable").tolist()
    usual = [channels.index(name) for name in _USUAL if name in channels]
    return list(dict.fromkeys([ranked[0], *usual, *ranked]))[:4]


@embedded
def waveforms(overview: dict[str, np.ndarray], channels: list[str], groups: Groups | None = None) -> Figure:
    conditions, shown = overview["evoked_conditions"][:MOST_CONDITIONS], shown_channels(overview, channels)
    times = 1000 * overview["evoked_times"]
    figure, panels = canvas(
        11, 0.9 + 2 * len(conditions), rows=len(conditions), columns=len(shown), sharex=True, sharey="row"
    )
    for axes, (row, column) in zip(panels, np.ndindex(len(conditions), len(shown)), strict=True):
        axes.axhline(0, color=FAINT, linewidth=0.6)
        axes.axvline(0, color=FAINT, linewidth=0.6)
        for label, name in enumerate(group_names(groups)):
            mean, error = (
                overview[f"evoked_{part}"][label, row, shown[column]] for part in ("means", "errors")
            )
            axes.plot(times, mean, color=colour(label), label=name)
            axes.fill_between(times, mean - error, mean + error, color=colour(label), alpha=0.2, linewidth=0)
        title = ", ".join(filter(None, [channels[shown[column]], str(conditions[row])]))
        axes.set(title=textwrap.fill(title, 30, max_lines=2), xlim=times[[0, -1]])
    figure.supxlabel("Time from the event (ms)", fontsize=10)
    figure.supylabel("Amplitude (µV)", fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    return figure
