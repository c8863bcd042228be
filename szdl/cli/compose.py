"""From command-line overrides to jobs, through Hydra."""

import argparse
import importlib.util
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from szdl.cli._launchers import launching, take_gpu
from szdl.cli.cluster import as_task, following
from szdl.cli.process import explained, is_stop, prepare_process
from szdl.errors import SzdlError, raise_all
from szdl.jobs.compose import CONFIGS, resolved, worded
from szdl.jobs.compose import configuration as configuration
from szdl.jobs.outcomes import Outcome, attempt
from szdl.jobs.overrides import for_hydra, is_sweep
from szdl.jobs.sweep import Sweep, is_search, job_title, watching

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

log = logging.getLogger(__name__)


def train(arguments: list[str]) -> int:
    if "hydra/launcher=slurm" in arguments and not importlib.util.find_spec("submitit"):
        raise SzdlError(
            "The Slurm launcher is an extra. Install it from the checkout: pip install '.[slurm]'"
        )
    argv, sys.argv = sys.argv, [sys.argv[0], *for_hydra(arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and szdl words them.
    sweeps: list[Sweep] = []
    # submitit brings NumPy, which help and a single job need not wait for.
    uses_launcher = is_sweep(arguments) or any("launcher" in word for word in arguments)
    try:
        with (
            launching(),
            following() if uses_launcher else nullcontext(),
            watching() as sweeps,
            _unchecked_help(),
        ):
            hydra.main(str(CONFIGS), "train", version_base="1.3")(_task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise SzdlError(worded(error)) from error
    except SystemExit as stop:
        if type(stop) is not SystemExit or (sweeps and is_stop(stop)):
            raise
        return int(stop.code or 0)
    finally:
        sys.argv = argv
    if sweeps and sweeps[0].ended:
        _close(sweeps[0])
    return 0


def _close(sweep: Sweep) -> None:
    from szdl.cli.output import say, show
    from szdl.jobs.summaries import summarise_sweep

    summary = summarise_sweep(sweep)
    say()
    show(summary.table())
    say(f"The table is in {sweep.home / 'summary.csv'}, and as .md and .tex.", "bold")
    raise_all(sweep.failures)


@contextmanager
def _unchecked_help() -> Iterator[None]:
    """From Python 3.14 argparse refuses a help that is not text, and Hydra gives one (its issue 3121)."""
    parser: Any = argparse.ArgumentParser
    check = getattr(parser, "_check_help", None)
    if check is None:
        yield
        return
    parser._check_help = lambda self, action: check(self, action) if isinstance(action.help, str) else None
    try:
        yield
    finally:
        parser._check_help = check


def job(config: DictConfig) -> float | None:
    """One configuration. A search maximises what this returns: the inner score, never the test score."""
    prepare_process()
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        return _train_in_sweep(config).metrics.get("inner_auc")
    settings = resolved(config)
    from szdl.cli.job import run_job

    def single() -> int:
        run_job(settings)
        return 0

    # Explained here, or Hydra would put a line of its own before the message.
    if code := explained(single):
        sys.exit(code)
    return None


def _task(config: DictConfig) -> Outcome | float | None:
    """A sweep's job gives its outcome, to the ``Sweep`` that launched it."""
    state = HydraConfig.get()
    if state.mode != RunMode.MULTIRUN:
        return job(config)
    prepare_process()
    title = job_title(state.job.num, state.overrides.task)

    def work() -> Outcome:
        log.info("%s", title)
        return attempt(title, lambda: _train_in_sweep(config))

    return as_task(work) if "submitit" in state.launcher._target_ else work()


def _train_in_sweep(config: DictConfig) -> "Run":
    try:
        settings, state = resolved(config), HydraConfig.get()
    except OmegaConfBaseException as error:
        raise SzdlError(worded(error)) from error
    if settings["trainer"].get("devices", 1) == 1 and settings["trainer"].get("accelerator") != "cpu":
        take_gpu()
    from szdl.cli.terminal import show_run
    from szdl.jobs.training import train_job

    # One output_dir for all jobs is their parent; one that differs between them is each job's own.
    is_own = OmegaConf.is_interpolation(config, "output_dir")
    parent = None if is_own else Path(str(state.sweep.dir)).expanduser()
    return train_job(settings, parent, searching=is_search(state), show=show_run)
