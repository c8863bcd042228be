"""``szdl doctor``: what a run would use. It asks no service, and prints no secret."""

import os
import platform
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from rich.filesize import decimal

from szdl._hardware import set_up_command
from szdl.about import __version__
from szdl.cli.output import say, table, warn
from szdl.errors import SzdlError, first_line

if TYPE_CHECKING:
    from szdl.cli._gpu_check import Comparison

_LEAST_SPACE = 2 * 10**9
_KAGGLE_SPACE = 39 * 2**30


@dataclass(frozen=True)
class Line:
    """A ``problem`` would stop a run, and its text ends with what mends it."""

    topic: str
    text: str
    problem: bool = False


def command(options: Namespace) -> int:
    """Exits with 1 if there is a problem. Having no GPU or no login is none."""
    lines = [Line("szdl", f"{__version__} on Python {platform.python_version()}")]
    lines += [*_torch(), _wandb(), _kaggle(), _cache()]
    for line in lines:
        if line.problem:
            say(f"{line.topic:<8}Problem: {line.text}", "red")
        else:
            say(f"{line.topic:<8}{line.text}")
    agrees = not options.gpu or _check_gpu()
    return int(not agrees or any(line.problem for line in lines))


def _torch() -> Iterator[Line]:
    for name in ("torch", "torchvision", "torchaudio"):
        try:
            import_module(name)
        except (ImportError, OSError, RuntimeError) as error:  # Builds for different CUDAs refuse each other.
            text = (
                f"{name} does not load ({first_line(error)}). Delete .venv and run {set_up_command()}, or in "
                "an environment of your own, run python scripts/install.py --here"
            )
            yield Line("torch", text, problem=True)
            return
    import torch

    from szdl.models.training.devices import gpu_problems, placement, torch_build, usable_gpus

    yield Line("torch", f"{torch.__version__}, the {torch_build()} build, {torch.get_num_threads()} threads")
    usable, problems = usable_gpus(), gpu_problems()
    for index in usable:
        yield _gpu(index)
    yield from (Line("GPU", problem, problem=True) for problem in problems)
    if not usable and not problems:
        hidden = os.environ.get("CUDA_VISIBLE_DEVICES") is not None
        yield Line(
            "GPU", "none found; CUDA_VISIBLE_DEVICES is set, and may hide some" if hidden else "none found"
        )
    yield Line("Device", placement({}))


def _gpu(index: int) -> Line:
    import torch

    try:
        torch.ones(8, 8, device=f"cuda:{index}").square().sum().item()
        free, total = torch.cuda.mem_get_info(index)
    except RuntimeError as error:
        text = f"{index} fails ({first_line(error)}). See what holds it with nvidia-smi."
        return Line("GPU", text, problem=True)
    return Line(
        "GPU", f"{index}: {torch.cuda.get_device_name(index)}, {decimal(free)} of {decimal(total)} free"
    )


def _wandb() -> Line:
    from szdl.reporting.tracking import wandb_login

    login = wandb_login()
    if login.problem:
        return Line("W&B", f"{login.problem}. Run wandb login --relogin", problem=True)
    if login.mode != "online":
        return Line("W&B", f"{login.mode}, and {'logged in' if login.found else 'not logged in'}")
    if login.found:
        return Line("W&B", "logged in, so runs are tracked")
    return Line("W&B", "not logged in, so nothing is sent. To track runs: wandb login")


def _kaggle() -> Line:
    from szdl.data.cohorts._kaggle_api import SIGN_IN, login

    try:
        source = login()
    except SzdlError as error:
        return Line("Kaggle", str(error), problem=True)
    return Line("Kaggle", f"credentials from {source}" if source else f"not signed in. {SIGN_IN}")


def _cache() -> Line:
    from szdl.data.store.cache import cache_folder

    cache = cache_folder().absolute()
    nearest = next(path for path in [cache, *cache.parents] if path.exists())
    elsewhere = "$env:SZDL_CACHE='FOLDER'" if sys.platform == "win32" else "export SZDL_CACHE=FOLDER"
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        return Line("Cache", f"{cache} cannot be written to. Move it: {elsewhere}", problem=True)
    free = shutil.disk_usage(nearest).free
    text = f"{cache}, {decimal(free)} free"
    if free < _LEAST_SPACE:
        return Line("Cache", f"{text}. Free some with szdl cache clear NAME, or {elsewhere}", problem=True)
    if free < _KAGGLE_SPACE:
        text += f". data=kaggle downloads 39 GiB, so add data.drop_downloads=true, or {elsewhere}"
    return Line("Cache", text)


def _check_gpu() -> bool:
    from szdl.models.training.devices import default_device

    device = default_device()
    if device.type == "cpu":
        raise SzdlError("--gpu needs a GPU that torch can use, and there is none here.")

    from szdl.cli._gpu_check import compare_frontends, compare_training

    columns = ["CPU, ms", "GPU, ms", "Difference"]
    frontends = list(compare_frontends(device))
    table(["Front-end", *columns], map(_cells, frontends))
    steps = list(compare_training(device))
    rows = ([*_cells(step), "" if step.waits is None else f"{step.waits:.2g}"] for step in steps)
    table(["A training step of", *columns, "Waits for the GPU"], rows)
    if waiting := [step.name for step in steps if step.waits]:
        warn(f"A step of {', '.join(waiting)} waits for the GPU. That costs time, and changes no result.")
    if wrong := [result.name for result in [*frontends, *steps] if not result.agrees]:
        say(f"Problem: the GPU fails on {', '.join(wrong)}. Add trainer.accelerator=cpu for those.", "red")
    return not wrong


def _cells(result: "Comparison") -> list[str]:
    if result.device_seconds is None:
        return [result.name, f"{1000 * result.cpu_seconds:.1f}", "", str(result.error)]
    difference = f"{result.difference:.0e}" if result.agrees else f"{result.difference:.0e}, too large"
    return [
        result.name,
        f"{1000 * result.cpu_seconds:.1f}",
        f"{1000 * result.device_seconds:.1f}",
        difference,
    ]
