import itertools
import os
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchvision
from sklearn.metrics import roc_auc_score

from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.runs.splits import Protocol
from szdl.models.networks.backbone import Backbone
from szdl.models.networks.braindecode import Braindecode
from szdl.models.networks.cnn import FourLayerCNN
from szdl.models.networks.weights import fetch_weights
from szdl.specs import to_spec
from tests.models.tiny import make_model, tiny
from tests.recipes import SMALL_CNN

BACKBONES = ["alexnet", "vgg16", "resnet50"]


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    """A local file for each network. They are large, so each is written when first asked for."""
    folder = tmp_path_factory.mktemp("weights")

    def of(name):
        if not (folder / f"{name}.pth").exists():
            torch.save(torchvision.models.get_model(name).state_dict(), folder / f"{name}.pth")
        return str(folder / f"{name}.pth")

    yield of
    shutil.rmtree(folder)


def test_the_cnn_has_the_papers_size():
    assert sum(map(torch.numel, FourLayerCNN(input_shape=(3, 227, 227)).parameters())) == pytest.approx(
        0.93e6, rel=0.01
    )


@pytest.mark.slow
def test_the_twelve_image_models_combine_three_transforms_with_four_networks():
    """So a training step with each transform and with each network covers them all."""
    for transform, network in itertools.product(["stft", "cwt", "spwvd"], ["cnn", *BACKBONES]):
        model = make_model(f"model={transform}_{network}")
        with_cnn, with_stft = make_model(f"model={transform}_cnn"), make_model(f"model=stft_{network}")
        assert to_spec(model.frontend.keywords["transform"]) == to_spec(
            with_cnn.frontend.keywords["transform"]
        )
        assert to_spec(model.network) == to_spec(with_stft.network)


@pytest.mark.parametrize(
    ("transform", "network"),
    [
        ("spwvd", "cnn"),
        pytest.param("stft", "vgg16", marks=pytest.mark.slow),
        pytest.param("cwt", "alexnet", marks=pytest.mark.slow),
        pytest.param("spwvd", "resnet50", marks=pytest.mark.slow),
    ],
)
def test_each_transform_and_network_takes_a_training_step(transform, network, cohort, weights, monkeypatch):
    overrides = f"model={transform}_{network}"
    if network != "cnn":  # A file of VGG16's weights would take half a gigabyte.
        source = "null" if network == "vgg16" else weights(network)
        overrides += f" model.network.weights={source} model.frontend.size=64"
    model, rows = make_model(overrides), np.array([0, 4])
    before = {}

    def one_step(module, data, *arguments):
        """In place of Lightning's loop, whose checkpoint of VGG16 takes 1.6 GB."""
        loss = module.training_step(data.on_after_batch_transfer(next(iter(data.train_dataloader())), 0), 0)
        first = next(module.parameters())
        before.update(loss=loss.item(), gradient=torch.autograd.grad(loss, first)[0])

    monkeypatch.setattr("szdl.models.training.fitting.train", one_step)
    model.fit(cohort, rows)
    assert np.isfinite(before["loss"])
    assert before["gradient"].shape[1] == 8
    assert before["gradient"].abs().sum((0, 2, 3)).min() > 0
    assert ((model.predict(cohort, rows) - 0.5) ** 2 <= 0.25).all()


@pytest.mark.slow
def test_a_widened_network_sees_equal_planes_as_the_original_sees_grey(weights):
    original, grey = torchvision.models.resnet50().eval(), torch.randn(2, 1, 64, 64)
    original.load_state_dict(torch.load(weights("resnet50")))
    original.fc = torch.nn.Identity()
    widened = Backbone(input_shape=(7, 64, 64), architecture="resnet50", weights=weights("resnet50")).eval()
    torch.testing.assert_close(
        widened.body(grey.expand(-1, 7, -1, -1)), original(grey.expand(-1, 3, -1, -1)), rtol=1e-3, atol=1e-2
    )


@pytest.mark.skipif(
    not os.environ.get("SZDL_TEST_DOWNLOADS"), reason="SZDL_TEST_DOWNLOADS=1 allows downloads"
)
@pytest.mark.slow
def test_resnet50_from_hugging_face_tells_the_demos_classes_apart_frozen(cohort):
    model = make_model(
        "model=stft_resnet50 model.frozen=true model.network.weights=timm/resnet50.a1_in1k "
        "model.frontend.size=64"
    )
    model.fit(cohort, np.arange(len(cohort)))
    assert roc_auc_score(cohort.labels, model.predict(cohort, np.arange(len(cohort)))) > 0.9
    assert model.detector.network.body.bn1.num_batches_tracked > 10_000


def test_torchvisions_download_is_checked(server, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    (server.folder / "net-ba7816bf.pth").write_text("not abc")
    address = {"DEFAULT": SimpleNamespace(url=f"{server.url}/net-ba7816bf.pth")}
    monkeypatch.setattr(torchvision.models, "get_model_weights", lambda name: address)
    with pytest.raises(SzdlError, match=r"could not be downloaded.*model\.network\.weights"):
        fetch_weights.__wrapped__("alexnet", "imagenet")
    (server.folder / "net-ba7816bf.pth").write_text("abc")
    assert fetch_weights.__wrapped__("alexnet", "imagenet").read_text() == "abc"


@pytest.mark.slow
def test_weights_of_another_network_are_refused(weights):
    with pytest.raises(SzdlError, match="do not fit torchvision's alexnet"):
        Backbone(input_shape=(3, 64, 64), architecture="alexnet", weights=weights("resnet50"))


@pytest.mark.slow
def test_braindecode_by_name_and_without_it(monkeypatch):
    settings = {"sfreq": 128, "input_shape": (4, 512)}
    assert Braindecode(**settings, architecture="ShallowFBCSPNet")(torch.randn(3, 4, 512)).shape == (3, 2)
    with pytest.raises(SzdlError, match="nearest names are EEGNet"):
        Braindecode(**settings, architecture="EEGNett")
    monkeypatch.setitem(sys.modules, "braindecode.models.util", None)
    with pytest.raises(SzdlError, match=r"pip install '\.\[braindecode\]'"):
        Braindecode(**settings, architecture="EEGNet")


@pytest.mark.slow
def test_early_stopping_keeps_the_best_epoch(cohort):
    rows = np.arange(len(cohort))
    noise = cohort.with_labels(
        {name: index // 2 % 2 for index, name in enumerate(np.unique(cohort.subjects))}
    )
    stopped = tiny({"max_epochs": 30}, patience=2)
    stopped.fit(noise, rows)
    best = int(np.argmin([row["validation_loss"] for row in stopped.curve])) + 1
    assert (stopped.chosen["epoch"], len(stopped.curve)) == (best, best + 2)
    short = tiny({"max_epochs": best}, patience=2)
    short.fit(noise, rows)
    np.testing.assert_array_equal(stopped.predict(cohort, rows), short.predict(cohort, rows))


@pytest.mark.slow
def test_class_weights_undo_the_imbalance(cohort):
    """With nothing to go by, the best probability is the weighted share of patients."""
    silent = cohort.with_signals(np.zeros((12, *cohort.signals.shape[1:])), np.arange(0, len(cohort), 4))
    rows = np.arange(len(silent))
    silent = silent.with_labels(
        {name: int(index < 3) for index, name in enumerate(np.unique(cohort.subjects))}
    )
    for weighted, expected in [(False, 0.25), (True, 0.5)]:
        model = make_model(
            f"model=l1_net model.class_weights={weighted} model.learning_rate=0.1 "
            "model.batch_size=48 trainer.max_epochs=30"
        )
        model.fit(silent, rows)
        assert model.predict(silent, rows).mean() == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
def test_mixed_precision_and_compilation_train_as_plain_arithmetic_does(cohort, monkeypatch):
    compile_with = torch.compile
    monkeypatch.setattr(
        torch, "compile", lambda *given: compile_with(*given, backend="aot_eager")
    )  # No C++ compiler.
    losses = []
    for option in ("", "trainer.precision=bf16-mixed", "model.compile=true"):
        model = make_model(
            f"{SMALL_CNN} model.network.dropout=0 trainer.max_epochs=2 trainer.precision=32-true {option}"
        )
        model.fit(cohort, np.arange(0, len(cohort), 2))
        losses.append([row["train_loss"] for row in model.curve])
    np.testing.assert_allclose([losses[0]] * 2, losses[1:], rtol=0.05)


@pytest.mark.parametrize(
    ("learned", "fixed"),
    [
        ("l1_net", "l1_subspace_knn"),
        ("slbp_net", "slbp_logitboost model.pool=false model.selection.method=null"),
        ("lcp_net", "lcp_knn model.features.lcp.n_fft=20 model.features.lcp.circles=[[2,8]]"),
        ("entropy_net", "entropy_subspace_knn model.features.entropy.decomposition.n_modes=4"),
    ],
)
@pytest.mark.slow
def test_learning_beats_the_fixed_feature_when_the_effect_lies_in_a_mixture(learned, fixed):
    """Loud noise that both channels share hides the rhythm in each, and cancels in their difference."""
    demo = Demo(
        subjects=40,
        seconds=8,
        montage=["C3", "C4"],
        effect=2,
        effect_channels=["C3", "-C4"],
        common_noise=8,
        effect_frequency=20,
    )
    cohort = prepare(demo, Preprocessing(segment_seconds=1))
    [split], areas = Protocol("holdout", test_fraction=0.4).splits(cohort, 0), []
    for overrides in (
        f"{learned} model.learning_rate=0.05 model.batch_size=32 trainer.max_epochs=15",
        f"{fixed} classifier=logistic",
    ):
        model = make_model(f"model={overrides}")
        model.fit(cohort, split.train)
        areas.append(roc_auc_score(cohort.labels[split.test], model.predict(cohort, split.test)))
        if hasattr(model, "detector"):
            assert all(parameter.any() for parameter in model.detector.network.features.parameters())
    print(f"Segment AUC of {learned}: {areas[0]:.3f}, and of the fixed feature: {areas[1]:.3f}")
    assert areas[0] > max(0.85, areas[1] + 0.1)
