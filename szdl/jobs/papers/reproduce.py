"""Runs the jobs of a paper's tables, and puts each row's results next to the published ones."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from szdl.data.store import prepare
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.run import Run
from szdl.jobs.build import build_data
from szdl.jobs.outcomes import Outcome
from szdl.jobs.overrides import get_override_key
from szdl.jobs.papers.plan import Plan, Row
from szdl.jobs.papers.published import changes_experiment
from szdl.jobs.runner import Job, describe_failures, run_jobs
from szdl.notices import Notice
from szdl.reporting.reproduction import Reproduction, Section, compute_paper_metrics
from szdl.reporting.summary import format_relative_path, read_run_cost

_BEST_OF_NOTE = (
    "As in the paper, the best of several classifiers is selected by its test score. "
    "The test on new subjects always uses the first classifier, so that it involves no selection."
)


def reproduce_paper(
    plan: Plan, only: Sequence[str] = (), *, train: bool = True
) -> tuple[Reproduction, list[str]]:
    """Run the jobs of a plan, and write the tables and the report to its folder.

    Args:
        plan: The paper, with the user's overrides.
        only: The values of ``--only``, which select the rows to run. By default all are run.
        train: If False, only tabulate the runs that are finished.

    Returns:
        The tables, which also include the rows that earlier commands finished, and a line for each failure.
    """
    output_dir, paper = plan.output_dir, plan.paper
    selected_jobs = [job for row in plan.select_rows(only) for job in row.jobs]
    if (output_dir / "run.json").exists() or output_dir.is_file():
        raise SzdlError(f"{output_dir} holds files that would be overwritten. Choose another --output.")
    selected_jobs[0].check()  # A mistake in the overrides would make every job fail.

    outcomes = run_jobs([job for row in plan.rows for job in row.jobs], train=False)
    if train:
        other_folders = outcomes.keys() - {job.folder for job in selected_jobs}
        earlier_runs = [Run(folder) for folder in other_folders if outcomes[folder].folder]
        for run in _find_runs_on_other_data(plan, earlier_runs):
            outcomes[run.folder] = Outcome()  # Such a run does not belong in these tables.
        outcomes |= run_jobs(selected_jobs)
    runs = {folder: Run(outcome.folder) for folder, outcome in outcomes.items() if outcome.folder}
    if not runs and not train:
        raise SzdlError(
            f"{output_dir} holds no finished run with these settings. Run the command without --no-train."
        )

    differing_keys = [key for row in plan.rows for key in plan.find_differences(row)]
    reproduction = Reproduction(
        title=f"{paper.title} on {plan.config['data']['name']}",
        protocol=paper.protocol,
        level=paper.level,
        sections=_make_sections(plan, outcomes, runs),
        warnings=_collect_warnings(plan, list(runs.values()), differing_keys),
        departures=[*paper.departures, *_describe_user_overrides(plan)],
        notes=paper.notes,
        figures=paper.figures,
        main_run=_choose_main_run(plan, runs),
    )
    reproduction.write(output_dir)
    return reproduction, describe_failures(selected_jobs, outcomes)


def _find_runs_on_other_data(plan: Plan, runs: list[Run]) -> list[Run]:
    """Return the runs that were trained on other files than the plan's."""
    if not runs:
        return []
    origin = prepare(*build_data(plan.config)).origin
    return [run for run in runs if run.record["cohort"]["origin"] != origin]


def _make_sections(plan: Plan, outcomes: dict[Path, Outcome], runs: dict[Path, Run]) -> list[Section]:
    """Make a section of the report for each table that has rows."""
    sections = []
    for table in plan.paper.tables:
        rows = [row for row in plan.rows if row.cell.table is table]
        if rows:
            records = [_make_record(plan, row, outcomes, runs) for row in rows]
            axes = list(rows[0].cell.labels)
            notes = [_BEST_OF_NOTE] if len(rows[0].candidates) > 1 else []
            sections.append(Section(table.title, axes, table.across, table.metrics, records, notes))
    return sections


def _make_record(
    plan: Plan, row: Row, outcomes: dict[Path, Outcome], runs: dict[Path, Run]
) -> dict[str, Any]:
    """Make one row of table.csv: an experiment's published, reproduced and leakage-free scores."""
    cell = row.cell
    published = {} if plan.find_differences(row) else cell.published
    scores = {
        job.folder: compute_paper_metrics(runs[job.folder], plan.paper.level)
        for job in row.jobs
        if job.folder in runs
    }
    best_job: Job | None = None
    if all(job.folder in scores for job in row.candidates):
        best_job = max(row.candidates, key=lambda job: scores[job.folder]["accuracy"] or 0)
    best_scores = scores[best_job.folder] if best_job else {}
    new_subjects_run = runs.get(row.new_subjects.folder)
    if new_subjects_run and new_subjects_run.record["leaks"]:
        new_subjects_run = None

    record: dict[str, Any] = {"table": cell.table.name, **cell.labels}
    if best_job and len(row.candidates) > 1:
        key = get_override_key(cell.table.best_of[0])
        winner = next(override for override in best_job.overrides if get_override_key(override) == key)
        record[key] = winner.partition("=")[2]
    record |= {
        "published": published.get("accuracy"),
        "accuracy": best_scores.get("accuracy"),
        "accuracy_new_subjects": scores[row.new_subjects.folder]["accuracy"] if new_subjects_run else None,
    }
    for metric in cell.table.metrics[1:]:
        record |= {metric: best_scores.get(metric), f"published_{metric}": published.get(metric)}
    record |= _make_primary_metric_columns(new_subjects_run)
    if best_job:
        record |= read_run_cost(runs[best_job.folder])
    else:
        record |= dict.fromkeys(["parameters", "train_seconds", "test_seconds"])

    causes = dict.fromkeys(filter(None, (outcomes[job.folder].cause for job in row.jobs)))
    if causes:
        status = "failed"
    elif best_job and new_subjects_run:
        status = "done"
    else:
        status = "not run"
    output_dir = plan.output_dir
    return record | {
        "status": status,
        "cause": " ".join(causes) or None,
        "settings": " ".join(cell.settings),
        "folder": format_relative_path(best_job.folder, output_dir) if best_job else None,
        "folder_new_subjects": format_relative_path(new_subjects_run.folder, output_dir)
        if new_subjects_run
        else None,
    }


def _make_primary_metric_columns(run: Run | None) -> dict[str, Any]:
    """Return a run's primary metric, its confidence interval and its name, or None for each."""
    columns = ["headline_new_subjects", "headline_low", "headline_high", "metric"]
    headline = run.headline if run else None
    if headline is None or headline.value is None:
        return dict.fromkeys(columns)
    return dict(zip(columns, [headline.value, *headline.interval, headline.title], strict=True))


def _collect_warnings(plan: Plan, runs: list[Run], differing_keys: list[str]) -> list[str]:
    """Say where the results are not comparable with the paper's, and add the warnings of the runs."""
    paper = plan.paper
    notices = []
    if not plan.uses_paper_cohort:
        text = f"The paper's cohort is {paper.cohort}, so no published value is shown."
        notices.append(Notice("not_paper_cohort", "warning", text))
    elif differing_keys:
        keys = format_list(dict.fromkeys(differing_keys), 6)
        text = f"No published value is shown for a run that differs from the paper's in {keys}."
        notices.append(Notice("differs_from_paper", "warning", text))
    # A hold-out scores only some of the subjects.
    subject_counts = {run.metrics["n_subjects"] for run in runs if not run.protocol.test_fraction}
    if plan.uses_paper_cohort and subject_counts and max(subject_counts) != paper.size["subjects"]:
        text = (
            f"These files hold {max(subject_counts)} subjects and the paper's cohort has "
            f"{paper.size['subjects']}, so the published values come from different data."
        )
        notices.append(Notice("paper_cohort_size_differs", "warning", text))
    return [*notices, *dict.fromkeys(text for run in runs for text in run.metrics["warnings"])]


def _describe_user_overrides(plan: Plan) -> list[str]:
    """List the user's overrides as a departure from the paper, if any of them changes the experiment."""
    overrides = [override for override in plan.overrides if changes_experiment(override)]
    return [f"This command set {' '.join(overrides)}."] if overrides else []


def _choose_main_run(plan: Plan, runs: dict[Path, Run]) -> Run | None:
    """Choose the run for the figures: the paper's main method if it is finished, or else the first run."""
    finished_jobs = [row.candidates[0] for row in plan.rows if row.candidates[0].folder in runs]
    if not finished_jobs:
        return None
    main_jobs = [job for job in finished_jobs if set(plan.paper.defaults) <= set(job.overrides)]
    return runs[(main_jobs or finished_jobs)[0].folder]
