"""Implements ``szdl train``.

``run_train`` passes the command line to Hydra, which composes one configuration, or several in a sweep.
Hydra calls ``_run_hydra_task`` with each, and that trains it with ``szdl.jobs.training.train_from_config``.
The modules that load NumPy or polars are imported late, so that help and typos are answered at once.
"""

import argparse
import importlib.util
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from szdl.cli.launchers import assign_gpu, monitor_slurm_jobs, run_as_slurm_task, share_gpus
from szdl.cli.process import is_stop_request, prepare_process, run_with_error_messages
from szdl.errors import SzdlError, raise_all
from szdl.jobs.compose import CONFIGS, describe_hydra_error, resolve_config
from szdl.jobs.outcomes import Outcome
from szdl.jobs.overrides import get_override_key, is_sweep, to_hydra_arguments
from szdl.jobs.settings import Config
from szdl.jobs.study_files import apply_study_files
from szdl.jobs.sweep import Sweep, format_job_title, intercept_sweeps, is_search
from szdl.notices import collect_notices

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run
    from szdl.jobs.training import Trial

log = logging.getLogger(__name__)


def run_train(arguments: list[str]) -> int:
    """Train one configuration, or a sweep of them.

    Args:
        arguments: The overrides and Hydra's flags, as typed after ``szdl train``.

    Returns:
        The exit code.
    """
    if "hydra/launcher=slurm" in arguments and not importlib.util.find_spec("submitit"):
        raise SzdlError(
            "The Slurm launcher needs an optional package. "
            "Install it from szdl's folder with: pip install '.[slurm]'"
        )
    original_argv = sys.argv
    sys.argv = [sys.argv[0], *to_hydra_arguments(arguments)]  # Hydra reads its arguments from there.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, instead of printing them.
    sweeps: list[Sweep] = []
    # Importing submitit loads NumPy, which help and a single job need not wait for.
    uses_launcher = is_sweep(arguments) or any("launcher" in argument for argument in arguments)
    try:
        with (
            share_gpus(),
            monitor_slurm_jobs() if uses_launcher else nullcontext(),
            intercept_sweeps() as sweeps,
            _allow_hydra_help(),
        ):
            hydra.main(str(CONFIGS), "train", version_base="1.3")(_run_hydra_task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise SzdlError(describe_hydra_error(error)) from error
    except SystemExit as exit_request:
        # A single job has already printed why it ended. A sweep that was stopped has not.
        if type(exit_request) is not SystemExit or (sweeps and is_stop_request(exit_request)):
            raise
        return int(exit_request.code or 0)
    finally:
        sys.argv = original_argv
    if sweeps and sweeps[0].jobs:
        _finish_sweep(sweeps[0])
    return 0


def _run_hydra_task(config: DictConfig) -> Outcome | None:
    """Train one composed configuration. A job of a sweep returns its outcome to the ``Sweep``."""
    prepare_process()  # A launcher may have started a new process for this job.
    hydra_config = HydraConfig.get()
    if hydra_config.mode != RunMode.MULTIRUN:
        # Errors are printed here, because Hydra would put a line of its own before the message.
        exit_code = run_with_error_messages(lambda: train_single_job(_resolve_job_config(config)))
        if exit_code:
            sys.exit(exit_code)
        return None

    title = format_job_title(hydra_config.job.num, hydra_config.overrides.task)

    def run_sweep_job() -> Outcome:
        from szdl.jobs.runner import run_job

        log.info("%s", title)
        return run_job(title, partial(train_sweep_job, config))

    if "submitit" in hydra_config.launcher._target_:
        return run_as_slurm_task(run_sweep_job)
    return run_sweep_job()


def _resolve_job_config(composed: DictConfig) -> Config:
    """Merge in the study files, unless overridden, and convert the configuration to plain dicts."""
    try:
        apply_study_files(composed, set(map(get_override_key, HydraConfig.get().overrides.task)))
        return resolve_config(composed)
    except OmegaConfBaseException as error:
        raise SzdlError(describe_hydra_error(error)) from error


def train_single_job(config: Config) -> int:
    """Train a configuration outside a sweep, and print its results.

    Args:
        config: The resolved configuration.

    Returns:
        The exit code, which is 0. A failure raises an error.
    """
    from szdl.jobs.build import build_and_check_data

    with collect_notices():
        data = build_and_check_data(config)  # A wrong path is reported before the slow imports below.
        from szdl.cli.terminal import show_run
        from szdl.jobs.training import train_from_config

        train_from_config(config, show=show_run, data=data)
    return 0


def train_sweep_job(composed: DictConfig) -> "Run | Trial":
    """Train one configuration of a sweep, and print its results.

    Args:
        composed: The configuration as Hydra composed it.

    Returns:
        The run, or the trial if the sweep is a hyperparameter search.
    """
    from szdl.cli.terminal import show_run
    from szdl.jobs.training import score_trial, train_from_config

    config = _resolve_job_config(composed)
    if config["trainer"].get("devices", 1) == 1 and config["trainer"].get("accelerator") != "cpu":
        assign_gpu()

    hydra_config = HydraConfig.get()
    # An output_dir that is the same for all jobs is their parent. One with an interpolation is each job's.
    has_own_folder = OmegaConf.is_interpolation(composed, "output_dir")
    parent = None if has_own_folder else Path(str(hydra_config.sweep.dir)).expanduser()
    if is_search(hydra_config):
        return score_trial(config, parent)
    return train_from_config(config, parent, show=show_run)


def _finish_sweep(sweep: Sweep) -> None:
    """Write and print the table of a sweep, and then raise an error that lists its failed jobs."""
    from szdl.cli.output import echo, show_table
    from szdl.jobs.summaries import summarize_sweep

    summary = summarize_sweep(sweep)
    echo()
    show_table(summary.to_table())
    echo(f"The table is in {sweep.output_dir / 'summary.csv'}, and also in .md and .tex files.", "bold")
    raise_all(sweep.failures)


@contextmanager
def _allow_hydra_help() -> Iterator[None]:
    """Let argparse accept Hydra's non-string help text, which Python 3.14 rejects (Hydra's issue 3121)."""
    parser_class: Any = argparse.ArgumentParser
    check_help = getattr(parser_class, "_check_help", None)
    if check_help is None:
        yield
        return

    def check_text_help(parser: argparse.ArgumentParser, action: argparse.Action) -> None:
        if isinstance(action.help, str):
            check_help(parser, action)

    parser_class._check_help = check_text_help
    try:
        yield
    finally:
        parser_class._check_help = check_help
