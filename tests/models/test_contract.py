"""What every model promises."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from szdl.data.labels.groups import Groups
from szdl.design.study import Study
from szdl.design.target import KINDS
from szdl.errors import SzdlError
from szdl.evaluation.runs.crossval import run_folds
from szdl.evaluation.runs.splits import Protocol
from szdl.models.base import Model, load_model
from szdl.models.estimators.presets import PRESETS, REGRESSION_PRESETS
from szdl.models.families.bags import get_bag_size
from tests.models.tiny import SmallResNet, make_model
from tests.recipes import FAMILIES, ROOT, with_target

NEW_KINDS = ["several groups", "a number"]
# The families whose training is slow even on a tiny cohort, at their smallest.
SMALLER = {
    "lcp": "model=lcp_knn model.features.lcp.n_fft=20 model.features.lcp.circles=[[2,8]]",
    "entropy": f"{FAMILIES['entropy']} model.features.entropy.decomposition.max_sweeps=3",
    "slbp": f"{FAMILIES['slbp']} +classifier.params.n_rounds=2",
    "erp": "model=erp model.components=3",
}


@pytest.fixture(autouse=True)
def small_resnet(monkeypatch):
    """The contract does not depend on a frozen body's size. test_networks.py runs the real networks."""
    monkeypatch.setattr("torchvision.models.get_model", lambda architecture: SmallResNet())


def mark_slow_except(names, *quick_names):
    return [pytest.param(name, marks=[] if name in quick_names else [pytest.mark.slow]) for name in names]


@pytest.mark.parametrize("family", mark_slow_except(FAMILIES, "image", "l1", "invariant", "forest"))
def test_nothing_fitted_depends_on_a_test_subject_and_it_loads_again(family, cohort, tmp_path):
    """Both folds' saved models are asked about the same signals, so any fitted difference shows."""
    model, split = (
        make_model(f"{(FAMILIES | SMALLER)[family]} trainer.max_epochs=2"),
        Protocol(folds=4).splits(cohort, 0)[0],
    )
    signals, everyone = np.array(cohort.signals), np.arange(len(cohort))
    signals[split.test] = 500 * np.random.default_rng(0).standard_normal(signals[split.test].shape)
    flipped = {
        name: int(label) ^ (name in cohort.subjects[split.test])
        for name, label in zip(cohort.subjects, cohort.labels, strict=True)
    }
    changed = cohort.with_signals(signals, everyone).with_labels(flipped)
    first, second = (
        run_folds(model, data, [split], tmp_path / name, 0) for name, data in [("a", cohort), ("b", changed)]
    )
    assert not first.equals(second)

    probe = replace(cohort, digest=None)
    answers = [load_model(tmp_path / name / split.name / "model").predict(probe, everyone) for name in "ab"]
    np.testing.assert_array_equal(*answers)
    assert np.ptp(answers[0]) > 0
    np.testing.assert_allclose(answers[0][split.test], first["probability"], atol=1e-4)


def test_the_same_check_catches_the_leak_that_a_paper_asks_for(cohort):
    model = make_model("model=l1_subspace_knn model.selection.method=ttest model.selection.subjects=all")
    split, everyone, answers = Protocol(folds=2).splits(cohort, 0)[0], np.arange(len(cohort)), []
    signals = np.array(cohort.signals)
    signals[split.test] *= 50
    for data in (cohort, cohort.with_signals(signals, everyone)):
        model.fit(data, split.train)
        answers.append(model.predict(cohort, everyone))
    assert not np.array_equal(*answers)
    assert [notice.code for notice in model.notices] == ["model_leak"]
    assert model.notices[0] == model.leak


@pytest.fixture(scope="module")
def studies(cohort):
    """Half of each subject's segments, as trials."""
    half = replace(cohort.among(np.arange(0, len(cohort), 2)), event_start=-0.2)
    return {kind: with_target(half, kind) for kind in NEW_KINDS}


def split_by_subject(cohort):
    tested = np.isin(cohort.subjects, cohort.subjects[cohort.inner_folds(np.arange(len(cohort)), 4, 0)[0][1]])
    return np.flatnonzero(~tested), np.flatnonzero(tested)


def assert_suits(outputs, cohort):
    assert outputs.shape == cohort.target.make_ideal_outputs(cohort.labels).shape
    assert np.ptp(outputs, axis=0).all()
    if cohort.target.has_groups:
        assert outputs.min() >= 0
        np.testing.assert_allclose(outputs.sum(1), 1, atol=1e-5)
    else:
        assert abs(outputs.mean() - cohort.labels.mean()) < cohort.labels.std()


@pytest.mark.parametrize("kind", NEW_KINDS)
@pytest.mark.parametrize(
    "family", mark_slow_except(FAMILIES | SMALLER, "compact", "l1", "invariant", "forest")
)
def test_each_target_is_fitted_without_the_tested_labels_and_needs_none_to_predict(
    family, kind, studies, tmp_path
):
    model, cohort = make_model(f"{(FAMILIES | SMALLER)[family]} trainer.max_epochs=1"), studies[kind]
    (train, test), everyone = split_by_subject(cohort), np.arange(len(cohort))
    model.require_target(kind)
    # A fit that read a tested label would fail on these, or give NaN.
    labels = dict(zip(cohort.subjects, cohort.labels, strict=True))
    hidden = dict.fromkeys(cohort.subjects[test], 99 if cohort.target.has_groups else np.nan)
    model.fit(cohort.with_labels(labels | hidden), train)
    outputs = model.predict(cohort, everyone)
    assert_suits(outputs, cohort)

    model.save(tmp_path)
    loaded = load_model(tmp_path)
    table = cohort.table.with_columns(label=0)
    unknown = replace(cohort, table=table, study=Study(), groups=Groups())
    assert loaded.fitted_target == cohort.target
    np.testing.assert_allclose(loaded.predict(unknown, everyone), outputs, rtol=1e-4, atol=1e-5)
    if detector := loaded.to_torch_module():
        rows = np.resize([0, 1], get_bag_size(detector) or 2)
        module_outputs = detector(torch.from_numpy(cohort.signals[rows])).detach()
        np.testing.assert_allclose(module_outputs, outputs[rows], rtol=1e-3, atol=1e-4)
    if features := loaded.compute_named_features(cohort):
        assert features[0].shape == (len(cohort), len(features[1]))


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "configs" / "model").glob("*.yaml")))
@pytest.mark.slow
def test_every_model_takes_every_target_with_its_default_settings(name):
    assert make_model(f"model={name}").targets == tuple(KINDS)


@pytest.mark.parametrize(
    "family", ["invariant", "forest", "tuned", "auto", "calibrated", "compact", "bags", "erp"]
)
@pytest.mark.slow
def test_the_unit_of_a_regression_target_changes_only_the_unit_of_its_prediction(family, studies):
    cohort, outputs = studies["a number"], []
    labels = dict(zip(cohort.subjects, cohort.labels, strict=True))
    for unit in (1, 2.0**-30):
        model = make_model(f"{(FAMILIES | SMALLER)[family]} trainer.max_epochs=1")
        model.fit(
            cohort.with_labels({name: unit * value for name, value in labels.items()}),
            split_by_subject(cohort)[0],
        )
        outputs.append(model.predict(cohort, split_by_subject(cohort)[1]) / unit)
    np.testing.assert_allclose(*outputs, rtol=1e-4)


@pytest.mark.parametrize("kind", NEW_KINDS)
@pytest.mark.parametrize("name", mark_slow_except(PRESETS, "logistic", "qda"))
def test_each_classifier_is_tuned_and_saved_for_each_target(name, kind, studies, tmp_path):
    tuning = "classifier.tune=bayes classifier.trials=1 classifier.inner_folds=2"
    few = {"logitboost": "n_trees=2", "rusboost": "n_estimators=2"}
    few |= dict.fromkeys(["boosted_trees", "bagged_trees", "subspace_discriminant"], "n_estimators=2")
    fixed = f"+classifier.params.{few[name]}" if name in few else ""
    model, cohort = make_model(f"model=l1_subspace_knn classifier={name} {tuning} {fixed}"), studies[kind]
    if kind == "a number" and name not in REGRESSION_PRESETS:
        assert name in ("qda", "rusboost")
        with pytest.raises(SzdlError, match=f"classifier={name}.*no counterpart"):
            model.require_target(kind)
        return
    everyone = np.arange(len(cohort))
    model.fit(cohort, everyone)
    model.save(tmp_path)
    outputs = load_model(tmp_path).predict(cohort, everyone)
    assert outputs.shape == cohort.target.make_ideal_outputs(cohort.labels).shape
    np.testing.assert_array_equal(outputs, model.predict(cohort, everyone))


@pytest.mark.parametrize(
    ("overrides", "setting"),
    [
        ("model=tangent_logreg classifier=qda calibration=sigmoid", "classifier=qda"),
        ("model=tangent_logreg +classifier.params.class_weight=balanced", "classifier.params"),
        (
            "model=auto model.candidates.spectrum.classifier.name=qda "
            "model.candidates.spectrum.classifier.params={}",
            "qda",
        ),
        ('model=l1_net model.loss={"_target_":"torch.nn.CrossEntropyLoss"}', "model.loss"),
    ],
)
def test_a_setting_that_rules_out_regression_is_named(overrides, setting):
    model = make_model(overrides)
    model.require_target("several groups")
    with pytest.raises(SzdlError, match=setting):
        model.require_target("a number")


@pytest.mark.parametrize(
    ("overrides", "balances"),
    [
        ("model=invariant", False),
        ("model=invariant_balanced", True),
        ("model=band_forest", False),
        ("model=erp", True),
        ("model=erp calibration=sigmoid", False),
        ("model=spwvd_invariant", True),
        ("model=spwvd_cnn", False),
        ("model=spwvd_cnn model.class_weights=true", True),
        ("model=fusion", False),
        ("model=fusion classifier=rusboost", True),
        ("model=fusion +classifier.params.class_weight=balanced", True),
        ("model=auto", False),
    ],
)
def test_a_model_says_whether_it_assumes_equal_groups(overrides, balances):
    assert make_model(overrides).balances_groups is balances


@dataclass(kw_only=True)
class ReleasedStyleModel(Model):
    """A user's subclass that overrides hooks under their released names, and gives plain strings."""

    leak = "It sees every subject."
    caveats = ("It is only a guess",)
    fit = predict = write_state = read_state = None

    def fresh(self):
        return "a clone"


def test_a_users_subclass_gets_the_default_hooks_and_keeps_its_overrides():
    model = ReleasedStyleModel()
    assert model.clone() == "a clone"
    assert [notice.code for notice in model.notices] == ["model_leak", "model_caveat"]
    assert (model.wrapped_model, model.wrapped_models, model.count_parameters()) == (None, [], None)
    assert not (model.can_predict_permuted or model.accepts_initial_weights or model.uses_bags)


@pytest.mark.parametrize(
    ("overrides", "hooks"),
    [
        ("model=spwvd_cnn", {"accepts_initial_weights"}),
        ("model=spwvd_invariant", {"accepts_initial_weights", "uses_bags"}),
        ("model=invariant", {"can_predict_permuted"}),
        ("model=invariant calibration=sigmoid", {"wrapped_model", "wrapped_models"}),
        ("model=auto", {"wrapped_models"}),
    ],
)
def test_each_family_declares_its_hooks(overrides, hooks):
    model = make_model(overrides)
    names = [
        "accepts_initial_weights",
        "uses_bags",
        "can_predict_permuted",
        "wrapped_model",
        "wrapped_models",
    ]
    assert {name for name in names if getattr(model, name)} == hooks
