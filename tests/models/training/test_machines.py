"""Training under schedulers, signals and devices. GPUs are imitated, since tests run without one."""

import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.loops import evaluation_loop, fit_loop
from pytorch_lightning.strategies import SingleDeviceStrategy
from pytorch_lightning.utilities import rank_zero_only
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from szdl.data.augmentation import Augmentation
from szdl.errors import SzdlError
from szdl.frontends import Image
from szdl.models.training import checkpoints, devices, fitting
from szdl.models.training.fold_logging import FoldLogging
from szdl.models.training.trainer import make_trainer
from tests.models.tiny import make_model, tiny
from tests.recipes import SMALL_CNN, with_target

ROWS = np.arange(48)


def test_a_slurm_task_of_any_rank_still_logs(cohort, monkeypatch):
    monkeypatch.setattr(
        rank_zero_only, "rank", 3
    )  # As Lightning leaves it when imported under SLURM_PROCID=3.
    for name in ("SLURM_PROCID", "RANK", "LOCAL_RANK", "NODE_RANK"):
        monkeypatch.setenv(name, "3")
    with FoldLogging("csv", spool=Path())(Path("fold")):
        tiny({"max_epochs": 1}).fit(cohort, ROWS, workspace=Path("fold/work"))
    assert "train_loss" in Path("fold/lightning_logs/version_0/metrics.csv").read_text()
    assert "train_loss" in Path("fold.jsonl").read_text()


def test_a_large_network_is_written_by_the_clock_and_a_small_one_after_each_long_epoch():
    assert checkpoints.compute_write_interval(1.61e9, 2) == pytest.approx(320, abs=5)
    assert checkpoints.compute_write_interval(11e6, 0) == 0
    assert checkpoints.compute_write_interval(11e6, 0.05) == pytest.approx(2.5)
    assert checkpoints.compute_write_interval(1e12, 100) == 600


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("stop", "ending"),
    [(interrupt, KeyboardInterrupt), (partial(signal.raise_signal, signal.SIGTERM), SystemExit)],
)
@pytest.mark.slow
def test_a_stopped_fit_writes_its_last_whole_epoch_and_resumes_exactly(cohort, monkeypatch, stop, ending):
    monkeypatch.setattr(checkpoints, "compute_write_interval", lambda *_: np.inf)
    path, steps, armed = Path("work/last.ckpt"), [], [True]

    def step(trainer, *_):
        steps.append(trainer.global_step)
        if armed and trainer.global_step == 7:  # Within the third epoch of three steps.
            assert not path.exists()
            armed.clear()
            stop()

    make = partial(tiny, augmentation=Augmentation(time_shift=0.2), schedule="cosine", patience=None)
    model = make({"max_epochs": 4, "callbacks": [LambdaCallback(on_train_batch_start=step)]})
    with pytest.raises(ending) as stopped:
        model.fit(cohort, ROWS, workspace=path.parent)
    assert getattr(stopped.value, "code", 143) == 143
    steps.clear()
    model.fit(cohort, ROWS, workspace=path.parent)
    assert steps == list(range(6, 12))
    undisturbed = make({"max_epochs": 4})
    undisturbed.fit(cohort, ROWS)
    assert model.curve == undisturbed.curve
    np.testing.assert_array_equal(model.predict(cohort, ROWS), undisturbed.predict(cohort, ROWS))


def test_a_short_fold_of_a_large_network_writes_no_checkpoint(cohort, monkeypatch):
    monkeypatch.setattr(checkpoints, "_SMALL_NETWORK_BYTES", -1.6e9)
    model = tiny()
    with FoldLogging()(Path("fold")):
        model.fit(cohort, ROWS, workspace=Path("fold/work"))
    assert (len(model.curve), list(Path().rglob("*.ckpt"))) == (2, [])


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "64-true", 64])
def test_a_precision_that_converts_the_signals_is_refused_before_any_data(precision):
    with pytest.raises(SzdlError, match=f"trainer.precision={precision}.*bf16-mixed"):
        tiny({"precision": precision}).check()


def test_all_work_goes_to_the_gpu_that_is_named(monkeypatch):
    current = [0]

    def exchange(index):
        current.append(index)
        return current[-2]

    monkeypatch.setattr(devices, "list_usable_gpus", lambda: [0, 1])
    monkeypatch.setattr(torch.cuda, "_exchange_device", exchange)
    monkeypatch.setattr(torch.cuda, "_maybe_exchange_device", exchange)
    for named in ([1], "1,"):
        assert tiny({"accelerator": "auto", "devices": named}).device == torch.device("cuda", 1)
        with devices.use_accelerator("auto", named):
            assert current[-1] == 1
        assert current[-1] == 0
    for elsewhere in (2, "auto", [5]):  # A count, or the GPU of the machine that trained the model.
        assert devices.select_model_device({"devices": elsewhere}) == torch.device("cuda")
    with pytest.raises(SzdlError, match=r"trainer.devices names the GPUs \[5\]"):
        devices.require_usable("auto", devices=[5])


@pytest.fixture
def meta_device(monkeypatch):
    """torch's device without values stands for a GPU, once autocast and Lightning's CPU take it."""
    start = torch.autocast.__init__
    monkeypatch.setattr(
        torch.autocast, "__init__", lambda own, _, *rest, **more: start(own, "cpu", *rest, **more)
    )
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    for loop in (fit_loop, evaluation_loop):
        monkeypatch.setattr(loop, "has_len_all_ranks", lambda *_: True)  # It reads a tensor, before any step.


class WithoutFloat64(TorchDispatchMode):
    """Makes the meta device refuse what Apple's does."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if any(
            torch.is_tensor(own) and own.is_meta and own.dtype == torch.float64 for own in tree_leaves(result)
        ):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return result


def prepared(model, cohort, monkeypatch):
    """What ``fit`` would hand to Lightning."""
    handed = []
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "train", lambda module, data, *_: handed.extend([module, data]))
        model.fit(cohort, ROWS)
    handed[0].train()
    return handed


@pytest.mark.parametrize(
    ("overrides", "accelerator"),
    [("model=lcp_net model.network.features.n_fft=20", "cpu"), ("model=l1_net", "auto")],
)
@pytest.mark.usefixtures("meta_device")
def test_a_mac_trains_on_its_cpu_what_needs_float64(cohort, monkeypatch, overrides, accelerator):
    module, data = prepared(make_model(overrides), cohort, monkeypatch)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(fitting, "_MPS", torch.device("meta"))
    with WithoutFloat64():
        assert fitting._fall_back_from_mps({"accelerator": "auto"}, module, data) == {
            "accelerator": accelerator
        }
        if accelerator == "cpu":
            with pytest.raises(SzdlError, match=r"float64.*trainer.accelerator=cpu"):
                fitting._fall_back_from_mps({"accelerator": "mps"}, module, data)


class Traffic(TorchDispatchMode):
    """Counts what crosses between the host and a device that holds no values, and so fails any read."""

    def __init__(self):
        super().__init__()
        self.operations = self.to_host = self.to_device = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        given = {own.is_meta for own in tree_leaves(arguments) if torch.is_tensor(own) and own.ndim}
        result = function(*arguments, **(keywords or {}))
        made = {own.is_meta for own in tree_leaves(result) if torch.is_tensor(own)}
        self.operations += True in made
        self.to_host += True in given and False in made
        self.to_device += False in given and True in made
        return result


class Done(Exception):
    pass


class SecondStep(Callback):
    """Watches from the end of the first step, which sets up constants, to the end of the second."""

    def __init__(self):
        self.traffic = Traffic()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if index:
            raise Done
        self.traffic.__enter__()
        self.watching = True

    def on_exception(self, *arguments):
        if vars(self).pop("watching", False):
            self.traffic.__exit__(None, None, None)


@pytest.mark.parametrize(
    ("overrides", "kind"),
    [
        (f"{SMALL_CNN} model.augmentation.time_shift=0.2 model.augmentation.time_mask=0.2", "two groups"),
        ("model=stft_cnn model.frontend.size=40 model.batch_size=8", "several groups"),
        ("model=l1_net model.batch_size=8", "a number"),
        ("model=spwvd_invariant model.batch_size=3 model.bag_seconds=4", "two groups"),
    ],
)
@pytest.mark.usefixtures("meta_device")
@pytest.mark.slow
def test_a_step_on_a_device_copies_in_its_batch_and_neither_reads_nor_waits(
    cohort, monkeypatch, overrides, kind
):
    module, data = prepared(make_model(overrides), with_target(cohort, kind), monkeypatch)
    watcher, to = SecondStep(), SingleDeviceStrategy("meta")
    monkeypatch.setattr(to, "teardown", lambda: None)
    monkeypatch.setattr(
        fitting.lightning, "Trainer", lambda **settings: Trainer(**settings | {"strategy": to})
    )
    with FoldLogging("csv")(Path("fold")):
        trainer = make_trainer(
            {"accelerator": "cpu", "precision": "32-true", "log_every_n_steps": 1},
            [watcher],
            Path("fold/work"),
        )
    with pytest.raises(Done):
        fitting._run_trainer(trainer, module, data, None)
    assert watcher.traffic.operations > 50
    assert (watcher.traffic.to_host, watcher.traffic.to_device) == (0, 2)  # The signals, and the labels.


@pytest.mark.slow
def test_maps_that_are_kept_between_epochs_are_made_once_and_change_nothing(cohort, monkeypatch):
    made, outputs, transform = [], [], Image.transform
    monkeypatch.setattr(
        Image, "transform", lambda own, signal: made.append(len(signal)) or transform(own, signal)
    )
    for megabytes in ("0", "1.5", "1024"):
        monkeypatch.setenv("SZDL_KEEP_MB", megabytes)
        model = make_model(f"{SMALL_CNN} trainer.max_epochs=3")
        made.clear()
        model.fit(cohort, ROWS[::2])
        outputs.append((sum(made), model.curve))
    counts, curves = zip(*outputs, strict=True)
    assert counts[0] == 1 + 3 * 24  # The first shows the network its input's shape.
    assert counts[2] == 1 + 24 + 8  # One batch is made twice, to see that its order does not matter.
    assert counts[2] < counts[1] < counts[0]
    assert curves[0] == curves[1] == curves[2]
