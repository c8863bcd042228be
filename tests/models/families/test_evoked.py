"""The model of evoked responses."""

from dataclasses import replace

import mne
import numpy as np
import polars as pl
import pytest
import scipy.signal
from sklearn.metrics import r2_score, roc_auc_score

from scripts import evoked_benchmark as benchmark
from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.design.folds import make_stratified_folds
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.inference.explain import explain
from szdl.evaluation.inference.predict import predict
from szdl.evaluation.runs.run import Run
from szdl.jobs.compose import compose_config
from szdl.models.base import load_model
from szdl.models.families.evoked import EvokedModel, compute_group_waveforms
from szdl.models.families.responses import Window, compute_responses
from szdl.notices import collect_notices

SFREQ, CHANNELS = 100, ["Fz", "Cz", "Pz", "Oz"]
TIMES = np.arange(-20, 60) / SFREQ


def bump(latency=0.1, channel=1):
    return np.outer(np.arange(4) == channel, np.exp(-0.5 * ((TIMES - latency) / 0.02) ** 2))


def noise(random, *shape):
    return scipy.signal.lfilter([2], [1, -0.9], random.standard_normal(shape))


def study(response, conditions=("tone",), subjects=24, trials=20, seed=0):
    """``response(label, condition, random)`` is added to each trial, with an offset."""
    random = np.random.default_rng(seed)
    rows = [(f"s{n:02}", n % 2, name) for n in range(subjects) for name in conditions for _ in range(trials)]
    signals = noise(random, len(rows), 4, len(TIMES)) + random.normal(0, 500, (len(rows), 4, 1))
    signals += [response(label, condition, random) for _, label, condition in rows]
    table = pl.DataFrame(rows, ["subject", "label", "condition"], orient="row")
    table = table.with_columns(recording="subject", onset=0.0)
    return Cohort(signals.astype(np.float32), table, SFREQ, CHANNELS, event_start=-0.2)


def n100(label, condition, random):
    return bump() * (-2 if label else -7)


def fitted(cohort):
    model = EvokedModel()
    model.fit(cohort, np.arange(len(cohort)))
    return model


def auc(model, cohort):
    return roc_auc_score(cohort.labels, model.predict(cohort, np.arange(len(cohort))))


@pytest.mark.parametrize(("latency", "channel"), [(0.1, 1), (0.4, 3)])
@pytest.mark.parametrize("trials", [1, 20])
def test_it_finds_the_latency_and_the_channel(latency, channel, trials):
    def response(label, condition, random):
        return bump(latency, channel) * (25 * label - 35) / np.sqrt(trials)

    model = fitted(study(response, trials=trials))
    assert auc(model, study(response, trials=trials, seed=1)) > 0.95
    assert model.chosen["channel"] == CHANNELS[channel]
    assert float(model.chosen["place"].split()[-2]) == pytest.approx(1000 * latency, abs=30)


def test_it_finds_a_difference_between_conditions_that_each_alone_hides():
    def made(seed):
        cohort = study(
            lambda label, name, _: bump() * 6 * label * (name == "odd"), ("odd", "usual"), seed=seed
        )
        own = np.random.default_rng(seed).normal(0, 40, 24).repeat(40)[:, None, None]
        return replace(cohort, signals=cohort.signals + own * bump())

    model = fitted(made(0))
    assert model.chosen["measure"] == "odd minus usual"
    assert auc(model, made(1)) > 0.9


def test_it_finds_phase_locking_where_every_subject_has_another_phase():
    def made(seed):
        cohort, random = study(lambda *_: bump() * 0, seed=seed), np.random.default_rng(seed)
        own = random.uniform(0, 7, 24).repeat(20)
        phases = np.where(cohort.labels, random.uniform(0, 7, len(cohort)), own)[:, None, None]
        return replace(cohort, signals=cohort.signals + 12 * bump() * np.cos(2 * np.pi * 40 * TIMES + phases))

    model = fitted(made(0))
    assert model.chosen["measure"] == "phase locking of tone"
    assert auc(model, made(1)) > 0.9


@pytest.mark.parametrize("trials", [3, 30])
def test_phase_locking_is_one_for_equal_trials_and_zero_for_noise_however_many(trials):
    cohort = study(lambda *_: bump() * 0, trials=trials)
    same = replace(cohort, signals=cohort.signals[::trials].repeat(trials, 0))
    for data, expected in [(cohort, 0), (same, 1)]:
        found = compute_responses(data, np.arange(len(data)), ["tone"], Window.from_cohort(data, 0.2))
        assert found.locking.mean() == pytest.approx(expected, abs=0.02)


def test_the_groups_waveforms_are_the_responses_whatever_the_offsets_and_one_wild_trial():
    cohort = study(n100, trials=40)
    cohort.signals[::40] *= 100
    drawn = compute_group_waveforms(cohort)
    at_peak = drawn["evoked_means"][:, 0, 1, np.abs(drawn["evoked_times"] - 0.1).argmin()]
    np.testing.assert_allclose(at_peak, [-7, -2], atol=1)
    assert compute_group_waveforms(replace(cohort, event_start=None)) == {}


@pytest.mark.slow
def test_without_a_difference_it_is_at_chance():
    areas = []
    for seed in range(6):
        cohort = study(lambda *_: bump() * -5, trials=4, seed=seed)
        found = np.empty(len(cohort))
        for train, test in make_stratified_folds(cohort.subjects, cohort.labels, 3, seed):
            model = EvokedModel()
            model.fit(cohort, train)
            found[test] = model.predict(cohort, test)
        areas.append(roc_auc_score(cohort.labels, found))
    assert np.mean(areas) == pytest.approx(0.5, abs=0.13)


@pytest.mark.slow
def test_an_n100_in_real_background_eeg(real_data):
    recordings = benchmark.load_backgrounds(real_data / "adhd", 10)
    cohort = benchmark.simulate_cohort(recordings, benchmark.CHANNELS["adhd"], benchmark.Scenario(), 0)
    assert benchmark.compute_aucs(cohort, 0)[0] >= 0.85


def test_nothing_fitted_depends_on_a_test_subject_and_it_loads_again(tmp_path):
    cohort, train = study(n100), np.arange(20 * 20)
    signals = np.array(cohort.signals)
    signals[len(train) :] *= 9
    table = cohort.table.with_row_index().with_columns(
        label=pl.when(pl.col("index") < len(train)).then("label").otherwise(1 - pl.col("label"))
    )
    answers = []
    for data in (cohort, replace(cohort, signals=signals, table=table)):
        model = EvokedModel()
        model.fit(data, train)
        model.save(tmp_path / "model")
        answers += [
            each.predict(cohort, np.arange(len(cohort))) for each in (model, load_model(tmp_path / "model"))
        ]
    np.testing.assert_allclose(answers[1:], [answers[0]] * 3, atol=1e-9)


@pytest.mark.slow
def test_subjects_may_lack_a_condition():
    def made(seed):
        cohort = study(n100, ("a", "b"), seed=seed)
        rows = np.flatnonzero(
            ~(np.isin(cohort.subjects, ["s00", "s01", "s02"]) & (cohort.table["condition"].to_numpy() == "b"))
        )
        return cohort.with_signals(cohort.signals[rows], rows)

    with collect_notices() as notices:
        EvokedModel().prepare(made(0))
    [notice] = notices
    assert (notice.code, notice.subjects) == ("missing_condition", ("s00", "s01", "s02"))
    assert "trials of b" in notice.text
    model, unseen = fitted(made(0)), made(1)
    assert auc(model, unseen) > 0.95
    found = model.predict(unseen, np.arange(60))[::20]
    assert max(found[0], found[2]) < 0.3
    assert found[1] > 0.7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cohort: replace(cohort, event_start=None), "locked to an event.*data.events"),
        (lambda cohort: replace(cohort, event_start=0.0), "from -0.20 to 0.59 s.*from 0.00"),
        (lambda cohort: replace(cohort, signals=cohort.signals[..., :5]), "at least 0.1 s"),
        (
            lambda cohort: replace(cohort, table=cohort.table.with_columns(condition=pl.lit("x"))),
            "tone.*has x",
        ),
    ],
)
def test_unusable_data_are_refused_with_the_requirement(change, message):
    cohort = study(n100, subjects=6, trials=2)
    with pytest.raises(SzdlError, match=message):
        fitted(cohort).predict(change(cohort), np.arange(2))


def write(path, label, seed):
    """Twenty trials, as epochs or as a continuous recording with markers."""
    trials = (noise(np.random.default_rng(seed), 20, 4, len(TIMES)) + 2 * n100(label, "", None)) * 1e-6
    info = mne.create_info(CHANNELS, SFREQ, "eeg")
    path.parent.mkdir(parents=True, exist_ok=True)
    with mne.use_log_level("error"):
        if path.name.endswith("-epo.fif"):
            events = np.c_[100 * np.arange(20) + 20, np.zeros(20, int), np.ones(20, int)]
            mne.EpochsArray(trials, info, events, -0.2, {"tone": 1}).save(path)
        else:
            markers = mne.Annotations(0.8 * np.arange(20) + 0.2, 0, "tone")
            mne.io.RawArray(np.hstack(trials), info).set_annotations(markers).save(path)
    return path


@pytest.mark.slow
def test_continuous_files_are_cut_and_reported_and_new_files_of_either_kind_predicted(szdl, tmp_path):
    for seed in range(12):
        write(tmp_path / "study" / ["controls", "patients"][seed % 2] / f"s{seed}_raw.fif", seed % 2, seed)
    szdl(
        "train model=erp data=folder data.root=study data.events=[tone] data.event_start=-0.2 "
        "data.segment_seconds=0.8 cv.folds=2 logger=none output_dir=run"
    )
    run = Run(tmp_path / "run")
    assert run.metrics["subject"]["auc"] > 0.9
    assert "Evoked responses" in (run.folder / "report.html").read_text()
    assert explain(run, run.cohort())["ranking"][0]["channel"] == "Cz"
    control, patient = predict(
        run, [write(tmp_path / "a_raw.fif", 0, 50), write(tmp_path / "b-epo.fif", 1, 51)]
    )
    assert control.probability < 0.5 < patient.probability


def test_kaggle_gives_it_all_three_conditions():
    assert compose_config(["model=erp", "data=kaggle"])["data"]["conditions"] == [1, 2, 3]


@pytest.mark.parametrize("kind", ["several groups", "a number"])
def test_it_learns_multiclass_and_regression_targets(kind):
    def cohort_of(seed):
        cohort = study(lambda *_: 0 * bump(), subjects=18, trials=8, seed=seed)
        place = np.unique(cohort.subjects, return_inverse=True)[1]
        if kind == "a number":
            labels, said = 40 + 3.0 * place, {"study": Study(target="score")}
            added = -(2 + place / 2)[:, None, None] * bump()
        else:
            labels, said = place % 3, {"groups": Groups.from_names(["plain", "small N100", "large P300"])}
            added = np.array([-7 * bump(), -2 * bump(), -7 * bump() + 5 * bump(0.3, 2)])[labels]
        table = cohort.table.with_columns(label=pl.Series(labels))
        return replace(cohort, signals=(cohort.signals + added).astype(np.float32), table=table, **said)

    new = cohort_of(1)
    outputs = fitted(cohort_of(0)).predict(new, np.arange(len(new)))
    if kind == "a number":
        assert r2_score(new.labels, outputs) > 0.5
    else:
        assert roc_auc_score(new.labels, outputs, multi_class="ovr") > 0.85
    assert len(compute_group_waveforms(new)["evoked_means"]) == len(new.target.class_names)
