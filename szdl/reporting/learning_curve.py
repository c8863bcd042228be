"""A learning curve as a table and a figure in its run's folder."""

import base64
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
from szdl.evaluation.audit.learning import Learning, learning
from szdl.evaluation.runs.results import SIMULATED
from szdl.evaluation.runs.run import Run
from szdl.files import atomic_write
from szdl.reporting.figures import COLOURS, FAINT, canvas, embedded


@dataclass
class LearningCurve:
    """The headline against the number of training subjects. In a notebook it shows its figure.

    Attributes:
        table: A row for each size: `subjects`, and the headline's `value` with its 95 % interval,
            `low` to `high`.
        verdict: Whether more subjects would help, in a sentence or two.
        figure: The PNG file.
    """

    table: pl.DataFrame
    verdict: str
    figure: Path

    def __str__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        image = base64.b64encode(self.figure.read_bytes()).decode()
        figure = f'<img width="480" src="data:image/png;base64,{image}" alt="Learning curve">'
        return f"{figure}<p>{html.escape(self.verdict)}</p>"


def write_learning_curve(
    run: Run, cohort: Cohort, sizes: Iterable[int] | None = None, draws: int = 3
) -> LearningCurve:
    found = learning(run, cohort, sizes, draws)
    rows = [(point.subjects, point.headline.value, *point.headline.interval) for point in found.points]
    table = pl.DataFrame(rows, ["subjects", "value", "low", "high"], orient="row").cast(pl.Float64)
    write_csv(run.folder / "learning_curve.csv", table)
    with atomic_write(run.folder / "learning_curve.png") as scratch:
        scratch.write_bytes(base64.b64decode(_figure(found, table, cohort.simulated).partition(",")[2]))
    verdict = f"{found.verdict} {SIMULATED}" if cohort.simulated else found.verdict
    return LearningCurve(table, verdict, run.folder / "learning_curve.png")


@embedded
def _figure(found: Learning, table: pl.DataFrame, simulated: bool) -> Figure:
    figure, [axes] = canvas(4.8, 3.3)
    headline, (subjects, value, low, high) = found.points[-1].headline, np.asarray(table).T
    axes.fill_between(subjects, low, high, color=COLOURS[0], alpha=0.15, linewidth=0, label="95 % interval")
    axes.plot(subjects, value, "o-", color=COLOURS[0])
    axes.axhline(headline.chance, color=FAINT, linestyle=":", label="Chance")
    axes.set(xlabel="Training subjects", ylabel=headline.title, title="Simulated data" if simulated else "")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=2)
    return figure
