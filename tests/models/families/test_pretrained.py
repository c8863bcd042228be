"""The published weights are not fetched: these checkpoints are small ones that braindecode saves here."""

import shutil

import numpy as np
import pytest
import torch
from braindecode.models import BIOT, CBraMod, Labram
from scipy.signal import resample_poly

from szdl.data.cohorts.kaggle import Kaggle
from szdl.data.preprocessing import Preprocessing
from szdl.errors import SzdlError
from szdl.evaluation.runs.splits import Protocol
from szdl.jobs.preflight import check_against_dataset
from szdl.models.base import load_model
from szdl.models.networks.encoders import Encoder
from tests.models.tiny import make_model

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = {
    "cbramod": lambda: CBraMod(n_outputs=3, n_chans=4, n_times=800, n_layer=1, dim_feedforward=16),
    "labram": lambda: Labram(n_outputs=3, n_chans=4, n_times=800, num_layers=1, mlp_ratio=0.1, init_values=1),
    "biot": lambda: BIOT(
        n_outputs=3, n_chans=18, n_times=800, sfreq=200, embed_dim=32, num_layers=1, num_heads=2
    ),
}
CHANNELS = ["C3", "F3", "F4", "C4"]


def saved(name, folder):
    torch.manual_seed(0)
    network = SMALL[name]().eval()
    network.save_pretrained(folder)
    return network


def body(name, folder, sfreq=200, seconds=4):
    settings = make_model(f"model={name} model.network.weights={folder}").network.keywords
    shape = (4, round(seconds * sfreq))
    return (
        Encoder(
            **settings | Encoder.read_checkpoint_settings(settings),
            channels=CHANNELS,
            sfreq=sfreq,
            input_shape=shape,
        )
        .eval()
        .body
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
@torch.no_grad()
def test_the_body_gives_braindecodes_features_of_the_signal_as_the_encoder_wants_it(name, tmp_path):
    network, signal = saved(name, tmp_path), 30 * torch.randn(2, 4, 800)
    centred = signal - signal.mean(-1, keepdim=True)
    if name == "biot":
        pairs = torch.stack([centred[:, 1] - centred[:, 0], centred[:, 2] - centred[:, 3]], 1)
        network.encoder.index.data[:2] = torch.tensor([9, 13])  # F3-C3 and F4-C4.
        expected = network.encoder(
            pairs / torch.from_numpy(np.percentile(pairs.abs(), 95, -1, keepdims=True)).float()
        )
    else:
        named = {"ch_names": CHANNELS} if name == "labram" else {}
        expected = network(centred / 100, return_features=True, **named)["features"].flatten(1, -2).mean(1)
    torch.testing.assert_close(body(name, tmp_path)(signal), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_another_rate_is_resampled_to_whole_seconds(tmp_path):
    saved("labram", tmp_path)
    sine = np.sin(2 * np.pi * 10 * np.arange(320) / 128)
    prepared = body("labram", tmp_path, 128, 2.5).preprocess(torch.tensor(sine).float()[None, None])
    np.testing.assert_allclose(prepared[0, 0, 50:], resample_poly(sine, 25, 16)[50:400], atol=0.01)
    with pytest.raises(SzdlError, match="4 s at most"):
        body("labram", tmp_path, seconds=5)


@pytest.mark.parametrize(("name", "frozen"), [("cbramod", True), ("labram", False), ("biot", False)])
@pytest.mark.slow
def test_a_fitted_encoder_opens_without_its_checkpoint(name, frozen, cohort, tmp_path):
    network = saved(name, tmp_path / "weights")
    model = make_model(
        f"model={name} model.network.weights=weights model.frozen={frozen} trainer.max_epochs=1"
    )
    model.fit(cohort, np.arange(16))
    now = model.detector.network.body.encoder.state_dict()
    assert (
        all(torch.equal(own, network.state_dict()[key]) for key, own in now.items() if own.ndim == 2)
        == frozen
    )
    expected = model.predict(cohort, np.arange(16, 20))
    model.save(tmp_path / "model")
    shutil.rmtree(tmp_path / "weights")
    np.testing.assert_allclose(
        load_model(tmp_path / "model").predict(cohort, np.arange(16, 20)), expected, atol=1e-4
    )


@pytest.mark.slow
def test_weights_that_are_absent_or_another_encoders_are_an_error(tmp_path):
    saved("biot", tmp_path)
    with pytest.raises(SzdlError, match="do not fit"):
        body("cbramod", tmp_path)
    with pytest.raises(SzdlError, match="does not exist"):
        make_model(f"model=cbramod model.network.weights={tmp_path}/none").check()


@pytest.mark.slow
@torch.no_grad()
def test_cbramod_encoder_gives_the_features_before_the_reconstruction_head(tmp_path):
    network, signal = saved("cbramod", tmp_path), 30 * torch.randn(2, 4, 800)
    patches = network.rearrange((signal - signal.mean(-1, keepdim=True)) / 100)
    expected = network.encoder(network.patch_embedding(patches)).mean((1, 2))
    torch.testing.assert_close(body("cbramod_encoder", tmp_path)(signal), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_an_encoder_is_exported_for_any_batch_size(tmp_path):
    saved("biot", tmp_path)
    encoder, signal = body("biot", tmp_path, seconds=2), 30 * torch.randn(3, 4, 400)
    program = torch.export.export(encoder, (signal[:2],), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    torch.testing.assert_close(program.module()(signal), encoder(signal), atol=1e-4, rtol=1e-3)


def test_biot_is_refused_before_a_cohort_without_its_pairs_is_downloaded():
    model = make_model("model=biot model.network.weights=null calibration=sigmoid")
    with pytest.raises(SzdlError, match=r"data\.channels"):
        check_against_dataset(model, Protocol(), Kaggle(), Preprocessing())
    check_against_dataset(model, Protocol(), Kaggle(), Preprocessing(channels=["F3", "C3", "P3", "F4"]))
