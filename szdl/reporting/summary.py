"""The table that ends a sweep and a comparison: a row for each run, ranked by its headline."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.files import read_json, write_text
from szdl.reporting.tables import Table, number, write_records

OPTIMISTIC = (
    "The best of many runs is optimistic, since it was picked by its test subjects. "
    "Report it with the others, or test it on new subjects."
)
INNER = "Trials are ranked by their inner score, and have no test score. The best inner score is optimistic."
_NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")


@dataclass
class Entry:
    """A run with the settings that set it apart, or the ``cause`` for which there is none."""

    settings: dict[str, str]
    run: Run | None = None
    cause: str | None = None
    notes: list[str] = field(default_factory=list)
    inner_score: float | None = None
    folder: Path | None = None


def cost(run: Run) -> dict[str, Any]:
    """The mean size of a fold's model, and the seconds of all folds. Formats 1 and 2 timed a fold whole."""
    folds = [read_json(fold / "fold.json") for fold in run.finished]
    sizes = [fold["parameters"] for fold in folds if fold.get("parameters")]
    is_timed = all("test_seconds" in fold for fold in folds)
    return {
        "parameters": round(sum(sizes) / len(sizes)) if sizes else None,
        "train_seconds": round(sum(fold.get("train_seconds", fold["seconds"]) for fold in folds), 3),
        "test_seconds": round(sum(fold["test_seconds"] for fold in folds), 4) if is_timed else None,
    }


def relative(folder: Path, home: Path) -> str:
    try:
        return Path(os.path.relpath(folder.resolve(), home.resolve())).as_posix()
    except ValueError:  # Another drive.
        return str(folder.resolve())


class Summary:
    """``records`` are the rows of summary.csv in ``home``. Those of a ``search`` have no test score."""

    def __init__(self, entries: Sequence[Entry], home: Path, *, search: bool = False) -> None:
        self.home, self.search = home, search
        self.keys = list(dict.fromkeys(key for entry in entries for key in entry.settings))
        self.score = "inner_score" if search else "headline"
        records = [self._record(entry) for entry in entries]

        def standing(record: dict[str, Any]) -> tuple[bool, bool, bool, float]:
            score = record[self.score]
            return bool(record["cause"]), score is None, bool(record["leaks"]), -(score or 0)

        self.records = sorted(records, key=standing)
        for rank, record in enumerate(self.records, 1):
            record["rank"] = None if record[self.score] is None else rank

    def _record(self, entry: Entry) -> dict[str, Any]:
        run, notes = entry.run, list(entry.notes)
        record: dict[str, Any] = {"rank": None, **{key: entry.settings.get(key) for key in self.keys}}
        scores = ["headline", "headline_low", "headline_high", "metric", "segment_accuracy"]
        record |= {"inner_score": entry.inner_score} if self.search else dict.fromkeys(scores)
        record |= dict.fromkeys(["parameters", "train_seconds", "test_seconds", "leaks", "folder"])
        if folder := run.folder if run else entry.folder:
            record["folder"] = relative(folder, self.home)
        if run:
            record |= cost(run) | {"leaks": bool(run.record["leaks"])}
            if len(run.finished) < len(run.record["splits"]):
                notes.append(f"{len(run.finished)} of {len(run.record['splits'])} folds")
            if run.record["cohort"]["simulated"]:
                notes.append("simulated")
        if run:
            headline, accuracy = run.headline, run.metrics["segment"].get("accuracy")
            low, high = (None, None) if headline.value is None else headline.interval
            record |= dict(zip(scores, [headline.value, low, high, headline.title, accuracy], strict=True))
        return record | {"note": "; ".join(notes) or None, "cause": entry.cause}

    def table(self) -> Table:
        metrics = {record["metric"] for record in self.records if record.get("metric")}
        title = (
            "Inner score"
            if self.search
            else f"{'Headline' if len(metrics) != 1 else min(metrics)} (95 % interval)"
        )

        def score(record: dict[str, Any]) -> str:
            if record["cause"] or record[self.score] is None:
                return "failed" if record["cause"] else "n/a"
            if self.search:
                return f"{record['inner_score']:.3f}"
            figure = "{headline:.3f} ({headline_low:.3f} to {headline_high:.3f})".format_map(record)
            return f"{record['metric']} {figure}" if len(metrics) > 1 else figure

        rows = [
            [
                number(record["rank"], "d"),
                *(record[key] or "" for key in self.keys),
                score(record),
                number(record.get("segment_accuracy"), ".1%").replace("%", " %"),
                number(record["parameters"], ",d"),
                number(record["train_seconds"]),
                number(record["test_seconds"], ".2f"),
                record["folder"] or "",
                "; ".join(
                    filter(None, ["leaks" if record["leaks"] else "", record["note"], record["cause"]])
                ),
            ]
            for record in self.records
        ]
        header = ["Rank", *self.keys, title, "Segments' accuracy", "Parameters", "Training (s)", "Test (s)"]
        notes = [INNER if self.search else OPTIMISTIC]
        if len({record["leaks"] for record in self.records if record["rank"]}) > 1:
            notes.append("Runs that leak come last, whatever they score.")
        return Table("Runs, ranked", [*header, "Folder", "Note"], rows, notes).without_empty_columns()

    def write(self) -> Path:
        """summary.csv, and the table as summary.md and summary.tex."""
        records = [dict(record) for record in self.records]
        for key in self.keys:  # As text, a negative number would be guarded like a formula.
            values = [record[key] for record in records if record[key]]
            if any(own[0] == "-" for own in values) and all(map(_NUMBER.fullmatch, values)):
                kind = int if all(own.lstrip("-").isdigit() for own in values) else float
                for record in records:
                    record[key] = kind(record[key]) if record[key] else None
        write_records(self.home / "summary.csv", records)
        write_text(self.home / "summary.md", self.table().markdown() + "\n")
        write_text(self.home / "summary.tex", self.table().latex() + "\n")
        return self.home / "summary.csv"
