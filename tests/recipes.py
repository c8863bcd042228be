"""Small configurations that many tests share."""

import sys
from pathlib import Path

from szdl.cli.compose import configuration
from szdl.jobs.build import build_data, build_model, build_protocol
from szdl.specs import from_spec, to_spec

ROOT = Path(__file__).parents[1]
TRAIN = [sys.executable, str(ROOT / "train.py")]
QUICK = (
    "data.subjects=12 data.seconds=8 data.segment_seconds=2 data.effect=2 "
    "cv.folds=2 trainer.max_epochs=2 logger=none"
)
SMALL_CNN = "model=spwvd_cnn model.frontend.size=40 model.frontend.transform.n_times=40 model.batch_size=8"

# One of each family, and each way of fitting.
FAMILIES = {
    "image": f"{SMALL_CNN} model.patience=2 model.class_weights=true model.augmentation.time_shift=0.2",
    "frozen": "model=stft_resnet50 model.frozen=true model.network.weights=null model.frontend.size=64",
    "lcp": "model=lcp_knn model.features.lcp.n_fft=32",
    "slbp": "model=slbp_logitboost +classifier.params.n_trees=5",
    "l1": "model=l1_subspace_knn",
    "tuned": "model=l1_subspace_knn classifier=svm_gaussian classifier.tune=bayes "
    "classifier.trials=3 model.selection.method=kruskal",
    "entropy": "model=entropy_subspace_knn model.features.entropy.decomposition.n_modes=3",
    "feature_net": "model=l1_net",
    "compact": "model=compact_cnn",
    "eegnet": "model=eegnet",
    "fusion": "model=fusion",
    "invariant": "model=invariant",
    "forest": "model=band_forest model.trees=5",
    "bags": "model=spwvd_invariant",
    "auto": "model=auto",
    "calibrated": "model=tangent_logreg classifier=logistic calibration=sigmoid",
}


def model_of(overrides):
    return build_model(configuration(overrides.split()))


def assert_builds(config):
    """What is built is of the classes that the config names, and its spec builds it again."""
    model, (dataset, preprocessing), protocol = (
        build_model(config),
        build_data(config),
        build_protocol(config),
    )
    inner = model.model if config["calibration"] else model
    assert to_spec(inner)["_target_"] == config["model"]["_target_"]
    assert config["data"]["_target_"] in str(to_spec(dataset))
    assert (protocol.folds, preprocessing.highpass) == (config["cv"]["folds"], config["data"]["highpass"])
    assert to_spec(from_spec(to_spec(model), trusted=True)) == to_spec(model)
