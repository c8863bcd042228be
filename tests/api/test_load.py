import shutil
import tracemalloc
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import polars as pl
import pytest

import szdl

SHORT = "data.segment_seconds=2"


@pytest.mark.slow
def test_raws_give_the_cohort_that_their_files_give(lab):
    raws = lab.raws()
    raws[0].set_annotations(mne.Annotations([2.5], [1], ["BAD_blink"]))
    raws[1].info["bads"] = ["Cz"]
    raws[2].set_annotations(mne.Annotations([0.5], [1], ["BAD_pop"], ch_names=[["O1"]]))
    Path("lab").mkdir()
    for raw, name in zip(raws, lab.names, strict=True):
        raw.save(f"lab/{name}_raw.fif", verbose="error")
    files = [f"{name}_raw" for name in lab.names]
    for settings in ({}, {"channels": ["Fz", "Cz", "C3"], "highpass": 1}):
        ours = szdl.load(raws, SHORT, labels=lab.labels, subjects=lab.names, **settings)
        theirs = szdl.load("lab", SHORT, labels=lab.labels, subjects=files, subject_from="stem", **settings)
        assert len(ours) < 48 and ours.channels == theirs.channels
        np.testing.assert_allclose(ours.signals, theirs.signals, atol=1e-3)
        assert ours.table["onset", "label"].equals(theirs.table["onset", "label"])


@pytest.mark.parametrize(
    "form", ["microvolts", "volts", "stack", "segments", "short list", "epochs", "one epochs", "dict"]
)
@pytest.mark.slow
def test_every_form_of_the_same_signals_gives_the_same_cohort(form, lab, loaded):
    by_recording = {"labels": pd.Series(lab.labels), "subjects": pl.Series(lab.names), **lab.layout}
    by_segment = {"labels": lab.y, "subjects": list(lab.groups), **lab.layout}
    info = mne.create_info(lab.layout["channels"], 128, "eeg")
    table = pd.DataFrame({"who": lab.groups, "dx": lab.y})
    data, arguments = {
        "microvolts": lambda: (lab.arrays, by_recording),
        "volts": lambda: ([array * 1e-6 for array in lab.arrays], by_recording),
        "stack": lambda: (np.stack(lab.arrays), by_recording),
        "segments": lambda: (lab.X, by_segment),
        "short list": lambda: (list(lab.X), by_segment),
        "epochs": lambda: (
            [mne.make_fixed_length_epochs(raw, 2, verbose="error") for raw in lab.raws()],
            by_recording,
        ),
        "one epochs": lambda: (
            mne.EpochsArray(lab.X * 1e-6, info, metadata=table, verbose="error"),
            {"labels": "dx", "subjects": "who"},
        ),
        "dict": lambda: (
            dict(zip(lab.names, lab.raws(), strict=True)),
            {"labels": dict(zip(lab.names[::-1], lab.labels[::-1], strict=True))},
        ),
    }[form]()
    cohort = szdl.load(data, SHORT, **arguments)
    assert sorted(cohort.channels) == sorted(loaded.channels)
    order = [cohort.channels.index(name) for name in loaded.channels]
    np.testing.assert_allclose(cohort.signals[:, order], loaded.signals, atol=1e-3)
    assert cohort.table["subject", "label"].equals(loaded.table["subject", "label"])
    assert not cohort.covariates


@pytest.mark.parametrize(
    ("labels", "kind", "names", "first"),
    [
        (["SZ", "HC"] * 6, "two groups", ("HC", "SZ"), [1, 0]),
        ([True, False] * 6, "two groups", ("Control", "Patient"), [1, 0]),
        (["b", "a"] * 6, "two groups", ("a", "b"), [1, 0]),
        (["sz", "HC", "SZ", "healthy"] * 3, "two groups", ("HC", "sz"), [1, 0]),
        (["SZ", "bipolar", "control"] * 4, "several groups", ("control", "SZ", "bipolar"), [1, 2]),
        (np.array([2.0, 0, 1] * 4), "several groups", ("0", "1", "2"), [2, 0]),
        (pd.Series(range(40, 52), name="panss"), "a number", ("panss",), [40, 41]),
        (np.linspace(0.5, 6, 12), "a number", ("target",), [0.5, 1]),
    ],
)
@pytest.mark.slow
def test_labels_decide_the_target(labels, kind, names, first, lab):
    cohort = szdl.load(lab.arrays, labels=labels, subjects=lab.names, **lab.layout)
    assert (cohort.target.kind, cohort.target.names, cohort.labels[:2].tolist()) == (kind, names, first)


@pytest.mark.slow
def test_covariates_are_found_by_subject_whatever_their_order(lab):
    participants = pd.DataFrame(
        {"id": lab.names, "diagnosis": lab.labels, "Age": range(20, 32), "gender": ["male", "F"] * 6}
    )
    for table in (
        participants[::-1],
        participants.set_index("id")[::-1],
        pl.DataFrame(participants.to_dict("list")),
    ):
        cohort = szdl.load(lab.arrays, labels=lab.labels, subjects=lab.names, covariates=table, **lab.layout)
        assert cohort.covariates == ["age", "sex"]
        assert cohort.table["age"].to_list() == [str(age) for age in range(20, 32)]
    by_name = participants.set_index("id")["diagnosis"][::-1]
    assert szdl.load(lab.arrays, labels=by_name, subjects=lab.names, **lab.layout).labels[:2].tolist() == [
        0,
        1,
    ]


def test_a_covariate_that_follows_the_groups_is_kept_for_the_audit(lab):
    table = {"diagnosis": lab.labels, "medicated": [0, 1] * 6}
    cohort = szdl.load(lab.arrays, labels=[0, 1] * 6, subjects=lab.names, covariates=table, **lab.layout)
    assert cohort.covariates == ["medicated"]


def with_nan(arrays):
    spoiled = [array.copy() for array in arrays]
    spoiled[3][2, 128] = np.nan
    return spoiled


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lab: {"labels": lab.labels[1:]}, "11 values for 12 recordings"),
        (lambda lab: {"subjects": lab.names * 2}, "24 values for 12"),
        (lambda lab: {"labels": [np.nan, *[0, 1] * 5, 1]}, "NaN .* position 0"),
        (lambda lab: {"labels": ["SZ"] * 12}, "two groups"),
        (lambda lab: {"labels": None}, "Pass labels="),
        (lambda lab: {"labels": "diagnosis"}, "no column"),
        (lambda lab: {"subjects": ["a"] * 12}, "more than one label"),
        (lambda lab: {"sfreq": None}, "sfreq="),
        (lambda lab: {"channels": ["Fz"]}, "5 channels"),
        (lambda lab: {"data": [array.T for array in lab.arrays]}, "last axis"),
        (lambda lab: {"data": lab.arrays[0]}, "shape"),
        (lambda lab: {"data": [lab.arrays[0][1:], *lab.arrays[1:]], "channels": None}, "number of channels"),
        (lambda lab: {"data": []}, "empty"),
        (lambda lab: {"data": with_nan(lab.arrays)}, "sim003 contains NaN .* Fz at 1 s"),
        (lambda lab: {"data": [array * 1e-3 for array in lab.arrays]}, "unit="),
        (lambda lab: {"data": lab.X, "labels": lab.y, "subjects": None}, "Pass subjects="),
        (lambda lab: {"data": "nowhere"}, "does not exist"),
        (lambda lab: {"covariates": {"age": [1, 2]}}, "2 rows for 12"),
        (lambda lab: {"hipass": 1}, "Did you mean data.highpass"),
    ],
)
def test_wrong_input_is_refused_with_its_cause(change, message, lab):
    arguments = {"data": lab.arrays, "labels": lab.labels, "subjects": lab.names, **lab.layout} | change(lab)
    with pytest.raises(szdl.SzdlError, match=message):
        szdl.load(**arguments)


@pytest.mark.slow
def test_nan_is_left_out_when_asked_for_or_marked_as_bad(lab):
    participants = {"labels": lab.labels, "subjects": lab.names}
    assert np.isfinite(
        szdl.load(with_nan(lab.arrays), SHORT, **participants, **lab.layout, skip_nan=True).signals
    ).all()
    raws = lab.raws()
    raws[3][2, 128:200] = np.nan
    raws[3].set_annotations(mne.Annotations([1], [1], ["BAD_NAN"]))
    assert len(szdl.load(raws, SHORT, **participants)) == 47


@pytest.mark.slow
def test_changing_the_objects_later_changes_nothing(lab, loaded):
    raws = lab.raws()
    cohort = szdl.load(raws, SHORT, labels=lab.labels, subjects=lab.names)
    for raw in raws:
        raw.apply_function(lambda series: series * 0)
    run = szdl.train("band_forest", cohort, "cv.folds=2 model.trees=2 data.segment_seconds=4 logger=none")
    np.testing.assert_array_equal(run.cohort().signals[0], np.hstack(loaded.signals[:2]))


@pytest.mark.slow
def test_a_cleared_cache_is_restored_by_loading_again(lab, cold_cache):
    def load():
        return szdl.load(lab.arrays, labels=lab.labels, subjects=lab.names, **lab.layout)

    run = szdl.train("band_forest", load(), "cv.folds=2 model.trees=2 logger=none")
    shutil.rmtree(cold_cache)
    with pytest.raises(szdl.SzdlError, match=r"szdl\.load again"):
        run.cohort()
    assert len(load()) == len(run.cohort())


@pytest.mark.slow
def test_loading_holds_less_than_one_copy_of_the_signals(loaded):
    arrays = list(20 * np.random.default_rng(0).standard_normal((24, 8, 30 * 128), np.float32))
    tracemalloc.start()
    szdl.load(arrays, labels=[0, 1] * 12, subjects=range(24), sfreq=128)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(array.nbytes for array in arrays) + 2**23  # Checksums hold two blocks of 4 MB.


def test_notices_about_the_arguments_are_stored_with_the_run(lab, caplog):
    labels = np.where(lab.y == "control", "a", "b")
    covariates = {"trial": range(len(lab.X))}
    cohort = szdl.load(lab.X, SHORT, labels=labels, subjects=lab.groups, covariates=covariates, **lab.layout)
    run = szdl.train("invariant", cohort, "cv.folds=2 logger=none")
    notices = szdl.open_run(run.folder).notices
    [varying] = [notice for notice in notices if notice.code == "covariate_varies_within_subject"]
    assert (varying.columns, caplog.text.count(varying)) == (("trial",), 1)
    assert "assumption" in {notice.severity for notice in notices}  # That the group a is the controls.
