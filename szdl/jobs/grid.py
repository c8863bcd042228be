"""The one runner of many jobs, each an ordinary run in a folder of its own, so that it resumes."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from szdl.data.store import prepare
from szdl.data.store.cache import digest
from szdl.errors import format_list
from szdl.evaluation.runs.run import Run
from szdl.jobs.build import Config, build_data
from szdl.jobs.compose import composed
from szdl.jobs.outcomes import Outcome, attempt
from szdl.jobs.training import train_job

log = logging.getLogger(__name__)

_NAMED = 4
# Where the data lie, where a job runs and who hears of it.
_NOT_IN_A_NAME = re.compile(r".*\.root|cv\.jobs|\+*trainer\.(accelerator|devices)|logger(\..*)?")


@dataclass
class Job:
    """``report`` is false where a page for each of many runs would cost more than their fits."""

    title: str
    overrides: list[str]
    folder: Path
    report: bool = True

    @cached_property
    def config(self) -> Config:
        return composed([*self.overrides, f"output_dir={self.folder}"])

    def finished(self) -> Run | None:
        if not all((self.folder / name).exists() for name in ["metrics.json", self._last_file]):
            return None
        run = Run(self.folder)
        return run if run.metrics["complete"] else None

    @property
    def _last_file(self) -> str:
        return "report.html" if self.report else "predictions.csv"


def folder_for(name: str, overrides: Sequence[str], ignoring: re.Pattern[str] = _NOT_IN_A_NAME) -> str:
    """``name``, and a digest of the settings. The last override of a key counts."""
    settings = {key: value for key, _, value in (word.partition("=") for word in overrides)}
    key = digest(sorted(item for item in settings.items() if not ignoring.fullmatch(item[0])))
    return f"{plain_name(name)}-{key[:8]}"


def plain_name(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:60]


def run_grid(jobs: Sequence[Job], *, train: bool = True) -> dict[Path, Outcome]:
    """How the job in each folder ended. Without ``train``, only what is finished is looked up."""
    firsts = {job.folder: job for job in reversed(jobs)}
    distinct = [firsts[folder] for folder in dict.fromkeys(job.folder for job in jobs)]
    outcomes = {}
    for index, job in enumerate(distinct, 1):
        if train:
            outcomes[job.folder] = attempt(job.title, partial(_run, job, f"{index} of {len(distinct)}"))
        else:
            outcomes[job.folder] = Outcome(job.folder if job.finished() else None)
    return outcomes


def failures(jobs: Sequence[Job], outcomes: dict[Path, Outcome]) -> list[str]:
    """A line for each failed job, or one for all of the many that one cause stopped."""
    titles: dict[str, dict[str, None]] = {}
    for job in jobs:
        if cause := outcomes.get(job.folder, Outcome()).cause:
            titles.setdefault(cause, {})[job.title] = None
    return [
        f"{title}: {cause}"
        for cause, own in titles.items()
        for title in (own if len(own) <= _NAMED else [format_list(own, _NAMED)])
    ]


def _run(job: Job, place: str) -> Run:
    run = job.finished()
    if run and prepare(*build_data(job.config)).origin == run.record["cohort"]["origin"]:
        return run
    log.info("%s: %s", place, job.title)
    return train_job(job.config, report=job.report)
