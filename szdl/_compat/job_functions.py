"""Keeps ``szdl.cli.compose.job`` and ``szdl.cli.job.run_job`` working for users' existing scripts."""

import sys
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from szdl.cli.process import prepare_process, run_with_error_messages
from szdl.cli.terminal import show_run
from szdl.cli.train import train_single_job, train_sweep_job
from szdl.jobs.compose import resolve_config
from szdl.jobs.settings import Config
from szdl.jobs.training import score_trial, train_from_config


def job(config: DictConfig) -> float | None:
    """Train a configuration, as the task function of a user's Hydra application.

    Args:
        config: The configuration as Hydra composed it.

    Returns:
        In a sweep, the validation score for a search to maximise, if there is one. Otherwise None.
    """
    prepare_process()
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        return train_sweep_job(config).metrics.get("inner_auc")
    if exit_code := run_with_error_messages(partial(train_single_job, resolve_config(config))):
        sys.exit(exit_code)
    return None


def run_job(config: Config, parent: Path | None = None, *, searching: bool = False) -> float | None:
    """Train a configuration, and print its results.

    Args:
        config: A resolved configuration.
        parent: The folder in which a sweep keeps its runs.
        searching: Whether to score it as a trial of a search, on the training subjects only.

    Returns:
        The validation score, if the protocol asks for one.
    """
    result = score_trial(config, parent) if searching else train_from_config(config, parent, show=show_run)
    return result.metrics.get("inner_auc")
