import pytest
import torch
import yaml

from szdl.errors import SzdlError
from szdl.jobs.build import build_model
from szdl.jobs.choices import notify_ineffective_settings
from szdl.jobs.compose import compose_config
from szdl.notices import collect_notices
from szdl.specs import call_with_accepted, to_spec
from tests.recipes import ROOT, assert_builds, model_of

MODELS = sorted(path.stem for path in (ROOT / "configs/model").glob("*.yaml"))
# A choice of each group, and of each shared key, that is no model's default.
CHOICES = {"classifier": "qda", "entropy": "renyi", "trainer": "ddp", "fmax": 31}
# These describe the study or the job, and reach no model.
NOT_FOR_MODELS = {"data", "cv", "logger", "hydra", "experiment", "model", "parts"}


def test_every_group_is_walked():
    groups = {path.name for path in (ROOT / "configs").iterdir() if path.is_dir()}
    assert groups - NOT_FOR_MODELS <= {*CHOICES, "debug"}  # The next test covers debug.


def test_debug_changes_a_network_and_is_refused_by_other_models():
    assert to_spec(model_of("model=compact_cnn debug=batch")) != to_spec(model_of("model=compact_cnn"))
    with pytest.raises(SzdlError, match="debug"):
        model_of("model=fusion debug=batch")


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_every_model_builds_and_each_choice_changes_it_or_is_refused(model):
    chosen = compose_config([f"model={model}", *(f"{key}={value}" for key, value in CHOICES.items())])
    marks = {"classifier": "qda", "entropy": "RenyiEntropy", "trainer": "ddp", "fmax": "31"}
    unset = {"classifier": None, "entropy": None, "trainer": {}, "fmax": 45}
    assert chosen["model"]["name"] == model
    assert_builds(chosen | unset)
    for key, mark in marks.items():
        # Each is tried alone, without composing again. The model keeps what it took of the others.
        config = chosen | {other: value for other, value in unset.items() if other != key}
        try:
            built = yaml.safe_dump(to_spec(build_model(config)))
        except SzdlError as error:
            assert f"Leave {key}= out; it takes " in str(error)
            assert mark not in yaml.safe_dump(chosen["model"])
        else:
            assert mark in built


def test_a_setting_that_needs_another_is_named():
    with collect_notices() as notices:
        notify_ineffective_settings(compose_config(["model=lcp_knn", "model.selection.k=3"]), uses_folds=True)
        assert not notices
        config = compose_config(["model=fusion", "model.selection.k=3", "cv.folds=3", "trainer.max_epochs=3"])
        notify_ineffective_settings(config, uses_folds=False)
    assert {notice.code for notice in notices} == {"ineffective_setting"}
    overrides = [notice.split()[0] for notice in notices]
    assert overrides == ["model.selection.k=3", "cv.folds=3", "trainer.max_epochs=3"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "classical"),
    [
        ("slbp_net_exact", "slbp_logitboost"),
        ("l1_net_exact", "l1_subspace_knn"),
        ("lcp_net_exact", "lcp_knn"),
        ("entropy_net_exact", "entropy_subspace_knn"),
    ],
)
def test_an_exact_net_starts_from_the_papers_feature(network, classical):
    signal = torch.randn(1, 2, 100, generator=torch.Generator().manual_seed(0)).cumsum(-1)
    net = call_with_accepted(model_of(f"model={network}").network, sfreq=128, input_shape=(2, 100))
    values = net.features(net.spatial(signal))
    [frontend] = model_of(f"model={classical}").frontends
    torch.testing.assert_close(values, call_with_accepted(frontend, sfreq=128)(signal), rtol=1e-5, atol=1e-5)
    assert values.requires_grad
