"""The sentences and tables about a run that the terminal, the notebook view and the report share."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.headline import Headline
from szdl.evaluation.scoring.metric_table import BINARY_METRICS, METRIC_TABLE, Metric
from szdl.reporting.tables import Table
from szdl.reporting.verdict import decide_verdict

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

BINARY_METRIC_LABELS = {name: METRIC_TABLE[name].label for name in BINARY_METRICS}
SITE_HEADER = ["Site held out", "Subjects", "AUC (95 % CI)", "Balanced accuracy"]
DIFFERENT_COHORTS = (
    "These runs were tested on different cohorts or subjects, or scored with different targets, sites or "
    "covariates. Runs are ranked and compared only with others that were scored in the same way."
)


def format_metric(name: str, value: float | None) -> str:
    """Format the value of a metric, as ``75.0 %`` or ``0.812``.

    Args:
        name: A key of ``METRIC_TABLE``, or ``headline`` for the primary metric.
        value: The value, or None if it is undefined.

    Returns:
        The formatted value, or ``n/a`` for None.
    """
    return _look_up_metric(name).format_value(value)


def format_with_interval(name: str, scores: dict[str, Any]) -> str:
    """Format a metric with its confidence interval, as ``75.0 % (64.8 to 83.0)``.

    Args:
        name: The metric's key.
        scores: The ``subject`` or ``segment`` part of metrics.json.

    Returns:
        The formatted value, followed by its interval if it has one.
    """
    return _format_estimate(name, scores[name], scores["intervals"][name])


def format_difference(name: str, pair: dict[str, Any]) -> str:
    """Format the difference between two runs with its confidence interval, as ``+0.012 (-0.030 to +0.054)``.

    Args:
        name: The metric's key.
        pair: An entry of ``pairs`` in comparison.json.

    Returns:
        The formatted difference, or ``n/a`` if the pair was not compared on that metric.
    """
    if name not in pair:
        return "n/a"
    metric = _look_up_metric(name)
    low, high = map(metric.format_difference, pair[name]["interval"])
    return f"{metric.format_difference(pair[name]['difference'])} ({low} to {high})"


def describe_protocol(protocol: dict[str, Any]) -> str:
    """Describe how a run was cross-validated.

    Args:
        protocol: The ``protocol`` part of run.json.

    Returns:
        A noun phrase, such as ``10-fold cross-validation over subjects``.
    """
    return Protocol(**protocol).splitter.description


def describe_result(run: "Run") -> str:
    """Return a sentence that says whether the run's primary metric is significantly above chance."""
    return decide_verdict(run).text


def shows_segment_scores(run: "Run") -> bool:
    """Tell whether a report should show segment-level scores as well as subject-level ones.

    They are hidden if the model gives all segments of a recording the same prediction, because they then add
    nothing. They are always shown for a run that reproduces a paper or has folds over segments, since papers
    report those scores.
    """
    if run.splitter.leaks or run.published:
        return True
    predictions, cohort = run.predictions, run.record["cohort"]
    table = predictions.filter(repeat=predictions["repeat"][0]).sort("subject", "segment")
    outputs = table.select(pl.col("^(probability|prediction).*$")).to_numpy()
    subjects = table["subject"].to_numpy()
    is_new_value = np.abs(np.diff(outputs, axis=0)).max(1) > 1e-6 * np.ptp(outputs)
    # The table does not name recordings, but within a subject the value can only change between two of them.
    n_further_recordings = max(0, len(cohort.get("accounts", [])) - cohort["subjects"])
    return bool((is_new_value & (subjects[1:] == subjects[:-1])).sum() > n_further_recordings)


def describe_test_subjects(run: "Run") -> str:
    """Count what was tested, as ``12 subjects (6 control, 6 schizophrenia) and 48 segments``."""
    metrics, names = run.current_metrics, run.design.target.names
    if "target_range" in metrics:
        lowest, highest = metrics["target_range"]
        composition = f"{names[0]} from {lowest:g} to {highest:g}"
    else:
        group_sizes = zip(metrics["n_by_group"], names, strict=False)
        composition = ", ".join(f"{size} {name}" for size, name in group_sizes)
    return f"{metrics['n_subjects']} subjects ({composition}) and {metrics['n_segments']} segments"


def describe_metrics(run: "Run") -> list[str]:
    """Return the sentences that help to read the table of ``build_metric_table``."""
    metrics, names = run.current_metrics, run.design.target.names
    sentences = []
    if "n_patients" in metrics:
        n_controls = metrics["n_subjects"] - metrics["n_patients"]
        sentences.append(
            f"Sensitivity refers to the group {names[1]} ({metrics['n_patients']} subjects) and specificity "
            f"to the group {names[0]} ({n_controls} subjects), with a probability threshold of 0.5."
        )
    if "at_assumed_share" in metrics:
        sensitivity = format_metric("sensitivity", metrics["at_assumed_share"]["sensitivity"])
        specificity = format_metric("specificity", metrics["at_assumed_share"]["specificity"])
        sentences.append(
            f"The probabilities assume that {100 * metrics['assumed_shares'][1]:.0f} % of subjects are "
            f"patients. With that proportion as the threshold, sensitivity is {sensitivity} and "
            f"specificity is {specificity}."
        )
    if "larger_class_rate" in metrics:
        baseline = format_metric("accuracy", metrics["larger_class_rate"])
        sentences.append(f"Always predicting the majority class would give an accuracy of {baseline}.")
    return sentences


def describe_published(published: dict[str, Any]) -> str:
    """State in one sentence the accuracy that a paper reports, given ``Run.published``."""
    return (
        f"{published['paper']} reported an accuracy of {100 * published['accuracy']:.2f} % "
        f"with {published['protocol']}."
    )


def describe_ranking(board: dict[str, Any]) -> str:
    """Say which of the runs on one cohort is best, and whether its lead is significant.

    Args:
        board: An entry of ``boards`` in comparison.json, whose runs are sorted from best to worst.

    Returns:
        Two sentences.
    """
    best = board["runs"][0]
    cohort = f"{best['data']} (simulated)" if best["simulated"] else best["data"]
    headline = Headline.from_dict(best["headline"])
    if not board["pairs"]:
        return f"On {cohort}, {best['name']} has no other run to be compared with. {headline}."
    worse_runs = [
        pair["second"] for pair in board["pairs"] if pair["first"] == best["name"] and pair["p_holm"] <= 0.05
    ]
    if worse_runs:
        conclusion = f"it is significantly better than {', '.join(worse_runs)}"
    else:
        conclusion = "it is not significantly better than any other run"
    return (
        f"On {cohort}, {best['name']} has the highest {headline.metric}, {headline.figure}. "
        f"After correction for multiple comparisons, {conclusion}."
    )


def build_metric_table(run: "Run") -> Table:
    """Tabulate every metric with its confidence interval, over subjects and, if useful, over segments."""
    metrics = run.current_metrics
    levels = ["subject", "segment"] if shows_segment_scores(run) else ["subject"]
    rows = [
        [metric.label, *(format_with_interval(name, metrics[level]) for level in levels)]
        for name, metric in METRIC_TABLE.items()
        if name in metrics["subject"]
    ]
    # Unlike the primary metric, these are neither computed within sites nor adjusted for covariates.
    first_column = "Pooled metric" if run.design.qualifier else "Metric"
    counts = {"subject": metrics["n_subjects"], "segment": metrics["n_segments"]}
    header = [f"{first_column} (95 % CI)", *(f"{counts[level]} {level}s" for level in levels)]
    return Table("Metrics", header, rows)


def build_breakdown_tables(run: "Run") -> list[Table]:
    """Tabulate the primary metric by site, by predictor (covariates, EEG or both) and by group.

    Tables that do not apply to the run are omitted.
    """
    metrics = run.current_metrics
    metric_title = f"{replace(run.headline, among='').title} (95 % CI)"
    tables = []
    if site_rows := build_site_rows(run):
        site_title = SITE_HEADER[0] if run.splitter.holds_out_sites else "Site"
        header = [site_title, SITE_HEADER[1], metric_title, SITE_HEADER[3]]
        tables.append(Table("Sites", header[: len(site_rows[0])], site_rows))
    if covariate_scores := metrics.get("covariates"):
        covariates = " and ".join(run.design.adjusted.columns)
        sources = {"columns": f"{covariates} alone", "eeg": "the EEG alone", "both": "both"}
        rows = [[label, Headline.from_dict(covariate_scores[key]).figure] for key, label in sources.items()]
        notes = _describe_covariate_scores(covariate_scores)
        tables.append(Table("Covariates", ["Predicted from", metric_title], rows, notes))
    if "pairs" in metrics["subject"]:
        tables += [_build_group_table(metrics["subject"]), _build_confusion_table(run, metrics)]
    return tables


def _describe_covariate_scores(scores: dict[str, Any]) -> list[str]:
    """Return a table note that explains why the covariate-only model scored at or below chance, if it did."""
    alone = Headline.from_dict(scores["columns"])
    if alone.value is None or alone.value > alone.chance + 1e-9:
        return []
    if alone.value >= alone.chance - 1e-9 and scores["both"] == scores["eeg"]:
        return ["No covariate was associated with the target in any training set, so none was used."]
    return [
        "The covariates carry no information here. They can score below the chance level, because holding "
        "out subjects unbalances the rest in the opposite direction."
    ]


def build_site_rows(run: "Run") -> list[list[str]]:
    """Return a table row for each test site: its name, number of subjects and primary metric.

    For classification, the balanced accuracy is added. ``SITE_HEADER`` holds the column headings.
    """
    rows = []
    for site in run.current_metrics.get("sites", []):
        row = [
            site["site"],
            str(site["n_subjects"]),
            _format_estimate("auc", site["value"], site["interval"]),
        ]
        if run.design.target.has_groups:
            row.append(format_metric("balanced_accuracy", site["balanced_accuracy"]))
        rows.append(row)
    return rows


def _build_group_table(scores: dict[str, Any]) -> Table:
    """Tabulate the one-against-rest and pairwise AUCs of a multiclass run."""
    contrasts = [(f"{group['group']} against the rest", group) for group in scores["groups"]]
    contrasts += [(" against ".join(pair["groups"]), pair) for pair in scores["pairs"]]
    rows = [[label, _format_estimate("auc", score["auc"], score["interval"])] for label, score in contrasts]
    return Table("Groups", ["Groups", "AUC (95 % CI)"], rows)


def _build_confusion_table(run: "Run", metrics: dict[str, Any]) -> Table:
    """Tabulate the confusion matrix of subjects, averaged over repeats."""
    names = run.design.target.names
    header = ["Confusion matrix", *(f"predicted {name}" for name in names)]
    rows = [
        [name, *(f"{count / metrics['n_repeats']:.4g}" for count in counts)]
        for name, counts in zip(names, metrics["subject"]["confusion"], strict=True)
    ]
    return Table("Confusion matrix", header, rows)


def _look_up_metric(name: str) -> Metric:
    """Return the ``Metric`` with which to format the values of ``name``.

    ``headline`` is formatted like the AUC, and an unknown name like the accuracy, as a percentage.
    """
    if name == "headline":
        return METRIC_TABLE["auc"]
    return METRIC_TABLE.get(name, METRIC_TABLE["accuracy"])


def _format_estimate(name: str, value: float | None, interval: list[float] | None) -> str:
    if value is None or interval is None:
        return format_metric(name, value)
    low, high = (format_metric(name, bound).removesuffix(" %") for bound in interval)
    return f"{format_metric(name, value)} ({low} to {high})"
