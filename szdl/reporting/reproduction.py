"""The results of ``szdl reproduce``: table.csv, and a page whose tables are laid out like the paper's."""

from dataclasses import dataclass, field
from pathlib import Path
from statistics import harmonic_mean
from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.files import read_json, write_text
from szdl.reporting.summary import format_relative_path
from szdl.reporting.tables import Table, format_number, write_records, write_tables
from szdl.reporting.wording import BINARY_METRIC_LABELS

Record = dict[str, Any]

# The papers also report these, which are derived from szdl's metrics.
_HARMONIC_MEANS = {"harmonic_mean": ("sensitivity", "specificity"), "f1_controls": ("npv", "specificity")}
_COMPLEMENTS = {"false_positive_rate": "specificity", "false_negative_rate": "sensitivity"}
_METRIC_LABELS = BINARY_METRIC_LABELS | {
    "f1_controls": "F1 of the controls",
    "harmonic_mean": "Harmonic mean",
    "false_positive_rate": "False positive rate",
    "false_negative_rate": "False negative rate",
    "n_features": "Features",
}
_ACCURACY_LABELS = {
    "published": "Published",
    "accuracy": "Paper's protocol",
    "accuracy_new_subjects": "New subjects",
}


def compute_paper_metrics(run: Run, level: str) -> dict[str, float | None]:
    """Compute every metric that one of the papers reports.

    Args:
        run: A finished run.
        level: ``segment`` or ``subject``, the unit over which the paper scores.

    Returns:
        Each metric in per cent, and ``n_features``, the mean number of selected features. A value is None
        if it is undefined for this run.
    """
    scores = run.metrics[level]
    fractions = {name: scores.get(name) for name in BINARY_METRIC_LABELS}
    for name, parts in _HARMONIC_MEANS.items():
        values = [fractions[part] for part in parts]
        fractions[name] = None if None in values else harmonic_mean(values)
    for name, complement in _COMPLEMENTS.items():
        fractions[name] = None if fractions[complement] is None else 1 - fractions[complement]
    metrics = {name: None if value is None else round(100.0 * value, 4) for name, value in fractions.items()}
    feature_counts = [read_json(fold / "fold.json")["chosen"].get("n_features") for fold in run.finished]
    metrics["n_features"] = None if None in feature_counts else sum(feature_counts) / len(feature_counts)
    return metrics


@dataclass
class Section:
    """One of a paper's tables, with the reproduced values.

    Attributes:
        title: The table's title.
        axes: What the table varies, such as the classifier and the number of features.
        across: The one of ``axes`` whose values form the table's columns, or None for a table with one row
            per configuration.
        metrics: The metrics that the paper reports, starting with accuracy.
        records: A row of table.csv for each configuration.
        notes: Sentences to show below the table.
    """

    title: str
    axes: list[str]
    across: str | None
    metrics: list[str]
    records: list[Record]
    notes: list[str] = field(default_factory=list)

    def build_accuracy_table(self) -> Table | None:
        """Tabulate the accuracies alone, with a column for each value of ``across``, if that is set."""
        if self.across is None:
            return None
        row_axes = [axis for axis in self.axes if axis != self.across]
        has_published = any(record["published"] for record in self.records)
        shown = [name for name in _ACCURACY_LABELS if has_published or name != "published"]
        cells_by_row: dict[tuple[str, ...], dict[str, str]] = {}
        for record in self.records:
            cell = " / ".join(_format_accuracy(record, name) or "-" for name in shown)
            cell = cell.replace("not run / not run", "not run").replace("failed / failed", "failed")
            row_labels = tuple(record[axis] for axis in row_axes)
            cells_by_row.setdefault(row_labels, {})[record[self.across]] = cell
        columns = list(dict.fromkeys(record[self.across] for record in self.records))
        rows = [
            [*labels, *(cells.get(name, "") for name in columns)] for labels, cells in cells_by_row.items()
        ]
        legend = " / ".join(_ACCURACY_LABELS[name] for name in shown).lower()
        header = [*map(str.capitalize, row_axes), *columns]
        return Table(self.title, header, rows, [f"Each cell gives accuracies in per cent: {legend}."])

    def build_detailed_table(self) -> Table:
        """Tabulate all metrics and costs, with a row for each configuration."""
        label_columns = list(dict.fromkeys([*self.axes, "classifier"]))
        other_metrics = self.metrics[1:]
        rows = [
            [
                *((record.get(column) or "").replace("null", "none") for column in label_columns),
                *(_format_accuracy(record, name) for name in _ACCURACY_LABELS),
                _format_primary_metric(record),
                *(_format_with_published(record, name) for name in other_metrics),
                format_number(record["parameters"], ",d"),
                format_number(record["train_seconds"]),
                format_number(record["test_seconds"], ".2f"),
            ]
            for record in self.records
        ]
        primary_metric = next((record["metric"] for record in self.records if record["metric"]), "Score")
        header = [
            *map(str.capitalize, label_columns),
            *_ACCURACY_LABELS.values(),
            f"{primary_metric}, new subjects",
            *(_METRIC_LABELS[name] for name in other_metrics),
            "Parameters",
            "Training (s)",
            "Test (s)",
        ]
        return Table(self.title, header, rows, self.notes).drop_empty_columns()


@dataclass
class Reproduction:
    """The reproduction of one paper.

    Attributes:
        title: The paper's title.
        protocol: How the paper evaluated its models, as a noun phrase.
        level: ``segment`` or ``subject``, the unit over which the paper scores.
        sections: The paper's tables.
        warnings: Sentences to show at the top of the page.
        departures: How the reproduction differs from the paper.
        notes: Remarks on the published results.
        figures: Which of ``PaperFigures.NAMES`` the paper shows.
        main_run: The run from which those figures are drawn.
    """

    title: str
    protocol: str
    level: str
    sections: list[Section]
    warnings: list[str]
    departures: list[str]
    notes: list[str]
    figures: list[str]
    main_run: Run | None

    @property
    def legend(self) -> str:
        """A paragraph that explains the tables' columns."""
        return (
            f"Accuracy is the percentage of {self.level}s that were classified correctly. The paper's "
            f"protocol is {self.protocol}, unless a table or an override names another. Under "
            '"New subjects", test subjects were not used for training or for model selection. The other '
            "metrics were obtained with the paper's protocol, and published values follow them in brackets. "
            "Times are summed over all folds."
        )

    @property
    def records(self) -> list[Record]:
        """The rows of table.csv, one per configuration. The varied settings and the scores come first."""
        axes = [axis for section in self.sections for axis in section.axes]
        metrics = [name for section in self.sections for name in section.metrics[1:]]
        published_metrics = [f"published_{name}" for name in metrics]
        leading_columns = dict.fromkeys(["table", *axes, *_ACCURACY_LABELS, *metrics, *published_metrics])
        return [leading_columns | record for section in self.sections for record in section.records]

    def write(self, folder: Path) -> None:
        """Write table.csv, table.md, table.tex and report.html to a folder, and the figures below it."""
        # These load torch and Matplotlib, which listing a paper's runs does not need.
        from szdl.reporting.gallery import draw_gallery_if_possible
        from szdl.reporting.pages import render_template

        write_records(folder / "table.csv", self.records)
        tables = [
            table
            for section in self.sections
            for table in (section.build_accuracy_table(), section.build_detailed_table())
            if table
        ]
        write_tables(folder, "table", tables, [self.legend])
        failures: dict[str, list[str]] = {}
        for record in self.records:
            if record["cause"]:
                failures.setdefault(record["cause"], []).append(record["settings"])
        run = self.main_run
        page = render_template(
            "reproduction.html",
            paper=self,
            failures=failures,
            gallery=draw_gallery_if_possible(run, folder / "figures", self.figures) if run else None,
            main_folder=format_relative_path(run.folder, folder) if run else None,
        )
        write_text(folder / "report.html", page)


def _format_accuracy(record: Record, name: str) -> str:
    """Format the accuracy ``name``: published, under the paper's protocol, or on new subjects.

    If a reproduced accuracy is missing, the job's status is shown instead, such as ``failed``.
    """
    if record[name] is not None or name == "published":
        return format_number(record[name], ".2f")
    return "n/a" if record["status"] == "done" else record["status"]


def _format_primary_metric(record: Record) -> str:
    if not record["metric"]:
        return ""
    return "{headline_new_subjects:.3f} ({headline_low:.3f} to {headline_high:.3f})".format_map(record)


def _format_with_published(record: Record, name: str) -> str:
    """Format a reproduced value, followed by the published one in brackets."""
    spec = ".4g" if name == "n_features" else ".2f"
    reproduced = format_number(record[name], spec)
    published = format_number(record[f"published_{name}"], spec)
    return f"{reproduced} ({published})".strip() if published else reproduced
