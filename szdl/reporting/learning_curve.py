"""Writes a run's learning curve into its folder, as a table and a figure."""

import html
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from szdl.data.cohort import Cohort
from szdl.data.store.spreadsheet import write_csv
from szdl.evaluation.audit.learning_curve import compute_learning_curve
from szdl.evaluation.runs.results import SIMULATED
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.headline import Headline
from szdl.files import atomic_write
from szdl.reporting.figures import (
    COLOURS,
    LIGHT_GREY,
    create_figure,
    encode_data_url,
    render_png,
    use_figure_style,
)


@dataclass
class LearningCurve:
    """The primary metric as a function of the number of training subjects. A notebook shows its figure.

    Attributes:
        table: A row for each training size, with the columns `subjects`, `value` (the primary metric), and
            `low` and `high` (its 95 % confidence interval).
        verdict: One or two sentences on whether more subjects would help.
        figure: The path of the PNG file.
    """

    table: pl.DataFrame
    verdict: str
    figure: Path

    def __str__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        image = f'<img width="480" src="{encode_data_url(self.figure.read_bytes())}" alt="Learning curve">'
        return f"{image}<p>{html.escape(self.verdict)}</p>"


def write_learning_curve(
    run: Run, cohort: Cohort, sizes: Iterable[int] | None = None, draws: int = 3
) -> LearningCurve:
    """Refit a run's folds on fewer subjects, and write learning_curve.csv and learning_curve.png.

    Args:
        run: A finished run.
        cohort: The cohort on which it was trained.
        sizes: The numbers of training subjects to try. By default, up to four sizes are chosen.
        draws: The number of random subsets of each size over which the score is averaged.

    Returns:
        The curve, whose last point is the run itself.
    """
    curve = compute_learning_curve(run, cohort, sizes, draws)
    rows = [(point.subjects, point.headline.value, *point.headline.interval) for point in curve.points]
    table = pl.DataFrame(rows, ["subjects", "value", "low", "high"], orient="row").cast(pl.Float64)
    write_csv(run.folder / "learning_curve.csv", table)
    figure_path = run.folder / "learning_curve.png"
    with use_figure_style(), atomic_write(figure_path) as temporary_path:
        figure = _plot_learning_curve(table, curve.points[-1].headline, cohort.simulated)
        temporary_path.write_bytes(render_png(figure))
    verdict = f"{curve.verdict} {SIMULATED}" if cohort.simulated else curve.verdict
    return LearningCurve(table, verdict, figure_path)


def _plot_learning_curve(table: pl.DataFrame, headline: Headline, simulated: bool) -> Figure:
    figure, [axes] = create_figure(4.8, 3.3)
    sizes, scores, low, high = np.asarray(table).T
    axes.fill_between(sizes, low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="95 % CI")
    axes.plot(sizes, scores, "o-", color=COLOURS[0])
    axes.axhline(headline.chance, color=LIGHT_GREY, linestyle=":", label="Chance")
    axes.set(xlabel="Training subjects", ylabel=headline.title, title="Simulated data" if simulated else "")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=2)
    return figure
