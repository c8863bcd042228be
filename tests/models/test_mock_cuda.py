"""Each family of networks is trained, applied, explained and pickled on a mock GPU."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.inference.explain import explain
from szdl.evaluation.inference.predict import predict
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.jobs.outcomes import explain_error
from szdl.models.networks.pooling import make_pooling_deterministic
from szdl.models.training.fitting import _run_trainer
from tests.mock_cuda import is_on_gpu, mock_cuda, pickle_for_cpu
from tests.models.tiny import SmallResNet
from tests.recipes import FAMILIES, model_of

pytestmark = pytest.mark.filterwarnings("ignore")
TRANSFORMS = ["mixup", "cutmix", "noise", "gain", "frequency_shift", "phase_surrogate", "segment_mixing"]
AUGMENTATION = " ".join(f"model.augmentation.{name}=0.3" for name in [*TRANSFORMS, "time_shift"])
NETWORKS = {
    **{name: FAMILIES[name] for name in ("frozen", "feature_net", "eegnet")},
    "image": f"model=spwvd_cnn_robust model.frontend.size=40 model.validation=true {AUGMENTATION}",
    "library": "model=stft_cnn model.frontend.size=32 network=timm:test_resnet model.network.weights=null",
    "bags": "model=spwvd_invariant model.bag_seconds=4 model.validation=true",
    "encoder": "model=cbramod_encoder model.frozen=false model.network.weights=null "
    "+model.network.options={n_layer:1,dim_feedforward:8}",
    "tuned": "model=compact_cnn tune.model.learning_rate=[1e-3,1e-2]",
}


@pytest.fixture(scope="module")
def cohort():
    demo = Demo(subjects=8, seconds=4, montage=("F3", "C3", "Fz", "Cz"))
    return prepare(demo, Preprocessing(segment_seconds=2))


def test_the_mock_refuses_what_cuda_refuses():
    with mock_cuda():
        tensor = torch.ones(2, device="cuda")
        assert (tensor * torch.tensor(2.0))[:1].device == torch.device("cuda:0")
        assert tensor.cpu().numpy().tolist() == [1, 1]
        with pytest.raises(RuntimeError, match="same device"):
            nn.Linear(2, 2)(tensor)
        with pytest.raises(TypeError, match="to numpy"):
            nn.Linear(2, 2).cuda()(tensor).detach().numpy()
        with pytest.raises(RuntimeError, match="deserialize"):
            pickle_for_cpu([tensor])


@pytest.mark.slow
@pytest.mark.parametrize("family", NETWORKS)
def test_a_network_trains_predicts_and_is_explained_on_a_gpu(family, cohort, monkeypatch):
    monkeypatch.setattr("szdl.evaluation.inference.explain._INTEGRATION_STEPS", 2)
    if family == "frozen":
        monkeypatch.setattr("torchvision.models.get_model", lambda *_, **__: SmallResNet())
    model = model_of(f"{NETWORKS[family]} trainer.max_epochs=1")
    recording, rows = np.concatenate(cohort.signals[:2], 1), np.arange(4)
    with mock_cuda() as gpu:
        run = cross_validate(model, cohort, "run", Protocol(name="holdout"))
        assert run.fold_records[0]["device"].startswith("cuda")
        calls = [0, gpu.n_calls]
        [prediction] = predict(run, recording, rate=cohort.sfreq, unit="uV", columns=list(cohort.channels))
        calls.append(gpu.n_calls)
        assert np.isfinite(explain(run, cohort, segments=1)["importance"]).all()
        calls.append(gpu.n_calls)

        [fitted] = run.fold_models()
        expected = fitted.predict(cohort, rows)
        assert all(map(is_on_gpu, fitted.to_torch_module().parameters()))
        pickled = pickle_for_cpu(fitted)
    assert 0 <= prediction.probability <= 1 and (np.diff(calls) > 0).all()
    np.testing.assert_allclose(pickle.loads(pickled).predict(cohort, rows), expected, atol=1e-4)


@pytest.mark.parametrize("size", [(6, 6), (2, 2), (13, 9)])
def test_adaptive_pooling_is_deterministic_and_unchanged(size):
    original, maps = nn.Sequential(nn.AdaptiveAvgPool2d((6, 6))), torch.randn(2, 3, *size, requires_grad=True)
    replaced = copy.deepcopy(original)
    make_pooling_deterministic(replaced)
    with mock_cuda():
        torch.use_deterministic_algorithms(True)
        with pytest.raises(RuntimeError, match="deterministic"):
            original(maps.cuda())
        pooled = replaced(maps.cuda()).cpu()
    torch.testing.assert_close(pooled, original(maps))


def test_a_worker_that_runs_out_of_memory_gets_the_usual_advice():
    def fail(error):
        class Trainer:
            def fit(self, *arguments, **keywords):
                raise torch.multiprocessing.ProcessRaisedException(f"\n\nTraceback:\n{error}\n", 0, 1)

        _run_trainer(Trainer(), None, None, None)

    with pytest.raises(torch.OutOfMemoryError) as caught:
        fail("torch.OutOfMemoryError: CUDA out of memory. Tried to allocate 2.00 GiB.")
    assert "model.batch_size" in explain_error(caught.value)
    with pytest.raises(SzdlError, match="diverged"):
        fail("szdl.errors.SzdlError: It diverged.")
