"""The style and helpers of all figures, and the figures of a run's predictions and of its audit.

A function decorated with ``as_data_url`` builds a Matplotlib figure, and its caller gets a ``data:`` URL.
"""

import base64
import functools
import io
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
DARK_GREY = "#24303f"
LIGHT_GREY = "#9aa5b1"

_GROUP_MARKERS = "o^"
_MAX_CATEGORIES = 6
_STYLE: dict[str, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "text.parse_math": False,  # Names come from users' files, and may hold dollar signs.
}
# Matplotlib's default font, followed by common system fonts for the scripts that it lacks.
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
def find_fonts() -> list[str]:
    """Return the installed font families that figures can use, in order of preference."""
    installed = font_manager.get_font_names()
    return [name for name in _FONTS if name in installed]


@contextmanager
def use_figure_style(extra_settings: dict[str, Any] | None = None) -> Iterator[None]:
    """Apply szdl's Matplotlib settings, with any ``extra_settings``, and silence missing-glyph warnings."""
    settings: Any = _STYLE | {"font.family": find_fonts()} | (extra_settings or {})
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def render_png(figure: Figure) -> bytes:
    """Render a figure as PNG. Call this within ``use_figure_style``."""
    image = io.BytesIO()
    # savefig would draw the figure twice.
    FigureCanvasAgg(figure).print_png(image, metadata={"Software": None})
    return image.getvalue()


def encode_data_url(png: bytes) -> str:
    """Encode a PNG image as a ``data:`` URL, which a page can show without any other file."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


def as_data_url(draw: Callable[..., Figure]) -> Callable[..., str]:
    """Decorate a plotting function so that it uses szdl's style and returns its figure as a ``data:`` URL."""

    @functools.wraps(draw)
    def draw_as_url(*arguments: Any, **keywords: Any) -> str:
        with use_figure_style():
            return encode_data_url(render_png(draw(*arguments, **keywords)))

    return draw_as_url


def create_figure(
    width: float = 3.8, height: float = 3.3, rows: int = 1, columns: int = 1, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of axes, without using pyplot.

    Args:
        width: The figure's width in inches.
        height: The figure's height in inches.
        rows: The number of rows in the grid.
        columns: The number of columns in the grid.
        shared: Arguments of ``Figure.subplots``, such as ``sharex``.

    Returns:
        The figure, and its axes row by row.
    """
    figure = Figure((width, height), dpi=140, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def get_colour(label: int) -> str:
    """Return the colour of the group with that label."""
    return COLOURS[label % len(COLOURS)]


def format_group_names(groups: Groups | None) -> list[str]:
    """Return the groups' names for an axis or legend, in the order of their labels.

    Long names are shortened. A name that no installed font can draw becomes ``Controls``, ``Patients`` or
    ``Group N``.
    """
    groups = groups or Groups()
    if groups.further:
        fallbacks = [f"Group {number}" for number in range(1, len(groups.names) + 1)]
    else:
        fallbacks = ["Controls", "Patients"]
    return list(map(_make_drawable, groups.names, fallbacks))


def _make_drawable(name: str, fallback: str, max_length: int = 20) -> str:
    """Shorten a name, or return ``fallback`` if no installed font has all of its characters."""
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in find_fonts()]
    for character in name:
        if not any(font.get_char_index(ord(character)) for font in fonts):
            return fallback
    name = name.lstrip("_") or fallback  # A legend skips labels that begin with an underscore.
    return name if len(name) <= max_length else f"{name[: max_length - 7]}…{name[-6:]}"


@as_data_url
def plot_roc(tables: dict[str, pl.DataFrame]) -> Figure:
    """Plot ROC curves.

    Args:
        tables: For each curve's name, predictions with the columns ``label`` and ``probability``. A table
            without probabilities or without both labels is skipped.
    """
    figure, [axes] = create_figure()
    axes.plot([0, 1], [0, 1], ":", color=LIGHT_GREY)
    for name, table in tables.items():
        if "probability" in table.columns and table["label"].n_unique() == 2:
            axes.plot(*_compute_roc(table), label=name.lstrip("_")[:30])
    axes.set(xlabel="1 - specificity", ylabel="Sensitivity")
    if len(axes.lines) > 1:
        axes.legend(loc="lower right", fontsize=8)
    return figure


def _compute_roc(table: pl.DataFrame) -> list[np.ndarray]:
    """Return the false and true positive rates at each threshold, from the highest probability down."""
    counts = table.group_by("probability").agg(controls=(1 - pl.col("label")).sum(), patients=pl.sum("label"))
    totals = counts.sort("probability", descending=True).select(pl.col("controls", "patients").cum_sum())
    return [np.append(0, total.to_numpy() / total[-1]) for total in totals]


@as_data_url
def plot_confusion_matrix(
    counts: dict[str, int] | list[list[int]], repeats: int, groups: Groups | None = None
) -> Figure:
    """Plot a confusion matrix.

    Args:
        counts: ``tn``, ``fp``, ``fn`` and ``tp``, or a matrix ``[true][predicted]``, summed over repeats.
        repeats: The number of repeats, by which the counts are divided.
        groups: The groups' names.
    """
    figure, [axes] = create_figure()
    if isinstance(counts, dict):
        counts = [[counts["tn"], counts["fp"]], [counts["fn"], counts["tp"]]]
    matrix = np.array(counts) / repeats
    axes.imshow(matrix, cmap="Blues", vmin=0)
    for (row, column), count in np.ndenumerate(matrix):
        colour = "white" if count > matrix.max() / 2 else DARK_GREY
        axes.text(column, row, f"{round(count, 1):g}", ha="center", va="center", fontsize=15, color=colour)
    names = format_group_names(groups)
    axes.set_xticks(range(len(matrix)), names)
    axes.set_yticks(range(len(matrix)), names, rotation=90, va="center")
    axes.set(xlabel="Predicted group", ylabel="True group")
    return figure


@as_data_url
def plot_calibration(subjects: pl.DataFrame, groups: Groups | None = None) -> Figure:
    """Plot the fraction of patients against the predicted probability, in five bins.

    Args:
        subjects: Predictions with a row for each subject and repeat.
        groups: The groups' names.
    """
    figure, [axes] = create_figure()
    bins = subjects.group_by((pl.col("probability") * 5).floor().clip(0, 4).alias("bin"))
    points = bins.agg(pl.mean("probability", "label"), share=pl.len() / len(subjects)).sort("bin")
    marker_sizes = 15 + 300 * points["share"].to_numpy()
    axes.plot([0, 1], [0, 1], ":", color=LIGHT_GREY)
    axes.plot(points["probability"], points["label"], color=DARK_GREY, linewidth=1)
    axes.scatter(points["probability"], points["label"], s=marker_sizes, color=DARK_GREY)
    ylabel = f"Fraction in the group {format_group_names(groups)[1]}" if groups else "Fraction of patients"
    axes.set(xlabel="Predicted probability", ylabel=ylabel)
    return figure


@as_data_url
def plot_fold_accuracies(metrics: dict[str, Any], with_segments: bool = True) -> Figure:
    """Plot each fold's accuracy.

    Args:
        metrics: The content of metrics.json.
        with_segments: Whether to show the accuracy over segments beside that over subjects.
    """
    figure, [axes] = create_figure()
    side_by_side = [("subject", -0.12, DARK_GREY), ("segment", 0.12, LIGHT_GREY)]
    for level, offset, colour in side_by_side if with_segments else [("subject", 0, DARK_GREY)]:
        folds = metrics[level]["per_fold"]
        positions = [fold["fold"] + offset for fold in folds]
        accuracies = [fold["accuracy"] for fold in folds]
        axes.plot(positions, accuracies, "o", color=colour, label=f"{level}s", markersize=5)
    axes.axhline(metrics["larger_class_rate"], linestyle=":", color=LIGHT_GREY, label="majority class")
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Fold", ylabel="Accuracy", ylim=(-0.03, 1.03))
    figure.legend(loc="outside upper center", ncols=3, fontsize=8)
    return figure


@as_data_url
def plot_subject_probabilities(predictions: pl.DataFrame, groups: Groups | None = None) -> Figure:
    """Plot the mean and quartiles of each subject's probabilities, sorted by the mean.

    Args:
        predictions: Binary predictions with a row for each segment and repeat.
        groups: The groups' names.
    """
    figure, [axes] = create_figure()
    probability = pl.col("probability")
    subjects = predictions.group_by("subject", "label").agg(
        mean=probability.mean(), low=probability.quantile(0.25), high=probability.quantile(0.75)
    )
    subjects = subjects.sort("mean", "subject").with_row_index("rank")
    for label, name in enumerate(format_group_names(groups)):
        members, colour = subjects.filter(label=label), COLOURS[label]
        axes.vlines(members["rank"], members["low"], members["high"], color=colour, alpha=0.35)
        axes.plot(
            members["rank"], members["mean"], _GROUP_MARKERS[label], color=colour, markersize=4, label=name
        )
    axes.axhline(0.5, linestyle=":", color=LIGHT_GREY)
    condition = _make_drawable((groups or Groups()).condition, "being a patient")
    axes.set(xlabel="Subjects, sorted by probability", xticks=[])
    axes.set(ylabel=f"Probability of {condition}", ylim=(-0.03, 1.03))
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@as_data_url
def plot_predicted_against_true(subjects: pl.DataFrame, target_name: str) -> Figure:
    """Plot each subject's predicted value against the true one.

    Args:
        subjects: Regression predictions with a row for each subject and repeat.
        target_name: The label of the horizontal axis.
    """
    figure, [axes] = create_figure()
    means = subjects.group_by("subject").agg(pl.mean("label", "prediction", "baseline"))
    true_values = means["label"].to_numpy()
    diagonal = [true_values.min(), true_values.max()]
    axes.plot(diagonal, diagonal, ":", color=LIGHT_GREY)
    axes.plot(true_values, means["baseline"], "_", color=LIGHT_GREY, label="training mean")
    axes.plot(true_values, means["prediction"], "o", color=COLOURS[0], markersize=4, label="prediction")
    axes.set(xlabel=_make_drawable(target_name, "Target", 30), ylabel="Predicted value")
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@as_data_url
def plot_prediction_errors(subjects: pl.DataFrame) -> Figure:
    """Plot histograms of the errors of a regression model and of predicting the training mean."""
    figure, [axes] = create_figure()
    means = subjects.group_by("subject").mean()
    errors = [(means[column] - means["label"]).to_numpy() for column in ("baseline", "prediction")]
    axes.hist(errors, 12, color=[LIGHT_GREY, COLOURS[0]], label=["training mean", "prediction"])
    axes.set(xlabel="Error", ylabel="Subjects")
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@as_data_url
def plot_training_curves(tables: dict[str, pl.DataFrame]) -> Figure:
    """Plot each fold's losses against the epoch or tuning step, given ``Run.curves``."""
    columns = next(iter(tables.values())).columns
    score_column = next((name for name in ("val_auc", "val_r2") if name in columns), None)
    figure, [axes, *score_axes] = create_figure(7.6, columns=2) if score_column else create_figure()
    step_column = columns[0]
    loss_columns = [name for name in columns if name.endswith(("loss", "brier"))]
    if "validation_loss" in columns and "val_loss" in columns:  # They are the same.
        loss_columns.remove("val_loss")
    style: dict[str, Any] = {"alpha": 0.5, "linewidth": 1, "markersize": 3}
    for loss, colour in zip(loss_columns, COLOURS, strict=False):
        for fold, table in enumerate(tables.values()):
            label = loss.replace("_", " ") if fold == 0 else None
            axes.plot(table[step_column], table[loss], ".-", color=colour, label=label, **style)
    axes.locator_params("x", integer=True)
    axes.set(xlabel=step_column.capitalize(), ylabel="Loss")
    axes.legend(fontsize=8)
    for axes in score_axes:
        for table in tables.values():
            if score_column in table.columns:  # A fold that an earlier release trained has no such column.
                axes.plot(table[step_column], table[score_column], ".-", color=COLOURS[1], **style)
        axes.locator_params("x", integer=True)
        metric = "AUC" if score_column == "val_auc" else "R2"
        axes.set(xlabel=step_column.capitalize(), ylabel=f"{metric} of the validation subjects")
    return figure


@as_data_url
def plot_null_distribution(chance: dict[str, Any]) -> Figure:
    """Plot the scores on permuted labels and on the true ones, given the ``chance`` part of audit.json."""
    figure, [axes] = create_figure()
    # Audits of formats 1 and 2 stored only the AUC.
    observed = chance["observed"].get("headline") or {"metric": "AUC", "value": chance["observed"]["auc"]}
    bins = np.linspace(min(0, observed["value"], *chance["null_auc"]), 1, 31).tolist()
    axes.hist(chance["null_auc"], bins, color=LIGHT_GREY, label="permuted labels")
    axes.axvline(observed["value"], color=COLOURS[1], label="true labels")
    axes.set(xlabel=f"{observed['metric']} over subjects", ylabel="Permutations")
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure


@as_data_url
def plot_accuracies(entries: dict[str, dict[str, Any]], larger_class_rate: float) -> Figure:
    """Plot accuracies with their confidence intervals, one per row.

    Args:
        entries: For each row's name, scores with the keys ``accuracy`` and ``intervals``.
        larger_class_rate: The accuracy of always predicting the majority class.
    """
    figure, [axes] = create_figure(4.6, max(2.2, 0.9 + 0.3 * len(entries)))
    for row, scores in enumerate(entries.values()):
        axes.hlines(row, *scores["intervals"]["accuracy"], color=LIGHT_GREY, linewidth=3)
        axes.plot(scores["accuracy"], row, "o", color=DARK_GREY)
    axes.axvline(larger_class_rate, linestyle=":", color=LIGHT_GREY)
    axes.set_yticks(range(len(entries)), [name[-30:] for name in entries])
    axes.set(xlabel="Accuracy over subjects", xlim=(0, 1.02), ylim=(len(entries) - 0.5, -0.5))
    return figure


@as_data_url
def plot_finding(plot: dict[str, Any], groups: Groups) -> Figure:
    """Plot a flagged confound in each group: a point per subject, or counts if it is categorical.

    Args:
        plot: The ``plot`` of a finding in audit.json.
        groups: The groups' names, for a finding that stores none.
    """
    figure, [axes] = create_figure(3.4, 1.7)
    names = format_group_names(Groups.from_names(plot["groups"]) if plot.get("groups") else groups)
    if isinstance(plot["values"][0][0], str):
        _draw_category_counts(axes, plot["values"], names)
        figure.legend(loc="outside upper center", ncols=2, fontsize=8, borderpad=0)
    else:
        _draw_jittered_points(axes, plot["values"], names)
        axes.set_xlabel(plot["unit"], fontsize=8)
    axes.tick_params(labelsize=8)
    return figure


def _draw_jittered_points(axes: Axes, values_by_group: list[list[float]], names: list[str]) -> None:
    """Draw a strip of points for each of two groups, with a line at its median."""
    random = np.random.default_rng(0)
    for label, values in enumerate(values_by_group):
        heights = label + random.uniform(-0.25, 0.25, len(values))
        axes.plot(values, heights, _GROUP_MARKERS[label], color=COLOURS[label], markersize=3.5, alpha=0.6)
        axes.vlines(np.median(values), label - 0.38, label + 0.38, color=DARK_GREY)
    axes.set_yticks([0, 1], names)
    axes.ticklabel_format(axis="x", useOffset=False)


def _draw_category_counts(axes: Axes, values_by_group: list[list[str]], names: list[str]) -> None:
    """Draw how many subjects of each of two groups are in each of the most common categories."""
    totals = Counter(values_by_group[0] + values_by_group[1])
    categories = sorted(category for category, _ in totals.most_common(_MAX_CATEGORIES))
    for label, values in enumerate(values_by_group):
        positions = np.arange(len(categories)) + 0.4 * label - 0.2
        counts = [values.count(category) for category in categories]
        axes.barh(positions, counts, 0.38, color=COLOURS[label], label=names[label])
    tick_labels = [category if len(category) <= 24 else f"{category[:23]}…" for category in categories]
    axes.set_yticks(range(len(categories)), tick_labels)
    axes.invert_yaxis()
    axes.locator_params("x", integer=True)
    axes.set_xlabel("Subjects", fontsize=8)
