"""The tables and the page of ``szdl compare``.

A board, short for leaderboard, is a set of runs that were tested on the same subjects, and can therefore be
ranked.
"""

from pathlib import Path
from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.headline import Headline
from szdl.evaluation.scoring.metrics import average_by_subject
from szdl.files import write_json, write_text
from szdl.reporting import wording
from szdl.reporting.pages import render_template
from szdl.reporting.tables import Table, write_records

_MAX_ROC_CURVES = 6


def build_leaderboard(entries: list[dict[str, Any]], *, ranked: bool = True) -> Table:
    """Tabulate the scores of runs.

    Args:
        entries: The ``runs`` of one leaderboard in the result of ``compare``, from best to worst, or the
            comparison's ``unranked`` runs.
        ranked: Whether to number the rows.

    Returns:
        A table with a row for each run.
    """
    headlines = [Headline.from_dict(entry["headline"]) for entry in entries]
    share_a_metric = len({headline.title for headline in headlines}) == 1
    rows = []
    for rank, (entry, headline) in enumerate(zip(entries, headlines, strict=True), 1):
        score = headline.figure if share_a_metric else f"{headline.title} {headline.figure}"
        accuracies = [
            wording.format_with_interval(name, entry["subject"]) if name in entry["subject"] else ""
            for name in ("accuracy", "balanced_accuracy")
        ]
        rows.append([str(rank) if ranked else "", entry["name"], entry["protocol"], score, *accuracies])
    metric_title = headlines[0].title if share_a_metric else "Primary metric"
    header = [
        "Rank",
        "Run" if ranked else "Not ranked",
        "Protocol",
        f"{metric_title} (95 % CI)",
        "Subject accuracy",
        "Balanced accuracy",
    ]
    return Table("Runs", header, rows).drop_empty_columns()


def build_pair_table(board: dict[str, Any]) -> Table | None:
    """Tabulate the difference between every two runs of a leaderboard. Return None if it has one run."""
    if not board["pairs"]:
        return None
    rows = [
        [
            f"{pair['first']} against {pair['second']}",
            wording.format_difference("headline", pair),
            f"{pair['p']:.3f}",
            f"{pair['p_holm']:.3f}",
            wording.format_difference("accuracy", pair) if "accuracy" in pair else "",
        ]
        for pair in board["pairs"]
    ]
    metric_title = Headline.from_dict(board["runs"][0]["headline"]).title
    header = ["Pair", f"{metric_title}, difference", "p", "p (Holm)", "Accuracy, difference (% points)"]
    return Table("Pairs", header, rows).drop_empty_columns()


def write_comparison(comparison: dict[str, Any], folder: Path, summary: Table | None = None) -> Path:
    """Write report.html, leaderboard.csv and comparison.json.

    Args:
        comparison: The result of ``compare``.
        folder: Where to write the files.
        summary: A table of all the runs with their settings, to show first.

    Returns:
        The path of report.html.
    """
    boards = comparison["boards"]
    page = render_template(
        "comparison.html",
        **comparison,
        summary=summary,
        predictions_by_board=[_read_best_predictions(board) for board in boards],
        scores_by_board=[{entry["name"]: entry["subject"] for entry in board["runs"]} for board in boards],
        build_leaderboard=build_leaderboard,
        build_pair_table=build_pair_table,
    )
    write_text(folder / "report.html", page)
    write_json(folder / "comparison.json", comparison)
    records = [
        _build_record(entry, board_number, rank)
        for board_number, board in enumerate(boards, 1)
        for rank, entry in enumerate(board["runs"], 1)
    ]
    records += [_build_record(entry, None, None) for entry in comparison["unranked"]]
    write_records(folder / "leaderboard.csv", records)
    return folder / "report.html"


def _read_best_predictions(board: dict[str, Any]) -> dict[str, Any]:
    """Read the subject-level predictions of a leaderboard's best runs, as ``{run name: table}``."""
    best_runs = board["runs"][:_MAX_ROC_CURVES]
    return {entry["name"]: average_by_subject(Run(entry["folder"]).predictions) for entry in best_runs}


def _build_record(entry: dict[str, Any], board_number: int | None, rank: int | None) -> dict[str, Any]:
    """Build one run's row of leaderboard.csv."""
    record = {
        "board": board_number,
        "rank": rank,
        **{key: entry[key] for key in ("name", "data", "protocol")},
    }
    scores = entry["subject"]
    for metric in ("accuracy", "auc"):
        low, high = scores["intervals"].get(metric) or (None, None)
        record |= {metric: scores.get(metric), f"{metric}_low": low, f"{metric}_high": high}
    headline = Headline.from_dict(entry["headline"])
    low, high = (None, None) if headline.value is None else headline.interval
    return record | {
        "not_ranked": entry.get("reason"),
        "headline": headline.value,
        "headline_low": low,
        "headline_high": high,
        "metric": headline.title,
    }
