"""The models that throw away what an amplifier adds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import scipy.linalg
import scipy.signal
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.inference.predict import predict
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.overview import compute_band_powers
from szdl.evaluation.runs.splits import Protocol
from szdl.frontends import RemoveNuisance
from szdl.frontends.spectra import BANDS, _design_low_pass, _make_tukey_window
from szdl.models.base import load_model
from szdl.models.estimators.platt import fit_platt
from szdl.models.estimators.ridge import PENALTIES, fit_binary_ridges
from szdl.models.families import descriptors
from szdl.models.families.forest import BandForest
from szdl.models.families.invariant import Invariant
from tests.models.tiny import make_model
from tests.writers import simulated, write_any

NEW = simulated(41, seconds=20, effect=0.4)


def disturbed(signal, sfreq, seed):
    """Each of the things that an amplifier may do, as (signal, rate)."""
    random, time = np.random.default_rng(seed), np.arange(signal.shape[1]) / sfreq

    def hum(amplitude, freq):
        sizes, phases = random.uniform(0.2, 1, (2, len(signal), 1))
        return amplitude * sizes * np.sin(2 * np.pi * (freq * time + phases))

    return {
        "gain": (signal / 12, sfreq),
        "reference": (signal - signal[random.integers(len(signal))], sfreq),
        "offset": (signal + 20_000 * random.choice([-1, 1], (len(signal), 1)), sfreq),
        "drift": (signal + hum(2000, 0.03), sfreq),
        "mains": (signal + hum(200, random.choice([50, 60]) + random.uniform(-0.05, 0.05)), sfreq),
        "rate": (scipy.signal.resample(signal, round(len(time) * 500 / sfreq), axis=1), 500),
    }


@pytest.fixture(scope="module")
def demo_cohort():
    return prepare(Demo(subjects=20, seconds=20, effect=0.7), Preprocessing())


@pytest.fixture(scope="module")
def runs(demo_cohort, tmp_path_factory):
    return {
        name: cross_validate(
            make_model(f"model={name}"), demo_cohort, tmp_path_factory.mktemp(name), Protocol(folds=2)
        )
        for name in ("invariant", "portable")
    }


@pytest.fixture(scope="module")
def fitted(runs):
    return [next(run.fold_models()) for run in runs.values()]


@pytest.mark.parametrize("seed", range(20, 26))
def test_the_equipment_does_not_change_a_probability(demo_cohort, fitted, seed):
    recording = simulated(seed, seconds=20, effect=0.4)

    def answers(signal, sfreq):
        segments = signal.reshape(len(signal), 4, -1).swapaxes(0, 1)
        cohort = replace(demo_cohort.with_signals(segments, np.arange(4)), sfreq=sfreq)
        return [model.predict(cohort, np.arange(4))[0] for model in fitted]

    expected = answers(recording.signal, 128)
    for name, changed in disturbed(recording.signal.astype(float), 128, seed).items():
        assert answers(*changed) == pytest.approx(expected, abs=0.01), name


@pytest.mark.slow
def test_the_equipment_does_not_change_the_prediction_of_a_file(runs):
    versions = {"plain": (NEW.signal, 128)} | disturbed(NEW.signal.astype(float), 128, 0)
    files = [
        write_any(Path(f"{name}.fif"), signal, NEW.channels, sfreq)
        for name, (signal, sfreq) in versions.items()
    ]
    for run in runs.values():
        plain, *others = (result.probability for result in predict(run, files))
        assert 0.05 < plain < 0.95
        assert others == pytest.approx([plain] * 6, abs=0.01)


def test_only_portable_takes_other_channels_and_neither_takes_too_low_a_rate(runs):
    elsewhere = write_any(Path("a.fif"), NEW.signal[:5], ["Fp1", "T7", "T8", "P3", "Pz"])
    slow = write_any(Path("b.fif"), scipy.signal.resample(NEW.signal, 1280, axis=1), NEW.channels, 64)
    other_channels, too_slow = predict(runs["portable"], [elsewhere, slow])
    assert 0 < other_channels.probability < 1
    assert "100 Hz or more" in too_slow.error
    assert "channel" in predict(runs["invariant"], elsewhere)[0].error


@pytest.mark.parametrize("sfreq", [64, 100, 250])
def test_steady_leaves_the_rhythms_as_they_were(sfreq):
    def rhythms(rate):
        time = np.arange(5 * rate) / rate
        return np.sin(2 * np.pi * np.array([[7.3], [10.1], [23.7]]) * time)

    signal = (
        20 * rhythms(sfreq)
        + [[9000], [0], [-300]]
        + [[50], [0], [9]] * np.sin(2 * np.pi * 50 * np.arange(5 * sfreq) / sfreq + 1)
    )
    steady, expected = RemoveNuisance(sfreq=sfreq)(torch.from_numpy(signal)).numpy(), 20 * rhythms(128)
    np.testing.assert_allclose(steady[:, 64:-64], (expected - expected.mean(0))[:, 64:-64], atol=1)


@pytest.mark.parametrize(
    ("settings", "seconds"),
    [({"rate": 50}, 2), ({"rate": 250}, 1), ({"montage": ["Fz", "Cz"]}, 2)],
    ids=["slow", "short trials", "two channels"],
)
@pytest.mark.parametrize("model", [Invariant(), BandForest(trees=10)], ids=["invariant", "forest"])
@pytest.mark.slow
def test_unusual_recordings_are_still_told_apart(model, settings, seconds):
    demo = Demo(subjects=12, seconds=8, effect=3, effect_channels=["Cz"], **settings)
    cohort = prepare(demo, Preprocessing(segment_seconds=seconds))
    train, test = np.array_split(np.arange(len(cohort)), 2)
    model.fit(cohort, train)
    assert np.array_equal(model.predict(cohort, test) > 0.5, cohort.labels[test])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: replace(c, signals=c.signals[:, :1], channels=["Cz"]), "2 channels or more"),
        (lambda c: replace(c, signals=c.signals[..., :32]), "segments of 0.5 s or more"),
        (lambda c: c.with_signals(c.signals[::4, :, :128], np.arange(0, 48, 4)), "needs 2 s or more"),
        (lambda c: replace(c, sfreq=16), "18 Hz or more"),
        (lambda c: replace(c, signals=c.signals[:, [0] * 8]), "the same on all channels"),
    ],
)
def test_unusable_data_are_refused_with_the_requirement(cohort, change, message):
    with pytest.raises(SzdlError, match=message):
        Invariant().prepare(replace(change(cohort), digest=None))


def test_padding_is_ignored_and_a_part_of_a_recording_is_described_alone(cohort):
    model, signals, rest = Invariant(), np.array(cohort.signals[:4]), np.arange(3)
    model.fit(cohort, np.arange(4, len(cohort)))
    alone = model.predict(cohort.with_signals(signals[rest], rest), rest)
    np.testing.assert_allclose(model.predict(cohort, rest), alone, atol=1e-6)
    signals[3] = 0
    np.testing.assert_allclose(
        model.predict(cohort.with_signals(signals, np.arange(4)), np.arange(4))[rest], alone
    )


def test_descriptors_are_scipys_spectra_and_matrix_logarithms(demo_cohort):
    steady, blocks = RemoveNuisance(sfreq=128), ["mean_spectrum", "coupling", "lag"]
    records = descriptors.compute_statistics(demo_cohort.signals[:4], steady, blocks)
    found, clean = (
        descriptors.compute_descriptors(records, blocks),
        steady(torch.tensor(demo_cohort.signals[:4])).numpy(),
    )
    power = scipy.signal.welch(clean, 128, nperseg=256, noverlap=160, detrend=False)[1].mean(0)[:, 2:91]
    np.testing.assert_allclose(found["mean_spectrum"], np.log((power.T / power.sum(1)).mean(1)), atol=0.01)

    clean /= clean.std((1, 2), keepdims=True)
    cross = scipy.signal.csd(clean[:, None], clean[:, :, None], 128, nperseg=128, noverlap=96, detrend=False)[
        1
    ]
    alpha = cross[..., 8:13].mean((0, -1))
    coherency = alpha / np.sqrt(np.outer(alpha.diagonal(), alpha.diagonal()).real) + 0.01 * np.eye(8)
    expected = {"coupling": scipy.linalg.logm(coherency.real), "lag": scipy.linalg.logm(coherency).imag}
    for name, matrix in expected.items():
        np.testing.assert_allclose(found[name].reshape(6, -1)[2], matrix[np.triu_indices(8)], atol=0.01)


def test_the_overviews_band_powers_are_welchs(cohort):
    freqs, power = scipy.signal.welch(cohort.signals, 128, nperseg=128)
    expected = [power[..., (freqs >= low) & (freqs < high)].mean(-1) for low, high in BANDS.values()]
    np.testing.assert_allclose(compute_band_powers(cohort), np.log10(np.stack(expected, -1)), atol=1e-4)


@pytest.mark.parametrize("width", [4, 60])
def test_the_ridge_and_its_calibration_are_scikit_learns(width):
    random, labels = np.random.default_rng(0), np.arange(24) % 3 // 2
    rows = (random.standard_normal((24, width)) + labels[:, None]) / width**0.5
    rows, targets = rows - rows.mean(0), 2.0 * labels - 1
    fits, ridge = fit_binary_ridges(rows, labels[None]), RidgeCV(PENALTIES).fit(rows, targets)
    assert fits.penalties[0] == ridge.alpha_

    left_out = cross_val_predict(Ridge(ridge.alpha_), rows, targets, cv=LeaveOneOut())
    scores, soft = left_out - (targets.sum() - targets) / 23, np.where(labels, 9 / 10, 1 / 18)
    curve = LogisticRegression(C=1e9, tol=1e-9)
    curve.fit(np.tile(scores, 2)[:, None], np.repeat([1, 0], 24), np.append(soft, 1 - soft))
    np.testing.assert_allclose(fits.duals[0] @ rows, curve.coef_[0] * ridge.coef_, rtol=1e-4)
    assert fits.offsets[0] == pytest.approx(curve.intercept_[0], abs=1e-4)


def test_the_forest_votes_as_scikit_learns(demo_cohort):
    model, everyone = BandForest(trees=20), np.arange(len(demo_cohort))
    values = model.compute_named_features(demo_cohort)[0]
    np.testing.assert_allclose(values.reshape(80, 8, 5).sum(-1), 1, rtol=1e-5)
    model.fit(demo_cohort, everyone[:48], seed=3)
    forest = RandomForestClassifier(20, random_state=3).fit(values[:48:4], demo_cohort.labels[:48:4])
    np.testing.assert_allclose(model.predict(demo_cohort, everyone), forest.predict_proba(values)[:, 1])


def test_useless_scores_give_the_share_of_patients_and_keep_their_order():
    labels = np.arange(40)[None] % 4 // 3
    [slope], [offset] = fit_platt(0.5 - labels * 2.0, labels)
    assert 0 < slope < 0.1
    assert 1 / (1 + np.exp(-offset)) == pytest.approx(0.25, abs=0.02)


def test_predict_permuted_equals_one_fit_for_each_permutation(demo_cohort):
    split, names = Protocol(folds=4).splits(demo_cohort, 0)[0], sorted(set(demo_cohort.subjects))
    permutations = [
        demo_cohort.with_labels(dict(zip(names, np.random.default_rng(n).permutation(20) % 2, strict=True)))
        for n in range(4)
    ]
    model = Invariant()
    together = model.predict_permuted(
        demo_cohort, split.train, split.test, np.array([one.labels for one in permutations])
    )
    for permutation, expected in zip(permutations, together, strict=True):
        model.fit(permutation, split.train)
        np.testing.assert_allclose(model.predict(permutation, split.test), expected, atol=1e-9)


def test_a_subjects_recordings_are_left_out_together(demo_cohort):
    """Were they rows of their own, each would give away the other, and calibration would trust the ridge."""
    twice = demo_cohort.with_signals(np.tile(demo_cohort.signals, (2, 1, 1)), np.tile(np.arange(80), 2))
    twice.table = twice.table.with_columns(recording=pl.col("recording") + pl.Series(["a"] * 80 + ["b"] * 80))
    once, again = Invariant(), Invariant()
    once.fit(demo_cohort, np.arange(80))
    again.fit(twice, np.arange(160))
    np.testing.assert_allclose(again.weights, once.weights, atol=1e-6)


def test_a_saved_model_that_holds_a_pickle_is_refused(fitted, tmp_path):
    fitted[0].save(tmp_path)
    np.savez(tmp_path / "ridge.npz", sites=np.array([print], object))
    with pytest.raises(SzdlError, match="damaged"):
        load_model(tmp_path)


@pytest.mark.parametrize("size", [31, 100, 128, 250, 1024])
def test_the_windows_and_the_low_pass_are_scipys(size):
    np.testing.assert_allclose(_make_tukey_window(size, 1), scipy.signal.get_window("hann", size), atol=1e-12)
    np.testing.assert_allclose(
        _make_tukey_window(size, 0.25), scipy.signal.get_window(("tukey", 0.25), size), atol=1e-12
    )
    count, beta = scipy.signal.kaiserord(60, 10 / size)
    expected = scipy.signal.firwin(count | 1, 12.5, window=("kaiser", beta), fs=size)
    np.testing.assert_allclose(_design_low_pass(size, 15), expected, atol=1e-12)
