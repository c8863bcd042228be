"""Figures of the biomarkers: their effects, scalp maps and distributions.

Each ``draw_*`` function returns a Matplotlib figure, and must be called within ``use_figure_style``.
"""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from szdl.data.labels.groups import Groups
from szdl.evaluation.biomarkers.measures import ALL_CHANNELS, list_pairs
from szdl.evaluation.biomarkers.results import (
    FINDING_COLUMNS,
    Biomarkers,
    get_unit,
    is_pairwise,
    name_measure,
    name_value_column,
)
from szdl.evaluation.biomarkers.statistics import ALPHA
from szdl.reporting import scalp
from szdl.reporting.figures import (
    DARK_GREY,
    LIGHT_GREY,
    create_figure,
    encode_data_url,
    format_group_names,
    get_colour,
    render_png,
    use_figure_style,
)

MAX_PANELS = 6
MAX_EFFECTS = 12
MAX_CONNECTIONS = 30
_MAX_LABELS = 4
_PANEL_INCHES = 1.7


def render_figure(draw: Callable[[Biomarkers], Figure | None], biomarkers: Biomarkers) -> str | None:
    """Call one of the ``draw_*`` functions, and return its figure as a ``data:`` URL if it has one."""
    with use_figure_style():
        figure = draw(biomarkers)
        return None if figure is None else encode_data_url(render_png(figure))


def draw_effects(biomarkers: Biomarkers, width: float = 5.4) -> Figure:
    """Draw a forest plot of the most significant measures' effects, with their confidence intervals.

    It shows the best channel of up to ``MAX_EFFECTS`` measures. Significant effects have filled markers.

    Args:
        biomarkers: The results.
        width: The figure's width in inches.
    """
    leading = biomarkers.select_leading(MAX_EFFECTS)
    titles = [
        _make_title(biomarkers, row, with_channel=True, width=round(7 * width))
        for row in leading.rows(named=True)
    ]
    n_lines = max(title.count("\n") for title in titles) + 1
    figure, [axes] = create_figure(width, 0.9 + (0.12 + 0.12 * n_lines) * len(leading))
    positions = np.arange(len(leading))
    axes.axvline(0, linestyle=":", color=LIGHT_GREY)
    axes.hlines(positions, leading["low"], leading["high"], color=DARK_GREY, linewidth=1)
    fills = [DARK_GREY if p <= ALPHA else "white" for p in leading["p_corrected"]]
    axes.scatter(leading["effect"], positions, 25, fills, edgecolors=DARK_GREY, zorder=3)
    axes.set_yticks(positions, titles, fontsize=8)
    axes.set(xlabel=biomarkers.effect_name, ylim=(len(leading) - 0.5, -0.5))
    return figure


def tabulate_maps(biomarkers: Biomarkers) -> pl.DataFrame:
    """Return the rows of biomarkers.csv that ``draw_maps`` shows, in the order of its panels."""
    leading = biomarkers.select_leading(MAX_PANELS, significant=True).select(FINDING_COLUMNS)
    rows = leading.join(biomarkers.table, FINDING_COLUMNS, maintain_order="left_right")
    return rows.filter(pl.col("channel") != ALL_CHANNELS).select(biomarkers.table.columns)


def draw_maps(biomarkers: Biomarkers, width: float = 5.4) -> Figure | None:
    """Draw scalp maps of the effect size, for the most significant combinations of feature and band.

    Significant channels are circled. For connectivity, the most significant pairs are drawn as lines.

    Args:
        biomarkers: The results.
        width: The figure's width in inches.

    Returns:
        The figure, or None if nothing is significant or too few channels have a position.
    """
    channels = biomarkers.record["channels"]
    located = scalp.locate_channels(channels)
    table = tabulate_maps(biomarkers)
    if table.is_empty() or len(located) < scalp.MIN_ELECTRODES:
        return None
    electrodes = scalp.project_electrodes(list(located))
    positions = {channels[index]: point for index, point in zip(located.values(), electrodes, strict=True)}
    scale = scalp.choose_diverging_scale(table["effect"].to_numpy())
    colours = ScalarMappable(Normalize(scale["vmin"], scale["vmax"]), scale["cmap"])

    findings = table.partition_by(FINDING_COLUMNS)
    figure, panels = _create_panels(len(findings), width, extra_height=0.6)
    for axes, rows in zip(panels, findings, strict=True):
        if is_pairwise(rows["feature"][0]):
            marked = _draw_connections(axes, rows, channels, positions, colours)
        else:
            marked = _draw_channel_effects(axes, rows, positions, scale)
        scalp.draw_head(axes, electrodes)
        names = marked[:_MAX_LABELS]
        scalp.label_electrodes(axes, np.array([positions[name] for name in names]), names)
        axes.set_title(_make_title(biomarkers, rows.row(0, named=True)), fontsize=8)
    colour_bar = figure.colorbar(colours, ax=figure.axes, location="bottom", shrink=0.6, aspect=30)
    colour_bar.set_label(biomarkers.effect_name)
    return figure


def tabulate_distributions(biomarkers: Biomarkers) -> pl.DataFrame:
    """Return the values that ``draw_distributions`` shows: ``label`` and a column for each measure."""
    columns = list(_choose_distributions(biomarkers))
    values = biomarkers.read_values(columns).filter(~pl.col("subject").is_in(biomarkers.record["excluded"]))
    return values.select("label", *columns).sort("label", *columns)


def draw_distributions(biomarkers: Biomarkers, width: float = 5.4) -> Figure | None:
    """Plot the subjects' values of the most significant measures, without adjustment for covariates.

    Args:
        biomarkers: The results.
        width: The figure's width in inches.

    Returns:
        The figure, or None if nothing is significant.
    """
    measures = _choose_distributions(biomarkers)
    if not measures:
        return None
    table, names = tabulate_distributions(biomarkers), biomarkers.record["names"]
    figure, panels = _create_panels(len(measures), width, extra_height=0.3)
    for axes, (column, row) in zip(panels, measures.items(), strict=True):
        measured = table.filter(pl.col(column).is_not_null())
        labels, values = measured["label"].to_numpy(), measured[column].to_numpy()
        if biomarkers.record["has_groups"]:
            _draw_groups(axes, [values[labels == name] for name in names], _format_names(names))
        else:
            axes.plot(labels, values, "o", color=get_colour(0), markersize=3, alpha=0.7)
            axes.set_xlabel(textwrap.shorten(names[0], 30, placeholder="…"), fontsize=8)
        title = _make_title(biomarkers, row, with_channel=True, with_contrast=False, width=19)
        axes.set_title(title, fontsize=8)
        axes.set_ylabel(get_unit(row["feature"]), fontsize=8)
        axes.tick_params(labelsize=8)
    return figure


def _choose_distributions(biomarkers: Biomarkers) -> dict[str, dict[str, Any]]:
    """Choose the significant measures whose distributions are drawn.

    Each key is the measure's column in biomarker_values.csv, and each value is its row of biomarkers.csv.
    """
    rows = biomarkers.select_leading(MAX_PANELS, significant=True).rows(named=True)
    return {name_value_column(row["feature"], row["channel"], row["band"]): row for row in rows}


def _draw_channel_effects(
    axes: Axes, rows: pl.DataFrame, positions: dict[str, complex], scale: dict[str, Any]
) -> list[str]:
    """Draw a map of the effects with the significant channels circled, and return those channels."""
    rows = rows.filter(pl.col("channel").is_in(list(positions)))
    points, effects = np.array([positions[name] for name in rows["channel"]]), rows["effect"].to_numpy()
    if len(rows) >= scalp.MIN_ELECTRODES:
        scalp.draw_map(axes, points, effects, scale)
    else:
        axes.scatter(points.real, points.imag, 80, effects, **scale)
    is_significant = rows["p_corrected"].to_numpy() <= ALPHA
    marked = points[is_significant]
    size = 18 if len(positions) <= 64 else 9
    axes.scatter(marked.real, marked.imag, size, "white", edgecolors="black", linewidths=0.6, zorder=3)
    return rows["channel"].filter(is_significant).to_list()


def _draw_connections(
    axes: Axes,
    rows: pl.DataFrame,
    channels: list[str],
    positions: dict[str, complex],
    colours: ScalarMappable,
) -> list[str]:
    """Draw the most significant channel pairs as lines, and return the names of their channels.

    A line is dashed if its effect is negative.
    """
    pairs = list_pairs(channels)
    ends: list[list[str]] = []
    effects = []
    for pair, effect in rows.filter(pl.col("p_corrected") <= ALPHA).select("channel", "effect").rows():
        names = [channels[index] for index in pairs[pair]]
        if len(ends) < MAX_CONNECTIONS and all(name in positions for name in names):
            ends.append(names)
            effects.append(effect)
    if ends:
        segments = [[(positions[name].real, positions[name].imag) for name in names] for names in ends]
        styles = ["solid" if effect > 0 else "dashed" for effect in effects]
        line_colours = colours.to_rgba(np.array(effects))
        axes.add_collection(LineCollection(segments, colors=line_colours, linestyles=styles, linewidths=1.3))
    else:
        axes.text(0, -0.5, "significant on average only", ha="center", va="top", fontsize=7)
    return list(dict.fromkeys(name for names in ends for name in names))


def _draw_groups(axes: Axes, values_by_group: list[np.ndarray], names: list[str]) -> None:
    """Draw a strip of points for each group, with a line at its median."""
    random = np.random.default_rng(0)
    for label, values in enumerate(values_by_group):
        if len(values):
            offsets = label + random.uniform(-0.22, 0.22, len(values))
            axes.plot(offsets, values, "o^sDv"[label % 5], color=get_colour(label), markersize=3, alpha=0.6)
            axes.hlines(np.median(values), label - 0.35, label + 0.35, color=DARK_GREY)
    is_crowded = len(names) * max(map(len, names)) > 20
    axes.set_xticks(
        range(len(names)), names, rotation=25 * is_crowded, ha="right" if is_crowded else "center"
    )


def _create_panels(count: int, width: float, extra_height: float) -> tuple[Figure, list[Axes]]:
    """Create a grid of ``count`` panels, with as many in a row as the width allows."""
    n_rows = -(-count // max(1, int(width / _PANEL_INCHES)))
    figure, panels = create_figure(width, extra_height + 2 * n_rows, n_rows, -(-count // n_rows))
    for axes in panels[count:]:
        axes.set_axis_off()
    return figure, panels[:count]


def _format_names(names: list[str]) -> list[str]:
    return format_group_names(Groups.from_names(names))


def _make_title(
    biomarkers: Biomarkers,
    row: dict[str, Any],
    *,
    with_channel: bool = False,
    with_contrast: bool = True,
    width: int = 24,
) -> str:
    """Make the title of one test's result, such as ``Relative theta power, Fz``.

    ``row`` is a row of biomarkers.csv. The title is wrapped to lines of ``width`` characters.
    """
    title = name_measure(row["feature"], row["band"])
    if with_channel:
        title += ", average" if row["channel"] == ALL_CHANNELS else f", {row['channel']}"
    lines = textwrap.wrap(
        title[0].upper() + title[1:], width, max_lines=3, placeholder="…", break_on_hyphens=False
    )
    contrasts = biomarkers.record["contrasts"]
    if with_contrast and len(contrasts) > 1:
        names = biomarkers.record["names"]
        drawable = dict(zip(names, _format_names(names), strict=True))
        reference, other = contrasts[row["contrast"]]
        lines += textwrap.wrap(f"({drawable[other]} - {drawable[reference]})", width)
    return "\n".join(lines)
