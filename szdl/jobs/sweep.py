"""A multirun as a whole: it stands between Hydra's sweeper and its launcher, and sees how each job ends."""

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

from szdl.jobs.choices import Config, Overrides, shared_out
from szdl.jobs.outcomes import Outcome
from szdl.jobs.overrides import key_of, value_of

log = logging.getLogger(__name__)

GROUP = "logger.group"
_KILLED = "Its process was killed, most often for lack of memory. Lower hydra.launcher.n_jobs."


@dataclass
class Ended:
    """A job's ``settings`` as they were typed, the keys that its model was ``spared``, and its outcome."""

    number: int
    settings: dict[str, str]
    spared: list[str]
    outcome: Outcome


def job_title(number: int, overrides: Sequence[str]) -> str:
    shown = [word for word in overrides if key_of(word) != GROUP and not word.startswith("hydra")]
    return f"Job {number} ({' '.join(shown).replace('++', '')})"


class Sweep:
    """Takes the place of ``launcher``. The sweeper gets a score from each job, NaN from a failed one."""

    def __init__(self, launcher: Any, loader: Any, config: DictConfig) -> None:
        self.launcher, self.loader, self.config = launcher, loader, config
        self.home = Path(str(config.hydra.sweep.dir)).expanduser()
        self.is_search = is_search(config.hydra)
        self.ended: list[Ended] = []
        params = (config.hydra.sweeper.get("params") or {}).items()
        self._typed = [f"{key}={own}" for key, own in params if isinstance(own, str)]
        self._typed += OmegaConf.to_container(config.hydra.overrides.task)  # type: ignore[arg-type]

    @property
    def keys(self) -> list[str]:
        """Those that are swept."""
        swept = [key_of(override.input_line) for override in self._sweeps()]
        varied = [
            key
            for job in self.ended
            for key, own in job.settings.items()
            if self.ended[0].settings.get(key, own) != own
        ]
        return list(dict.fromkeys(swept + varied))

    @property
    def failures(self) -> list[str]:
        keys = self.keys

        def title(job: Ended) -> str:
            return job_title(
                job.number, [f"{key}={job.settings[key]}" for key in keys if key in job.settings]
            )

        return [f"{title(job)} failed: {job.outcome.cause}" for job in self.ended if job.outcome.cause]

    def _sweeps(self) -> list[Any]:
        parsed = OverridesParser.create(self.loader).parse_overrides(self._typed)
        return [override for override in parsed if override.is_sweep_override()]

    @property
    def group(self) -> str | None:
        """The name of its group in W&B, unless the user gives one, or its jobs are the folds of one run."""
        from szdl.data.store.cache import digest

        is_named = OmegaConf.select(self.config, GROUP) or os.environ.get("WANDB_RUN_GROUP")
        if is_named or set(self.keys) <= {"cv.fold"}:
            return None
        return f"sweep-{digest(sorted(self._typed))[:8]}"

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        typed = [list(job) for job in job_overrides]
        jobs = shared_out(typed, self._composed, self._rivals(typed[0]))
        distinct = [list(job) for job in dict.fromkeys(map(tuple, jobs))]
        grouped = [f"++{GROUP}={group}"] if (group := self.group) else []
        results = self._launched([[*job, *grouped] for job in distinct], initial_job_idx)
        for number, (job, result) in enumerate(zip(distinct, results, strict=True), initial_job_idx):
            outcome = result.return_value
            spared = [key_of(word) for word in typed[jobs.index(job)] if word not in job]
            self.ended.append(Ended(number, {key_of(word): value_of(word) for word in job}, spared, outcome))
            result.return_value = math.nan if outcome.cause else outcome.inner_score
        return [results[distinct.index(job)] for job in jobs]

    def _launched(self, jobs: list[Overrides], first: int) -> list[JobReturn]:
        try:
            return list(self.launcher.launch(jobs, initial_job_idx=first))
        except BrokenExecutor:  # joblib gives up all jobs when a worker dies, and does not say whose.
            if len(jobs) == 1:
                log.error("%s failed: %s", job_title(first, jobs[0]), _KILLED)
                return [returned(Outcome(cause=_KILLED))]
        log.warning("A job's process was killed. The jobs go on from where they were, one at a time.")
        return [self._launched([job], number)[0] for number, job in enumerate(jobs, first)]

    def _rivals(self, job: Overrides) -> list[Overrides]:
        """A search launches a few jobs at a time, so its other models are not among them."""
        return [
            [*(word for word in job if key_of(word) != "model"), f"model={name}"]
            for override in self._sweeps()
            if override.key_or_group == "model"
            for name in override.sweep_string_iterator()
        ]

    def _composed(self, overrides: Overrides) -> Config:
        config = self.loader.load_sweep_config(self.config, overrides)
        wanted = [
            key for key in ("model", "data", "classifier", "entropy", "trainer", "fmax") if key in config
        ]
        return {
            key: OmegaConf.to_container(config[key], resolve=True)
            if OmegaConf.is_config(config[key])
            else config[key]
            for key in wanted
        }

    def logger_settings(self) -> Config:
        return cast(Config, OmegaConf.to_container(self.config.logger, resolve=True))


def is_search(state: Any) -> bool:
    return "optuna" in state.sweeper._target_


def returned(outcome: Outcome) -> JobReturn:
    result = JobReturn(status=JobStatus.COMPLETED)
    result.return_value = outcome
    return result


@contextmanager
def watching() -> Iterator[list[Sweep]]:
    """The sweep that Hydra starts meanwhile, if any. Hydra's callbacks cannot change or outlast a job."""
    sweeps: list[Sweep] = []
    instantiate = Plugins.instantiate_launcher

    def watched(plugins: Plugins, hydra_context: Any, task_function: Any, config: DictConfig) -> Sweep:
        launcher = instantiate(plugins, hydra_context, task_function, config)
        sweeps.append(Sweep(launcher, hydra_context.config_loader, config))
        return sweeps[-1]

    Plugins.instantiate_launcher = watched  # type: ignore[method-assign, assignment]
    try:
        yield sweeps
    finally:
        Plugins.instantiate_launcher = instantiate  # type: ignore[method-assign]
