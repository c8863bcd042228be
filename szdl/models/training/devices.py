"""Chooses the device and the precision for training, prediction and feature extraction."""

import copy
import gc
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch

from szdl._hardware import list_visible_gpus, parse_visible_devices, suggest_gpu_fix
from szdl.errors import SzdlError, first_line
from szdl.notices import Notice, notify

_accelerator = ContextVar("accelerator", default="auto")


@contextmanager
def use_accelerator(accelerator: str, devices: Any = None) -> Iterator[None]:
    """Choose the device for work outside Lightning, such as feature extraction, in a ``with`` block.

    Args:
        accelerator: The value of ``trainer.accelerator``.
        devices: The value of ``trainer.devices``. The first GPU that it names becomes the current one.
    """
    token = _accelerator.set(accelerator)
    try:
        gpu_index = select_model_device({"accelerator": accelerator, "devices": devices}).index
        with nullcontext() if gpu_index is None else torch.cuda.device(gpu_index):
            yield
    finally:
        _accelerator.reset(token)


def get_accelerator() -> str:
    """Return the accelerator of the enclosing ``use_accelerator`` block, or ``auto`` outside one."""
    return _accelerator.get()


def select_device(accelerator: str = "auto") -> torch.device:
    """Choose CUDA or the CPU for prediction and feature extraction.

    Apple's GPUs are never chosen, because they lack the float64 that exact features need.

    Args:
        accelerator: ``cpu`` rules out CUDA, as an enclosing ``use_accelerator("cpu")`` does.

    Returns:
        CUDA if it is allowed and torch can use a GPU, or else the CPU.
    """
    may_use_gpu = "cpu" not in (accelerator, _accelerator.get())
    return torch.device("cuda" if may_use_gpu and list_usable_gpus() else "cpu")


def select_model_device(trainer: Mapping[str, Any]) -> torch.device:
    """Choose the device for a network's work outside Lightning, such as predicting.

    Args:
        trainer: The model's Trainer arguments.

    Returns:
        The first GPU that ``trainer["devices"]`` names, if this machine has it, or else the default device.
    """
    device = select_device("cpu" if trainer.get("accelerator") == "cpu" else "auto")
    gpu_indices = _parse_gpu_indices(trainer.get("devices"))
    if device.type == "cuda" and gpu_indices and gpu_indices[0] in list_usable_gpus():
        return torch.device("cuda", gpu_indices[0])
    return device


def make_portable_state(model: Any) -> dict[str, Any]:
    """Return a model's attributes for pickling, such that a machine without a GPU can load them.

    Args:
        model: A model that keeps its network as ``detector``, and chooses its ``device`` on first use.

    Returns:
        The attributes without ``device``, and with the weights on the CPU. The model is not changed.
    """
    state = {name: value for name, value in vars(model).items() if name != "device"}
    detector = state.get("detector")
    if detector is not None and any(tensor.device.type != "cpu" for tensor in detector.state_dict().values()):
        state["detector"] = copy.deepcopy(detector).cpu()
    return state


def release_gpu_memory() -> None:
    """Return the GPU memory of unused tensors to the driver, so that other processes can have it."""
    if select_device().type == "cuda":
        gc.collect()  # Lightning's objects form reference cycles, which would hold on to their tensors.
        torch.cuda.empty_cache()


def _parse_gpu_indices(devices: Any) -> list[int]:
    """Return the GPU indices in a ``trainer.devices`` value such as ``[1]`` or ``"1,"``.

    A plain number, such as 2, means a count of GPUs, and gives an empty list.
    """
    if isinstance(devices, str):
        devices = devices.split(",") if "," in devices else []
    if not isinstance(devices, Sequence):
        return []
    return [int(index) for index in devices if str(index).strip().isdecimal()]


def would_use_mps(accelerator: str) -> bool:
    """Return whether Lightning would train on Apple's GPU with this ``trainer.accelerator``."""
    return accelerator in ("auto", "gpu", "mps") and torch.backends.mps.is_available()


def select_precision(accelerator: str) -> str:
    """Choose ``bf16-mixed`` on hardware with bfloat16, which needs no loss scaling, or else ``32-true``."""
    if select_device(accelerator).type == "cuda":
        has_bfloat16 = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        has_bfloat16 = torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if has_bfloat16 else "32-true"


def get_torch_build() -> str:
    """Return the installed build of torch as its wheels are named, such as ``cu130`` or ``cpu``."""
    return f"cu{torch.version.cuda.replace('.', '')}" if torch.version.cuda else "cpu"


def list_usable_gpus() -> list[int]:
    """Return the indices of the GPUs that the installed torch has kernels for.

    torch also lists GPUs that it cannot run on, such as a V100 under CUDA 13, and fails only on first use.
    """
    with warnings.catch_warnings(action="ignore"):
        if not torch.cuda.is_available():
            return []
        return [index for index in range(torch.cuda.device_count()) if _has_kernels_for(index)]


def _has_kernels_for(gpu_index: int) -> bool:
    # Architectures have names such as sm_90a (machine code) and compute_90 (intermediate code).
    architectures = [name.rstrip("af").split("_") for name in torch.cuda.get_arch_list()]
    if not torch.version.cuda or not architectures:  # AMD's GPUs, whose architectures have other names.
        return True
    major, minor = torch.cuda.get_device_capability(gpu_index)
    gpu_capability = 10 * major + minor
    # Machine code runs only within its major version. Intermediate code is compiled for any later GPU.
    return any(
        int(capability) <= gpu_capability and (kind == "compute" or int(capability) // 10 == major)
        for kind, capability in architectures
    )


def list_gpu_names() -> list[str]:
    """Return, for each usable GPU, the ``CUDA_VISIBLE_DEVICES`` that gives a new process only that GPU."""
    names = parse_visible_devices()
    return [names[index] if names else str(index) for index in list_usable_gpus()]


def describe_gpu_problems() -> list[str]:
    """Return a message with a fix for each GPU that is present but that torch cannot use."""
    gpus = list_visible_gpus()
    n_unusable = len(gpus) - len(list_usable_gpus()) if gpus else 0
    if n_unusable <= 0:
        return []
    # CUDA and nvidia-smi number the GPUs differently, so the oldest GPUs are assumed to be the unusable ones.
    unusable = sorted(gpus, key=lambda gpu: gpu.capability or 0)[:n_unusable]
    build = get_torch_build()
    return [f"torch {torch.__version__} cannot use {gpu}. {suggest_gpu_fix(gpu, build)}" for gpu in unusable]


def require_usable(accelerator: str, *, refuses: bool = True, devices: Any = None) -> None:
    """Raise ``SzdlError`` if a run cannot use the GPU that it asks for, or would silently ignore a GPU.

    Args:
        accelerator: The value of ``trainer.accelerator``.
        refuses: If False, only warn when no GPU is usable. A model without a network loses little on a CPU.
        devices: The value of ``trainer.devices``.
    """
    if accelerator not in ("auto", "gpu", "cuda"):
        return
    requested = _parse_gpu_indices(devices)
    usable = list_usable_gpus()
    if set(requested or [0]) <= set(usable):
        return
    if requested and usable:
        raise SzdlError(
            f"trainer.devices names the GPUs {requested}, but torch can use only {usable}. Set "
            "trainer.devices to some of these."
        )
    if names := list_gpu_names():
        raise SzdlError(f"torch cannot use the first GPU. Set CUDA_VISIBLE_DEVICES={','.join(names)}.")
    problems = describe_gpu_problems()
    if not problems and accelerator != "auto" and not torch.backends.mps.is_available():
        problems = [f"trainer.accelerator={accelerator}, but torch finds no GPU; see szdl doctor."]
    if problems and refuses:
        raise SzdlError(f"{problems[0]} To train on the CPU, add trainer.accelerator=cpu.")
    if problems:
        notify(Notice("unusable_gpu", "warning", problems[0]))


def find_trainer_arguments(spec: Any) -> dict[str, Any] | None:
    """Search a model's nested spec for a ``trainer`` dict. Return the first, or None if there is none."""
    if not isinstance(spec, dict):
        return None
    if isinstance(spec.get("trainer"), dict):
        return spec["trainer"]
    for value in spec.values():
        arguments = find_trainer_arguments(value)
        if arguments is not None:
            return arguments
    return None


def describe_placement(trainer: dict[str, Any] | None) -> str:
    """Describe the device and the precision that a model will use on this machine.

    Args:
        trainer: The model's Trainer arguments, or None if it trains no network.

    Returns:
        Text such as ``cpu, 32-true`` or ``cuda (Tesla T4), 16-mixed``.
    """
    settings = {"precision": "32-true"} if trainer is None else trainer
    accelerator = settings.get("accelerator", "auto")
    device = select_device(accelerator).type
    if device == "cuda":
        try:
            device = f"cuda ({torch.cuda.get_device_name()})"
        except RuntimeError as error:
            raise SzdlError(f"The GPU does not respond ({first_line(error)}). Run szdl doctor.") from error
    elif trainer is not None and would_use_mps(accelerator):
        device = "mps"
    precision = settings.get("precision", "auto")
    if precision == "auto":
        precision = select_precision(accelerator)
    return f"{device}, {precision}"
