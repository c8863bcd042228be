"""Where the work runs."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch

from szdl._hardware import remedy, visible_gpus, visible_names
from szdl.errors import SzdlError, first_line

log = logging.getLogger(__name__)

_accelerator = ContextVar("accelerator", default="auto")


@contextmanager
def placed_on(accelerator: str, devices: Any = None) -> Iterator[None]:
    """Within it, work that has no trainer of its own, such as extracting features, obeys these two."""
    token = _accelerator.set(accelerator)
    try:
        named = device_of({"accelerator": accelerator, "devices": devices}).index
        with nullcontext() if named is None else torch.cuda.device(named):
            yield
    finally:
        _accelerator.reset(token)


def current_accelerator() -> str:
    return _accelerator.get()


def default_device(accelerator: str = "auto") -> torch.device:
    """For prediction and features. Apple's GPUs lack the float64 that exact features need."""
    wanted = "cpu" not in (accelerator, _accelerator.get())
    return torch.device("cuda" if wanted and usable_gpus() else "cpu")


def named_gpus(devices: Any) -> list[int]:
    """The indices in ``trainer.devices``, given as ``[1]`` or ``"1,"``. A count names none."""
    if isinstance(devices, str):
        devices = devices.split(",") if "," in devices else []
    listed = devices if isinstance(devices, Sequence) else []
    return [int(index) for index in listed if str(index).strip().isdecimal()]


def device_of(trainer: Mapping[str, Any]) -> torch.device:
    """For a model's work outside Lightning: the first GPU that ``trainer`` names, if this machine has it."""
    device = default_device("cpu" if trainer.get("accelerator") == "cpu" else "auto")
    named = named_gpus(trainer.get("devices"))
    if device.type == "cuda" and named and named[0] in usable_gpus():
        return torch.device("cuda", named[0])
    return device


def takes_mps(accelerator: str) -> bool:
    """Whether Lightning would train on Apple's GPU."""
    return accelerator in ("auto", "gpu", "mps") and torch.backends.mps.is_available()


def automatic_precision(accelerator: str) -> str:
    """Mixed precision where the hardware has bfloat16 arithmetic, which needs no loss scaling."""
    if default_device(accelerator).type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if native else "32-true"


def torch_build() -> str:
    """As torch's wheels are named: ``cu130``, or ``cpu``."""
    return f"cu{torch.version.cuda.replace('.', '')}" if torch.version.cuda else "cpu"


def usable_gpus() -> list[int]:
    """torch lists a GPU that it has no code for, such as a V100 under CUDA 13, and fails only in use."""
    with warnings.catch_warnings(action="ignore"):
        if not torch.cuda.is_available():
            return []
        return [index for index in range(torch.cuda.device_count()) if _has_code_for(index)]


def _has_code_for(index: int) -> bool:
    codes = [code.rstrip("af").split("_") for code in torch.cuda.get_arch_list()]
    if not torch.version.cuda or not codes:  # AMD's GPUs, whose architectures are named otherwise.
        return True
    major, minor = torch.cuda.get_device_capability(index)
    own = 10 * major + minor
    # Machine code runs within its major version; intermediate code is compiled for any later one.
    return any(
        int(level) <= own and (kind == "compute" or int(level) // 10 == major) for kind, level in codes
    )


def gpu_names() -> list[str]:
    """For each usable GPU, the value of ``CUDA_VISIBLE_DEVICES`` that gives a new process that one alone."""
    names = visible_names()
    return [names[index] if names else str(index) for index in usable_gpus()]


def gpu_problems() -> list[str]:
    """For each GPU that is present but unusable, what mends it."""
    gpus, build = visible_gpus(), torch_build()
    usable = len(usable_gpus()) if gpus else 0
    if usable >= len(gpus):
        return []
    # CUDA numbers the GPUs otherwise than nvidia-smi, so the unusable ones are taken to be the oldest.
    unusable = sorted(gpus, key=lambda gpu: gpu.capability or 0)[: len(gpus) - usable]
    return [f"torch {torch.__version__} cannot use {gpu}. {remedy(gpu, build)}" for gpu in unusable]


def require_usable(accelerator: str, *, refuses: bool = True, devices: Any = None) -> None:
    """Refuse a CPU run that nobody asked for, and a GPU run that cannot work.

    A model that trains no network loses little on a CPU, so for it (not ``refuses``) this is a warning.
    """
    named = named_gpus(devices)
    if accelerator not in ("auto", "gpu", "cuda") or set(named or [0]) <= set(usable_gpus()):
        return
    if named and usable_gpus():
        raise SzdlError(
            f"trainer.devices names the GPUs {named}, and torch can use {usable_gpus()}. Name those."
        )
    if usable := gpu_names():
        raise SzdlError(f"torch cannot use the first GPU. Set CUDA_VISIBLE_DEVICES={','.join(usable)}.")
    problems = gpu_problems()
    if not problems and accelerator != "auto" and not torch.backends.mps.is_available():
        problems = [f"trainer.accelerator={accelerator}, but torch finds no GPU; see szdl doctor."]
    if problems and refuses:
        raise SzdlError(f"{problems[0]} To train on the CPU, add trainer.accelerator=cpu.")
    if problems:
        log.warning("%s", problems[0])


def trainer_of(spec: Any) -> dict[str, Any] | None:
    """The trainer's arguments within a model's spec; None for a model that trains no network."""
    if not isinstance(spec, dict):
        return None
    if isinstance(spec.get("trainer"), dict):
        return spec["trainer"]
    return next((found for found in map(trainer_of, spec.values()) if found is not None), None)


def placement(trainer: dict[str, Any] | None) -> str:
    """What ``auto`` comes to here, such as ``cpu, 32-true`` or ``cuda (Tesla T4), 16-mixed``."""
    settings = {"precision": "32-true"} if trainer is None else trainer
    accelerator, precision = settings.get("accelerator", "auto"), settings.get("precision", "auto")
    device = default_device(accelerator).type
    if device == "cuda":
        try:
            device = f"cuda ({torch.cuda.get_device_name()})"
        except RuntimeError as error:
            raise SzdlError(f"The GPU does not answer ({first_line(error)}). See szdl doctor.") from error
    elif trainer is not None and takes_mps(accelerator):
        device = "mps"
    return f"{device}, {automatic_precision(accelerator) if precision == 'auto' else precision}"
