"""Train for real under the oldest and newest Python and the oldest torch that szdl admits.

python -m scripts.versions [NAME...] [--quick]

Each gets an environment of some 7 GB, which is kept in SZDL_ENVIRONMENTS (~/.cache/szdl-environments). A
Python that is not on the PATH comes from conda-forge, through micromamba, mamba or conda.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from scripts.install import DEFAULT, NEWEST, OLDEST, PYTHON, ROOT, VENV, constraints_for, read_pip_index

ENVIRONMENTS_DIR = Path(os.environ.get("SZDL_ENVIRONMENTS") or Path.home() / ".cache" / "szdl-environments")
_INSTALL_SECONDS, _COMMAND_SECONDS = 1200, 900
_OF_TORCH = ("torch==", "torchvision", "torchaudio", "triton", "nvidia-", "cuda-", "sympy")

_SMALL = "data.subjects=12 data.seconds=8 data.segment_seconds=2 data.effect=2 cv.folds=2 logger=none"
_CNN = "model.frontend.size=40 model.frontend.transform.n_times=40 model.batch_size=8 trainer.max_epochs=2"
QUICK = [f"train model=spwvd_cnn {_SMALL} {_CNN} output_dir=cnn"]
FULL = [
    *QUICK,
    "doctor",
    "explain cnn",
    "export cnn --output cnn.pt2",
    f"train model=cwt_cnn {_SMALL} {_CNN} cv.jobs=2",
    f"train model=compact_cnn {_SMALL} +model.frontend={{_target_:szdl.frontends.Waveform,rate:100}} "
    "trainer.max_epochs=2",
    f"train model=stft_resnet50 {_SMALL} model.frozen=true model.network.weights=null model.frontend.size=64",
    f"train -m model=invariant,spwvd_invariant,fusion,l1_net,slbp_logitboost {_SMALL} trainer.max_epochs=2",
    f"train model=invariant {_SMALL} logger=wandb output_dir=invariant",
    "audit invariant --permutations 19",
    "explain invariant",
]


class Unavailable(Exception):
    """The environment could not be made, which says nothing about szdl."""


@dataclass(frozen=True)
class Environment:
    """Everything is as in constraints.txt, but for ``torch`` and what comes with it."""

    python: str
    torch: tuple[str, ...] = ()

    def constraints(self) -> str:
        pins = constraints_for(DEFAULT).splitlines()
        return "\n".join(
            [*(pin for pin in pins if not (self.torch and pin.startswith(_OF_TORCH))), *self.torch]
        )


ENVIRONMENTS = {
    "oldest": Environment(OLDEST, ("torch==2.8.*", "torchvision==0.23.*", "torchaudio==2.8.*")),
    "newest": Environment(NEWEST),
}


def run_installer(*command: str | Path) -> None:
    variables = {"UV_SYSTEM_CERTS": "1", **(read_pip_index() if Path(PYTHON).exists() else {})} | os.environ
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, env=variables, timeout=_INSTALL_SECONDS
        )
    except subprocess.TimeoutExpired as error:
        raise Unavailable(f"installing took over {_INSTALL_SECONDS} s") from error
    if done.returncode:
        raise Unavailable(done.stderr.strip()[-1000:])


def python_in(folder: Path) -> Path:
    return folder / Path(PYTHON).relative_to(VENV)


def find_interpreter(version: str) -> str | Path:
    if sys.version.startswith(f"{version}."):
        return sys.executable
    executable = shutil.which(f"python{version}")
    # pyenv puts a name on the PATH for each version that it has, whether or not that one is chosen.
    if executable and subprocess.run([executable, "--version"], capture_output=True).returncode == 0:
        return executable
    folder = ENVIRONMENTS_DIR / f"python{version}"
    if not (folder / "made").exists():
        conda = next(filter(None, map(shutil.which, ["micromamba", "mamba", "conda"])), None)
        if conda is None:
            raise Unavailable(f"there is neither python{version} nor micromamba, mamba or conda on the PATH")
        shutil.rmtree(folder, ignore_errors=True)
        channel = ["--override-channels", "--channel", "conda-forge"]
        run_installer(conda, "create", "--yes", "--prefix", folder, *channel, f"python={version}")
        (folder / "made").touch()
    return folder  # uv finds the Python in it.


def install_environment(name: str) -> Path:
    """The Python of an environment that has szdl's dependencies. szdl itself comes from this checkout."""
    environment, folder = ENVIRONMENTS[name], ENVIRONMENTS_DIR / name
    uv = [sys.executable, "-m", "uv"]
    if not python_in(folder).exists():
        run_installer(
            *uv,
            "venv",
            "--clear",
            "--no-python-downloads",
            "--python",
            find_interpreter(environment.python),
            folder,
        )
    (folder / "constraints.txt").write_text(environment.constraints(), "utf-8")
    requirements: list[str | Path] = ["-r", ROOT / "pyproject.toml", "-c", folder / "constraints.txt"]
    run_installer(*uv, "pip", "install", "--exact", "--python", python_in(folder), *requirements)
    return python_in(folder)


def run_commands(python: Path, lines: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        variables = {"PYTHONPATH": str(ROOT), "SZDL_CACHE": f"{scratch}/cache", "WANDB_MODE": "offline"}
        variables = os.environ | variables

        def succeeds(title: str, *arguments: str) -> bool:
            started = time.monotonic()
            done = subprocess.run(
                [python, *arguments],
                capture_output=True,
                text=True,
                cwd=scratch,
                env=variables,
                timeout=_COMMAND_SECONDS,
            )
            verdict = "FAILED" if done.returncode else "ok"
            print(
                f"  {verdict} in {time.monotonic() - started:.0f} s: {title or done.stdout.strip()}",
                flush=True,
            )
            if done.returncode:
                print(done.stdout + done.stderr, flush=True)
            return done.returncode == 0

        code = "import sys, torch, torchaudio, torchvision; print(sys.version.split()[0], torch.__version__)"
        results = [
            succeeds("", "-c", code),
            *(succeeds(f"szdl {line}", "-m", "szdl", *line.split()) for line in lines),
        ]
    return all(results)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"{' or '.join(ENVIRONMENTS)} (default: both)"
    )
    parser.add_argument("--quick", action="store_true", help="one network, and skip what cannot be installed")
    options = parser.parse_args()
    if unknown := set(options.names) - set(ENVIRONMENTS):
        parser.error(f"{unknown.pop()} is not an environment. Choose from {', '.join(ENVIRONMENTS)}.")
    failed = False
    for name in options.names or ENVIRONMENTS:
        print(f"The {name} environment, in {ENVIRONMENTS_DIR / name}", flush=True)
        try:
            failed |= not run_commands(install_environment(name), QUICK if options.quick else FULL)
        except Unavailable as error:
            print(f"  NOT RUN, since it could not be made: {error}", flush=True)
            failed |= not options.quick
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
