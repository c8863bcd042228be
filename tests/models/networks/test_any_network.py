"""``network=`` replaces a model's network with one of timm's, torchvision's or the user's."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
from safetensors.torch import save_file

from szdl.errors import SzdlError
from szdl.frontends import SPWVD
from szdl.frontends.robust_image import RobustImage
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_user_config
from szdl.models.base import load_model
from szdl.models.networks.library import LibraryNetwork
from tests.recipes import SMALL_CNN, config_of, model_of

USER_CODE = """
from torch import nn

class MyNet(nn.Module):
    def __init__(self, in_channels, input_shape, n_outputs, width=4, dropout=0.1):
        super().__init__()
        self.received = in_channels, input_shape, n_outputs, width, dropout
        self.convolution = nn.Conv2d(in_channels, width, 20, 20)
        self.last = nn.Linear(4 * width, n_outputs)

    def forward(self, image):
        return self.last(self.convolution(image).view(len(image), -1))
"""
IMAGENET = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


@pytest.fixture
def user_module(monkeypatch):
    Path("mynet.py").write_text(USER_CODE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mynet", None)


@pytest.mark.slow
@pytest.mark.parametrize("frozen", ["false", "true"])
def test_a_users_class_gets_its_arguments_and_opens_without_its_file(user_module, cohort, frozen):
    overrides = f"{SMALL_CNN} network=mynet.MyNet +model.network.width=12 model.frozen={frozen}"
    config = compose_user_config([*overrides.split(), "trainer.max_epochs=1"])
    model, rows = build_model(config), np.arange(len(cohort))
    model.fit(cohort, rows)
    [network] = [module for module in model.detector.modules() if hasattr(module, "received")]
    assert network.received == (8, (8, 40, 40), 2, 12, 0.1)  # The CNN's dropout of 0.5 is not passed on.
    assert config["model"]["name"] == "spwvd_MyNet"
    model.save(Path("saved"))
    Path("mynet.py").unlink()
    del sys.modules["mynet"]
    with pytest.raises(SzdlError, match="--trust"):
        load_model("saved")
    reloaded = load_model("saved", trusted=True)
    np.testing.assert_allclose(reloaded.predict(cohort, rows), model.predict(cohort, rows), atol=1e-5)


def test_the_chosen_network_keeps_only_the_settings_that_were_typed():
    model = config_of("model=cwt_vgg16 network=timm:resnet18.a1_in1k +model.network.drop_rate=0.2")["model"]
    assert model["name"] == "cwt_resnet18"
    assert list(model["network"].values())[1:] == ["timm", "resnet18.a1_in1k", "imagenet", 0.2]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("network=resnet18", "names no network"),
        ("model=fusion network=timm:resnet18", "has no network"),
        ("model.network={width:3}", "value of model.network cannot be used"),
    ],
)
def test_an_unusable_choice_is_explained(overrides, message):
    with pytest.raises(SzdlError, match=message):
        compose_user_config(overrides.split())


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["test_resnet", "test_vit"])
def test_timm_weights_see_a_photograph_as_they_were_trained_to(architecture):
    original = timm.create_model(architecture).eval()
    save_file(original.state_dict(), f"{architecture}.safetensors")
    settings = {"library": "timm", "architecture": architecture, "weights": f"{architecture}.safetensors"}
    photograph = torch.rand(2, 3, 160, 160)
    normalize = torchvision.transforms.Normalize(*(original.pretrained_cfg[key] for key in ("mean", "std")))
    expected = original.forward_head(original.forward_features(normalize(photograph)), pre_logits=True)
    network = LibraryNetwork(input_shape=(3, 160, 160), **settings).eval()
    torch.testing.assert_close(network.body(IMAGENET(photograph)), expected, atol=1e-4, rtol=1e-3)
    widened = LibraryNetwork(input_shape=(19, 64, 48), n_outputs=3, **settings)
    assert widened(torch.ones(2, 19, 64, 48)).shape == (2, 3)


@pytest.mark.slow
def test_torchvision_weights_take_any_number_of_planes_and_wrong_ones_are_refused():
    original = torchvision.models.shufflenet_v2_x0_5().eval()
    torch.save(original.state_dict(), "shufflenet.pt")
    original.fc = torch.nn.Identity()
    settings = {"input_shape": (5, 32, 32), "weights": "shufflenet.pt"}
    network = LibraryNetwork(library="torchvision", architecture="shufflenet_v2_x0_5", **settings).eval()
    grey = 1e4 * torch.randn(2, 1, 32, 32)
    expected = original(grey.expand(-1, 3, -1, -1))
    torch.testing.assert_close(network.body(grey.expand(-1, 5, -1, -1)), expected, atol=1e-4, rtol=1e-3)
    with pytest.raises(SzdlError, match="do not fit"):
        LibraryNetwork(library="timm", architecture="test_resnet", **settings)


def test_unknown_names_and_weights_that_cannot_be_had_are_errors(monkeypatch):
    def fail(*arguments):
        raise ConnectionError("There is no network.")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", fail)
    for architecture, message in [
        ("resnet19", "nearest names"),
        ("resnet18.a9_in1k", r"resnet18\.a1_in1k"),
        ("resnet34.a2_in1k", "could not be downloaded"),
    ]:
        with pytest.raises(SzdlError, match=message):
            LibraryNetwork.check(library="timm", architecture=architecture)


@pytest.mark.slow
@pytest.mark.skipif(
    not os.environ.get("SZDL_TEST_DOWNLOADS"), reason="SZDL_TEST_DOWNLOADS=1 allows downloads"
)
def test_the_real_resnet18_has_timms_weights_learns_frozen_and_opens_offline(cohort, monkeypatch):
    model = model_of(f"{SMALL_CNN} network=timm:resnet18.a1_in1k model.frozen=true")
    rows = np.arange(len(cohort))
    model.fit(cohort, rows)
    expected = timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=8, num_classes=0).eval()
    images = torch.randn(2, 8, 40, 40)
    torch.testing.assert_close(model.detector.network.body(images), expected(images), atol=1e-4, rtol=1e-3)
    assert model.curve[-1]["train_loss"] < 0.8 * model.curve[0]["train_loss"]
    model.save(Path("saved"))
    monkeypatch.setattr("szdl.models.networks.library.fetch_weights", None)
    np.testing.assert_allclose(
        load_model("saved").predict(cohort, rows), model.predict(cohort, rows), atol=1e-4
    )


def test_the_robust_images_ignore_the_amplifier_and_separate_two_alpha_peaks():
    settings = config_of("model=spwvd_cnn_robust")["model"]["frontend"]["transform"]
    del settings["_target_"]

    def make_frontend():
        return RobustImage(
            sfreq=250, n_channels=4, transform=lambda **given: SPWVD(sfreq=100, **given, **settings)
        )

    torch.manual_seed(0)
    signal = torch.randn(6, 4, 1000).double()
    frontend = make_frontend()
    frontend.calibrate(signal)
    changed = 30 * signal + 100 * torch.randn(6, 1, 1000) + 500 * torch.randn(6, 4, 1)
    torch.testing.assert_close(frontend(changed), frontend(signal), atol=1e-3, rtol=0)

    time = torch.arange(1000) / 250
    tones = torch.sin(2 * torch.pi * 8.7 * time) + torch.sin(2 * torch.pi * 11.5 * time)
    image = make_frontend()(tones * torch.tensor([1.0, -1, 1, -1])[None, :, None])[0, 0, :, 12]
    low, between, high = (image[(frontend.map.freqs - freq).abs().argmin()] for freq in (8.7, 10.1, 11.5))
    assert min(low, high) - between > np.log(4)
