"""Implements ``szdl doctor``, which checks the installation. It contacts no service and prints no secret.

Libraries are imported within the checks, because one that fails to load is among the problems to report.
"""

import os
import platform
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from rich.filesize import decimal as format_size

from szdl._hardware import format_install_command
from szdl.about import __version__
from szdl.cli.output import echo, print_table, warn
from szdl.errors import SzdlError, first_line

if TYPE_CHECKING:
    from szdl.cli.gpu_check import DeviceComparison

_MIN_FREE_BYTES = 2 * 10**9
_KAGGLE_DOWNLOAD_BYTES = 39 * 2**30


@dataclass(frozen=True)
class CheckResult:
    """One line of the doctor's output.

    Attributes:
        topic: What was checked, such as ``GPU``.
        text: What was found. For a problem, it ends with how to fix it.
        problem: Whether this would stop a run.
    """

    topic: str
    text: str
    problem: bool = False


def run_doctor(options: Namespace) -> int:
    """Print the result of each check. The exit code is 1 for a problem; a missing GPU or login is not one."""
    results = [CheckResult("szdl", f"{__version__} on Python {platform.python_version()}")]
    results += [*_check_torch(), _check_wandb(), _check_kaggle(), _check_cache()]
    for result in results:
        if result.problem:
            echo(f"{result.topic:<8}Problem: {result.text}", "red")
        else:
            echo(f"{result.topic:<8}{result.text}")
    gpu_agrees = _compare_gpu_with_cpu() if options.gpu else True
    return 0 if gpu_agrees and not any(result.problem for result in results) else 1


def _check_torch() -> Iterator[CheckResult]:
    """Check that torch's packages load, and which GPUs they can use."""
    for name in ("torch", "torchvision", "torchaudio"):
        try:
            import_module(name)
        except (ImportError, OSError, RuntimeError) as error:  # Such as builds for different CUDA versions.
            text = (
                f"{name} does not load ({first_line(error)}). Delete .venv and run "
                f"{format_install_command()}, or in an environment of your own, run "
                "python scripts/install.py --here"
            )
            yield CheckResult("torch", text, problem=True)
            return
    import torch

    from szdl.models.training.devices import (
        describe_gpu_problems,
        describe_placement,
        get_torch_build,
        list_usable_gpus,
    )

    version = f"{torch.__version__}, the {get_torch_build()} build, {torch.get_num_threads()} threads"
    yield CheckResult("torch", version)
    gpu_indices, problems = list_usable_gpus(), describe_gpu_problems()
    yield from map(_check_gpu, gpu_indices)
    yield from (CheckResult("GPU", problem, problem=True) for problem in problems)
    if not gpu_indices and not problems:
        hint = (
            "; CUDA_VISIBLE_DEVICES is set, and may hide some" if "CUDA_VISIBLE_DEVICES" in os.environ else ""
        )
        yield CheckResult("GPU", f"none found{hint}")
    yield CheckResult("Device", describe_placement({}))


def _check_gpu(index: int) -> CheckResult:
    """Run a small computation on a GPU, and report its free memory."""
    import torch

    try:
        torch.ones(8, 8, device=f"cuda:{index}").square().sum().item()
        free, total = torch.cuda.mem_get_info(index)
    except RuntimeError as error:
        text = f"{index} fails ({first_line(error)}). Run nvidia-smi to see which processes use it."
        return CheckResult("GPU", text, problem=True)
    name = torch.cuda.get_device_name(index)
    return CheckResult("GPU", f"{index}: {name}, {format_size(free)} of {format_size(total)} free")


def _check_wandb() -> CheckResult:
    """Report whether runs would be sent to Weights & Biases."""
    from szdl.reporting.tracking import find_wandb_login

    login = find_wandb_login()
    if login.problem:
        return CheckResult("W&B", f"{login.problem}. Run wandb login --relogin", problem=True)
    if login.mode != "online":
        return CheckResult("W&B", f"{login.mode}, and {'logged in' if login.found else 'not logged in'}")
    if login.found:
        return CheckResult("W&B", "logged in, so runs are tracked")
    return CheckResult("W&B", "not logged in, so nothing is sent. To track runs: wandb login")


def _check_kaggle() -> CheckResult:
    """Report where Kaggle's credentials would be read from."""
    from szdl.data.cohorts.kaggle_api import SIGN_IN, locate_credentials

    try:
        source = locate_credentials()
    except SzdlError as error:
        return CheckResult("Kaggle", str(error), problem=True)
    return CheckResult("Kaggle", f"credentials from {source}" if source else f"not signed in. {SIGN_IN}")


def _check_cache() -> CheckResult:
    """Check that the cache is writable and has free space."""
    from szdl.data.store.cache import get_cache_folder

    cache = get_cache_folder().absolute()
    nearest = next(path for path in [cache, *cache.parents] if path.exists())
    move_command = "$env:SZDL_CACHE='FOLDER'" if sys.platform == "win32" else "export SZDL_CACHE=FOLDER"
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        return CheckResult("Cache", f"{cache} cannot be written to. Move it: {move_command}", problem=True)
    free = shutil.disk_usage(nearest).free
    text = f"{cache}, {format_size(free)} free"
    if free < _MIN_FREE_BYTES:
        text += f". Free some space with szdl cache clear NAME, or move the cache: {move_command}"
        return CheckResult("Cache", text, problem=True)
    if free < _KAGGLE_DOWNLOAD_BYTES:
        text += f". data=kaggle downloads 39 GiB, so add data.drop_downloads=true, or run {move_command}"
    return CheckResult("Cache", text)


def _compare_gpu_with_cpu() -> bool:
    """Run front-ends and networks on the GPU and the CPU, and return whether their outputs agree.

    The run times and the differences between the outputs are printed.
    """
    from szdl.models.training.devices import select_device

    device = select_device()
    if device.type == "cpu":
        raise SzdlError(
            "--gpu needs a GPU that torch can use, and there is none here. Run the command without --gpu."
        )

    from szdl.cli.gpu_check import compare_frontends, compare_training

    columns = ["CPU, ms", "GPU, ms", "Difference"]
    frontends = list(compare_frontends(device))
    print_table(["Front-end", *columns], map(_make_row, frontends))
    networks = list(compare_training(device))
    rows = ([*_make_row(row), "" if row.waits is None else f"{row.waits:.2g}"] for row in networks)
    print_table(["Network (one training step)", *columns, "Synchronisations"], rows)
    if waiting := [network.name for network in networks if network.waits]:
        warn(f"A step of {', '.join(waiting)} waits for the GPU. That costs time, but changes no result.")
    failing = [comparison.name for comparison in [*frontends, *networks] if not comparison.agrees]
    if failing:
        echo(f"Problem: the GPU fails on {', '.join(failing)}. Add trainer.accelerator=cpu for those.", "red")
    return not failing


def _make_row(comparison: "DeviceComparison") -> list[str]:
    """Make a table row: the name, the CPU and GPU times in ms, and the outputs' difference or the error."""
    cpu_time = f"{1000 * comparison.cpu_seconds:.1f}"
    if comparison.device_seconds is None:
        return [comparison.name, cpu_time, "", str(comparison.error)]
    difference = f"{comparison.difference:.0e}"
    if not comparison.agrees:
        difference += ", too large"
    return [comparison.name, cpu_time, f"{1000 * comparison.device_seconds:.1f}", difference]
