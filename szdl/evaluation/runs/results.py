"""The content of metrics.json: the predictions of a run's finished folds, pooled and scored."""

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.target import BinaryTarget, Target
from szdl.evaluation.scoring.headline import Jackknife, is_crossed
from szdl.evaluation.scoring.metric_table import THRESHOLD
from szdl.evaluation.scoring.metrics import (
    average_by_subject,
    compute_headline,
    compute_scores,
    read_subject_labels,
    summarise,
)
from szdl.notices import Notice, warning_texts

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

SIMULATED = "The data are simulated. These figures say nothing about real patients."
SIMULATED_NOTICE = Notice("simulated_data", "warning", SIMULATED)


def compute_run_metrics(run: "Run") -> dict[str, Any]:
    """Score the finished folds of a run.

    Args:
        run: A run with at least one finished fold.

    Returns:
        The content of metrics.json, except for its format version.
    """
    predictions, record, design = run.predictions, run.record, run.design
    folds = run.fold_records
    labels = read_subject_labels(predictions)
    notices = run.notices
    metrics = {
        "szdl_version": run.version,
        "headline": compute_headline(predictions, design).to_dict(),
        "protocol": record["protocol"]["name"],
        "model": record["name"],
        "data": record["cohort"]["name"],
        "target": design.target.kind,
        "simulated": record["cohort"]["simulated"],
        "leaks": bool(record["leaks"]),
        "complete": run.is_complete,
        "warnings": warning_texts(notices),
        "notices": [notice.to_dict() for notice in notices],
        "n_subjects": len(labels),
        **_describe_labels(labels, design.target),
        "n_segments": predictions["segment"].n_unique(),
        "n_folds": len({fold["fold"] for fold in folds}),
        "n_repeats": predictions["repeat"].n_unique(),
        "seconds": record["preparation_seconds"] + sum(fold["seconds"] for fold in folds),
        "devices": list(dict.fromkeys(fold["device"] for fold in folds if "device" in fold)),
        **summarise(predictions, design),
    }
    if design.sites:
        metrics["sites"] = _score_sites(predictions, design, run.splitter.holds_out_sites)
    if design.adjusted.width:
        metrics["covariates"] = _score_covariate_models(run, predictions)
    if all("assumed_shares" in fold for fold in folds):
        metrics["assumed_shares"] = np.mean([fold["assumed_shares"] for fold in folds], 0).tolist()
        if isinstance(design.target, BinaryTarget):
            metrics["at_assumed_share"] = _score_at_assumed_prevalence(predictions, folds)
    if "inner_auc" in folds[0]:
        metrics["inner_auc"] = float(np.mean([fold["inner_auc"] for fold in folds]))
    return metrics


def _describe_labels(labels: np.ndarray, target: Target) -> dict[str, Any]:
    """Count the test subjects of each group, or give the range of a regression target."""
    if not target.has_groups:
        return {"target_range": [float(labels.min()), float(labels.max())]}
    counts = np.bincount(labels)
    description = {"n_by_group": counts.tolist(), "larger_class_rate": float(counts.max() / len(labels))}
    if isinstance(target, BinaryTarget):
        return {"n_patients": int(labels.sum()), **description}
    return description


def _score_sites(predictions: pl.DataFrame, design: Design, holds_out_sites: bool) -> list[dict[str, Any]]:
    """Compute the primary metric and the balanced accuracy within each tested site."""
    subjects = average_by_subject(predictions)
    sites = design.get_sites(subjects["subject"])
    # A site that was held out was tested by a single model, as in a hold-out.
    crossed = is_crossed(predictions) and not holds_out_sites
    rows = []
    for site in np.unique(sites):
        site_subjects = subjects.filter(sites == site)
        headline = Jackknife.from_table(site_subjects, design, crossed).to_headline()
        rows.append(
            {
                "site": site,
                "n_subjects": site_subjects["subject"].n_unique(),
                "value": headline.value,
                "interval": list(headline.interval),
                "balanced_accuracy": compute_scores(site_subjects).get("balanced_accuracy"),
            }
        )
    return rows


def _score_covariate_models(run: "Run", predictions: pl.DataFrame) -> dict[str, Any]:
    """Compute the unadjusted primary metric of the covariates alone, of the EEG alone, and of both."""
    tables = {
        "columns": run.read_fold_tables("columns.csv"),
        "eeg": predictions,
        "both": run.read_fold_tables("both.csv"),
    }
    unadjusted = run.design.without_strata(sites=True)
    return {name: compute_headline(table, unadjusted).to_dict() for name, table in tables.items()}


def _score_at_assumed_prevalence(
    predictions: pl.DataFrame, folds: list[dict[str, Any]]
) -> dict[str, float | None]:
    """Compute sensitivity and specificity with the decision threshold at the class prior instead of 0.5.

    Each fold uses the share of patients that its own model assumes.
    """
    prevalences = pl.DataFrame(
        [(fold["repeat"], fold["fold"], fold["assumed_shares"][1]) for fold in folds],
        ["repeat", "fold", "prevalence"],
        orient="row",
    )
    shifted = predictions.join(prevalences, ["repeat", "fold"]).with_columns(
        pl.col("probability") + THRESHOLD - pl.col("prevalence")
    )
    scores = compute_scores(average_by_subject(shifted))
    return {name: scores[name] for name in ("sensitivity", "specificity")}
