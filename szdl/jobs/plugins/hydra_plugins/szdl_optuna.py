"""A Hydra sweeper that searches hyperparameters with Optuna, and maximises the validation score.

Hydra's own Optuna plugin is not used, because it requires Optuna 2.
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
from szdl.shell import format_command

log = logging.getLogger("szdl.search")


class OptunaSweeper(Sweeper):
    """A search with Optuna's tree-structured Parzen estimator (TPE).

    Args:
        n_trials: The number of configurations to try.
        n_jobs: The number of trials that are launched together.
        seed: The seed of the sampler. The same command draws the same trials, so it resumes a search.
    """

    def __init__(self, n_trials: int, n_jobs: int, seed: int) -> None:
        self.n_trials = n_trials
        self.n_jobs = n_jobs
        self.seed = seed

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        """Create the launcher. Hydra calls this before ``sweep``.

        Args:
            hydra_context: Hydra's config loader and callbacks.
            task_function: The function that runs one job.
            config: The configuration of the sweep.
        """
        self.config = config
        self.hydra_context = hydra_context
        self.launcher = Plugins.instance().instantiate_launcher(hydra_context, task_function, config)

    def sweep(self, arguments: list[str]) -> None:
        """Run the trials, and write the best settings to search.yaml.

        Args:
            arguments: The overrides. Those with several values or an interval define the search space.
        """
        import optuna  # Hydra imports this module for every command.

        overrides = OverridesParser.create().parse_overrides(arguments)
        search_space = {
            override.get_key_element(): override for override in overrides if override.is_sweep_override()
        }
        fixed = [str(override.input_line) for override in overrides if not override.is_sweep_override()]
        varies_split = any(key == "seed" or key.split(".")[0] == "cv" for key in search_space)
        if not search_space or varies_split:
            raise SzdlError(
                "A search needs settings to vary, "
                "such as 'model.learning_rate=tag(log,interval(1e-5,1e-2))'. "
                "The seed and cv.* stay fixed, because otherwise one trial's test subjects "
                "would be another's training subjects."
            )
        assert self.config and self.launcher
        if not self.config.cv.inner_folds:
            fixed.append("cv.inner_folds=5")

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=self.seed))
        for n_done in range(0, self.n_trials, self.n_jobs):
            trials = [study.ask() for _ in range(min(self.n_jobs, self.n_trials - n_done))]
            jobs = [[*fixed, *_suggest_overrides(trial, search_space)] for trial in trials]
            for trial, result in zip(trials, self.launcher.launch(jobs, initial_job_idx=n_done), strict=True):
                if math.isnan(result.return_value):
                    study.tell(trial, state=optuna.trial.TrialState.FAIL)
                else:
                    study.tell(trial, result.return_value)
        if not study.get_trials(states=[optuna.trial.TrialState.COMPLETE]):
            return

        best = {"best_params": study.best_params, "inner_auc": study.best_value}
        write_text(Path(self.config.hydra.sweep.dir, "search.yaml"), yaml.safe_dump(best))
        best_overrides = [override for override in fixed if not override.startswith("output_dir=")]
        best_overrides += [f"{key}={value}" for key, value in study.best_params.items()]
        log.info(
            "The best validation score is %.3f. For its test score, run: szdl train %s",
            study.best_value,
            format_command(best_overrides),
        )


def _suggest_overrides(trial: Any, search_space: dict[str, Override]) -> list[str]:
    """Let Optuna choose a value for each swept key."""
    overrides = []
    for key, override in search_space.items():
        if override.is_interval_sweep():
            interval: Any = override.value()
            suggest = trial.suggest_int if isinstance(interval.start, int) else trial.suggest_float
            value = suggest(key, interval.start, interval.end, log="log" in interval.tags)
        else:
            value = trial.suggest_categorical(key, list(override.sweep_string_iterator()))
        overrides.append(f"{key}={value}")
    return overrides
