"""Writes the papers' figures for one run as files for a manuscript, with a table of its selected features."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl
import torch
from matplotlib.figure import Figure

from szdl.data.cohort import Cohort
from szdl.data.store.spreadsheet import write_csv
from szdl.errors import SzdlError, first_line, require_choice
from szdl.evaluation.inference.features import tabulate_selected_features
from szdl.evaluation.runs.run import Run
from szdl.files import atomic_write, write_text
from szdl.reporting.figures import encode_data_url, use_figure_style
from szdl.reporting.pages import render_template
from szdl.reporting.paper_figures import PaperFigures
from szdl.reporting.tables import Table, format_number

_MAX_FEATURE_ROWS = 40
_WIDE_FIGURE_INCHES = 8


@dataclass
class GalleryFigure:
    """A figure that has been written to disk.

    Attributes:
        name: The name of its files, without an extension.
        title: Its title.
        caption: Its caption.
        url: The PNG file as a ``data:`` URL.
        is_wide: Whether it needs the full width of a page.
    """

    name: str
    title: str
    caption: str
    url: str
    is_wide: bool


@dataclass
class Gallery:
    """The figures of one run.

    Attributes:
        formats: The file extensions under which each figure was written.
        figures: The figures that were drawn.
        omitted: A sentence for each figure that could not be drawn, with the reason.
        features: The most often selected features, if the model has non-trainable features.
    """

    formats: list[str]
    figures: list[GalleryFigure] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)
    features: Table | None = None


def draw_gallery(
    run: Run, cohort: Cohort, folder: Path, names: Sequence[str] = PaperFigures.NAMES, vector: str = "pdf"
) -> Gallery:
    """Write a run's figures and features.csv.

    Args:
        run: A finished run.
        cohort: The cohort on which it was trained.
        folder: Where to write the files.
        names: Which of ``PaperFigures.NAMES`` to draw. Those that do not apply to the run are skipped.
        vector: ``pdf`` or ``svg``, the format in which each figure is written besides PNG.

    Returns:
        What was written, for ``write_gallery``.
    """
    require_choice("--format", vector, ["pdf", "svg"])
    for name in names:
        require_choice("--only", name, PaperFigures.NAMES)
    gallery = Gallery(["png", vector])
    paper_figures = PaperFigures(run, cohort)
    for name in names:
        try:
            _add_figure(gallery, paper_figures, name, folder)
        except SzdlError as error:  # For example, the segments may be too short for one of the methods.
            gallery.omitted.append(f"The figure {name} could not be drawn. {error}")
    features = tabulate_selected_features(run, cohort)
    if features is not None:
        write_csv(folder / "features.csv", features)
        gallery.features = _build_feature_table(features, list(cohort.target.names))
    return gallery


def draw_gallery_if_possible(run: Run, folder: Path, names: Sequence[str]) -> Gallery:
    """Call ``draw_gallery``, but return an empty gallery instead of raising an ``SzdlError``.

    A report page can then still be written if, for example, the run's data are no longer available.

    Args:
        run: A finished run, whose data may no longer be available.
        folder: Where to write the files.
        names: Which of ``PaperFigures.NAMES`` to draw.

    Returns:
        The gallery, or an empty one that says why it could not be drawn.
    """
    try:
        return draw_gallery(run, run.cohort(), folder, names)
    except SzdlError as error:
        return Gallery([], omitted=[f"The figures could not be drawn. {first_line(error)}."])


def write_gallery(run: Run, gallery: Gallery, folder: Path) -> Path:
    """Write figures.html, a page that shows a gallery.

    Args:
        run: The run that the figures show.
        gallery: The result of ``draw_gallery``.
        folder: The folder that holds the gallery's files.

    Returns:
        The path of the page.
    """
    write_text(folder / "figures.html", render_template("gallery.html", run=run, gallery=gallery))
    return folder / "figures.html"


def _add_figure(gallery: Gallery, paper_figures: PaperFigures, name: str, folder: Path) -> None:
    """Draw and save one figure, unless it does not apply to the run."""
    with use_figure_style({"pdf.fonttype": 42}), torch.no_grad():  # Journals refuse Type 3 fonts.
        captioned = paper_figures.draw(name)
        if captioned is None:
            return
        for extension in gallery.formats:
            _save_figure(captioned.figure, folder / f"{name}.{extension}", extension)
    url = encode_data_url((folder / f"{name}.png").read_bytes())
    is_wide = captioned.figure.get_figwidth() > _WIDE_FIGURE_INCHES
    gallery.figures.append(GalleryFigure(name, captioned.title, captioned.caption, url, is_wide))


def _save_figure(figure: Figure, path: Path, extension: str) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=extension, dpi=figure.dpi if extension == "png" else 300)
    figure.set_layout_engine("none")  # The layout takes most of the time, and the next format can reuse it.
    with atomic_write(path) as temporary_path:
        temporary_path.write_bytes(content.getvalue())


def _build_feature_table(features: pl.DataFrame, groups: list[str]) -> Table:
    """Format the first rows of features.csv."""
    statistic = "t" if "t_over_segments" in features.columns else "F"
    rows = [
        [
            row["feature"],
            f"{row['folds_chosen']} of {row['folds']}",
            *(
                f"{_format_value(row[f'mean_{name}'])} ± {_format_value(row[f'sd_{name}'])}"
                for name in groups
            ),
            format_number(row[f"{statistic.lower()}_over_segments"], ".2f"),
            format_number(row["p_over_segments"], ".2g"),
            format_number(row["p_over_subjects"], ".2g"),
        ]
        for row in features.head(_MAX_FEATURE_ROWS).iter_rows(named=True)
    ]
    header = ["Feature", "Selected in folds", *groups, f"{statistic} over segments"]
    header += ["p over segments", "p over subjects"]
    note = (
        f"The table shows {len(rows)} of {len(features)} features. As in the papers, the means, standard "
        f"deviations and {statistic} statistics are computed over segments. A subject's segments are not "
        "independent, so the p-values over segments are far too small. Neither kind of p-value is corrected "
        "for multiple comparisons or for the selection of the features."
    )
    return Table("Selected features", header, rows, [note])


def _format_value(value: float | None) -> str:
    """Format a feature's value to four digits, without scientific notation for large values."""
    return format_number(value, ".0f" if abs(value or 0) >= 1000 else ".4g")
