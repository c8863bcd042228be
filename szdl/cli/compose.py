"""From command-line overrides to jobs, through Hydra."""

import argparse
import importlib.util
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from szdl.cli._launchers import launching, take_gpu
from szdl.cli.process import explained, prepare_process
from szdl.errors import SzdlError
from szdl.jobs.compose import CONFIGS, resolved, worded
from szdl.jobs.compose import configuration as configuration
from szdl.jobs.overrides import for_hydra, is_sweep

log = logging.getLogger(__name__)


def train(arguments: list[str]) -> int:
    if "hydra/launcher=slurm" in arguments and not importlib.util.find_spec("submitit"):
        raise SzdlError(
            "The Slurm launcher is an extra. Install it from the checkout: pip install '.[slurm]'"
        )
    argv, sys.argv = sys.argv, [sys.argv[0], *for_hydra(arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and szdl words them.
    try:
        with launching() if is_sweep(arguments) else nullcontext(), _unchecked_help():
            hydra.main(str(CONFIGS), "train", version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise SzdlError(worded(error)) from error
    except SystemExit as stop:
        if type(stop) is not SystemExit:
            raise
        return int(stop.code or 0)
    finally:
        sys.argv = argv
    return 0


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
    settings = resolved(config)
    state = HydraConfig.get()
    from szdl.cli.job import run_job

    if state.mode == RunMode.MULTIRUN:
        log.info("Job %s: %s", state.job.num, " ".join(state.overrides.task).replace("++", ""))
        if settings["trainer"].get("devices", 1) == 1 and settings["trainer"].get("accelerator") != "cpu":
            take_gpu()
        # One output_dir for all jobs is their parent; one that differs between them is each job's own.
        parent = (
            None
            if OmegaConf.is_interpolation(config, "output_dir")
            else Path(str(state.sweep.dir)).expanduser()
        )
        return run_job(settings, parent, searching="optuna" in state.sweeper._target_)

    def single() -> int:
        run_job(settings)
        return 0

    # Explained here, or Hydra would put a line of its own before the message.
    if code := explained(single):
        sys.exit(code)
    return None
