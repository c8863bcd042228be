"""Builds the table that ranks runs, for the jobs of a sweep or for any stored runs."""

from collections.abc import Sequence
from pathlib import Path

import yaml

from szdl.errors import SzdlError, first_line
from szdl.evaluation.runs.collect import join_runs
from szdl.evaluation.runs.run import Run
from szdl.jobs.settings import Settings, extract_settings, find_differing_keys, format_override_value
from szdl.jobs.sweep import Sweep, SweepJob
from szdl.reporting.summary import Summary, SummaryRow
from szdl.reporting.tracking import log_summary

_FOLD_KEY = "cv.fold"


def summarize_sweep(sweep: Sweep) -> Summary:
    """Write the table of a sweep, and send it to the experiment tracker.

    Args:
        sweep: A sweep whose jobs have ended.

    Returns:
        The table. Jobs that trained single folds of one run are joined, and share a row.
    """
    keys = sweep.swept_keys
    jobs_by_run: dict[object, list[SweepJob]] = {}
    for job in sweep.jobs:
        other_settings = tuple(job.settings.get(key) for key in keys if key != _FOLD_KEY)
        is_single_fold = not sweep.is_search and job.settings.get(_FOLD_KEY, "null") != "null"
        jobs_by_run.setdefault(other_settings if is_single_fold else job.number, []).append(job)
    rows = [row for jobs in jobs_by_run.values() for row in _make_rows(jobs, keys, sweep.is_search)]
    summary = Summary(rows, sweep.output_dir, search=sweep.is_search)
    summary.write()
    log_summary(summary, sweep.logger_settings, sweep.wandb_group, [row.run for row in rows if row.run])
    return summary


def summarize_runs(runs: Sequence[Run], output_dir: Path) -> Summary:
    """Build the table of some stored runs.

    Args:
        runs: The runs, which need not be finished.
        output_dir: The folder that the table will be written to.

    Returns:
        The table, with a column for each setting in which the runs differ.
    """
    settings_by_run = [_read_settings(run) for run in runs]
    keys = find_differing_keys(settings_by_run)
    rows = []
    for run, settings in zip(runs, settings_by_run, strict=True):
        shown = {
            key: format_override_value(settings.get(key))
            for key in keys
            if key.partition(".")[0] in settings or key in settings
        }
        cause = explain_missing_score(run)
        rows.append(SummaryRow(shown, None, cause, folder=run.folder) if cause else SummaryRow(shown, run))
    return Summary(rows, output_dir)


def explain_missing_score(run: Run) -> str | None:
    """Say why a run has no score.

    Args:
        run: A stored run.

    Returns:
        The reason, or None if the run has a score.
    """
    try:
        _ = run.headline
    except SzdlError as error:
        return str(error)
    return None


def _make_rows(jobs: list[SweepJob], keys: list[str], is_search: bool) -> list[SummaryRow]:
    """Make the summary table's rows for jobs that differ only in ``cv.fold``.

    The jobs share one row if together they complete a run, or if any of them failed. Otherwise each job has
    its own row.
    """
    rows = [_make_row(job, keys, is_search) for job in jobs]
    if is_search or _FOLD_KEY not in keys or jobs[0].settings[_FOLD_KEY] == "null":
        return rows
    settings = rows[0].settings | {_FOLD_KEY: ",".join(job.settings[_FOLD_KEY] for job in jobs)}
    causes = [f"Fold {job.settings[_FOLD_KEY]}: {job.outcome.cause}" for job in jobs if job.outcome.cause]
    if causes:
        return [SummaryRow(settings, None, " ".join(causes), rows[0].notes)]
    complete_run = _join_folds([row.run for row in rows if row.run])
    return [SummaryRow(settings, complete_run, None, rows[0].notes)] if complete_run else rows


def _make_row(job: SweepJob, keys: list[str], is_search: bool) -> SummaryRow:
    """Make one job's row of the summary table. A search trial has no ``Run``, only a validation score."""
    outcome = job.outcome
    return SummaryRow(
        {key: job.settings[key] for key in keys if key in job.settings},
        Run(outcome.folder) if outcome.folder and not is_search else None,
        outcome.cause,
        [f"takes no {key}" for key in job.dropped_keys],
        outcome.inner_score,
        outcome.folder,
    )


def _join_folds(parts: list[Run]) -> Run | None:
    """Join runs that each hold one fold into a complete run, or return None if folds are missing.

    Folds of the same run that earlier sweeps left in the same parent folder are included.
    """
    from szdl.reporting.report import write_report  # It loads Matplotlib.

    first = parts[0]
    identity = first.record["identity"]
    earlier_records = first.folder.parent.glob(f"*-{identity[:8]}-fold*/run.json")
    parts = [*parts, *(Run(path.parent) for path in earlier_records)]
    parts = [part for part in parts if part.record["identity"] == identity]
    finished_folds = {fold_dir.name for part in parts for fold_dir in part.finished}
    if len(finished_folds) < len(first.record["splits"]):
        return None
    complete_run = join_runs(parts, first.folder.parent)
    write_report(complete_run)
    return complete_run


def _read_settings(run: Run) -> Settings:
    """Read the settings of a stored run."""
    path = run.folder / "config.yaml"
    try:
        config = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise SzdlError(
            f"{path} cannot be read ({first_line(error)}). Restore it from a backup, or train again."
        ) from error
    record = run.record
    if "cv" not in config:  # The run was trained from Python objects, without a configuration.
        config = {
            "data": record.get("preprocessing") or {},
            "model": record["model"],
            "seed": record["seed"],
            "cv": record["protocol"],
        }
    names = {"data": record["cohort"]["name"], "model": record["name"], "cv": record["protocol"]["name"]}
    named_groups = {group: config[group] | {"name": name} for group, name in names.items()}
    return extract_settings(config | named_groups)
