import pickle

import mne
import numpy as np
import pytest
import pywt
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from szdl import EEGClassifier, EEGFeatures, EEGRegressor, SzdlError
from szdl.api.features import FEATURE_OVERRIDES
from szdl.data.cohort import Cohort

SMALLER = {"lcp": "model.features.lcp.n_fft=32", "entropy": "model.features.entropy.decomposition.n_modes=2"}
# scikit-learn's other checks fit tables of two dimensions.
CHECKS = [
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_estimator_tags_renamed",
    "check_valid_tag_types",
    "check_no_attributes_set_in_init",
    "check_parameters_default_constructible",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_get_params_invariance",
    "check_set_params",
    "check_mixin_order",
    "check_estimators_unfitted",
]


@pytest.mark.parametrize("kind", [EEGClassifier, EEGRegressor, EEGFeatures])
def test_scikit_learns_checks_pass(kind):
    for check in CHECKS:
        getattr(estimator_checks, check)(kind.__name__, kind(sfreq=128))


@pytest.mark.parametrize(
    "name",
    [
        "invariant",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("l1_subspace_knn", "compact_cnn")),
    ],
)
def test_a_classifier_pickles_and_classifies_each_segment_separately(name, lab):
    model = EEGClassifier(name, **lab.layout, overrides={"trainer.max_epochs": 1})
    with pytest.raises(NotFittedError):
        model.predict(lab.X)
    model = pickle.loads(pickle.dumps(clone(model).fit(list(lab.X), list(lab.y), groups=list(lab.groups))))
    probabilities = model.predict_proba(lab.X)
    assert model.classes_.tolist() == ["control", "schizophrenia"]
    assert model.predict(lab.X).tolist() == model.classes_[probabilities.argmax(1)].tolist()
    np.testing.assert_allclose(probabilities.sum(1), 1)
    np.testing.assert_allclose(model.predict_proba(lab.X[[7, 2]] * 1e-6), probabilities[[7, 2]], atol=1e-3)


@pytest.mark.slow
def test_segments_of_one_second_are_classified(lab):
    short = lab.X[..., :128]
    model = EEGClassifier(**lab.layout).fit(short[:32], lab.y[:32], groups=lab.groups[:32])
    assert model.score(short[32:], lab.y[32:]) > 0.7
    assert EEGFeatures("band_power", **lab.layout).fit_transform(short[:3]).shape == (3, 25)


@pytest.mark.slow
def test_inner_folds_keep_subjects_apart_or_a_warning_says_so(lab, monkeypatch):
    splits, inner_folds = [], Cohort.inner_folds
    monkeypatch.setattr(
        Cohort, "inner_folds", lambda *arguments: splits.append(inner_folds(*arguments)) or splits[-1]
    )
    model = EEGClassifier("tangent_logreg", **lab.layout, overrides="classifier.trials=2")
    labels = lab.y.copy()
    labels[0] = labels[4]  # One subject has both.
    model.fit(lab.X, labels, groups=lab.groups)
    assert splits and not any(set(lab.groups[train]) & set(lab.groups[test]) for train, test in splits[0])
    with pytest.warns(UserWarning, match="cannot keep subjects apart"):
        model.fit(lab.X, lab.y)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_they_work_in_scikit_learns_tools(lab):
    folds = StratifiedGroupKFold(2)
    pipeline = make_pipeline(EEGFeatures("l1", **lab.layout), StandardScaler(), LogisticRegression())
    search = GridSearchCV(pipeline, {"eegfeatures__name": ["l1", "band_power"]}, cv=folds, scoring="roc_auc")
    assert search.fit(lab.X, lab.y, groups=lab.groups).best_score_ > 0.9
    epochs = mne.EpochsArray(
        lab.X * 1e-6, mne.create_info(lab.layout["channels"], 128, "eeg"), verbose="error"
    )
    with config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            EEGClassifier(), epochs, lab.y, cv=folds, scoring="roc_auc", params={"groups": lab.groups}
        )
    assert scores.min() > 0.8


@pytest.mark.slow
def test_multiclass_classification_and_regression(lab):
    kinds = np.repeat(np.arange(12) // 4, 4)
    X = (
        lab.X
        + 60
        * np.sin(2 * np.pi * np.outer(15 + 5 * kinds, np.arange(256)) / 128)[:, None]
        * np.eye(5)[0, :, None]
    )
    train = np.arange(48) % 16 >= 4
    names = np.array(["c", "a", "b"])[kinds]
    model = EEGClassifier(**lab.layout).fit(X[train], names[train], groups=lab.groups[train])
    assert model.predict_proba(X).shape == (48, 3) and model.score(X[~train], names[~train]) > 0.9
    model = EEGRegressor(**lab.layout).fit(X[train], 50 + 10 * kinds[train], groups=lab.groups[train])
    assert model.score(X[~train], 50 + 10 * kinds[~train]) > 0.5


@pytest.mark.slow
def test_l1_features_are_those_of_pywavelets_under_their_names(lab):
    features = EEGFeatures("l1", **lab.layout, overrides="model.features.l1.levels=4").set_output(
        transform="polars"
    )
    table = features.fit_transform(lab.X * 1e-6)
    detail = pywt.wavedec(lab.X[:, lab.layout["channels"].index("Fz")], "db6", level=4)[1]
    np.testing.assert_allclose(table["l1 of D4 (4-8 Hz), Fz"], np.abs(detail).sum(1), rtol=1e-3)


@pytest.mark.parametrize("name", FEATURE_OVERRIDES)
@pytest.mark.slow
def test_each_feature_has_a_name_of_its_own_with_its_channel(name, lab):
    features = EEGFeatures(name, **lab.layout, overrides=SMALLER.get(name)).fit(lab.X[:2])
    names = features.get_feature_names_out()
    assert features.transform(lab.X[:2]).shape == (2, len(set(names)))
    assert all(any(channel in feature for channel in lab.layout["channels"]) for feature in names)


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"name": "nothing"}, {}, "unknown"),
        ({"sfreq": None}, {}, "sfreq="),
        ({"channels": ["Fz"]}, {}, "5 channels"),
        ({"overrides": "data.highpass=1"}, {}, "does not apply"),
        ({}, {"X": np.ones((48, 5))}, "segment, channel, time"),
        ({}, {"X": np.full((48, 5, 256), np.nan)}, "NaN"),
        ({}, {"y": [0, 1]}, "2 values for 48"),
        ({}, {"y": np.linspace(0, 1, 48)}, "EEGRegressor"),
        ({}, {"groups": [1]}, "1 values for 48"),
    ],
)
def test_wrong_input_is_refused_with_its_cause(settings, change, message, lab):
    with pytest.raises(SzdlError, match=message):
        EEGClassifier(**lab.layout | settings).fit(**{"X": lab.X, "y": lab.y, "groups": lab.groups} | change)
