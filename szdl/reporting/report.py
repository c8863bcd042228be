"""Writes a run's report.html, a single page that needs no other file."""

import operator
from collections import defaultdict
from pathlib import Path
from typing import Any

import polars as pl

from szdl.data.labels.groups import Groups
from szdl.design.target import BinaryTarget, MulticlassTarget, Target
from szdl.evaluation.biomarkers.results import LEAKAGE_CAUTION, read_biomarkers
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.metrics import average_by_subject
from szdl.files import write_text
from szdl.notices import Notice
from szdl.reporting import biomarker_figures
from szdl.reporting.figure_cache import draw_cached
from szdl.reporting.inputs import summarize_inputs
from szdl.reporting.methods import compose_run_methods
from szdl.reporting.pages import read_analysis, render_template
from szdl.reporting.tables import Table
from szdl.reporting.tuning import build_choice_tables
from szdl.reporting.verdict import decide_verdict, list_report_findings


def write_report(run: Run) -> Path:
    """Write report.html into a run's folder.

    Args:
        run: A finished run. Its audit and its explanation are included if it has them.

    Returns:
        The path of the report.
    """
    predictions, metrics, target = run.predictions, run.current_metrics, run.design.target
    subject_predictions = average_by_subject(predictions)
    groups = run.groups if target.has_groups else Groups.from_names(target.class_names)
    audit = read_analysis(run, "audit")
    findings = list_report_findings(run, audit) if audit else []
    # Signals that were only ever in memory must leave no picture of themselves in the cache.
    may_cache_figures = bool(run.record["cohort"].get("digest"))
    page = render_template(
        "run.html",
        run=run,
        cohort=run.record["cohort"],
        metrics=metrics,
        headline=run.headline,
        inputs=summarize_inputs(run),
        verdict=decide_verdict(run),
        findings=findings,
        notices=_group_notices(run, findings),
        target=target,
        is_binary=isinstance(target, BinaryTarget),
        is_multiclass=isinstance(target, MulticlassTarget),
        groups=groups,
        predictions=predictions,
        subject_predictions=subject_predictions,
        split_one_against_rest=_split_one_against_rest,
        subject_table=_build_subject_table(subject_predictions, target, groups),
        totals_table=_build_totals_table(run),
        recording_table=_build_recording_table(run),
        curves=run.curves,
        tuning_tables=build_choice_tables(run),
        overview=run.overview,
        draw_cohort_figure=draw_cached if may_cache_figures else operator.call,
        published=run.published,
        methods=" ".join(compose_run_methods(run).values()),
        audit=audit,
        biomarkers=read_biomarkers(run.folder),
        biomarker_figures=biomarker_figures,
        biomarker_caution=LEAKAGE_CAUTION,
        explanation=read_analysis(run, "explanation"),
    )
    path = run.folder / "report.html"
    write_text(path, page)
    return path


def published_figure(run: Run) -> dict[str, Any] | None:
    """Return ``run.published``. This function is kept for backward compatibility."""
    return run.published


def _group_notices(run: Run, findings: list[dict[str, Any]]) -> dict[str, list[Notice]]:
    """Group a run's notices by severity, omitting those that repeat one of the audit's ``findings``."""
    covered = {(finding["code"], subject) for finding in findings for subject in finding.get("subjects", [])}
    by_severity: dict[str, list[Notice]] = {"warning": [], "assumption": [], "info": []}
    for notice in run.notices:
        if not (notice.subjects and all((notice.code, subject) in covered for subject in notice.subjects)):
            by_severity[notice.severity].append(notice)
    return by_severity


def _split_one_against_rest(predictions: pl.DataFrame, target: Target) -> dict[str, pl.DataFrame]:
    """Turn multiclass predictions into one table of binary predictions per group."""
    labels, probabilities = target.read_predictions(predictions)
    return {
        name: pl.DataFrame({"label": (labels == label).astype(int), "probability": probabilities[:, label]})
        for label, name in enumerate(target.names)
    }


def _build_subject_table(subject_predictions: pl.DataFrame, target: Target, groups: Groups) -> Table:
    """Tabulate each subject's label and prediction, averaged over repeats."""
    means = subject_predictions.drop("repeat").group_by("subject", "label").mean().sort("subject")
    header = [name[0].upper() + name[1:].replace("_", " of ", 1) for name in means.columns]
    rows = []
    for subject, label, *outputs in means.rows():
        is_group_index = target.has_groups and isinstance(label, int)
        label_text = groups.names[label] if is_group_index else str(label)
        rows.append([str(subject), label_text, *(f"{output:.3f}" for output in outputs)])
    return Table("Predictions for each subject", header, rows)


def _build_totals_table(run: Run) -> Table | None:
    """Tabulate for each group how much signal was used and excluded. Format 1 did not record this."""
    totals = run.record["cohort"].get("tally")
    if not totals:
        return None
    n_groups = len(totals[0]) - 1
    rows = [[quantity, *(f"{amount:.10g}" for amount in amounts)] for quantity, *amounts in totals]
    return Table("Totals", ["Total", *run.groups.names[:n_groups]], rows)


def _build_recording_table(run: Run) -> Table:
    """Tabulate what preprocessing did to each recording, from the recording logs in run.json."""
    header = [
        "Recording",
        "Group",
        "File",
        "Segments",
        "Seconds used",
        "Seconds excluded",
        "Channels used",
        "Channels interpolated",
        "Channels excluded",
        "ICA components removed",
    ]
    group_names = run.groups.names
    rows = [
        [
            log["recording"],
            group_names[log["label"] or 0],
            _describe_file(log),
            str(log["segments"]),
            f"{log['seconds_used']:.6g} of {log['seconds']:.6g}",
            "; ".join(f"{seconds:.4g} ({reason})" for reason, seconds in log["seconds_left_out"].items()),
            str(log["channels_used"]),
            _list_channels_by_reason(log["channels_rebuilt"]),
            _list_channels_by_reason(log["channels_left_out"]),
            ", ".join(map(str, log["components_removed"])),
        ]
        for log in run.record["cohort"].get("accounts", [])
    ]
    return Table("Recordings", header, rows)


def _describe_file(log: dict[str, Any]) -> str:
    """List a recording's format, device, sampling rate, reference and year, where they are recorded."""
    parts = [log["format"], log["device"], f"{log['sfreq']:g} Hz"]
    if log["reference"]:
        parts.append(f"reference {log['reference']}")
    if log["date"]:
        parts.append(str(int(log["date"])))
    return ", ".join(filter(None, parts))


def _list_channels_by_reason(reasons: dict[str, str]) -> str:
    """Format a mapping from channel to reason as ``C3, Cz (flat); Fz (noisy)``."""
    channels_by_reason = defaultdict(list)
    for channel, reason in sorted(reasons.items()):
        channels_by_reason[reason].append(channel)
    return "; ".join(
        f"{', '.join(channels)} ({reason})" for reason, channels in sorted(channels_by_reason.items())
    )
