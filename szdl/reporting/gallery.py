"""The papers' figures of one run, as files for a manuscript, and the table of its features."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib
import polars as pl
import torch

from szdl.data.cohort import Cohort
from szdl.data.store.spreadsheet import write_csv
from szdl.errors import SzdlError, first_line, require_choice
from szdl.evaluation.inference.features import described_features
from szdl.evaluation.runs.run import Run
from szdl.files import atomic_write, write_text
from szdl.reporting.exhibits import Exhibits
from szdl.reporting.figures import _STYLE, _fonts
from szdl.reporting.pages import pages
from szdl.reporting.tables import Table, number

_FEATURES_SHOWN = 40
_WIDE_INCHES = 8


@dataclass
class Shown:
    name: str
    title: str
    caption: str
    address: str
    is_wide: bool


@dataclass
class Gallery:
    """``omitted`` says why a figure is missing."""

    formats: list[str]
    figures: list[Shown] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)
    features: Table | None = None


def draw_gallery(
    run: Run, cohort: Cohort, folder: Path, names: Sequence[str] = Exhibits.NAMES, vector: str = "pdf"
) -> Gallery:
    """Write each figure to ``folder`` as PNG and in the ``vector`` format, and features.csv."""
    require_choice("--format", vector, ["pdf", "svg"])
    for name in names:
        require_choice("--only", name, Exhibits.NAMES)
    gallery, exhibits = Gallery(["png", vector]), Exhibits(run, cohort)
    for name in names:
        try:
            _draw(gallery, exhibits, name, folder)
        except SzdlError as error:  # Such as segments that are too short for one of the methods.
            gallery.omitted.append(f"There is no figure {name}: {error}")
    if (features := described_features(run, cohort)) is not None:
        write_csv(folder / "features.csv", features)
        gallery.features = _feature_table(features, list(cohort.target.names))
    return gallery


def gallery_or_reason(run: Run, folder: Path, names: Sequence[str]) -> Gallery:
    """For a page that stands without its figures, if the run's data are not at hand."""
    try:
        return draw_gallery(run, run.cohort(), folder, names)
    except SzdlError as error:
        return Gallery([], omitted=[f"There are no figures: {first_line(error)}."])


def write_gallery(run: Run, gallery: Gallery, folder: Path) -> Path:
    write_text(folder / "figures.html", pages.get_template("gallery.html").render(run=run, gallery=gallery))
    return folder / "figures.html"


def _draw(gallery: Gallery, exhibits: Exhibits, name: str, folder: Path) -> None:
    style = _STYLE | {"font.family": _fonts(), "pdf.fonttype": 42}  # Journals refuse fonts of type 3.
    with matplotlib.rc_context(style), warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("ignore", "Glyph")
        drawn = getattr(exhibits, name)()
        if drawn is None:
            return
        figure, title, caption = drawn
        for form in gallery.formats:
            content = io.BytesIO()
            figure.savefig(content, format=form, dpi=figure.dpi if form == "png" else 300)
            figure.set_layout_engine("none")  # Once is enough, and it is most of the work.
            with atomic_write(folder / f"{name}.{form}") as scratch:
                scratch.write_bytes(content.getvalue())
    address = "data:image/png;base64," + base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    gallery.figures.append(Shown(name, title, caption, address, figure.get_figwidth() > _WIDE_INCHES))


def _feature_table(features: pl.DataFrame, groups: list[str]) -> Table:
    statistic = "t" if "t_over_segments" in features.columns else "F"
    rows = [
        [
            row["feature"],
            f"{row['folds_chosen']} of {row['folds']}",
            *(f"{_plainly(row[f'mean_{name}'])} ± {_plainly(row[f'sd_{name}'])}" for name in groups),
            number(row[f"{statistic.lower()}_over_segments"], ".2f"),
            number(row["p_over_segments"], ".2g"),
            number(row["p_over_subjects"], ".2g"),
        ]
        for row in features.head(_FEATURES_SHOWN).iter_rows(named=True)
    ]
    header = ["Feature", "Folds that chose it", *groups, f"{statistic} over segments", "p over segments"]
    note = (
        f"{len(rows)} of {len(features)} features. Means, deviations and {statistic} are over segments, as "
        "in the papers. A subject's segments are not independent, so p over segments is far too small. "
        "Neither p is corrected for the number of features, nor for their having been selected."
    )
    return Table("The selected features", [*header, "p over subjects"], rows, [note])


def _plainly(value: float | None) -> str:
    return number(value, ".0f" if abs(value or 0) >= 1000 else ".4g")
