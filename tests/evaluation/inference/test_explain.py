"""What explain finds in a cohort whose one difference is known."""

import numpy as np
import pytest
import scipy.stats
import torch

from szdl.evaluation.inference import explain as explaining
from szdl.evaluation.inference.channel_search import PREDICTIONS_PER_BAND, measure_by_bisection
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.frontends import LogSpectrum, RemoveNuisance
from szdl.models.families import descriptors
from szdl.models.families.adaptive import Adaptive
from szdl.models.families.descriptor_tensors import compute_descriptor_tensor
from szdl.models.families.forest import BandForest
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
    monkeypatch.setattr(explaining, "select_channelwise", lambda *_: [])
    monkeypatch.setattr(explaining, "_PREDICTION_BATCH_SAMPLES", 1)
    np.testing.assert_allclose(
        spliced["importance"], explaining.explain(run, cohort)["importance"], atol=1e-6
    )
    assert first(spliced) == ("Pz", "alpha")


@pytest.mark.parametrize("n_channels", [22, 257])
def test_bisection_finds_focal_effects_with_a_fixed_number_of_predictions(n_channels):
    truth = np.zeros((2, n_channels, 5))
    truth[:, 13, 2], truth[:, 4, 0] = [3, 1], [-1, 2]
    tested = []

    def measure(band, channel_sets):
        tested.extend(channel_sets)
        errors = np.array([truth[:, channels, band].sum(1) for channels in channel_sets])
        return errors, abs(errors).mean(1)

    np.testing.assert_array_equal(measure_by_bisection(measure, n_channels, 5), truth)
    truth += 0.001
    tested.clear()
    np.testing.assert_allclose(measure_by_bisection(measure, n_channels, 5), truth)
    assert len(tested) <= 5 * PREDICTIONS_PER_BAND


@pytest.mark.parametrize(
    ("model", "method"), [(BandForest(trees=10), "bisection"), (Adaptive(), "one gradient")], ids=str
)
@pytest.mark.slow
def test_on_many_channels_the_planted_effect_has_an_interval_above_zero(model, method, monkeypatch):
    labels = np.arange(16) % 2
    cohort = planted(labels, 3 + 9 * labels)
    run = cross_validate(model, cohort, "run", Protocol(folds=2))
    monkeypatch.setattr(explaining, "_MAX_CHANNELS_FOR_EXACT", 3)
    explanation = explaining.explain(run, cohort)
    best = explanation["ranking"][0]
    assert (explanation["method"], explanation["subjects"], best["band"]) == (method, 16, "alpha")
    assert 0 < best["low"] < best["importance"] < best["high"]
    assert best["positive_folds"] == explanation["folds"] == 2
    assert np.array(explanation["low"])[2, explanation["bands"].index("alpha")] > 0


def test_the_interval_counts_subjects_and_not_segments():
    values = np.random.default_rng(0).normal(size=(9, 1))
    mean, margin = explaining.estimate_mean_over_groups(20 * values, np.full(9, 20))
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    np.testing.assert_allclose([mean - margin, mean + margin], expected)
