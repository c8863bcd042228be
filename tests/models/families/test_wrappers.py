import importlib
import inspect
import pkgutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier

from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.frontends import LogSpectrum
from szdl.models import families
from szdl.models.base import Model, load_model
from szdl.models.families.adaptive import Adaptive
from szdl.models.families.auto import Auto
from szdl.models.families.bags import BagNetwork
from szdl.models.families.calibration import Calibrated, fit_sigmoid
from szdl.models.families.continued import Continued
from szdl.models.families.evoked import EvokedModel
from szdl.models.families.features import FeatureModel
from szdl.models.families.forest import BandForest
from szdl.models.families.invariant import Invariant
from szdl.models.families.neural import NeuralModel
from szdl.models.families.own_estimator import OwnEstimator
from szdl.models.families.pretrained import Pretrained
from szdl.models.families.tuning import Tuned
from szdl.models.families.wrapper import Wrapper
from tests.models.tiny import make_model


@pytest.mark.parametrize("combine", ["best", "stack"])
def test_auto_prefers_the_candidate_that_sees_the_effect(cohort, combine):
    bands = {"theta": (4, 9), "gamma": (35, 45)}
    candidates = {
        name: FeatureModel(features={name: partial(LogSpectrum, fmin=low, fmax=high)})
        for name, (low, high) in bands.items()
    }
    model = Auto(candidates=candidates, combine=combine)
    model.fit(cohort, np.arange(len(cohort)))
    assert model.chosen["theta"] > 0.8
    assert sum(model.chosen.values()) == pytest.approx(1)


def test_calibration_undoes_a_known_distortion():
    random = np.random.default_rng(0)
    log_odds = random.standard_normal(5000)
    labels = (random.random(5000) < expit(log_odds)).astype(int)
    assert fit_sigmoid(expit(2 * log_odds + 1), np.arange(5000), labels) == pytest.approx(
        (0.5, -0.5), abs=0.06
    )


WRAPPERS = {
    Calibrated: lambda model: Calibrated(model=model, inner_folds=2),
    Auto: lambda model: Auto(candidates={"only": model}, inner_folds=2),
}
# These need an earlier run or a search space to be fitted, which their own tests supply.
ALL_WRAPPERS = WRAPPERS | {
    Continued: lambda model: Continued(model=model, run="earlier"),
    Tuned: lambda model: Tuned(model=model, space={}),
}
FORWARDED = [
    "leak",
    "caveats",
    "frontends",
    "invariances",
    "targets",
    "adapts_to_sites",
    "trainer_arguments",
    "notices",
    "min_recording_seconds",
]
# One of each class, and each variant that says something else of itself.
FITTED = {
    "model=l1_net": NeuralModel,
    "model=l1_subspace_knn model.selection.method=ttest model.selection.subjects=all": FeatureModel,
    "model=invariant model.per_site=true": Invariant,
    "model=portable": Invariant,
    "model=band_forest model.trees=5": BandForest,
    "model=stft_invariant": BagNetwork,
    "model=erp model.components=3": EvokedModel,
    "model=auto model.inner_folds=2": Auto,
    "model=portable model.per_site=true calibration=sigmoid": Calibrated,
    "model=cbramod model.network.weights=null model.frozen=true": Pretrained,
    "own": OwnEstimator,
    "model=adaptive": Adaptive,
}


def build(line):
    return (
        OwnEstimator.from_estimator(DummyClassifier())
        if line == "own"
        else make_model(f"{line} trainer.max_epochs=1")
    )


def concrete(base):
    found = {own for child in base.__subclasses__() for own in [child, *concrete(child)]}
    return {own for own in found if own.__module__.startswith("szdl.") and not inspect.isabstract(own)}


def test_no_model_and_no_wrapper_is_left_out():
    for module in pkgutil.iter_modules(families.__path__):
        importlib.import_module(f"{families.__name__}.{module.name}")
    assert concrete(Wrapper) == set(ALL_WRAPPERS)
    assert concrete(Model) == {*FITTED.values(), Continued, Tuned}


@pytest.mark.parametrize("line", FITTED)
def test_a_wrapper_forwards_the_properties_of_its_model(line):
    model = build(line)
    for wrapped in (wrap(model) for wrap in ALL_WRAPPERS.values()):
        assert [getattr(wrapped, name) for name in FORWARDED] == [getattr(model, name) for name in FORWARDED]
        assert wrapped.get_requirements(500) == model.get_requirements(500)


# Each class of model is in one wrapper, in turn. Those that adapt to a new site are in both.
COMBINATIONS = [
    (wrapper, line)
    for line_index, line in enumerate(FITTED)
    for wrapper_index, wrapper in enumerate(WRAPPERS)
    if line_index % 2 == wrapper_index or "per_site" in line
]


@pytest.mark.parametrize(("wrapper", "line"), COMBINATIONS)
@pytest.mark.slow
def test_a_wrapped_model_is_saved_and_predicts_for_a_new_site(wrapper, line, tmp_path):
    demo_cohort = prepare(
        Demo(subjects=20, seconds=4, montage=["Fz", "Cz", "O1"]), Preprocessing(segment_seconds=2)
    )
    demo_cohort = replace(demo_cohort, event_start=-0.2)
    model = WRAPPERS[wrapper](build(line))
    model.fit(demo_cohort, np.arange(len(demo_cohort)))
    model.save(tmp_path / "model")
    new = [
        replace(demo_cohort.with_signals(demo_cohort.signals[rows], rows), name="elsewhere")
        for rows in np.arange(12).reshape(6, 2)
    ]
    answers = []
    for version in (model, load_model(tmp_path / "model", trusted=line == "own")):
        version.adapt_to_site(new)
        answers.append([version.predict(recording, np.arange(2)) for recording in new])
    assert ((np.array(answers) >= 0) & (np.array(answers) <= 1)).all()
    np.testing.assert_allclose(*answers, atol=1e-5)
