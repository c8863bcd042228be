"""metrics.json: a run's finished folds, pooled and scored."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.evaluation.scoring.headline import Jackknife, is_crossed
from szdl.evaluation.scoring.measures import measures_of
from szdl.evaluation.scoring.metrics import by_subject, headline, scores, subject_labels, summarise
from szdl.files import read_json

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

SIMULATED = "The data are simulated. These figures say nothing about real patients."
_OLD_FOLDS = (
    "This run began under format {}, whose folds made a tested subject's group rarer in training. That "
    "lowers the score with sites and under cv=loso. Train into a new output_dir for folds without this bias."
)


def run_metrics(run: "Run") -> dict[str, Any]:
    predictions, record, design = run.predictions, run.record, run.design
    folds = [read_json(fold / "fold.json") for fold in run.finished]
    labels, cohort = subject_labels(predictions), record["cohort"]
    metrics = {
        "headline": headline(predictions, design).facts(),
        "protocol": record["protocol"]["name"],
        "model": record["name"],
        "data": cohort["name"],
        "target": design.target.kind,
        "simulated": cohort["simulated"],
        "leaks": bool(record["leaks"]),
        "complete": len(folds) == len(record["splits"]),
        "warnings": _warnings(run, len(folds)),
        "n_subjects": len(labels),
        **measures_of(design.target).census(labels),
        "n_segments": predictions["segment"].n_unique(),
        "n_folds": len({fold["fold"] for fold in folds}),
        "n_repeats": predictions["repeat"].n_unique(),
        "seconds": record["preparation_seconds"] + sum(fold["seconds"] for fold in folds),
        "devices": list(dict.fromkeys(fold["device"] for fold in folds if "device" in fold)),
        **summarise(predictions, design),
    }
    if design.sites:
        metrics["sites"] = _of_sites(predictions, design, record["protocol"]["name"] == "site")
    if design.adjusted.width:
        tables = {"columns": run.joined("columns.csv"), "eeg": predictions, "both": run.joined("both.csv")}
        plain = design.without_strata(sites=True)
        metrics["covariates"] = {name: headline(table, plain).facts() for name, table in tables.items()}
    if all("assumed_shares" in fold for fold in folds):
        metrics["assumed_shares"] = np.mean([fold["assumed_shares"] for fold in folds], 0).tolist()
        if len(metrics["assumed_shares"]) == 2:
            metrics["at_assumed_share"] = _at_assumed_share(predictions, folds)
    if "inner_auc" in folds[0]:
        metrics["inner_auc"] = float(np.mean([fold["inner_auc"] for fold in folds]))
    return metrics


def _warnings(run: "Run", done: int) -> list[str]:
    record, protocol = run.record, run.record["protocol"]
    warnings = [SIMULATED, *record["leaks"]] if record["cohort"]["simulated"] else [*record["leaks"]]
    if done < len(record["splits"]):
        warnings.append(
            f"Only {done} of {len(record['splits'])} folds are in these figures. Join them with szdl collect."
        )
    is_biased = protocol["name"] == "loso" or (protocol["name"] == "subject" and run.design.sites)
    if "rebalance" not in protocol and is_biased:
        warnings.append(_OLD_FOLDS.format(record["format_version"]))
    return warnings + record["cohort"]["caveats"]


def _of_sites(predictions: pl.DataFrame, design: Design, held_out: bool) -> list[dict[str, Any]]:
    """Each tested site's own score. One that was ``held_out`` was tested by a single model."""
    people, crossed = by_subject(predictions), is_crossed(predictions) and not held_out
    sites, rows = design.column("site", people["subject"]), []
    for name in np.unique(sites):
        own = people.filter(sites == name)
        found = Jackknife.of(own, design, crossed).headline()
        rows.append(
            {"site": name, "n_subjects": own["subject"].n_unique(), "value": found.value}
            | {"interval": list(found.interval), "balanced_accuracy": scores(own).get("balanced_accuracy")}
        )
    return rows


def _at_assumed_share(predictions: pl.DataFrame, folds: list[dict[str, Any]]) -> dict[str, float | None]:
    """With each fold's threshold at the share of patients that its model assumes."""
    shares = pl.DataFrame(
        [(fold["repeat"], fold["fold"], fold["assumed_shares"][1]) for fold in folds],
        ["repeat", "fold", "share"],
        orient="row",
    )
    shifted = predictions.join(shares, ["repeat", "fold"]).with_columns(
        pl.col("probability") + 0.5 - pl.col("share")
    )
    found = scores(by_subject(shifted))
    return {name: found[name] for name in ("sensitivity", "specificity")}
