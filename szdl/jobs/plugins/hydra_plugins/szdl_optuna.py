"""A Hydra sweeper on current Optuna, which maximises the score on inner subjects.

Hydra's own plugin would hold Optuna at version 2.
"""

import logging
import math
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper

from szdl.errors import SzdlError
from szdl.files import write_text
from szdl.shell import command_line

log = logging.getLogger("szdl.search")


class OptunaSweeper(Sweeper):
    """``n_trials`` of TPE, ``n_jobs`` at a time. The draws are seeded, so running it again resumes."""

    def __init__(self, n_trials: int, n_jobs: int, seed: int) -> None:
        self.n_trials, self.n_jobs, self.seed = n_trials, n_jobs, seed

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self.config, self.hydra_context = config, hydra_context
        self.launcher = Plugins.instance().instantiate_launcher(hydra_context, task_function, config)

    def sweep(self, arguments: list[str]) -> None:
        import optuna

        overrides = OverridesParser.create().parse_overrides(arguments)
        swept = {
            override.get_key_element(): override for override in overrides if override.is_sweep_override()
        }
        fixed = [str(override.input_line) for override in overrides if not override.is_sweep_override()]
        if not swept or any(key == "seed" or key.split(".")[0] == "cv" for key in swept):
            raise SzdlError(
                "A search needs settings to vary, "
                "such as 'model.learning_rate=tag(log,interval(1e-5,1e-2))'. "
                "The seed and cv.* stay fixed, or one trial's test subjects "
                "would be another's training subjects."
            )
        assert self.config and self.launcher
        fixed += [] if self.config.cv.inner_folds else ["cv.inner_folds=5"]

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=self.seed))
        for done in range(0, self.n_trials, self.n_jobs):
            trials = [study.ask() for _ in range(min(self.n_jobs, self.n_trials - done))]
            batch = [
                [*fixed, *(f"{key}={_suggest(trial, key, sweep)}" for key, sweep in swept.items())]
                for trial in trials
            ]
            for trial, job in zip(trials, self.launcher.launch(batch, initial_job_idx=done), strict=True):
                if math.isnan(job.return_value):
                    study.tell(trial, state=optuna.trial.TrialState.FAIL)
                else:
                    study.tell(trial, job.return_value)
        if not study.get_trials(states=[optuna.trial.TrialState.COMPLETE]):
            return

        best = {"best_params": study.best_params, "inner_auc": study.best_value}
        write_text(Path(self.config.hydra.sweep.dir, "search.yaml"), yaml.safe_dump(best))
        chosen = [f"{key}={value}" for key, value in study.best_params.items()]
        command = command_line([*(item for item in fixed if not item.startswith("output_dir=")), *chosen])
        log.info("Best inner score: %.3f. For its test score, run: szdl train %s", study.best_value, command)


def _suggest(trial: Any, key: str, override: Override) -> Any:
    if not override.is_interval_sweep():
        return trial.suggest_categorical(key, list(override.sweep_string_iterator()))
    interval: Any = override.value()
    suggest = trial.suggest_int if isinstance(interval.start, int) else trial.suggest_float
    return suggest(key, interval.start, interval.end, log="log" in interval.tags)
