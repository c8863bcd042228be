"""Install szdl into .venv, with the build of torch that fits this machine. It needs nothing but Python.

python scripts/install.py [TARGET]           # "." or ".[extras]"
python scripts/install.py --here [TARGET]    # into this Python's own environment, beside its torch

uv does the work, and pip if uv cannot. SZDL_TORCH names a build (cu130, cu126, cpu), and SZDL_INSTALLER=pip
skips uv. It runs on Linux, macOS and Windows.
"""

from __future__ import annotations  # So that an old Python gets as far as the message below.

import argparse
import hashlib
import importlib.metadata
import importlib.util
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

OLDEST, NEWEST = "3.11", "3.14"
if not (3, 11) <= sys.version_info[:2] <= (3, 14):
    sys.exit(
        f"Error: szdl needs Python {OLDEST} to {NEWEST}, and this is {sys.version.split()[0]}. Run this with "
        f"another, such as python{NEWEST} or py -{NEWEST}; the shell scripts take PYTHON=python{NEWEST}."
    )

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
WINDOWS = sys.platform == "win32"
PROGRAMS = "Scripts" if WINDOWS else "bin"
PYTHON = str(VENV / PROGRAMS / ("python.exe" if WINDOWS else "python"))
HARDWARE = runpy.run_path(str(ROOT / "szdl" / "_hardware.py"))
# What asking for plain torch gives. Only on Linux does that have CUDA.
DEFAULT = HARDWARE["DEFAULT_BUILD"] if sys.platform == "linux" else "cpu"
TORCH = ("torch", "torchvision", "torchaudio")


def echo(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run(*command: str, **variables: str) -> bool:
    return subprocess.run(command, cwd=ROOT, stdout=sys.stderr, env=variables | os.environ).returncode == 0


def installed_build() -> str | None:
    path = VENV / ".torch-build"
    return path.read_text() if path.exists() else None


def choose_build() -> str:
    """The user's choice, else what is installed if it fits or no GPU is in sight, else what fits."""
    if build := os.environ.get("SZDL_TORCH"):
        if build not in ("cpu", *HARDWARE["BUILDS"]):
            sys.exit(f"Error: SZDL_TORCH={build} is unknown. Choose cpu, {' or '.join(HARDWARE['BUILDS'])}.")
        return build
    gpus, installed = HARDWARE["list_installed_gpus"](), installed_build()
    if installed == "cpu" or (installed and all(gpu.fits(installed) for gpu in gpus)):
        return installed
    build = HARDWARE["choose_torch_build"](gpus) if gpus else DEFAULT
    if build is None and not installed:
        echo(f"Warning: torch cannot use {gpus[0]}. {HARDWARE['suggest_gpu_fix'](gpus[0], DEFAULT)}")
    return build or installed or DEFAULT


def constraints_for(build: str) -> str:
    """The pins of CUDA's libraries and of torchaudio, which links them, hold for one build alone."""
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines(keepends=True)
    loose = () if build == HARDWARE["DEFAULT_BUILD"] and not WINDOWS else ("nvidia-", "cuda-", "torchaudio")
    return "".join(line for line in lines if not line.startswith(loose))


def read_pip_index(python: str = PYTHON) -> dict[str, str]:
    """uv does not read pip's settings, and a cluster often has a mirror there."""
    command = [python, "-m", "pip", "config", "get", "global.index-url"]
    index = os.environ.get("PIP_INDEX_URL") or subprocess.run(command, capture_output=True, text=True).stdout
    return {"UV_DEFAULT_INDEX": index.strip()} if index.strip() else {}


def install_with_uv(target: str, build: str, constraints: str) -> bool:
    if not run(PYTHON, "-m", "pip", "install", "--quiet", "--constraint", constraints, "uv"):
        return False
    options = [] if build == DEFAULT else ["--torch-backend", build]
    if installed_build() not in (None, build):
        options += [f"--reinstall-package={name}" for name in TORCH]
    # Python compiles only what is imported, on first use, unless it is told not to keep the result.
    if os.environ.get("PYTHONDONTWRITEBYTECODE"):
        options.append("--compile-bytecode")
    command = [PYTHON, "-m", "uv", "pip", "install", "--python", PYTHON, "--constraint", constraints]
    return run(*command, *options, "--editable", target, UV_SYSTEM_CERTS="1", **read_pip_index())


def install_with_pip(target: str, build: str, constraints: str) -> bool:
    """pip does not know where torch's other builds are, so for those the user names the index."""
    pip = [PYTHON, "-m", "pip"]
    if build != DEFAULT and not os.environ.get("SZDL_TORCH_INDEX"):
        sys.exit(
            f"Error: without uv, torch's {build} build needs the address that PyTorch's installation page "
            "gives for it. Set SZDL_TORCH_INDEX to that, and run this again."
        )
    if installed_build() not in (None, build):
        run(*pip, "uninstall", "--yes", *TORCH)
    install = [*pip, "install", "--constraint", constraints]
    if build != DEFAULT and not run(*install, "--index-url", os.environ["SZDL_TORCH_INDEX"], *TORCH):
        return False
    return run(*install, "--editable", target)


def install_beside_existing_torch(target: str) -> None:
    """Unasked, an installer replaces torch to suit torchvision, or adds a torchaudio that cannot load."""
    try:
        version, _, build = importlib.metadata.version("torch").partition("+")
    except importlib.metadata.PackageNotFoundError:
        sys.exit(f"Error: {sys.executable} has no torch to keep. Install one, or leave out --here.")
    release = tuple(map(int, version.split(".")[:2]))
    if release < (2, 8):
        sys.exit(f"Error: szdl needs torch 2.8 or later, and this is {version}. Leave out --here to keep it.")
    # From 2.11 on, one torchaudio serves every later torch.
    wanted = [
        f"torch=={version}",
        f"torchaudio==2.{release[1]}.*" if release < (2, 11) else "torchaudio>=2.11",
    ]
    wanted += ["--editable", target]
    if importlib.util.find_spec("pip") is None:  # uv makes environments without it.
        run(sys.executable, "-m", "ensurepip")
    pip = [sys.executable, "-m", "pip", "install"]
    if not build.startswith(("cu", "cpu", "rocm", "xpu")):
        done = run(*pip, *wanted)
    else:  # uv knows where that build's torchvision and torchaudio are.
        uv = [
            sys.executable,
            "-m",
            "uv",
            "pip",
            "install",
            "--python",
            sys.executable,
            "--torch-backend",
            build,
        ]
        done = run(*pip, "--quiet", "uv") and run(
            *uv, *wanted, UV_SYSTEM_CERTS="1", **read_pip_index(sys.executable)
        )
    if not done:
        sys.exit("Error: the installation failed; the installer's message is above.")


def main(target: str = ".") -> None:
    build = choose_build()
    wanted = f"{(ROOT / 'pyproject.toml').read_text('utf-8')}{constraints_for(build)}{ROOT}{target}"
    stamp = VENV / f".installed-{hashlib.sha256(wanted.encode()).hexdigest()[:12]}"
    if stamp.exists() and installed_build() == build:
        return
    echo(f"Installing szdl into {VENV}, with torch's {build} build. The first time takes about 7 GB.")
    started = time.monotonic()
    if not any((VENV / PROGRAMS).glob("pip*")) and not run(sys.executable, "-m", "venv", str(VENV)):
        sys.exit("Error: this Python cannot make an environment. On Debian and Ubuntu, install python3-venv.")
    with tempfile.TemporaryDirectory() as folder:
        constraints = Path(folder, "constraints.txt")
        constraints.write_text(constraints_for(build), "utf-8")
        if os.environ.get("SZDL_INSTALLER") == "pip" or not install_with_uv(target, build, str(constraints)):
            echo("Installing with pip, which takes 5 to 7 minutes.")
            if not install_with_pip(target, build, str(constraints)):
                sys.exit(
                    "Error: the installation failed; pip's message is above. Running this again resumes."
                )
    (VENV / ".torch-build").write_text(build)
    stamp.touch()
    echo(f"Installed in {time.monotonic() - started:.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("target", nargs="?", default=".")
    parser.add_argument(
        "--here", dest="install", action="store_const", const=install_beside_existing_torch, default=main
    )
    options = parser.parse_args()
    options.install(options.target)
