"""Follows a sweep (Hydra's multirun), to adjust its jobs before they start and to record how they end.

Hydra's sweeper lists the jobs and its launcher runs them. ``Sweep`` is inserted between the two.
"""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig, OmegaConf

from szdl.jobs.choices import drop_inapplicable_overrides
from szdl.jobs.outcomes import Outcome
from szdl.jobs.overrides import Overrides, get_override_key, parse_overrides
from szdl.jobs.settings import Config

log = logging.getLogger(__name__)

_GROUP_KEY = "logger.group"
_KILLED = "Its process was killed, most likely for lack of memory. Lower hydra.launcher.n_jobs."


@dataclass
class SweepJob:
    """A job of a sweep that has ended.

    Attributes:
        number: Hydra's number for it, from 0.
        settings: The values of its overrides as they were typed, by key.
        dropped_keys: The keys of the overrides that were removed, because its model does not accept them.
        outcome: How it ended.
    """

    number: int
    settings: dict[str, str]
    dropped_keys: list[str]
    outcome: Outcome


class Sweep:
    """A wrapper of Hydra's launcher. It gives the sweeper each job's score, or NaN if the job failed.

    Args:
        launcher: Hydra's launcher, which runs the jobs.
        loader: Hydra's config loader.
        config: The configuration of the sweep, including its section ``hydra``.

    Attributes:
        output_dir: The folder for the sweep's runs and its table.
        is_search: Whether the sweep is a hyperparameter search.
        jobs: The jobs that have ended so far.
    """

    def __init__(self, launcher: Any, loader: Any, config: DictConfig) -> None:
        self.launcher = launcher
        self.loader = loader
        self.config = config
        self.output_dir = Path(str(config.hydra.sweep.dir)).expanduser()
        self.is_search = is_search(config.hydra)
        self.jobs: list[SweepJob] = []
        params = config.hydra.sweeper.get("params") or {}
        self._overrides = [f"{key}={value}" for key, value in params.items() if isinstance(value, str)]
        self._overrides += cast(Overrides, OmegaConf.to_container(config.hydra.overrides.task))

    @property
    def swept_keys(self) -> list[str]:
        """The keys that were given several values, or whose values differ between the jobs."""
        declared = [get_override_key(override.input_line) for override in self._parse_sweep_overrides()]
        varied = [
            key
            for job in self.jobs
            for key, value in job.settings.items()
            if self.jobs[0].settings.get(key, value) != value
        ]
        return list(dict.fromkeys(declared + varied))

    @property
    def failures(self) -> list[str]:
        """A line for each job that failed."""
        keys = self.swept_keys
        lines = []
        for job in self.jobs:
            if job.outcome.cause:
                overrides = [f"{key}={job.settings[key]}" for key in keys if key in job.settings]
                lines.append(f"{format_job_title(job.number, overrides)} failed: {job.outcome.cause}")
        return lines

    @property
    def wandb_group(self) -> str | None:
        """The name of the sweep's group in W&B. None if the user names one, or if only folds are swept."""
        from szdl.data.store.cache import digest  # It loads NumPy.

        is_named = OmegaConf.select(self.config, _GROUP_KEY) or os.environ.get("WANDB_RUN_GROUP")
        if is_named or set(self.swept_keys) <= {"cv.fold"}:
            return None
        return f"sweep-{digest(sorted(self._overrides))[:8]}"

    @property
    def logger_settings(self) -> Config:
        """The resolved section ``logger``."""
        return cast(Config, OmegaConf.to_container(self.config.logger, resolve=True))

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        """Run a batch of jobs. Hydra's sweeper calls this in place of the launcher's method.

        Jobs that become equal once their inapplicable overrides are dropped are run only once.

        Args:
            job_overrides: The overrides of each job.
            initial_job_idx: The number of the first job.

        Returns:
            A result for each of ``job_overrides``, whose value is the validation score, or NaN on failure.
        """
        requested = [list(job) for job in job_overrides]
        jobs = drop_inapplicable_overrides(requested, self._compose, self._list_other_models(requested[0]))
        distinct_jobs = [list(job) for job in dict.fromkeys(map(tuple, jobs))]
        group = self.wandb_group
        group_override = [f"++{_GROUP_KEY}={group}"] if group else []
        results = self._launch_with_retry([[*job, *group_override] for job in distinct_jobs], initial_job_idx)
        for number, (job, result) in enumerate(zip(distinct_jobs, results, strict=True), initial_job_idx):
            outcome = result.return_value
            dropped = [override for override in requested[jobs.index(job)] if override not in job]
            dropped_keys = [get_override_key(override) for override in dropped]
            self.jobs.append(SweepJob(number, parse_overrides(job), dropped_keys, outcome))
            result.return_value = math.nan if outcome.cause else outcome.inner_score
        return [results[distinct_jobs.index(job)] for job in jobs]

    def _launch_with_retry(self, jobs: list[Overrides], first_number: int) -> list[JobReturn]:
        """Launch jobs. If a worker process dies, launch them again one at a time."""
        try:
            return list(self.launcher.launch(jobs, initial_job_idx=first_number))
        except BrokenExecutor:  # joblib abandons all jobs when a worker dies, and does not say which it was.
            if len(jobs) == 1:
                log.error("%s failed: %s", format_job_title(first_number, jobs[0]), _KILLED)
                return [make_job_return(Outcome(cause=_KILLED))]
        log.warning("A job's process was killed. The jobs now resume, one at a time.")
        return [self._launch_with_retry([job], number)[0] for number, job in enumerate(jobs, first_number)]

    def _parse_sweep_overrides(self) -> list[Any]:
        """Return Hydra's objects for the overrides that have several values."""
        parsed = OverridesParser.create(self.loader).parse_overrides(self._overrides)
        return [override for override in parsed if override.is_sweep_override()]

    def _list_other_models(self, job: Overrides) -> list[Overrides]:
        """Return a copy of a job's overrides for each model in the sweep.

        Whether an override is dropped depends on all swept models, and one batch of a search may include only
        some of them.
        """
        without_model = [override for override in job if get_override_key(override) != "model"]
        return [
            [*without_model, f"model={name}"]
            for override in self._parse_sweep_overrides()
            if override.key_or_group == "model"
            for name in override.sweep_string_iterator()
        ]

    def _compose(self, overrides: Overrides) -> Config:
        """Resolve the sections of a job's configuration that show which overrides its model accepts."""
        config = self.loader.load_sweep_config(self.config, overrides)
        sections = {}
        for key in ("model", "data", "classifier", "entropy", "trainer", "fmax"):
            if key in config:
                node = config[key]
                is_section = OmegaConf.is_config(node)
                sections[key] = OmegaConf.to_container(node, resolve=True) if is_section else node
        return sections


@contextmanager
def intercept_sweeps() -> Iterator[list[Sweep]]:
    """Wrap the launcher of any sweep that Hydra starts within the block.

    Hydra's callbacks would not do, since they can neither change a job nor outlast one that fails.

    Yields:
        A list that receives the ``Sweep``. It stays empty if Hydra runs a single job.
    """
    sweeps: list[Sweep] = []
    instantiate_launcher = Plugins.instantiate_launcher

    def wrap_launcher(plugins: Plugins, hydra_context: Any, task_function: Any, config: DictConfig) -> Sweep:
        launcher = instantiate_launcher(plugins, hydra_context, task_function, config)
        sweeps.append(Sweep(launcher, hydra_context.config_loader, config))
        return sweeps[-1]

    Plugins.instantiate_launcher = wrap_launcher  # type: ignore[method-assign, assignment]
    try:
        yield sweeps
    finally:
        Plugins.instantiate_launcher = instantiate_launcher  # type: ignore[method-assign]


def is_search(hydra_config: Any) -> bool:
    """Tell from the section ``hydra`` of a configuration whether the sweep is a hyperparameter search."""
    return "optuna" in hydra_config.sweeper._target_


def format_job_title(number: int, overrides: Sequence[str]) -> str:
    """Name a job of a sweep in messages.

    Args:
        number: Hydra's number for the job.
        overrides: Its overrides. Those for Hydra and for the W&B group are not shown.

    Returns:
        Text such as ``Job 3 (model=fusion seed=1)``.
    """
    shown = [
        override
        for override in overrides
        if get_override_key(override) != _GROUP_KEY and not override.startswith("hydra")
    ]
    return f"Job {number} ({' '.join(shown).replace('++', '')})"


def make_job_return(outcome: Outcome) -> JobReturn:
    """Wrap an outcome in the object that Hydra's launchers return.

    Args:
        outcome: How a job ended.

    Returns:
        A result that is marked as completed even if the job failed, so that Hydra continues the sweep.
    """
    result = JobReturn(status=JobStatus.COMPLETED)
    result.return_value = outcome
    return result
