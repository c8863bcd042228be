import numpy as np
import polars as pl
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn import metrics

from szdl.design.target import BinaryTarget
from szdl.evaluation.scoring.compare import apply_holm_correction, compute_sign_flip_p
from szdl.evaluation.scoring.metric_table import METRIC_TABLE, Metric
from szdl.evaluation.scoring.metrics import average_by_subject, compute_intervals, compute_scores, summarise


def table(labels, probabilities, subjects=None, repeat=0):
    rows = np.arange(len(labels))
    names = [f"s{n:03d}" for n in (rows if subjects is None else subjects)]
    columns = {
        "subject": names,
        "segment": rows,
        "label": labels,
        "probability": np.asarray(probabilities, float),
    }
    return pl.DataFrame(columns).with_columns(repeat=repeat, fold=0)


@given(st.integers(0, 10**6))
def test_metrics_are_scikit_learns(seed):
    random = np.random.default_rng(seed)
    subjects = np.append([0, 1], random.integers(0, 9, 40))
    labels, chances = subjects % 2, random.random(42).round(1)
    called = chances >= 0.5
    expected = {
        "accuracy": metrics.accuracy_score(labels, called),
        "balanced_accuracy": metrics.balanced_accuracy_score(labels, called),
        "sensitivity": metrics.recall_score(labels, called),
        "specificity": metrics.recall_score(labels, called, pos_label=0),
        "precision": metrics.precision_score(labels, called),
        "npv": metrics.precision_score(labels, called, pos_label=0),
        "f1": metrics.f1_score(labels, called),
        "mcc": metrics.matthews_corrcoef(labels, called),
        "kappa": metrics.cohen_kappa_score(labels, called),
        "auc": metrics.roc_auc_score(labels, chances),
        "brier": metrics.brier_score_loss(labels, chances),
    }
    assert compute_scores(table(labels, chances, subjects)) == pytest.approx(expected)


def test_a_subject_is_the_mean_of_its_segments_and_a_half_counts_as_ill():
    summary = summarise(table([1, 1, 0, 0, 0], [0.25, 0.75, 0.6, 0.6, 0], [0, 0, 1, 1, 1]))
    assert summary["subject"]["confusion"] == {"tn": 1, "fp": 0, "fn": 0, "tp": 1}
    assert summary["segment"]["accuracy"] == 0.4


def test_repeats_are_averaged_and_neither_they_nor_segments_narrow_an_interval():
    labels, chances = np.arange(30) % 2, np.random.default_rng(0).random(30)
    once = summarise(table(labels, chances))
    copies = [
        table(labels.repeat(5), chances.repeat(5), np.arange(30).repeat(5), repeat) for repeat in range(4)
    ]
    for level in ("subject", "segment"):
        for name, bounds in summarise(pl.concat(copies))[level]["intervals"].items():
            assert bounds == pytest.approx(once[level]["intervals"][name])
    assert (
        compute_scores(pl.concat([table(labels, labels), table(labels, 1 - labels, repeat=1)]))["auc"] == 0.5
    )


@pytest.mark.slow
def test_intervals_cover_the_truth():
    """A subject's log-odds are normal about plus or minus the separation; their segments scatter."""
    random, labels, covered = np.random.default_rng(0), np.arange(60) % 2, []
    subjects, spread = np.arange(60).repeat(4), np.sqrt(1 + 0.3**2)
    for separation in [0.5, 1] * 75:
        own = random.normal((2 * labels - 1) * separation)[subjects]
        people = average_by_subject(table(labels[subjects], expit(own), subjects))
        segments = table(labels[subjects], expit(random.normal(own, 0.3)), subjects)
        for data, deviation in [(people, 1), (segments, spread)]:
            truth = scipy.stats.norm.cdf(np.array([1, np.sqrt(2)]) * separation / deviation)
            bounds = compute_intervals(data, binomial=data is people)
            covered.append(
                [
                    bounds[name][0] <= value <= bounds[name][1]
                    for name, value in zip(["accuracy", "auc"], truth, strict=True)
                ]
            )
    coverage = np.reshape(covered, (-1, 4)).mean(0)
    print("Coverage of subject accuracy and AUC, then segment accuracy and AUC:", coverage)
    # 0.897 is three standard errors of 150 draws below 0.95.
    assert coverage.min() > 0.897
    assert coverage.mean() < 0.985


def test_a_perfect_score_is_still_uncertain():
    labels = np.arange(20) % 2
    assert summarise(table(labels, labels))["subject"]["intervals"]["accuracy"] == pytest.approx(
        [0.8389, 1], abs=1e-4
    )


def test_the_paired_test_is_mcnemars_and_the_correction_holms():
    assert compute_sign_flip_p(np.array([1.0] * 9 + [-1] * 2 + [0] * 30)) == pytest.approx(
        scipy.stats.binomtest(2, 11).pvalue
    )
    assert apply_holm_correction([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_one_entry_adds_a_metric_with_its_interval_and_format(monkeypatch):
    def compute_mean_probability(predictions):
        return predictions.mean(predictions.table["probability"].to_numpy())

    metric = Metric("mean_probability", "Mean probability", {BinaryTarget: compute_mean_probability})
    monkeypatch.setitem(METRIC_TABLE, metric.name, metric)
    subject = summarise(table(np.arange(11) % 2, np.linspace(0, 0.5, 11)))["subject"]
    low, high = subject["intervals"][metric.name]
    assert low < 0.25 < high
    assert metric.format_value(subject[metric.name]) == "25.0 %"
