"""Models by cohorts, and across pairs of cohorts, against a baseline."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from szdl.errors import SzdlError
from szdl.evaluation.runs.run import Run
from szdl.jobs.choices import Overrides, shared_out
from szdl.jobs.compose import composed
from szdl.jobs.grid import Job, failures, folder_for, plain_name, run_grid
from szdl.reporting.scoreboard import write_scoreboard
from szdl.reporting.tables import Table

_ROOT = re.compile(r".*\.root")


def benchmark(
    models: Mapping[str, Overrides],
    cohorts: Mapping[str, Overrides],
    pairs: Sequence[tuple[str, str]],
    common: Overrides,
    baseline: str | None,
    home: Path,
    *,
    train: bool = True,
) -> tuple[list[Table], list[str], list[str]]:
    """The tables that it writes to ``home``, the runs' warnings, and a line for each cause of a failure."""
    taken = dict(zip(models, shared_out([[*common, *own] for own in models.values()], composed), strict=True))
    jobs = {}
    for label, own in models.items():
        columns = {name: [*common, *data, *own] for name, data in cohorts.items()}
        columns |= {f"{a} to {b}": _transfer([*common, *cohorts[a], *own], cohorts[b]) for a, b in pairs}
        for column, overrides in columns.items():
            folder = home / plain_name(column) / folder_for(label.split()[0], overrides, _ROOT)
            kept = [word for word in overrides if word not in common or word in taken[label]]
            jobs[label, column] = Job(f"{label} on {column}", kept, folder)
    first_model, first_column = next(iter(jobs))
    for (label, column), job in jobs.items():  # A slip in a late model or cohort should not show hours later.
        if label == first_model or column == first_column:
            _ = job.config

    outcomes = run_grid(list(jobs.values()), train=train)
    problems = failures(list(jobs.values()), outcomes)
    runs = {key: Run(job.folder) for key, job in jobs.items() if outcomes[job.folder].folder}
    if not runs and not problems:
        raise SzdlError(f"{home} holds no finished run with these settings. Leave out --no-train.")
    if not runs:
        return [], [], problems
    warnings = list(dict.fromkeys(text for run in runs.values() for text in run.metrics["warnings"]))
    failed = {key for key, job in jobs.items() if outcomes[job.folder].cause}
    across = [f"{a} to {b}" for a, b in pairs]
    tables = write_scoreboard(runs, failed, list(models), list(cohorts), across, baseline, warnings, home)
    return tables, warnings, problems


def _transfer(overrides: Overrides, tested: Overrides) -> Overrides:
    """There is one split, so nothing about folds applies."""
    kept = [word for word in overrides if not re.match(r"cv[.=]", word)]
    return kept + [f"test_{word}" for word in tested if re.match(r"data[.=]", word)]
