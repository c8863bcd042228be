"""Draws the manuscript's figures at a journal's column width.

Groups differ in line style and marker as well as in colour, so the figures can be read in greyscale.
"""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from szdl.evaluation.biomarkers.results import Biomarkers
from szdl.evaluation.runs.run import Run
from szdl.reporting import biomarker_figures
from szdl.reporting.figures import create_figure
from szdl.reporting.manuscript import curves
from szdl.reporting.manuscript.flow import Stage, draw_flow, tabulate_stages

# One column of 89 mm, and two of them with their gap, in inches.
COLUMN_WIDTH = 3.5
PAGE_WIDTH = 7.2
FIGURE_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
}

# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_LINE_STYLES = ["-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3))]
_MARKERS = "os^Dv<>PX"
_LABEL_CHARACTERS = 40


@dataclass
class ManuscriptFigure:
    """A figure with its data.

    Attributes:
        name: The name of its files, without an extension.
        caption: Its caption, without its number.
        figure: The drawing.
        data: The values that it shows.
    """

    name: str
    caption: str
    figure: Figure
    data: pl.DataFrame


def draw_figures(run: Run, stages: list[Stage], biomarkers: Biomarkers | None) -> list[ManuscriptFigure]:
    """Draw every figure that applies to a run. Call this within ``use_figure_style(FIGURE_STYLE)``.

    Args:
        run: A finished run.
        stages: The result of ``count_stages``.
        biomarkers: The run's biomarkers, if they were computed.

    Returns:
        The figures, in the order in which the results mention them.
    """
    caption = "Flow of recordings and subjects through the analysis."
    if stages[0].title != "Read":
        caption += " A subject whose files were all excluded is not counted as read."
    figures = [
        ManuscriptFigure("flow", caption, draw_flow(stages, COLUMN_WIDTH), tabulate_stages(stages)),
        _draw_roc(run) if run.design.target.has_groups else _draw_predicted_values(run),
        _draw_calibration(run),
        _draw_spectra(run) if "spectrum_freqs" in run.overview else None,  # Format 1 stored none.
        *(_draw_biomarkers(biomarkers) if biomarkers else []),
    ]
    return [figure for figure in figures if figure]


def _style_groups(table: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, dict[str, Any], str]]:
    """Split a table by its column ``group``, and yield each part with a line style and a marker."""
    for index, rows in enumerate(table.partition_by("group")):
        style = {
            "color": _COLOURS[index % len(_COLOURS)],
            "linestyle": _LINE_STYLES[index % len(_LINE_STYLES)],
        }
        yield rows, style, _MARKERS[index % len(_MARKERS)]


def _add_legend(axes: Axes, handles: list[Any], table: pl.DataFrame, location: Any) -> None:
    # Matplotlib would omit a name that starts with an underscore if it were an artist's label.
    names = [_wrap(name) for name in table["group"].unique(maintain_order=True)]
    axes.legend(handles, names, loc=location, handlelength=3)


def _wrap(text: str) -> str:
    return textwrap.fill(text, _LABEL_CHARACTERS, max_lines=2)


def _create_square(x_label: str, y_label: str, limits: tuple[float, float]) -> tuple[Figure, Axes]:
    """Create square axes with a diagonal."""
    figure, [axes] = create_figure(COLUMN_WIDTH, COLUMN_WIDTH - 0.1)
    margin = 0.02 * (limits[1] - limits[0]) or 1
    extent = (limits[0] - margin, limits[1] + margin)
    axes.plot(limits, limits, color="0.6", linewidth=0.6)
    axes.set(xlabel=_wrap(x_label), ylabel=_wrap(y_label), xlim=extent, ylim=extent)
    return figure, axes


def _draw_roc(run: Run) -> ManuscriptFigure | None:
    table = curves.tabulate_roc(run)
    if table.is_empty():
        return None
    figure, axes = _create_square("1 - specificity", "Sensitivity", (0, 1))
    is_binary = run.design.target.width == 2
    handles = []
    for rows, style, _ in _style_groups(table):
        rates = rows["false_positive_rate"]
        axes.fill_between(
            rates, rows["low"], rows["high"], color=style["color"], alpha=0.15 if is_binary else 0.08, lw=0
        )
        handles += axes.plot(rates, rows["sensitivity"], **style)
    if is_binary:
        subject = "curve of the test subjects"
    else:
        subject = "curves of the test subjects, for each group against the others"
        _add_legend(axes, handles, table, "lower right")
    caption = (
        f"Receiver operating characteristic {subject}. Shading shows the pointwise 95 % confidence band from "
        "a bootstrap over subjects, widened like the other intervals. The diagonal is chance."
    )
    if run.design.qualifier:
        caption += " Unlike the primary metric, the figure is not adjusted for sites or covariates."
    return ManuscriptFigure("roc", caption, figure, table)


def _draw_predicted_values(run: Run) -> ManuscriptFigure:
    table, name = curves.tabulate_predicted_values(run), run.design.target.names[0]
    values = table.to_numpy()
    figure, axes = _create_square(f"Observed {name}", f"Predicted {name}", (values.min(), values.max()))
    axes.plot(table["observed"], table["predicted"], "o", color="black", markerfacecolor="none")
    caption = f"Predicted against observed {name} of each test subject. The diagonal is a perfect prediction."
    return ManuscriptFigure("predictions", caption, figure, table)


def _draw_calibration(run: Run) -> ManuscriptFigure:
    table, target = curves.tabulate_calibration(run), run.design.target
    if not target.has_groups:
        values, name = table.select("predicted", "low", "high").to_numpy(), target.names[0]
        figure, axes = _create_square(f"Predicted {name}", f"Observed {name}", (values.min(), values.max()))
    else:
        group = f" of {target.names[1]}" if target.width == 2 else ""
        figure, axes = _create_square(f"Predicted probability{group}", "Observed proportion", (0, 1))
    handles = []
    for rows, style, marker in _style_groups(table):
        axes.vlines(rows["predicted"], rows["low"], rows["high"], color=style["color"], linewidth=0.6)
        handles += axes.plot(rows["predicted"], rows["observed"], marker=marker, **style)
    if target.width > 2:
        _add_legend(axes, handles, table, "best")
    caption = (
        "Calibration of the test subjects' predictions, in bins of about equal size. Bars are 95 % "
        f"{'Wilson' if target.has_groups else 'normal'} intervals that treat the subjects as independent. "
        "The diagonal is perfect calibration."
    )
    return ManuscriptFigure("calibration", caption, figure, table)


def _draw_spectra(run: Run) -> ManuscriptFigure:
    table = curves.tabulate_spectra(run)
    figure, [axes] = create_figure(COLUMN_WIDTH, 2.6)
    handles = []
    for rows, style, _ in _style_groups(table):
        power, error = rows["power"], rows["standard_error"]
        axes.fill_between(
            rows["frequency"], power - error, power + error, color=style["color"], alpha=0.2, lw=0
        )
        handles += axes.plot(rows["frequency"], power, **style)
    is_scaled = (run.record["preprocessing"] or {}).get("scale")
    unit = "dB, scaled signal" if is_scaled else "dB re 1 µV²/Hz"
    axes.set(xlabel="Frequency (Hz)", ylabel=f"Power ({unit})")
    _add_legend(axes, handles, table, "upper right")
    groups = "each group" if run.design.target.has_groups else "the subjects below and above the median"
    caption = (
        f"Power spectrum of {groups} after preprocessing (Welch 1967), averaged over channels and over up to "
        "12 segments of each subject. Shading shows one standard error over subjects."
    )
    return ManuscriptFigure("spectra", caption, figure, table)


def _draw_biomarkers(biomarkers: Biomarkers) -> Iterator[ManuscriptFigure]:
    yield ManuscriptFigure(
        "biomarkers",
        f"The EEG measures with the largest effects ({biomarkers.effect_name}), with 95 % confidence "
        "intervals that are not corrected for this selection. Filled markers are significant.",
        biomarker_figures.draw_effects(biomarkers, width=COLUMN_WIDTH),
        biomarkers.select_leading(biomarker_figures.MAX_EFFECTS),
    )
    if maps := biomarker_figures.draw_maps(biomarkers, width=PAGE_WIDTH):
        caption = f"Scalp maps of the effects ({biomarkers.effect_name}) of the significant EEG measures."
        caption += " Significant channels are circled, and significant connections are drawn as lines."
        yield ManuscriptFigure("biomarker_maps", caption, maps, biomarker_figures.tabulate_maps(biomarkers))
    if distributions := biomarker_figures.draw_distributions(biomarkers, width=PAGE_WIDTH):
        data = biomarker_figures.tabulate_distributions(biomarkers)
        caption = "Each subject's value of the leading significant EEG measures, without adjustment."
        yield ManuscriptFigure("biomarker_distributions", caption, distributions, data)
