"""Small configurations that many tests share."""

import copy
import functools
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from szdl._compat import current_name
from szdl.data.labels.groups import Groups
from szdl.design.study import Study
from szdl.jobs.build import build_data, build_model, build_protocol
from szdl.jobs.compose import compose_config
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
    "adaptive": "model=adaptive",
    "forest": "model=band_forest model.trees=5",
    "bags": "model=spwvd_invariant",
    "auto": "model=auto",
    "calibrated": "model=tangent_logreg classifier=logistic calibration=sigmoid",
}


@functools.cache
def _composed(overrides):
    return compose_config(overrides.split())


def config_of(overrides):
    """Compose a configuration once: that takes Hydra a quarter of a second, and many tests need the same."""
    return copy.deepcopy(_composed(overrides))


def model_of(overrides):
    return build_model(config_of(overrides))


def skip_reports(monkeypatch):
    """Write empty reports, since drawing one takes longer than a small run. Do not use with ``trained``."""
    monkeypatch.setattr(
        "szdl.reporting.report.write_report", lambda run: (run.folder / "report.html").touch()
    )


def with_target(cohort, kind, *, unit=1.0):
    """The same subjects, with an effect of that kind planted in the signals, which are not cached.

    Three groups: none, theta raised, and beta raised. A number: a dose that scales beta one- to sevenfold.
    """
    if kind == "two groups":
        return cohort
    names, subject = np.unique(cohort.subjects, return_inverse=True)
    rank = np.random.default_rng(0).permutation(len(names))[subject]
    freqs = np.fft.rfftfreq(cohort.signals.shape[-1], 1 / cohort.sfreq)
    theta, beta = (freqs >= 4) & (freqs < 8), (freqs >= 13) & (freqs < 30)
    if kind == "several groups":
        labels, described = rank % 3, {"groups": Groups.from_names(["plain", "theta", "beta"])}
        gains = 1 + np.array([0 * theta, theta, beta])[labels]
    else:
        dose = rank / (len(names) - 1)
        labels, described = unit * (200 + 600 * dose), {"study": Study(target="dose")}
        gains = 1 + 6 * dose[:, None] * beta
    signals = np.fft.irfft(np.fft.rfft(cohort.signals) * gains[:, None], cohort.signals.shape[-1])
    table = cohort.table.with_columns(label=pl.Series(labels))
    return replace(cohort, signals=signals.astype(np.float32), table=table, digest=None, **described)


def assert_builds(config):
    """Check that a config builds the classes that it names, and that the model's spec builds it again."""
    model, (dataset, preprocessing), protocol = (
        build_model(config),
        build_data(config),
        build_protocol(config),
    )
    inner = model.model if config["calibration"] else model
    assert current_name(to_spec(inner)["_target_"]) == current_name(config["model"]["_target_"])
    dataset_classes = re.findall(r"'_target_': '(.+?)'", str(to_spec(dataset)))
    assert current_name(config["data"]["_target_"]) in map(current_name, dataset_classes)
    assert (protocol.folds, preprocessing.highpass) == (config["cv"]["folds"], config["data"]["highpass"])
    assert to_spec(from_spec(to_spec(model), trusted=True)) == to_spec(model)
