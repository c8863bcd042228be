"""What explain finds in a cohort whose one difference is known."""

import numpy as np
import pytest
import torch

from szdl.evaluation.inference import explain as explaining
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.frontends import LogSpectrum, RemoveNuisance
from szdl.models.families import descriptors
from szdl.models.families.descriptor_tensors import compute_descriptor_tensor
from szdl.models.families.invariant import Invariant
from tests.evaluation.inference.planted import planted
from tests.recipes import model_of


@pytest.mark.parametrize("fmax", [45, 20, 12.5])
@pytest.mark.parametrize("block", descriptors.BLOCKS)
def test_the_descriptors_as_tensors_have_the_models_values(cohort, block, fmax):
    signals, steady = np.array(cohort.signals[:4]), RemoveNuisance(sfreq=cohort.sfreq, fmax=fmax)
    signals[1] = 0
    records = descriptors.drop_silent_segments(descriptors.compute_statistics(signals, steady, [block]))
    result = compute_descriptor_tensor(torch.from_numpy(signals), steady, [block])
    np.testing.assert_allclose(result, descriptors.compute_descriptors(records, [block])[block], atol=1e-3)


TARGETS = {
    "two": (np.arange(18) % 2, None),
    "several": (np.arange(18) % 3, None),
    "number": (np.linspace(0, 2, 18), "age"),
}


def first(explanation):
    return explanation["ranking"][0]["channel"], explanation["ranking"][0]["band"]


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.slow
def test_on_many_channels_one_gradient_finds_what_equalising_each_in_turn_does(kind, monkeypatch):
    labels, target = TARGETS[kind]
    cohort = planted(labels, 3 + 9 * labels / labels.max(), target)
    run = cross_validate(Invariant(blocks=["spectrum", "coupling", "lag"]), cohort, "run", Protocol(folds=2))
    monkeypatch.setattr(explaining, "_MAX_CHANNELS_FOR_EXACT", 3)
    quick, exact = explaining.explain(run, cohort), explaining.explain(run, cohort, exact=True)
    assert (quick["method"], exact["method"]) == ("one gradient", "in turn")
    assert first(quick) == first(exact) == ("Pz", "alpha")
    difference = np.subtract(quick["importance"], exact["importance"])
    assert np.linalg.norm(difference) < 0.25 * np.linalg.norm(exact["importance"])


@pytest.mark.parametrize("kind", ["several", "number"])
@pytest.mark.slow
def test_a_network_is_explained_whatever_its_target(kind):
    labels, target = TARGETS[kind]
    cohort = planted(labels, 30 * labels / labels.max(), target)
    model = model_of("model=compact_cnn trainer.max_epochs=15 model.batch_size=6 model.patience=null")
    result = explaining.explain(cross_validate(model, cohort, "run", Protocol(folds=2)), cohort)
    assert first(result) == ("Pz", "alpha")


@pytest.mark.slow
def test_reusing_the_features_of_unchanged_channels_gives_the_same_result(monkeypatch):
    labels = np.arange(12) % 2
    cohort = planted(labels, 3 + 9 * labels, None)
    run = cross_validate(model_of("model=fusion classifier.tune=null"), cohort, "run", Protocol(folds=2))
    series, transform = [], LogSpectrum.transform
    monkeypatch.setattr(
        LogSpectrum, "transform", lambda frontend, x: series.append(len(x)) or transform(frontend, x)
    )

    spliced = explaining.explain(run, cohort)
    channels, bands = np.shape(spliced["importance"])
    assert sum(series) == spliced["segments"] * channels * (1 + bands)
    monkeypatch.setattr(explaining, "channelwise", lambda *_: [])
    monkeypatch.setattr(explaining, "_PREDICTION_BATCH_SAMPLES", 1)
    np.testing.assert_allclose(
        spliced["importance"], explaining.explain(run, cohort)["importance"], atol=1e-6
    )
    assert first(spliced) == ("Pz", "alpha")
