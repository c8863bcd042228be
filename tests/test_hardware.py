"""GPUs as a mock of nvidia-smi reports them: the build that is installed, and what a job says."""

import importlib
import os
import pkgutil
import sys
import tomllib
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.specifiers import SpecifierSet

from scripts import install
from szdl import frontends
from szdl._hardware import choose_torch_build, list_installed_gpus, list_visible_gpus
from szdl.cli.gpu_check import FRONTENDS, compare_frontends
from szdl.evaluation.runs.workers import make_worker_environment
from szdl.frontends.base import FrontEnd
from szdl.models.training import devices, extraction

V100, A100 = "Tesla V100-SXM2-16GB, 580.65.06, 7.0", "NVIDIA A100-SXM4-40GB, 580.65.06, 8.0"
CUDA = torch.device("cuda")


@pytest.fixture
def gpus(tmp_path, monkeypatch):
    def plug_in(*rows):
        lines = "".join(f"echo '{index}, GPU-{index}abc, {row}'\n" for index, row in enumerate(rows))
        Path("nvidia-smi").write_text(f"#!/bin/sh\n{lines}")
        Path("nvidia-smi").chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    return plug_in


@pytest.mark.parametrize(
    ("rows", "build"),
    [
        ([], "cu130"),
        ([A100], "cu130"),
        ([V100], "cu126"),
        ([V100, A100], "cu126"),
        (["NVIDIA A100, 535.104.05, 8.0"], "cu126"),
        (["NVIDIA GeForce RTX 5090, 570.86, 12.0"], None),
        (["Tesla K80, 470.57.02"], None),
    ],
)
def test_the_build_fits_the_driver_and_every_gpu(gpus, rows, build):
    gpus(*rows)
    assert (len(list_installed_gpus()), choose_torch_build(list_installed_gpus())) == (len(rows), build)


@pytest.mark.parametrize(("setting", "indices"), [("1", [1]), ("GPU-0a", [0]), ("", []), ("-1", [])])
def test_hidden_gpus_do_not_count(gpus, monkeypatch, setting, indices):
    gpus(V100, A100)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", setting)
    assert [gpu.index for gpu in list_visible_gpus()] == indices


@pytest.mark.parametrize(
    ("capability", "usable"), [((7, 0), []), ((7, 5), [0]), ((8, 9), [0]), ((13, 0), [0])]
)
def test_a_gpu_is_usable_if_the_build_has_code_for_it(monkeypatch, capability, usable):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_90a", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: capability)
    assert devices.list_usable_gpus() == usable


def test_an_unusable_gpu_is_named_before_any_data_are_read(gpus, szdl, cold_cache, monkeypatch):
    gpus(V100)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    for text in (szdl("train", fails=True).err, szdl("doctor", fails=True).out):
        assert "Tesla V100" in text
        assert "SZDL_TORCH=cu126 scripts/run.sh" in text
    assert not cold_cache.exists()
    devices.require_usable("cpu")


def test_the_doctor_names_logins_and_prints_no_key(gpus, szdl, cold_cache, monkeypatch):
    gpus()
    monkeypatch.setenv("KAGGLE_API_TOKEN", "made-up-kaggle-token")
    monkeypatch.setenv("WANDB_API_KEY", "c0ffee" * 6 + "abcd")
    text = szdl("doctor").text
    assert all(
        words in text for words in ["none found", "cpu, ", "KAGGLE_API_TOKEN", str(cold_cache), "free"]
    )
    assert "logged in, so runs are tracked" in text
    assert "made-up" not in text
    assert "c0ffee" not in text
    assert "needs a GPU" in szdl("doctor --gpu", fails=True).err


def kinds_of(kind):
    return [each for child in kind.__subclasses__() for each in [child, *kinds_of(child)]]


@pytest.mark.slow
def test_the_gpu_check_trains_and_counts_what_a_step_waits_for(szdl, monkeypatch):
    """The CPU stands in for the GPU, and a front-end warns as torch does of a wait."""
    from szdl.cli import gpu_check

    real = frontends.WaveletL1.forward

    def waiting(self, signal):
        warnings.warn("called a synchronizing CUDA operation", stacklevel=1)
        return real(self, signal)

    monkeypatch.setattr(frontends.WaveletL1, "forward", waiting)
    steps = list(gpu_check.compare_training(torch.device("cpu"), ["l1_net", "slbp_net"], (2, 128)))
    assert [(step.agrees, step.waits, step.device_seconds > 0) for step in steps] == [
        (True, 1, True),
        (True, 0, True),
    ]

    monkeypatch.setattr(devices, "select_device", lambda *_: CUDA)
    monkeypatch.setattr(devices, "describe_placement", lambda _: "cuda")
    monkeypatch.setattr(gpu_check, "compare_training", lambda _: steps)
    monkeypatch.setattr(
        gpu_check, "compare_frontends", lambda _: [gpu_check.DeviceComparison("CWT", 1, error="no cuFFT")]
    )
    text = szdl("doctor --gpu", fails=True).out
    assert all(words in text for words in ["A step of l1_net waits", "no cuFFT", "fails on CWT."])


@pytest.mark.slow
def test_the_gpu_check_covers_every_front_end_and_finds_a_wrong_one(monkeypatch):
    from szdl.cli import gpu_check

    for module in pkgutil.iter_modules(frontends.__path__, "szdl.frontends."):
        importlib.import_module(module.name)
    concrete = {
        kind
        for kind in kinds_of(FrontEnd)
        if kind.__module__.startswith("szdl.frontends.") and not kind.__subclasses__()
    }
    checked = {getattr(make, "func", make) for make in FRONTENDS}
    assert checked >= concrete | {getattr(frontends, name) for name in frontends.__all__}
    real, device = gpu_check.time_frontend, torch.device("cpu", 0)

    def wrong_in_slbp(frontend, signals, where):
        result, seconds = real(frontend, signals, where)
        return result + (where is device and isinstance(frontend, frontends.SLBP)), seconds

    monkeypatch.setattr(gpu_check, "time_frontend", wrong_in_slbp)
    assert [one.name for one in compare_frontends(device, (1, 8, 256)) if not one.agrees] == ["SLBP"]


@pytest.mark.parametrize(
    ("on_gpu", "chosen"), [(0.5, "cuda"), (2.0, "cpu"), (torch.OutOfMemoryError(), "cpu")]
)
def test_features_are_extracted_on_the_faster_device(monkeypatch, on_gpu, chosen):
    def timed(frontend, signals, device):
        if device == CUDA and isinstance(on_gpu, Exception):
            raise on_gpu
        return None, on_gpu if device == CUDA else 1.0

    monkeypatch.setattr(extraction, "time_frontend", timed)
    assert extraction.select_faster_device(frontends.SLBP(), np.zeros((1, 2, 64)), CUDA).type == chosen


def test_a_slower_gpu_gives_the_cpus_features_and_a_cpu_job_never_tries_it(monkeypatch, cohort):
    def features():
        return extraction.extract_features(
            frontends.SLBP, cohort.with_signals(cohort.signals[:4], np.arange(4))
        )

    expected, tried = features(), []
    monkeypatch.setattr(devices, "list_usable_gpus", lambda: [0])
    monkeypatch.setattr(
        extraction, "time_frontend", lambda _, __, device: (tried.append(device), 1 + (device == CUDA))
    )
    with devices.use_accelerator("cpu"):
        assert (np.array_equal(features(), expected), tried) == (True, [])
    assert (np.array_equal(features(), expected), CUDA in tried) == (True, True)


def test_workers_and_a_sweeps_jobs_spread_over_the_visible_gpus(tmp_path, monkeypatch):
    from szdl.cli import launchers

    spread = [make_worker_environment(number, 1, ["4", "6"])["CUDA_VISIBLE_DEVICES"] for number in (1, 2, 3)]
    assert spread == ["6", "4", "6"]
    monkeypatch.setenv(launchers.SWEEP_FOLDER, f"1:{tmp_path}")
    taken, processes = [], [[], [], []]
    for held in processes:
        monkeypatch.setattr(launchers, "_gpu_locks", held)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
        launchers.assign_gpu()
        taken.append(os.environ["CUDA_VISIBLE_DEVICES"])
    assert taken == ["4", "6", "4"]


@pytest.fixture
def installer(gpus, tmp_path, monkeypatch, request):
    """Records the commands in place of running them. Those that hold a word of ``failing`` fail."""
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", getattr(request, "param", "linux"))
        importlib.reload(install)
    Path("venv", install.PROGRAMS).mkdir(parents=True)
    for name in ("SZDL_TORCH", "SZDL_INSTALLER", "SZDL_TORCH_INDEX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(install, "VENV", tmp_path / "venv")
    monkeypatch.setattr(install, "read_pip_index", dict)

    def installed(failing=()):
        commands = []
        monkeypatch.setattr(
            install, "run", lambda *words, **_: commands.append(" ".join(words)) or not {*failing} & {*words}
        )
        install.main()
        return commands[-1] if commands else None

    return installed


def test_set_up_installs_once_and_again_when_the_gpu_needs_another_build(gpus, installer):
    gpus(A100)
    first = installer()
    assert ("uv pip install" in first, "--torch-backend" in first, installer()) == (True, False, None)
    gpus(V100)
    assert "--torch-backend cu126 --reinstall-package=torch" in installer()
    gpus()  # A login node, whose environment the nodes share.
    assert installer() is None
    assert "nvidia-" in install.constraints_for("cu130")
    assert not any(pin in install.constraints_for("cu126") for pin in ("nvidia-", "torchaudio"))


@pytest.mark.parametrize("installer", ["win32"], indirect=True)
@pytest.mark.parametrize(("rows", "backend"), [([A100], "cu130"), ([V100], "cu126"), ([], None)])
def test_on_windows_set_up_asks_for_cuda_since_plain_torch_has_none(gpus, installer, rows, backend):
    gpus(*rows)
    words = installer().split()
    assert words[0].endswith("Scripts/python.exe")
    assert dict(pairwise(words)).get("--torch-backend") == backend


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ("2.8.0", "pip install torch==2.8.0 torchaudio==2.8.* "),
        ("2.10.0+cu126", "--torch-backend cu126 torch==2.10.0 torchaudio==2.10.* "),
        ("2.13.1+cpu", "--torch-backend cpu torch==2.13.1 torchaudio>=2.11 "),
    ],
)
def test_a_labs_own_torch_is_kept_and_gets_its_torchaudio(monkeypatch, own, words):
    commands = []
    monkeypatch.setattr(install.importlib.metadata, "version", lambda name: own)
    monkeypatch.setattr(install, "read_pip_index", lambda python: {})
    monkeypatch.setattr(install, "run", lambda *given, **_: commands.append(" ".join(given)) or True)
    install.install_beside_existing_torch(".")
    assert words in commands[-1]


@pytest.mark.parametrize("version", [(3, 10, 9), (3, 15, 0)])
def test_set_up_refuses_the_pythons_that_the_package_does(version, monkeypatch):
    admitted = tomllib.loads((install.ROOT / "pyproject.toml").read_text())["project"]["requires-python"]
    assert ".".join(map(str, version)) not in SpecifierSet(admitted)
    assert {install.OLDEST, install.NEWEST} == set(SpecifierSet(admitted).filter(["3.11", "3.14"]))
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=r"3\.11 to 3\.14"):
        patch.setattr(sys, "version_info", version)
        importlib.reload(install)


def test_set_up_falls_back_to_pip_and_never_to_another_build(gpus, installer):
    gpus(V100)
    with pytest.raises(SystemExit, match="SZDL_TORCH_INDEX"):
        installer(failing=["uv"])
    gpus(A100)
    assert "-m pip install --constraint" in installer(failing=["uv"])
