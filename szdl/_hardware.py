"""NVIDIA's GPUs as their driver reports them, and the build of torch that fits them.

The installer reads this before anything is installed, so it uses the standard library alone.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

# The least driver, and the least and greatest compute capability, of each build of torch 2.14.
BUILDS = {"cu130": (580, 7.5, 12.9), "cu126": (525, 5.0, 9.0)}
DEFAULT_BUILD = "cu130"


@dataclass(frozen=True)
class Gpu:
    """``capability`` is None where the driver is too old to tell it."""

    index: int
    uuid: str
    name: str
    driver: int
    capability: float | None

    def fits(self, build: str) -> bool:
        if build not in BUILDS:
            return False
        driver, least, most = BUILDS[build]
        return self.driver >= driver and least <= (self.capability or 0) <= most

    def __str__(self) -> str:
        capability = f", compute capability {self.capability}" if self.capability else ""
        return f"GPU {self.index} ({self.name}, driver {self.driver}{capability})"


def installed_gpus() -> list[Gpu]:
    gpus = []
    fields = "index,uuid,name,driver_version"
    for row in _query(f"{fields},compute_cap") or _query(fields):
        try:
            capability = float(row[4]) if row[4:] and row[4][:1].isdigit() else None
            gpus.append(Gpu(int(row[0]), row[1], row[2], int(row[3].split(".")[0]), capability))
        except (ValueError, IndexError):  # nvidia-smi prints its warnings among the rows.
            continue
    return gpus


def visible_gpus() -> list[Gpu]:
    """Those that ``CUDA_VISIBLE_DEVICES`` leaves."""
    names = visible_names()
    if names is None:
        return installed_gpus()
    return [
        gpu
        for gpu in (installed_gpus() if names else [])
        if any(name == str(gpu.index) or gpu.uuid.startswith(name) for name in names)
    ]


def visible_names() -> list[str] | None:
    """The entries of ``CUDA_VISIBLE_DEVICES``, or None if it is not set."""
    setting = os.environ.get("CUDA_VISIBLE_DEVICES")
    if setting is None:
        return None
    return [name.strip() for name in setting.split(",") if name.strip() not in ("", "-1", "NoDevFiles")]


def fitting_build(gpus: Sequence[Gpu]) -> str | None:
    """The build that can use most of them; None if none can use any.

    Without a GPU it is the default, since a cluster's login node installs for nodes that have one.
    """
    best = max(BUILDS, key=lambda build: sum(gpu.fits(build) for gpu in gpus))
    return best if not gpus or any(gpu.fits(best) for gpu in gpus) else None


def remedy(gpu: Gpu, installed: str) -> str:
    """What makes torch use a GPU that the ``installed`` build cannot."""
    build = fitting_build([gpu])
    if build is None:
        drivers = [
            driver for driver, least, most in BUILDS.values() if least <= (gpu.capability or 7) <= most
        ]
        if not drivers:
            return "No build of torch 2.14 supports it."
        return f"Update NVIDIA's driver to {min(drivers)} or later, then run {set_up_command()}."
    if build == installed:
        return (
            "This build of torch should fit it, so check the driver with nvidia-smi, or restart the machine."
        )
    return (
        f"Install torch's {build} build with {set_up_command(build)} "
        f"(in an environment of your own: uv pip install --torch-backend {build} --reinstall "
        "torch torchvision torchaudio)."
    )


def set_up_command(build: str | None = None) -> str:
    """What installs szdl on this system; on Windows, in PowerShell."""
    if sys.platform == "win32":
        return (f"$env:SZDL_TORCH='{build}'; " if build else "") + "python scripts/install.py"
    return (f"SZDL_TORCH={build} " if build else "") + "scripts/run.sh"


def _query(fields: str) -> list[list[str]]:
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=20, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return []
    return [[cell.strip() for cell in line.split(",")] for line in done.stdout.splitlines()]
