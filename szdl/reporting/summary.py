"""The table that ends a sweep or a comparison, with a row for each run, ranked by its primary metric."""

import os
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.files import read_json
from szdl.reporting.tables import Table, format_number, write_records, write_tables

Record = dict[str, Any]

_BEST_RUN_IS_OPTIMISTIC = (
    "The score of the best of many runs is optimistic, because the test subjects were used to select it. "
    "Report it together with the others, or test that model on new subjects."
)
_TRIALS_HAVE_NO_TEST_SCORE = (
    "Trials are ranked by their score on validation subjects, and have no test score. "
    "The best validation score is optimistic."
)
_LEAKING_RUNS_COME_LAST = "Runs with data leakage are ranked last, whatever their score."
_SEEDS_ARE_NOT_RANKED = (
    "Seeds are not ranked, because they differ only by chance. Report the mean and the standard deviation "
    "over the seeds."
)
_SCALES_ARE_RANKED_APART = "Runs with different metrics, targets or sites are ranked separately."
_SCORING_KEYS = ["design.target", "design.groups", "design.site"]
_TEST_SCORE_COLUMNS = ["headline", "headline_low", "headline_high", "metric", "segment_accuracy"]
_SEED_COLUMNS = ["headline_mean", "headline_sd", "n_seeds"]
_NUMBER_PATTERN = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")


@dataclass
class SummaryRow:
    """One job or run in a summary.

    Attributes:
        settings: The settings in which it differs from the other rows.
        run: The finished run, or None for a failed job or a trial of a search.
        cause: Why the job failed, if it did.
        notes: Short remarks for the table's last column.
        inner_score: For a trial of a search, its score on validation subjects.
        folder: The job's folder, if there is no ``run`` to give it.
    """

    settings: dict[str, str]
    run: Run | None = None
    cause: str | None = None
    notes: list[str] = field(default_factory=list)
    inner_score: float | None = None
    folder: Path | None = None


class Summary:
    """A ranking of runs. Runs that leak follow those that do not, and failed jobs come last.

    Runs that differ only in their seed share one rank, by their mean. Debugging runs have no rank.

    Args:
        rows: The jobs or runs.
        folder: Where ``write`` puts its files. The runs' folders are given relative to it.
        search: Whether the rows are trials of a hyperparameter search, which have no test score.

    Attributes:
        keys: The settings that have a column.
        records: The rows of summary.csv, from best to worst.
    """

    def __init__(self, rows: Sequence[SummaryRow], folder: Path, *, search: bool = False) -> None:
        self.folder = folder
        self.search = search
        self.keys = list(dict.fromkeys(key for row in rows for key in row.settings))
        self._score_column = "inner_score" if search else "headline"
        self._averages_seeds = "seed" in self.keys and not search
        records = [self._build_record(row) for row in rows]
        is_debug = [bool(row.run and row.run.is_debug) for row in rows]
        candidates = [record for record, debug in zip(records, is_debug, strict=True) if not debug]
        groups = self._group_seeds(candidates) if self._averages_seeds else [[one] for one in candidates]
        groups.sort(key=lambda group: self._get_sort_key(group[0]))
        ranked_groups = [group for group in groups if group[0][self._score_column] is not None]
        self._has_ranks = not self._averages_seeds or len(ranked_groups) > 1
        n_ranked: Counter[object] = Counter()
        for group in ranked_groups if self._has_ranks else []:
            n_ranked[self._get_scale(group[0])] += 1
            for record in group:
                record["rank"] = n_ranked[self._get_scale(record)]
        self._has_several_scales = len(n_ranked) > 1
        scales = list(n_ranked)
        groups.sort(
            key=lambda group: scales.index(self._get_scale(group[0])) if group[0]["rank"] else len(scales)
        )
        self.records = [record for group in groups for record in group]
        self.records += [record for record, debug in zip(records, is_debug, strict=True) if debug]

    def to_table(self) -> Table:
        """Format the ranking for display."""
        metrics = {record["metric"] for record in self.records if record.get("metric")}
        if self.search:
            score_title = "Validation score"
        elif len(metrics) == 1:
            score_title = f"{min(metrics)} (95 % CI)"
        else:
            score_title = "Primary metric (95 % CI)"
        header = ["Rank", *self.keys, score_title, "Over seeds", "Segment accuracy", "Parameters"]
        header += ["Training (s)", "Test (s)", "Folder", "Note"]
        rows = [self._format_row(record, names_metric=len(metrics) > 1) for record in self.records]
        notes = [_TRIALS_HAVE_NO_TEST_SCORE if self.search else _BEST_RUN_IS_OPTIMISTIC]
        if self._averages_seeds:
            notes = [_SEEDS_ARE_NOT_RANKED, *(notes if self._has_ranks else [])]
        if len({record["leaks"] for record in self.records if record["rank"]}) > 1:
            notes.append(_LEAKING_RUNS_COME_LAST)
        if self._has_several_scales:
            notes.append(_SCALES_ARE_RANKED_APART)
        title = "Ranking of runs" if self._has_ranks else "Runs by seed"
        return Table(title, header, rows, notes).drop_empty_columns()

    def write(self) -> Path:
        """Write summary.csv, summary.md and summary.tex, and return the path of the first."""
        records = [dict(record) for record in self.records]
        for key in self.keys:
            _parse_signed_numbers(records, key)
        write_records(self.folder / "summary.csv", records)
        write_tables(self.folder, "summary", [self.to_table()])
        return self.folder / "summary.csv"

    def _group_seeds(self, records: list[Record]) -> list[list[Record]]:
        """Group runs that differ only in their seed, and add the mean and SD over seeds to each."""
        groups: dict[object, list[Record]] = {}
        for index, record in enumerate(records):
            settings = tuple(record[key] for key in self.keys if key != "seed")
            groups.setdefault(index if record["headline"] is None else settings, []).append(record)
        for group in groups.values():
            if scores := [record["headline"] for record in group if record["headline"] is not None]:
                mean, sd = statistics.mean(scores), statistics.stdev(scores) if len(scores) > 1 else None
                for record in group:
                    record.update(zip(_SEED_COLUMNS, [mean, sd, len(scores)], strict=True))
        return list(groups.values())

    def _get_scale(self, record: Record) -> tuple[object, ...]:
        """Return the key within which runs are ranked: their metric, target, groups and site column."""
        return record.get("metric"), *(record.get(key) for key in _SCORING_KEYS)

    def _get_sort_key(self, record: Record) -> tuple[bool, bool, bool, float]:
        score = record["headline_mean" if self._averages_seeds else self._score_column]
        return bool(record["cause"]), score is None, bool(record["leaks"]), -(score or 0)

    def _build_record(self, row: SummaryRow) -> Record:
        """Build a row of summary.csv. Every column is present, and is None where it does not apply."""
        run, notes = row.run, list(row.notes)
        record: Record = {"rank": None, **{key: row.settings.get(key) for key in self.keys}}
        record |= {"inner_score": row.inner_score} if self.search else dict.fromkeys(_TEST_SCORE_COLUMNS)
        record |= dict.fromkeys(_SEED_COLUMNS if self._averages_seeds else [])
        record |= dict.fromkeys(["parameters", "train_seconds", "test_seconds", "leaks", "folder"])
        folder = run.folder if run else row.folder
        if folder:
            record["folder"] = format_relative_path(folder, self.folder)
        if run:
            record |= read_run_cost(run) | _read_test_scores(run) | {"leaks": bool(run.record["leaks"])}
            n_finished, n_folds = len(run.finished), len(run.record["splits"])
            if n_finished < n_folds:
                notes.append(f"{n_finished} of {n_folds} folds")
            if run.record["cohort"]["simulated"]:
                notes.append("simulated")
            if run.is_debug:
                notes.append("debugging run, not ranked")
        return record | {"note": "; ".join(notes) or None, "cause": row.cause}

    def _format_row(self, record: Record, names_metric: bool) -> list[str]:
        remarks = ["leaks" if record["leaks"] else "", record["note"], record["cause"]]
        return [
            format_number(record["rank"], "d"),
            *(record[key] or "" for key in self.keys),
            self._format_score(record, names_metric),
            _format_seed_statistics(record),
            format_number(record.get("segment_accuracy"), ".1%").replace("%", " %"),
            format_number(record["parameters"], ",d"),
            format_number(record["train_seconds"]),
            format_number(record["test_seconds"], ".2f"),
            record["folder"] or "",
            "; ".join(filter(None, remarks)),
        ]

    def _format_score(self, record: Record, names_metric: bool) -> str:
        if record["cause"]:
            return "failed"
        if record[self._score_column] is None:
            return "n/a"
        if self.search:
            return f"{record['inner_score']:.3f}"
        score = "{headline:.3f} ({headline_low:.3f} to {headline_high:.3f})".format_map(record)
        return f"{record['metric']} {score}" if names_metric else score


def read_run_cost(run: Run) -> Record:
    """Read the size and the duration of a run.

    Args:
        run: A run with at least one finished fold.

    Returns:
        ``parameters``, the mean over the folds' models, and ``train_seconds`` and ``test_seconds``, summed
        over folds. Formats 1 and 2 timed each fold only in total, which then counts as training.
    """
    folds = [read_json(fold / "fold.json") for fold in run.finished]
    sizes = [fold["parameters"] for fold in folds if fold.get("parameters")]
    has_test_times = all("test_seconds" in fold for fold in folds)
    return {
        "parameters": round(sum(sizes) / len(sizes)) if sizes else None,
        "train_seconds": round(sum(fold.get("train_seconds", fold["seconds"]) for fold in folds), 3),
        "test_seconds": round(sum(fold["test_seconds"] for fold in folds), 4) if has_test_times else None,
    }


def format_relative_path(path: Path, start: Path) -> str:
    """Format a path for a table.

    Args:
        path: The path to show.
        start: The folder that holds the table.

    Returns:
        ``path`` relative to ``start``, with forward slashes, or the absolute path if it is on another drive.
    """
    try:
        return Path(os.path.relpath(path.resolve(), start.resolve())).as_posix()
    except ValueError:
        return str(path.resolve())


def _format_seed_statistics(record: Record) -> str:
    if record.get("headline_sd") is None:
        return ""
    return "mean {headline_mean:.3f}, SD {headline_sd:.3f} ({n_seeds} seeds)".format_map(record)


def _read_test_scores(run: Run) -> Record:
    headline = run.headline
    low, high = (None, None) if headline.value is None else headline.interval
    values = [headline.value, low, high, headline.title, run.metrics["segment"].get("accuracy")]
    return dict(zip(_TEST_SCORE_COLUMNS, values, strict=True))


def _parse_signed_numbers(records: list[Record], key: str) -> None:
    """Convert the setting ``key`` from text to numbers in all records, if any of its values is negative.

    The CSV writer would otherwise escape text such as ``-1``, which looks like a spreadsheet formula.
    """
    values = [record[key] for record in records if record[key]]
    if not any(value.startswith("-") for value in values) or not all(map(_NUMBER_PATTERN.fullmatch, values)):
        return
    parse = int if all(value.lstrip("-").isdigit() for value in values) else float
    for record in records:
        record[key] = parse(record[key]) if record[key] else None
