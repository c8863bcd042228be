"""Scores several models on several cohorts, and across pairs of cohorts, against a baseline."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from szdl.errors import SzdlError
from szdl.evaluation.runs.run import Run
from szdl.jobs.choices import drop_inapplicable_overrides
from szdl.jobs.compose import compose_user_config
from szdl.jobs.overrides import Overrides
from szdl.jobs.runner import Job, describe_failures, make_job_folder_name, run_jobs, sanitize_folder_name
from szdl.reporting.scoreboard import write_scoreboard
from szdl.reporting.tables import Table

_ROOT_KEY = re.compile(r".*\.root")


def benchmark_models(
    models: Mapping[str, Overrides],
    cohorts: Mapping[str, Overrides],
    pairs: Sequence[tuple[str, str]],
    common: Overrides,
    baseline: str | None,
    output_dir: Path,
    *,
    train: bool = True,
) -> tuple[list[Table], list[str], list[str]]:
    """Run every model on every cohort and pair of cohorts, and write the tables of results.

    Args:
        models: The overrides of each model, by its name in the results table, which has one row per model.
        cohorts: The overrides of each cohort, by its name in the results table, which has one column per
            cohort.
        pairs: Names of cohorts as ``(train, test)``. Each pair adds a column for training on one cohort and
            testing on the other.
        common: Overrides for every run.
        baseline: The label of the model that the others are compared with, if any.
        output_dir: The folder for the tables and the runs.
        train: If False, only tabulate the runs that are finished.

    Returns:
        The tables, the warnings of the runs, and a line for each failure.
    """
    transfers = {f"{source} to {target}": (source, target) for source, target in pairs}
    jobs = _plan_jobs(models, cohorts, transfers, common, output_dir)
    # A mistake in a late model or cohort should not show only hours later.
    first_model, first_column = next(iter(jobs))
    for (model, column), job in jobs.items():
        if model == first_model or column == first_column:
            job.check()

    outcomes = run_jobs(list(jobs.values()), train=train)
    failures = describe_failures(list(jobs.values()), outcomes)
    runs = {cell: Run(job.folder) for cell, job in jobs.items() if outcomes[job.folder].folder}
    if not runs and not failures:
        raise SzdlError(
            f"{output_dir} holds no finished run with these settings. Run the command without --no-train."
        )
    if not runs:
        return [], [], failures
    warnings = list(dict.fromkeys(text for run in runs.values() for text in run.metrics["warnings"]))
    failed_cells = {cell for cell, job in jobs.items() if outcomes[job.folder].cause}
    tables = write_scoreboard(
        runs, failed_cells, list(models), list(cohorts), list(transfers), baseline, warnings, output_dir
    )
    return tables, warnings, failures


def _plan_jobs(
    models: Mapping[str, Overrides],
    cohorts: Mapping[str, Overrides],
    transfers: Mapping[str, tuple[str, str]],
    common: Overrides,
    output_dir: Path,
) -> dict[tuple[str, str], Job]:
    """Make a job for each model on each cohort or pair of cohorts, keyed by ``(model, column title)``."""
    with_common = [[*common, *model_overrides] for model_overrides in models.values()]
    applicable = dict(zip(models, drop_inapplicable_overrides(with_common, compose_user_config), strict=True))
    jobs = {}
    for model, model_overrides in models.items():
        columns = {name: [*common, *overrides, *model_overrides] for name, overrides in cohorts.items()}
        for column, (source, target) in transfers.items():
            columns[column] = _add_test_cohort([*common, *cohorts[source], *model_overrides], cohorts[target])
        for column, overrides in columns.items():
            name = make_job_folder_name(model.split()[0], overrides, _ROOT_KEY)
            folder = output_dir / sanitize_folder_name(column) / name
            kept = [item for item in overrides if item not in common or item in applicable[model]]
            jobs[model, column] = Job(f"{model} on {column}", kept, folder)
    return jobs


def _add_test_cohort(overrides: Overrides, test_cohort: Overrides) -> Overrides:
    """Extend a job's overrides so that it tests on the cohort that ``test_cohort`` describes.

    Such a job has a single train-test split, so its ``cv`` overrides are dropped.
    """
    kept = [override for override in overrides if not re.match(r"cv[.=]", override)]
    return kept + [f"test_{override}" for override in test_cohort if re.match(r"data[.=]", override)]
