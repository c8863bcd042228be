"""Callbacks, loggers, the profiler, optimisers, schedulers and losses, as Lightning's users give them."""

import json
import logging
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch import nn

from szdl.data.augmentation import Augmentation
from szdl.errors import SzdlError
from szdl.evaluation.runs.collect import join_runs
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.frontends import Image, Spectrogram, Waveform
from szdl.models.base import load_model
from szdl.models.families.neural import NeuralModel
from szdl.models.networks.backbone import Backbone
from szdl.models.training.fold_logging import FoldLogging
from szdl.models.training.optimisation import Loss
from szdl.reporting.tracking import Tracker
from tests.models.tiny import Interrupt, SmallResNet, Watcher, tiny

ROWS = np.arange(48)


def spec(name, **arguments):
    return {"_target_": name, **arguments}


def lightnings(name, **arguments):
    return spec(f"pytorch_lightning.callbacks.{name}", **arguments)


def scheduler(name, **arguments):
    return spec(f"torch.optim.lr_scheduler.{name}", **arguments)


def fitted(cohort, workspace=None, **settings):
    model = tiny(**settings)
    model.check()
    model.fit(cohort, ROWS, workspace=workspace)
    return model


@pytest.mark.slow
def test_callbacks_that_watch_are_new_in_each_fold_and_change_no_prediction(cohort):
    Watcher.started.clear()
    callbacks = [
        spec("tests.models.tiny.Watcher"),
        spec("lightning.pytorch.callbacks.LearningRateMonitor"),
        lightnings("ModelCheckpoint", monitor="train_loss", filename="best"),
    ]
    shifted = partial(tiny, augmentation=Augmentation(time_shift=0.3))
    plain = cross_validate(shifted(), cohort, "plain", Protocol(folds=2))
    model = shifted(trainer={"callbacks": callbacks, "profiler": "simple"})
    run = cross_validate(model, cohort, "run", Protocol(folds=2), watch=FoldLogging())
    assert run.predictions.equals(plain.predictions)
    for watcher, fold in zip(Watcher.started, run.finished, strict=True):
        assert watcher.losses == pytest.approx(run.curves[fold.name]["train_loss"].to_list())
        assert (fold / "checkpoints/best.ckpt").exists()
        assert "training_step" in (fold / "fit-profile.txt").read_text()

    stored = next(Run("run").fold_models())
    assert stored.predict(cohort, run.splits[0].test) == pytest.approx(
        run.predictions.filter(fold=0)["probability"].to_numpy()
    )
    with pytest.raises(SzdlError, match=r"tiny\.Watcher.*--trust"):
        stored.clone().fit(cohort, ROWS)


@pytest.mark.parametrize(
    "stranger",
    [
        spec("os.mkdir", path="made"),
        lightnings("ModelCheckpoint", dirpath="made"),
        lightnings("LambdaCallback", setup=spec("os.mkdir", path="made")),
    ],
)
def test_a_stored_model_runs_nothing_that_it_names(cohort, stranger):
    fitted(cohort, optimizer=spec("torch.optim.SGD"), trainer={"max_epochs": 1}).save(Path("model"))
    load_model("model").clone().check()
    record = json.loads(Path("model/model.json").read_text())
    record["model"]["trainer"] |= {"callbacks": [stranger], "accelerator": "gpu"}
    Path("model/model.json").write_text(json.dumps(record))
    model = load_model("model")
    assert np.isfinite(model.predict(cohort, ROWS)).all()
    with pytest.raises(SzdlError, match="--trust"):
        model.clone().fit(cohort, ROWS)
    assert not Path("made").exists()


def test_the_profile_of_a_fit_outside_a_run_is_shown(cohort, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "handlers", [caplog.handler])
    fitted(cohort, trainer={"profiler": "simple", "max_epochs": 1})
    assert "training_step" in caplog.text


@pytest.mark.parametrize("monitor", ["val_loss", "validation_loss", "val/acc", "train_loss"])
@pytest.mark.slow
def test_early_stopping_finds_what_it_monitors(cohort, monitor):
    stopper = EarlyStopping(monitor, min_delta=10, patience=2)
    model = fitted(cohort, trainer={"callbacks": [stopper], "max_epochs": 9})
    assert (len(model.curve), stopper.wait_count) == (3, 0)
    assert ("validation_loss" in model.curve[0]) == (monitor != "train_loss")
    model.save(Path("model"))
    assert load_model("model").trainer["callbacks"][0]["monitor"] == monitor


@pytest.mark.parametrize("name", ["csv", "tensorboard"])
@pytest.mark.slow
def test_lightnings_loggers_get_the_curve_and_the_rate(cohort, name):
    monitor = lightnings("LearningRateMonitor", logging_interval="epoch")
    model = tiny(scheduler=scheduler("ExponentialLR", gamma=0.5), trainer={"callbacks": [monitor]})
    with Tracker(folder=Path("run"), group="g", config={}, name=name) as tracker:
        run = cross_validate(model, cohort, "run", Protocol(folds=2), fold=1, watch=tracker.watch)
        tracker.log_run(run)

    def logged(folder, key):
        if name == "csv":
            return pl.read_csv(folder / "metrics.csv")[key].drop_nulls().to_list()
        from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

        return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars(key)]

    folder = run.finished[0] / "lightning_logs/version_0"
    assert logged(folder, "train_loss") == pytest.approx(run.curves["repeat0_fold1"]["train_loss"].to_list())
    assert logged(folder, "lr-AdamW") == logged(folder, "learning_rate") == pytest.approx([0.01, 0.005])
    assert logged(run.folder / "lightning_logs/pooled", "segment/auc") == pytest.approx(
        [run.metrics["segment"]["auc"]]
    )


@pytest.mark.slow
def test_the_released_keys_reach_a_named_optimiser_and_loss(cohort):
    settings = {"weight_decay": 0.1, "label_smoothing": 0.2, "class_weights": True, "schedule": "cosine"}
    named = fitted(cohort, optimizer=torch.optim.AdamW, loss=spec("torch.nn.CrossEntropyLoss"), **settings)
    assert named.curve == fitted(cohort, **settings).curve
    assert named.curve != fitted(cohort, **settings | {"label_smoothing": 0}).curve
    assert named.curve != fitted(cohort, optimizer=spec("torch.optim.SGD", momentum=0.9), **settings).curve


WARM_UP = [scheduler("ConstantLR", factor=0.1, total_iters=2), scheduler("ExponentialLR", gamma=0.5)]


@pytest.mark.parametrize(
    ("given", "factors"),
    [
        (scheduler("StepLR", step_size=1, gamma=0.1, _partial_=True), [1, 1, 1, 0.1, 0.1, 0.1]),
        (scheduler("StepLR", step_size=2, gamma=0.1, interval="step"), [1, 1, 0.1, 0.1, 0.01, 0.01]),
        (scheduler("CosineAnnealingLR"), [1, 1, 1, 0.5, 0.5, 0.5]),
        (scheduler("SequentialLR", schedulers=WARM_UP, milestones=[2], interval="step"), [0.1, 0.1, 1, 0.5]),
        (scheduler("OneCycleLR", max_lr=0.01, pct_start=0.5), [0.04, 0.52, 1]),
    ],
)
@pytest.mark.slow
def test_a_scheduler_steps_when_it_should(cohort, given, factors):
    fitted(cohort, scheduler=given, trainer={"callbacks": Watcher})
    assert Watcher.started[-1].rates[: len(factors)] == pytest.approx(0.01 * np.array(factors))


@pytest.mark.slow
def test_a_plateau_and_early_stopping_resume_as_if_undisturbed(cohort, monkeypatch):
    settings = {
        "optimizer": spec("torch.optim.SGD", momentum=0.9),
        "scheduler": scheduler(
            "ReduceLROnPlateau", monitor="val_loss", patience=0, threshold=0.99, factor=0.5
        ),
        "trainer": {
            "max_epochs": 9,
            "callbacks": [Interrupt, Watcher, lightnings("EarlyStopping", monitor="val_loss", min_delta=10)],
        },
    }
    whole = fitted(cohort, **settings)
    assert sorted(set(Watcher.started[-1].rates)) == [0.0025, 0.005, 0.01]
    monkeypatch.setattr(Interrupt, "when", lambda epoch: epoch == 2)
    with pytest.raises(KeyboardInterrupt):
        fitted(cohort, Path("work"), **settings)
    monkeypatch.setattr(Interrupt, "when", None)
    assert fitted(cohort, Path("work"), **settings).curve == whole.curve
    assert len(Watcher.started[-1].losses) == 2


@pytest.mark.parametrize(
    "name",
    [
        "CrossEntropyLoss",
        "NLLLoss",
        "BCELoss",
        "BCEWithLogitsLoss",
        "SoftMarginLoss",
        "functional.cross_entropy",
    ],
)
def test_each_form_of_the_log_loss_gives_the_log_loss(name):
    logits, labels = torch.randn(9, 2, generator=torch.Generator().manual_seed(0)), torch.arange(9) % 2
    expected = -logits.softmax(-1)[range(9), labels].log().mean()
    torch.testing.assert_close(Loss(spec(f"torch.nn.{name}"))(logits, labels), expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainer": {"precision": "17"}}, "Precision '17'"),
        ({"trainer": {"profiler": "simpel"}}, "profiler"),
        ({"trainer": {"callbacks": ["EarlyStopping"]}}, "names no class"),
        ({"trainer": {"callbacks": [lightnings("EarlyStoping")]}}, "cannot be imported"),
        ({"trainer": {"callbacks": [lightnings("EarlyStopping", monitor="auc")]}}, "auc is not logged"),
        ({"trainer": {"callbacks": [lightnings("Timer", minutes=1)]}}, "Timer refuses.*minutes"),
        ({"trainer": {"callbacks": [spec("torch.nn.ReLU")]}}, "ReLU is not a Callback"),
        ({"optimizer": spec("torch.optim.SGD", momentun=1)}, "momentun"),
        ({"optimizer": spec("torch.optim.LBFGS"), "weight_decay": 0.1}, "no weight decay"),
        ({"optimizer": spec("torch.optim.SparseAdam")}, "cannot train"),
        ({"scheduler": scheduler("StepLR")}, "step_size"),
        ({"loss": spec("torch.nn.TripletMarginLoss")}, "model.loss fails"),
        ({"loss": spec("torch.nn.MSELoss"), "label_smoothing": 0.1}, "label_smoothing"),
        ({"frontend": partial(Image, transform=Spectrogram, compress="sqrt")}, "compress=sqrt"),
    ],
)
def test_what_cannot_work_is_refused_without_a_cohort(settings, message):
    with pytest.raises(SzdlError, match=message):
        tiny(**settings).check()


def test_a_setting_that_suits_some_cohorts_passes_the_check(cohort):
    model = tiny(frontend=partial(Image, transform=partial(Spectrogram, fmax=400)))
    model.check()
    with pytest.raises(SzdlError, match="Nyquist"):
        model.prepare(cohort)


def test_a_network_is_told_of_the_rate_at_which_it_gets_the_waveform(cohort):
    told = []

    class Network(nn.Sequential):
        def __init__(self, sfreq, input_shape):
            super().__init__(nn.Flatten(), nn.Linear(np.prod(input_shape), 2))
            told.append((sfreq, input_shape))

    NeuralModel(network=Network, frontend=partial(Waveform, rate=50)).prepare(cohort)
    assert told == [(50, (8, 100))]


@pytest.mark.slow
def test_a_frozen_backbone_is_stored_once_and_goes_where_its_run_goes(cohort, monkeypatch):
    monkeypatch.setattr("torchvision.models.get_model", lambda architecture: SmallResNet())
    model = NeuralModel(
        network=partial(Backbone, architecture="resnet50", weights=None),
        frontend=partial(Image, transform=Spectrogram, size=64, scaling="image"),
        frozen=True,
        trainer={"max_epochs": 1},
    )
    parts = [cross_validate(model, cohort, f"sweep/{fold}", Protocol(folds=2), fold=fold) for fold in (0, 1)]
    shutil.move(join_runs(parts, Path("joined")).folder, "moved")
    shutil.rmtree("sweep")
    run = Run(Path("moved"))
    assert sum(b"conv1.weight" in path.read_bytes() for path in run.folder.rglob("*.safetensors")) == 1
    run.fold_model("repeat0_fold1").save(Path("alone"))
    shutil.rmtree("moved/shared")
    assert load_model("alone").predict(cohort, run.splits[1].test) == pytest.approx(
        run.predictions.filter(fold=1)["probability"].to_numpy(), abs=1e-4
    )
    with pytest.raises(SzdlError, match="frozen backbone, shared/backbone-"):
        run.fold_model("repeat0_fold1")
