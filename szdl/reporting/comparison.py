"""The page and the tables of a comparison of runs."""

from pathlib import Path
from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.headline import Headline
from szdl.evaluation.scoring.metrics import by_subject
from szdl.files import write_json, write_text
from szdl.reporting import wording
from szdl.reporting.tables import Table, write_records


def leaderboard(entries: list[dict[str, Any]], *, ranked: bool = True) -> Table:
    headlines = [Headline.from_facts(entry["headline"]) for entry in entries]
    title = headlines[0].title if len({own.title for own in headlines}) == 1 else None
    rows = [
        [
            str(rank) if ranked else "",
            entry["name"],
            entry["protocol"],
            headline.figure if title else f"{headline.title} {headline.figure}",
            *(
                wording.with_interval(name, entry["subject"]) if name in entry["subject"] else ""
                for name in ("accuracy", "balanced_accuracy")
            ),
        ]
        for rank, (entry, headline) in enumerate(zip(entries, headlines, strict=True), 1)
    ]
    header = ["Rank", "Run" if ranked else "Not ranked", "Protocol", f"{title or 'Headline'} (95 % interval)"]
    return Table("Runs", [*header, "Subject accuracy", "Balanced accuracy"], rows).without_empty_columns()


def pair_table(board: dict[str, Any]) -> Table | None:
    rows = [
        [
            f"{pair['first']} against {pair['second']}",
            wording.difference("headline", pair),
            f"{pair['p']:.3f}",
            f"{pair['p_holm']:.3f}",
            wording.difference("accuracy", pair) if "accuracy" in pair else "",
        ]
        for pair in board["pairs"]
    ]
    title = Headline.from_facts(board["runs"][0]["headline"]).title
    header = ["Pair", f"{title}, difference", "p", "p, Holm", "Accuracy, in points"]
    return Table("Pairs", header, rows).without_empty_columns() if rows else None


def write_comparison(comparison: dict[str, Any], folder: Path, summary: Table | None = None) -> Path:
    """report.html, leaderboard.csv and comparison.json."""
    from szdl.reporting.pages import pages

    boards = comparison["boards"]
    tables = [
        {entry["name"]: by_subject(Run(entry["folder"]).predictions) for entry in board["runs"][:6]}
        for board in boards
    ]
    scores = [{entry["name"]: entry["subject"] for entry in board["runs"]} for board in boards]
    write_text(
        folder / "report.html",
        pages.get_template("comparison.html").render(
            **comparison,
            tables=tables,
            scores=scores,
            summary=summary,
            leaderboard=leaderboard,
            pair_table=pair_table,
        ),
    )
    write_json(folder / "comparison.json", comparison)
    ranked = [
        (number, rank, entry)
        for number, board in enumerate(boards, 1)
        for rank, entry in enumerate(board["runs"], 1)
    ]
    rows = [
        {"board": number, "rank": rank, **{key: entry[key] for key in ("name", "data", "protocol")}}
        | {
            f"{metric}{suffix}": value
            for metric in ("accuracy", "auc")
            for suffix, value in zip(
                ("", "_low", "_high"),
                [entry["subject"].get(metric), *(entry["subject"]["intervals"].get(metric) or [None, None])],
                strict=True,
            )
        }
        | {"not_ranked": entry.get("reason")}
        | _headline_columns(Headline.from_facts(entry["headline"]))
        for number, rank, entry in [*ranked, *((None, None, entry) for entry in comparison["unranked"])]
    ]
    write_records(folder / "leaderboard.csv", rows)
    return folder / "report.html"


def _headline_columns(headline: Headline) -> dict[str, Any]:
    low, high = (None, None) if headline.value is None else headline.interval
    return {"headline": headline.value, "headline_low": low, "headline_high": high, "metric": headline.title}
