"""The model that averages over hypotheses about where an effect lies."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.linalg import null_space
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score

from scripts import planted_effects
from szdl.data.cohort import Cohort
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.models.estimators import hypothesis_averaging as averaging
from szdl.models.families.adaptive import Adaptive
from szdl.models.families.descriptor_hypotheses import find_regions
from szdl.models.families.invariant import Invariant
from szdl.reporting.model_use import build_hypothesis_tables
from tests.models.families.test_invariant import disturbed


@pytest.fixture(scope="module")
def controls():
    """Forty subjects of noise, whose spectra differ between subjects and channels."""
    rng = np.random.default_rng(0)
    freqs = np.fft.rfftfreq(512, 1 / 128)
    exponents = rng.normal(0.5, 0.05, (40, 16, 1))
    signals = np.fft.irfft(np.fft.rfft(rng.normal(0, 30, (40, 16, 512))) / (1 + freqs) ** exponents)
    names = [f"s{index:02}" for index in range(40)]
    table = pl.DataFrame({"subject": names, "label": 0, "recording": names, "onset": 0.0, "condition": ""})
    table = table.cast({"label": pl.Int64})
    return Cohort(signals.astype(np.float32), table, 128, planted_effects.CHANNELS)


@pytest.fixture(scope="module")
def focal(controls):
    return planted_effects.make_planted_cohort(controls, "focal", 1.5)


TRAIN, TEST = np.arange(24), np.arange(24, 40)


@pytest.mark.parametrize("split_groups", [np.arange(12), np.arange(12) // 2], ids=["unrelated", "pairs"])
def test_the_average_equals_that_of_each_hypothesis_solved_directly(split_groups):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(12, 6))
    columns -= columns.mean(0)
    target = 3 * columns[:, 4] + columns[:, 5] + rng.normal(size=12)
    target = (target - target.mean()) / target.std()
    averager = averaging.HypothesisAverager(
        columns, np.arange(4), [np.arange(3, 5)], np.array([2, 1]), np.array([0, 0, 0, 1, 1, 1]), split_groups
    )
    [posterior] = averager.fit(target[None])

    # A hypothesis is a prior probability, and a prior variance for each column's weight.
    def spread_over(subset):
        return np.isin(np.arange(6), subset) / columns[:, subset].var(0).sum()

    diffuse = spread_over(range(4))
    focused = averaging.FOCUS * spread_over([3, 4]) + (1 - averaging.FOCUS) * diffuse
    dense_prior = (1 - averaging.NULL_PRIOR - sum(averaging.SPARSE_PRIORS)) / len(averaging.DENSE_SHARES)
    hypotheses = [(averaging.NULL_PRIOR, np.zeros(6))]
    for share in averaging.DENSE_SHARES:
        ratio = share / (1 - share)
        hypotheses += [(dense_prior * 2 / 3, ratio * diffuse), (dense_prior / 3, ratio * focused)]
    single, pair = np.array(averaging.SPARSE_PRIORS) / len(averaging.BACKGROUND_SHARES) * [1 / 3, 2 / 9]
    for share in averaging.BACKGROUND_SHARES:
        for prior, large in [(single, [3]), (single, [4]), (single, [5]), (pair, [4, 3]), (pair, [4, 5])]:
            effects = averaging.EFFECT_VARIANCE * np.isin(np.arange(6), large) / columns.var(0)
            hypotheses.append((prior, (share * diffuse + effects) / (1 - share)))

    contrasts = null_space(np.ones((1, 12))).T
    features, values = contrasts @ columns, contrasts @ target
    log_posteriors, weights = [], []
    for correlation in averaging.RELATEDNESS if len(set(split_groups)) < 12 else [0]:
        noise = correlation * (split_groups[:, None] == split_groups) + (1 - correlation) * np.eye(12)
        for prior, variances in hypotheses:
            covariance = contrasts @ noise @ contrasts.T + features * variances @ features.T
            duals = np.linalg.solve(covariance, values)
            log_likelihood = -np.linalg.slogdet(covariance)[1] / 2 - 11 / 2 * np.log(values @ duals)
            log_posteriors.append(np.log(prior) + log_likelihood)
            weights.append(variances * (duals @ features))
    np.testing.assert_allclose(posterior.weights[0], softmax(log_posteriors) @ weights, atol=1e-6)


@pytest.mark.parametrize("share", [0.5, 0.2])
def test_with_many_subjects_the_probabilities_are_those_of_discriminant_analysis(share):
    rng = np.random.default_rng(0)
    labels = (np.arange(200) < 200 * share).astype(float)
    columns = rng.normal(size=(200, 1)) + 1.5 * labels[:, None]
    columns -= columns.mean()
    averager = averaging.HypothesisAverager(columns, np.arange(1), [], np.ones(1), np.ones(1), np.arange(200))
    [posterior] = averager.fit(labels[None])
    slopes, offsets = Adaptive()._compute_calibration(labels[None], np.array([share]), posterior, 2)
    expected = LinearDiscriminantAnalysis().fit(columns, labels)
    assert slopes * posterior.weights[0] == pytest.approx(expected.coef_[0], rel=0.05)
    assert offsets == pytest.approx(expected.intercept_, abs=0.05)


@pytest.mark.slow
def test_a_focal_effect_is_found_and_named_in_every_fold(focal):
    run = cross_validate(Adaptive(), focal, "run", Protocol(folds=3))
    assert run.headline.value > 0.95
    kinds, details = build_hypothesis_tables(run.fold_records)
    assert sum(float(row[1]) for row in kinds.rows) == pytest.approx(1, abs=0.03)
    assert kinds.rows[-1][3] == "3 of 3"
    assert details.rows[0][0] == "Beta power at F3"


def test_permutations_equal_refits_and_are_at_chance(focal):
    rng = np.random.default_rng(0)
    labellings = np.array([rng.permutation(focal.labels) for _ in range(60)])
    for model in (Adaptive(balance_sites=True), Adaptive()):
        probabilities = model.predict_permuted(focal, TRAIN, TEST, labellings)
        model.fit(focal.with_labels(dict(zip(focal.subjects, labellings[-1].tolist(), strict=True))), TRAIN)
        np.testing.assert_allclose(probabilities[-1], model.predict(focal, TEST), atol=1e-8)
    assert roc_auc_score(labellings[:, TEST].T, probabilities.T) == pytest.approx(0.5, abs=0.06)
    assert np.mean((probabilities - labellings[:, TEST]) ** 2) < 0.28


def test_relatives_who_share_a_label_are_no_evidence_of_an_effect(controls):
    signals = controls.signals.copy()
    signals[1::2] = signals[::2] + 0.1 * signals[1::2]
    twins = replace(controls, signals=signals, links=list(map(tuple, controls.subjects.reshape(-1, 2))))
    rng = np.random.default_rng(0)
    labellings = np.array([rng.permutation(np.arange(20) % 2).repeat(2) for _ in range(30)])
    labellings[-1, 0] = 1 - labellings[-1, 0]
    model = Adaptive()
    probabilities = model.predict_permuted(twins, TRAIN, TEST, labellings)
    assert np.mean((probabilities - labellings[:, TEST]) ** 2) < 0.29
    for labels, expected in zip(labellings[-2:], probabilities[-2:], strict=True):
        model.fit(twins.with_labels(dict(zip(twins.subjects, labels.tolist(), strict=True))), TRAIN)
        np.testing.assert_allclose(model.predict(twins, TEST), expected, atol=1e-8)
        assert model.chosen["hypotheses"]["none"] > 0.05


def test_the_equipment_does_not_change_a_probability(controls):
    cohort, model = planted_effects.make_planted_cohort(controls, "narrow", 1.5), Adaptive()
    model.fit(cohort, TRAIN)
    expected = model.predict(cohort, TEST)
    # The most doubtful subject is the most sensitive to a change.
    index = abs(expected - 0.5).argmin()
    for name, (signal, sfreq) in disturbed(cohort.signals[TEST[index]].astype(float), 128, 0).items():
        changed = replace(cohort.with_signals(signal[None], TEST[[index]]), sfreq=sfreq)
        assert model.predict(changed, np.arange(1))[0] == pytest.approx(expected[index], abs=0.01), name


@pytest.mark.parametrize(
    ("channels", "fmax"), [(["E1", "E2"], 45), (["F3", "Cz", "x"], 8), (["F3", "F4"], 13)]
)
def test_any_montage_and_band_can_be_fitted(focal, channels, fmax):
    cohort = replace(focal, signals=focal.signals[:, : len(channels)], channels=channels)
    model = Adaptive(fmax=fmax)
    model.fit(cohort, TRAIN)
    assert sum(model.chosen["hypotheses"].values()) == pytest.approx(1)
    assert np.isfinite(model.predict(cohort, TEST)).all()


def test_regions_follow_old_and_new_channel_names():
    channels = np.array(["Fp1", "FCz", "T3", "tp7", "P3", "PO4", "Oz", "EOG"])
    regions = {name: channels[mask].tolist() for name, mask in find_regions(channels).items()}
    assert regions == {
        "left temporal": ["T3", "tp7"],
        "occipital": ["PO4", "Oz"],
        "posterior": ["P3", "PO4", "Oz"],
        "left": ["Fp1", "T3", "tp7", "P3"],
    }


@pytest.mark.slow
def test_a_connection_planted_in_real_eeg_is_found_where_invariant_dilutes_it(real_data):
    controls = planted_effects.load_controls(real_data, ["moscow"], max_segments=4)
    both_versions = planted_effects.make_both_versions(controls, "connectivity", 1)
    study = planted_effects.draw_study(controls, ["moscow"], 24, [0])
    adaptive, invariant = (
        planted_effects.score_study(model, both_versions, *study)["auc"]
        for model in (Adaptive(), Invariant())
    )
    assert adaptive > max(0.9, invariant)
