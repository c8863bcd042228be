"""A paper's tables as they came out here: table.csv, and a page laid out like the paper's."""

from dataclasses import dataclass, field
from pathlib import Path
from statistics import harmonic_mean
from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.files import read_json, write_text
from szdl.reporting import wording
from szdl.reporting.summary import relative
from szdl.reporting.tables import Table, number, write_records

Record = dict[str, Any]

_TITLES = wording.NAMES | {
    "f1_controls": "F1 of the controls",
    "harmonic_mean": "Harmonic mean",
    "false_positive_rate": "False positives",
    "false_negative_rate": "False negatives",
    "n_features": "Features",
}
_ACCURACIES = {
    "published": "Published",
    "accuracy": "Paper's protocol",
    "accuracy_new_subjects": "New subjects",
}


def paper_metrics(run: Run, level: str) -> dict[str, float | None]:
    """Every metric that one of the papers shows, in per cent, over the run's segments or subjects."""
    scores = run.metrics[level]
    own = {name: scores.get(name) for name in wording.NAMES}
    for name, parts in [
        ("harmonic_mean", ("sensitivity", "specificity")),
        ("f1_controls", ("npv", "specificity")),
    ]:
        values = [own[part] for part in parts]
        own[name] = None if None in values else harmonic_mean(values)
    for name, other in [("false_positive_rate", "specificity"), ("false_negative_rate", "sensitivity")]:
        own[name] = None if own[other] is None else 1 - own[other]
    widths = [read_json(fold / "fold.json")["chosen"].get("n_features") for fold in run.finished]
    return {name: None if value is None else round(100.0 * value, 4) for name, value in own.items()} | {
        "n_features": None if None in widths else sum(widths) / len(widths)
    }


@dataclass
class Section:
    """One of the paper's tables. It has a column for each label of the axis ``across``."""

    title: str
    axes: list[str]
    across: str | None
    metrics: list[str]
    records: list[Record]
    notes: list[str] = field(default_factory=list)

    def _accuracies(self, record: Record) -> list[str]:
        """With the reason in place of one that is missing."""
        missing = {"published": ""} | dict.fromkeys(
            list(_ACCURACIES)[1:], record["status"].replace("done", "n/a")
        )
        return [number(record[name], ".2f") or missing[name] for name in _ACCURACIES]

    def overview(self) -> Table | None:
        """The accuracies alone, for a table of more than one axis."""
        if self.across is None:
            return None
        down = [axis for axis in self.axes if axis != self.across]
        shown = slice(0 if any(record["published"] for record in self.records) else 1, None)
        lines: dict[tuple[str, ...], dict[str, str]] = {}
        for record in self.records:
            figures = self._accuracies(record)[shown]
            lines.setdefault(tuple(record[axis] for axis in down), {})[record[self.across]] = (
                " / ".join(own or "-" for own in figures)
                .replace("not run / not run", "not run")
                .replace("failed / failed", "failed")
            )
        columns = list(dict.fromkeys(record[self.across] for record in self.records))
        rows = [[*labels, *(line.get(name, "") for name in columns)] for labels, line in lines.items()]
        legend = " / ".join(list(_ACCURACIES.values())[shown]).lower()
        return Table(
            self.title, [*map(str.capitalize, down), *columns], rows, [f"Accuracy in per cent: {legend}."]
        )

    def details(self) -> Table:
        labels = list(dict.fromkeys([*self.axes, "classifier"]))

        def beside(record: Record, name: str) -> str:
            form = ".4g" if name == "n_features" else ".2f"
            published = number(record[f"published_{name}"], form)
            return " ".join(filter(None, [number(record[name], form), published and f"({published})"]))

        def headline(record: Record) -> str:
            form = "{headline_new_subjects:.3f} ({headline_low:.3f} to {headline_high:.3f})"
            return form.format_map(record) if record["metric"] else ""

        rows = [
            [
                *((record.get(axis) or "").replace("null", "none") for axis in labels),
                *self._accuracies(record),
                headline(record),
                *(beside(record, name) for name in self.metrics[1:]),
                number(record["parameters"], ",d"),
                number(record["train_seconds"]),
                number(record["test_seconds"], ".2f"),
            ]
            for record in self.records
        ]
        metric = next((record["metric"] for record in self.records if record["metric"]), "Headline")
        header = [*map(str.capitalize, labels), *_ACCURACIES.values(), f"{metric}, new subjects"]
        header += [*(_TITLES[name] for name in self.metrics[1:]), "Parameters", "Training (s)", "Test (s)"]
        return Table(self.title, header, rows, self.notes).without_empty_columns()


@dataclass
class Reproduction:
    """``figures`` are the names of those that the paper shows, and are drawn of ``main_run``."""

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
        return (
            f"Accuracies are in per cent of {self.level}s. The paper's protocol is {self.protocol}, unless "
            "a table or an override names another. New subjects were in no fit and no choice. The other "
            "metrics are those of the paper's protocol, with any published value in brackets. Times are of "
            "all folds."
        )

    @property
    def records(self) -> list[Record]:
        """With the same columns in one order: labels, accuracies, the papers' metrics, and the rest."""
        records = [record for section in self.sections for record in section.records]
        axes = [axis for section in self.sections for axis in section.axes]
        metrics = [name for section in self.sections for name in section.metrics[1:]]
        first = ["table", *axes, *_ACCURACIES, *metrics, *(f"published_{name}" for name in metrics)]
        return [dict.fromkeys(first) | record for record in records]

    def write(self, home: Path) -> None:
        """table.csv, table.md, table.tex and report.html, with the figures in a folder beside them."""
        from szdl.reporting.gallery import gallery_or_reason
        from szdl.reporting.pages import pages

        write_records(home / "table.csv", self.records)
        tables = [own for section in self.sections for own in (section.overview(), section.details()) if own]
        write_text(home / "table.md", "\n\n".join([*(own.markdown() for own in tables), self.legend]) + "\n")
        write_text(home / "table.tex", "\n\n".join(own.latex() for own in tables) + "\n")
        causes: dict[str, list[str]] = {}
        for record in self.records:
            if record["cause"]:
                causes.setdefault(record["cause"], []).append(record["settings"])
        run = self.main_run
        page = pages.get_template("reproduction.html").render(
            paper=self,
            causes=causes,
            gallery=run and gallery_or_reason(run, home / "figures", self.figures),
            main_folder=run and relative(run.folder, home),
        )
        write_text(home / "report.html", page)
