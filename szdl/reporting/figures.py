"""What all figures share, and the figures that come of the predictions table."""

import base64
import functools
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
import polars as pl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from szdl.data.labels.groups import Groups

CLASSES = Groups().names
COLOURS = ["#2166ac", "#c8501e", "#1b8a5a", "#7b4fa8", "#b8860b", "#c2407e", "#178f9e", "#6b6b6b"]
INK, FAINT = "#24303f", "#9aa5b1"
_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "text.parse_math": False,  # Names come from users' files, and may hold dollar signs.
}
# Matplotlib's own font, then those that systems bring for the scripts which it lacks.
_FONTS = (
    "DejaVu Sans",
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "Source Han Sans SC",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Arial Unicode MS",
)


@functools.cache
def _fonts() -> list[str]:
    installed = font_manager.get_font_names()
    return [name for name in _FONTS if name in installed]


def _drawable(name: str, otherwise: str, most: int = 20) -> str:
    """``name`` within ``most`` letters, or ``otherwise`` if it would be drawn as empty boxes."""
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in _fonts()]
    if not all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in name):
        return otherwise
    name = name.lstrip("_") or otherwise  # A legend passes over what begins with an underscore.
    return name if len(name) <= most else f"{name[: most - 7]}…{name[-6:]}"


def group_names(groups: Groups | None) -> list[str]:
    """By label, and fit for an axis or a legend."""
    groups = groups or Groups()
    plain = (
        [f"Group {number}" for number in range(1, len(groups.names) + 1)]
        if groups.further
        else ["Controls", "Patients"]
    )
    return list(map(_drawable, groups.names, plain))


def colour(label: int) -> str:
    return COLOURS[label % len(COLOURS)]


def embedded(draw: Callable[..., Figure]) -> Callable[..., str]:
    """Make ``draw`` give its figure as a ``data:`` address."""

    @functools.wraps(draw)
    def address(*arguments: Any, **keywords: Any) -> str:
        image = io.BytesIO()
        with matplotlib.rc_context(_STYLE | {"font.family": _fonts()}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            # savefig would draw the figure twice.
            FigureCanvasAgg(draw(*arguments, **keywords)).print_png(image, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()

    return address


def canvas(
    width: float = 3.8, height: float = 3.3, rows: int = 1, columns: int = 1, **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure((width, height), dpi=140, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def _roc_points(table: pl.DataFrame) -> list[np.ndarray]:
    """The shares of controls and of patients at or above each probability, from the highest down."""
    counts = table.group_by("probability").agg(controls=(1 - pl.col("label")).sum(), patients=pl.sum("label"))
    totals = counts.sort("probability", descending=True).select(pl.col("controls", "patients").cum_sum())
    return [np.append(0, own.to_numpy() / own[-1]) for own in totals]


@embedded
def roc(tables: dict[str, pl.DataFrame]) -> Figure:
    figure, [axes] = canvas()
    axes.plot([0, 1], [0, 1], ":", color=FAINT)
    for name, table in tables.items():
        if "probability" in table.columns and table["label"].n_unique() == 2:
            axes.plot(*_roc_points(table), label=name.lstrip("_")[:30])
    axes.set(xlabel="1 - specificity", ylabel="Sensitivity")
    if len(axes.lines) > 1:
        axes.legend(loc="lower right", fontsize=8)
    return figure


@embedded
def confusion(counts: dict[str, int] | list[list[int]], repeats: int, groups: Groups | None = None) -> Figure:
    figure, [axes] = canvas()
    rows = (
        [[counts["tn"], counts["fp"]], [counts["fn"], counts["tp"]]] if isinstance(counts, dict) else counts
    )
    matrix = np.array(rows) / repeats
    axes.imshow(matrix, cmap="Blues", vmin=0)
    for (row, column), value in np.ndenumerate(matrix):
        ink = "white" if value > matrix.max() / 2 else INK
        axes.text(column, row, f"{round(value, 1):g}", ha="center", va="center", fontsize=15, color=ink)
    axes.set_xticks(range(len(matrix)), group_names(groups))
    axes.set_yticks(range(len(matrix)), group_names(groups), rotation=90, va="center")
    axes.set(xlabel="Predicted", ylabel="Diagnosis")
    return figure


@embedded
def calibration(subjects: pl.DataFrame, groups: Groups | None = None) -> Figure:
    figure, [axes] = canvas()
    bins = subjects.group_by((pl.col("probability") * 5).floor().clip(0, 4).alias("bin"))
    points = bins.agg(pl.mean("probability", "label"), share=pl.len() / len(subjects)).sort("bin")
    axes.plot([0, 1], [0, 1], ":", color=FAINT)
    axes.plot(points["probability"], points["label"], color=INK, linewidth=1)
    axes.scatter(points["probability"], points["label"], s=15 + 300 * points["share"].to_numpy(), color=INK)
    axes.set(
        xlabel="Predicted probability",
        ylabel=f"Share in the group {group_names(groups)[1]}" if groups else "Share of patients",
    )
    return figure


@embedded
def per_fold(metrics: dict[str, Any]) -> Figure:
    figure, [axes] = canvas()
    for level, shift, ink in [("subject", -0.12, INK), ("segment", 0.12, FAINT)]:
        folds = metrics[level]["per_fold"]
        axes.plot(
            [fold["fold"] + shift for fold in folds],
            [fold["accuracy"] for fold in folds],
            "o",
            color=ink,
            label=f"{level}s",
            markersize=5,
        )
    axes.axhline(metrics["larger_class_rate"], linestyle=":", color=FAINT, label="larger class")
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Fold", ylabel="Accuracy", ylim=(-0.03, 1.03))
    figure.legend(loc="outside upper center", ncols=3, fontsize=8)
    return figure


@embedded
def per_subject(predictions: pl.DataFrame, groups: Groups | None = None) -> Figure:
    figure, [axes] = canvas()
    chance = pl.col("probability")
    people = predictions.group_by("subject", "label").agg(
        mean=chance.mean(), low=chance.quantile(0.25), high=chance.quantile(0.75)
    )
    people = people.sort("mean", "subject").with_row_index("rank")
    for label, name in enumerate(group_names(groups)):
        own = people.filter(label=label)
        axes.vlines(own["rank"], own["low"], own["high"], color=COLOURS[label], alpha=0.35)
        axes.plot(own["rank"], own["mean"], "o^"[label], color=COLOURS[label], markersize=4, label=name)
    axes.axhline(0.5, linestyle=":", color=FAINT)
    axes.set(
        xlabel="Subjects, by probability",
        ylabel=f"Probability of {_drawable((groups or Groups()).condition, 'being a patient')}",
        xticks=[],
        ylim=(-0.03, 1.03),
    )
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@embedded
def predicted(subjects: pl.DataFrame, name: str) -> Figure:
    """Each subject's prediction against their number."""
    figure, [axes] = canvas()
    people = subjects.group_by("subject").agg(pl.mean("label", "prediction", "baseline"))
    ends = [people["label"].to_numpy().min(), people["label"].to_numpy().max()]
    axes.plot(ends, ends, ":", color=FAINT)
    axes.plot(people["label"], people["baseline"], "_", color=FAINT, label="training mean")
    axes.plot(people["label"], people["prediction"], "o", color=COLOURS[0], markersize=4, label="prediction")
    axes.set(xlabel=_drawable(name, "Target", 30), ylabel="Predicted")
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@embedded
def errors(subjects: pl.DataFrame) -> Figure:
    figure, [axes] = canvas()
    people = subjects.group_by("subject").mean()
    misses = [(people[name] - people["label"]).to_numpy() for name in ("baseline", "prediction")]
    axes.hist(misses, 12, color=[FAINT, COLOURS[0]], label=["training mean", "prediction"])
    axes.set(xlabel="Error", ylabel="Subjects")
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@embedded
def curves(tables: dict[str, pl.DataFrame]) -> Figure:
    figure, [axes] = canvas()
    first = next(iter(tables.values()))
    step, names = first.columns[0], [name for name in first.columns if name.endswith(("loss", "brier"))]
    for name, ink in zip(names, COLOURS, strict=False):
        for index, table in enumerate(tables.values()):
            label = None if index else name.replace("_", " ")
            axes.plot(
                table[step],
                table[name],
                ".-",
                color=ink,
                alpha=0.5,
                linewidth=1,
                markersize=3,
                label=label,
            )
    axes.locator_params("x", integer=True)
    axes.set(xlabel=step.capitalize(), ylabel="Loss")
    axes.legend(fontsize=8)
    return figure


@embedded
def null_distribution(chance: dict[str, Any]) -> Figure:
    figure, [axes] = canvas()
    observed = chance["observed"].get("headline") or {"metric": "AUC", "value": chance["observed"]["auc"]}
    bins = np.linspace(min(0, observed["value"], *chance["null_auc"]), 1, 31).tolist()
    axes.hist(chance["null_auc"], bins, color=FAINT, label="shuffled labels")
    axes.axvline(observed["value"], color=COLOURS[1], label="real labels")
    axes.set(xlabel=f"Subject {observed['metric']}", ylabel="Permutations")
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@embedded
def accuracies(entries: dict[str, dict[str, Any]], larger_class_rate: float) -> Figure:
    """Each entry's ``accuracy`` with its interval."""
    figure, [axes] = canvas(4.6, max(2.2, 0.9 + 0.3 * len(entries)))
    for row, entry in enumerate(entries.values()):
        axes.hlines(row, *entry["intervals"]["accuracy"], color=FAINT, linewidth=3)
        axes.plot(entry["accuracy"], row, "o", color=INK)
    axes.axvline(larger_class_rate, linestyle=":", color=FAINT)
    axes.set_yticks(range(len(entries)), [name[-30:] for name in entries])
    axes.set(xlabel="Subject accuracy", xlim=(0, 1.02), ylim=(len(entries) - 0.5, -0.5))
    return figure
