"""Runs the many jobs of a sweep, a benchmark or the reproduction of a paper.

Every such job goes through ``run_job``, so that its failure does not stop the others. Hydra's launcher calls
it for a sweep. Benchmarks and papers list their jobs as ``Job`` objects, and pass them to ``run_jobs``.
"""

import gc
import logging
import os
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from szdl.data.store import prepare
from szdl.data.store.cache import digest
from szdl.errors import first_line, format_list
from szdl.evaluation.runs.run import Run
from szdl.jobs.build import build_data
from szdl.jobs.compose import compose_user_config
from szdl.jobs.outcomes import Outcome, explain_error
from szdl.jobs.settings import Config
from szdl.jobs.training import Trial, train_from_config
from szdl.notices import collect_notices

log = logging.getLogger(__name__)

_MAX_FAILURES_PER_CAUSE = 4
# Where the data are, where a job runs and where it is logged do not change the name of its folder.
_KEYS_NOT_IN_FOLDER_NAME = re.compile(r".*\.root|cv\.jobs|\+*trainer\.(accelerator|devices)|logger(\..*)?")


@dataclass
class Job:
    """One run of a benchmark or a paper. It has a folder of its own, so that it can resume.

    Attributes:
        title: Its name in messages.
        overrides: The overrides that ``szdl train`` would need for it, except ``output_dir``.
        folder: The folder of its run.
        report: Whether to write report.html. For many small runs, reports cost more than the fits.
    """

    title: str
    overrides: list[str]
    folder: Path
    report: bool = True

    @cached_property
    def config(self) -> Config:
        """The resolved configuration."""
        return compose_user_config([*self.overrides, f"output_dir={self.folder}"])

    def check(self) -> None:
        """Compose the configuration, so that invalid overrides raise an error before any job is run."""
        _ = self.config

    def find_finished_run(self) -> Run | None:
        """Return the run in the job's folder if it is complete, and None otherwise."""
        last_file = "report.html" if self.report else "predictions.csv"
        if not all((self.folder / name).exists() for name in ["metrics.json", last_file]):
            return None
        run = Run(self.folder)
        return run if run.metrics["complete"] else None


def run_job(title: str, train: Callable[[], Run | Trial]) -> Outcome:
    """Run one of many jobs. If it fails, log that at once and free its memory, so that the next can run.

    Args:
        title: The job's name in messages.
        train: A function that calls ``train_from_config`` or ``score_trial``.

    Returns:
        The job's folder and validation score, or the cause of its failure.
    """
    try:
        with collect_notices():
            run = train()
        return Outcome(run.folder.absolute(), inner_score=run.metrics.get("inner_auc"))
    except Exception as error:
        cause = explain_error(error)
        if cause is None or os.environ.get("SZDL_DEBUG"):
            traceback.print_exc()
        cause = cause or f"{type(error).__name__}: {first_line(error)}."
    log.error("%s failed: %s", title, cause)
    gc.collect()  # The exception is gone by now, but Lightning's objects form reference cycles.
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    return Outcome(cause=cause)


def run_jobs(jobs: Sequence[Job], *, train: bool = True) -> dict[Path, Outcome]:
    """Run jobs one after another. Of several jobs with the same folder, only the first is run.

    Args:
        jobs: The jobs, in order.
        train: If False, only look up which jobs are finished.

    Returns:
        The outcome for each job's folder.
    """
    jobs_by_folder: dict[Path, Job] = {}
    for job in jobs:
        jobs_by_folder.setdefault(job.folder, job)
    outcomes = {}
    for number, (folder, job) in enumerate(jobs_by_folder.items(), 1):
        if train:
            position = f"{number} of {len(jobs_by_folder)}"
            outcomes[folder] = run_job(job.title, partial(_train_unless_finished, job, position))
        else:
            outcomes[folder] = Outcome(folder if job.find_finished_run() else None)
    return outcomes


def _train_unless_finished(job: Job, position: str) -> Run:
    """Return the job's run if it is complete and the data files are unchanged. Otherwise train it."""
    run = job.find_finished_run()
    if run and prepare(*build_data(job.config)).origin == run.record["cohort"]["origin"]:
        return run
    log.info("%s: %s", position, job.title)
    return train_from_config(job.config, report=job.report)


def describe_failures(jobs: Sequence[Job], outcomes: dict[Path, Outcome]) -> list[str]:
    """List the jobs that failed, with their causes.

    Args:
        jobs: The jobs to report on.
        outcomes: The result of ``run_jobs``.

    Returns:
        One line for each failed job. Many jobs that failed for the same cause share a line.
    """
    titles_by_cause: dict[str, list[str]] = {}
    for job in jobs:
        if cause := outcomes.get(job.folder, Outcome()).cause:
            titles_by_cause.setdefault(cause, []).append(job.title)
    lines = []
    for cause, all_titles in titles_by_cause.items():
        titles = list(dict.fromkeys(all_titles))
        if len(titles) > _MAX_FAILURES_PER_CAUSE:
            titles = [format_list(titles, _MAX_FAILURES_PER_CAUSE)]
        lines += [f"{title}: {cause}" for title in titles]
    return lines


def make_job_folder_name(
    name: str, overrides: Sequence[str], ignored_keys: re.Pattern[str] = _KEYS_NOT_IN_FOLDER_NAME
) -> str:
    """Name a job's folder, so that the same settings always lead to the same folder.

    Args:
        name: The readable part of the name.
        overrides: The job's overrides. The last one of each key counts.
        ignored_keys: The pattern of the keys that do not affect the name.

    Returns:
        The readable part, followed by a digest of the overrides.
    """
    settings = {key: value for key, _, value in (override.partition("=") for override in overrides)}
    relevant = sorted((key, value) for key, value in settings.items() if not ignored_keys.fullmatch(key))
    return f"{sanitize_folder_name(name)}-{digest(relevant)[:8]}"


def sanitize_folder_name(name: str) -> str:
    """Make text usable as a folder name on any system.

    Args:
        name: Any text.

    Returns:
        At most 60 letters, digits, underscores and hyphens.
    """
    return re.sub(r"[^\w-]+", "_", name)[:60]
