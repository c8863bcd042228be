"""Asks NVIDIA's driver which GPUs there are, and chooses the build of torch that supports them.

scripts/install.py runs this file before anything is installed, so it may use only the standard library.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

# For each build of torch 2.14: the oldest driver, and the lowest and highest compute capability.
BUILDS = {"cu130": (580, 7.5, 12.9), "cu126": (525, 5.0, 9.0)}
DEFAULT_BUILD = "cu130"


@dataclass(frozen=True)
class Gpu:
    """A GPU as nvidia-smi reports it.

    Attributes:
        index: Its number in nvidia-smi.
        uuid: Its unique ID, which ``CUDA_VISIBLE_DEVICES`` also accepts.
        name: The name of its model.
        driver: The major version of the driver.
        capability: Its compute capability, or None if the driver is too old to report that.
    """

    index: int
    uuid: str
    name: str
    driver: int
    capability: float | None

    def fits(self, build: str) -> bool:
        """Tell whether a build of torch, such as ``cu126``, can use this GPU."""
        if build not in BUILDS:
            return False
        min_driver, min_capability, max_capability = BUILDS[build]
        return self.driver >= min_driver and min_capability <= (self.capability or 0) <= max_capability

    def __str__(self) -> str:
        capability = f", compute capability {self.capability}" if self.capability else ""
        return f"GPU {self.index} ({self.name}, driver {self.driver}{capability})"


def list_installed_gpus() -> list[Gpu]:
    """List the machine's NVIDIA GPUs. The list is empty if nvidia-smi is missing or fails."""
    gpus = []
    fields = "index,uuid,name,driver_version"
    # An old driver rejects the query for the compute capability.
    for row in _query_nvidia_smi(f"{fields},compute_cap") or _query_nvidia_smi(fields):
        try:
            has_capability = len(row) > 4 and row[4][:1].isdigit()
            capability = float(row[4]) if has_capability else None
            gpus.append(Gpu(int(row[0]), row[1], row[2], int(row[3].split(".")[0]), capability))
        except (ValueError, IndexError):  # nvidia-smi prints its warnings among the rows.
            continue
    return gpus


def list_visible_gpus() -> list[Gpu]:
    """List the GPUs that ``CUDA_VISIBLE_DEVICES`` does not hide."""
    devices = parse_visible_devices()
    if devices is None:
        return list_installed_gpus()
    if not devices:
        return []
    return [
        gpu
        for gpu in list_installed_gpus()
        if any(device == str(gpu.index) or gpu.uuid.startswith(device) for device in devices)
    ]


def parse_visible_devices() -> list[str] | None:
    """Return the indices or UUIDs in ``CUDA_VISIBLE_DEVICES``, or None if it is not set."""
    setting = os.environ.get("CUDA_VISIBLE_DEVICES")
    if setting is None:
        return None
    devices = [device.strip() for device in setting.split(",")]
    return [device for device in devices if device not in ("", "-1", "NoDevFiles")]


def choose_torch_build(gpus: Sequence[Gpu]) -> str | None:
    """Choose the build of torch to install.

    Args:
        gpus: The machine's GPUs.

    Returns:
        The build that supports most of them, or None if no build supports any. Without a GPU it is the
        default build, because a cluster's login node installs for compute nodes that have one.
    """
    best = max(BUILDS, key=lambda build: sum(gpu.fits(build) for gpu in gpus))
    return best if not gpus or any(gpu.fits(best) for gpu in gpus) else None


def suggest_gpu_fix(gpu: Gpu, installed: str) -> str:
    """Say how to make torch use a GPU.

    Args:
        gpu: A GPU that torch cannot use.
        installed: The build of torch that is installed, such as ``cu130`` or ``cpu``.

    Returns:
        One sentence of advice.
    """
    build = choose_torch_build([gpu])
    if build is None:
        required_drivers = [
            min_driver
            for min_driver, min_capability, max_capability in BUILDS.values()
            if min_capability <= (gpu.capability or 7) <= max_capability
        ]
        if not required_drivers:
            return "No build of torch 2.14 supports it."
        driver = min(required_drivers)
        return f"Update NVIDIA's driver to {driver} or later, then run {format_install_command()}."
    if build == installed:
        return "This build of torch should support it, so check the driver with nvidia-smi, or reboot."
    return (
        f"Install torch's {build} build with {format_install_command(build)} "
        f"(in an environment of your own: uv pip install --torch-backend {build} --reinstall "
        "torch torchvision torchaudio)."
    )


def format_install_command(build: str | None = None) -> str:
    """Write the command that installs szdl on this system.

    Args:
        build: The build of torch to ask for. By default the installer chooses.

    Returns:
        A command for a POSIX shell, or for PowerShell on Windows.
    """
    if sys.platform == "win32":
        return (f"$env:SZDL_TORCH='{build}'; " if build else "") + "python scripts/install.py"
    return (f"SZDL_TORCH={build} " if build else "") + "scripts/run.sh"


def _query_nvidia_smi(fields: str) -> list[list[str]]:
    """Ask nvidia-smi for comma-separated ``fields``, and return one list of values per GPU.

    The result is empty if the query fails.
    """
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        process = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=20, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return []
    return [[cell.strip() for cell in line.split(",")] for line in process.stdout.splitlines()]
