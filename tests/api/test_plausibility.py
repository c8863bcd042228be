"""Files, ``szdl.load``, the estimators and ``predict`` apply the same checks."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import polars as pl
import pytest
from torch import nn

import szdl
from szdl.cli.main import main
from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.inspection import inspect
from szdl.data.store.spreadsheet import read_csv, write_csv
from szdl.evaluation.runs.run import Run
from szdl.notices import collect_notices

SCORES = [*range(10, 30, 2), 999, 999]


def list_warnings(action):
    with collect_notices() as notices:
        action()
    return [notice.code for notice in notices if notice.severity == "warning"]


def make_epochs(lab, scale=1e-6):
    return mne.EpochsArray(
        lab.X * scale, mne.create_info(lab.layout["channels"], 128, "eeg"), verbose="error"
    )


def test_a_clean_study_gets_no_warning(loaded, finished):
    assert [notice for notice in loaded.notices if notice.severity == "warning"] == []
    assert finished.metrics["warnings"] == []


@pytest.mark.slow
def test_microvolts_in_mne_objects_are_reported(lab):
    raws = [raw.apply_function(lambda values: values * 1e6) for raw in lab.raws()[4:8]]
    load = lambda: szdl.load(raws, labels=[0, 1] * 2, subjects=list("abcd"))  # noqa: E731
    assert list_warnings(load) == ["implausible_amplitude"]
    features, epochs = szdl.EEGFeatures(), make_epochs(lab, 1)
    assert list_warnings(lambda: features.fit(epochs)) == ["implausible_amplitude"]
    assert list_warnings(lambda: features.transform(epochs)) == ["implausible_amplitude"]


@pytest.mark.slow
def test_a_missing_code_in_the_target_is_reported_and_can_be_declared(lab):
    arguments = {"labels": SCORES, "subjects": lab.names, **lab.layout}
    assert "missing_value_code" in list_warnings(lambda: szdl.load(lab.arrays, **arguments))
    cohort = szdl.load(lab.arrays, "data.missing=[999]", **arguments)
    assert cohort.labels.max() == 28 and "missing_value_code" not in [
        notice.code for notice in cohort.notices
    ]
    with pytest.raises(szdl.SzdlError, match=r"data\.missing"):  # These are groups, and not a regression.
        szdl.load(lab.arrays[:5], labels=[0, 1, 0, 1, 999], missing=[999], **lab.layout)
    regressor = szdl.EEGRegressor("band_forest", overrides="model.trees=2", **lab.layout)
    assert list_warnings(lambda: regressor.fit(lab.X, np.repeat(SCORES, 4), lab.groups)) == [
        "missing_value_code"
    ]


def test_thousands_in_labels_are_read_as_in_a_table(lab):
    doses = ["300", "700", "900", "1,300"]
    assert szdl.load(lab.arrays[:4], labels=doses, subjects=list("abcd"), **lab.layout).labels.max() == 1300


def test_columns_in_different_orders_are_refused(lab):
    table = pd.DataFrame({"subject": lab.names, "dx": lab.labels, "age": range(12)})
    reversed_table = table[::-1]
    for arguments in [
        {"labels": reversed_table["dx"], "subjects": table["subject"]},
        {"labels": table["dx"], "subjects": lab.names, "covariates": reversed_table[["age"]]},
        {"labels": reversed_table["dx"], "subjects": lab.names, "covariates": reversed_table},
    ]:
        with pytest.raises(szdl.SzdlError, match="index"):
            szdl.load(lab.arrays, **arguments, **lab.layout)
    with pytest.raises(szdl.SzdlError, match="index"):
        szdl.load(".", labels=reversed_table["dx"], subjects=table["subject"])
    with pytest.raises(szdl.SzdlError, match="index"):
        szdl.EEGClassifier(**lab.layout).fit(lab.X, pd.Series(lab.y)[::-1], pd.Series(lab.groups))


def test_a_trailing_axis_is_dropped_and_swapped_axes_are_refused(lab, finished):
    rows = slice(16, 32)
    arguments = {"labels": np.repeat([0, 1], 8), "subjects": lab.groups[rows], "sfreq": 128}
    assert szdl.load(lab.X[rows, ..., None], **arguments).signals.shape == (16, 5, 256)
    features = szdl.EEGFeatures(sfreq=128).fit(lab.X[rows, ..., None])
    assert np.array_equal(features.transform(lab.X[rows, ..., None]), features.transform(lab.X[rows]))
    with_axis, without = finished.predict([lab.arrays[0][..., None], lab.arrays[0]])
    assert with_axis.probability == without.probability
    with pytest.raises(szdl.SzdlError, match="last axis"):
        features.fit(lab.X.swapaxes(1, 2))


def test_a_list_of_epochs_is_treated_like_the_epochs(lab):
    epochs = make_epochs(lab)[:3]
    features = szdl.EEGFeatures(channels=lab.layout["channels"][:0:-1]).fit(epochs)
    assert np.array_equal(features.transform([epochs[row] for row in range(3)]), features.transform(epochs))
    epochs.info["bads"] = ["Fz"]
    assert list_warnings(lambda: features.transform(epochs)) == ["bad_channel_used"]


def test_a_flat_channel_is_reported_by_estimators_and_predict(lab, finished):
    segments, recording = lab.X[:3].copy(), lab.arrays[0].copy()
    segments[0, 1] = recording[1] = 0
    assert list_warnings(lambda: szdl.EEGFeatures(**lab.layout).fit(segments)) == ["flat_channel_used"]
    assert "flat_channel_used" in [notice.code for notice in finished.predict(recording)[0].warnings]


def test_nan_in_a_folder_is_reported_unless_it_is_to_be_skipped(lab):
    for index, raw in enumerate(lab.raws()[:2]):
        folder = Path("lab", ["controls", "patients"][index])
        folder.mkdir(parents=True)
        raw[2, :64] = np.nan
        raw.save(folder / f"s{index}_eeg.fif")
    assert list_warnings(lambda: szdl.load("lab")) == ["nan_skipped"]
    assert list_warnings(lambda: szdl.load("lab", skip_nan=True)) == []


def test_inspect_checks_the_table_too(lab):
    Path("lab").mkdir()
    for index, raw in enumerate(lab.raws()[:6]):
        raw.save(f"lab/s{index}.fif", verbose="error")
    table = {"subject": [f"s{index}" for index in range(6)], "group": ["HC", "SZ"] * 3, "age": SCORES[5:11]}
    write_csv(Path("lab/participants.csv"), pl.DataFrame(table))
    [notice] = [notice for notice in inspect(Folder("lab")).notes if notice.code == "missing_value_code"]
    assert notice.subjects == ("s5",)


def test_predict_uses_the_stated_encoding(lab, finished, capsys):
    header = ",".join(lab.layout["channels"]) + ",заметка"
    values = np.c_[lab.arrays[0].T, np.zeros(1024)]
    np.savetxt("new.csv", values, "%.3f", ",", header=header, comments="", encoding="cp1251")
    line = ["predict", str(finished.folder), "new.csv", "--rate", "128", "--encoding"]
    assert main([*line, "cp1251"]) == 0
    assert main([*line, "ascii"]) == 1 and "not valid ascii" in capsys.readouterr().err


@pytest.mark.slow
def test_a_network_that_ends_in_a_sigmoid_is_refused_before_training(loaded):
    network = nn.Sequential(nn.Flatten(), nn.Linear(5 * 256, 1), nn.Sigmoid())
    with pytest.raises(szdl.SzdlError, match="sigmoid"):
        szdl.train(network, loaded, "cv.folds=2 logger=none")


def test_the_checks_of_folds_are_among_the_stored_warnings(finished):
    run = Run(shutil.copytree(finished.folder, "copy"))
    path = run.finished[1] / "predictions.csv"
    write_csv(path, read_csv(path).with_columns(probability=0.5))
    write_csv(run.finished[0] / "curve.csv", pl.DataFrame({"epoch": [1, 2], "train_loss": [0.7, 4e3]}))
    run.write_results()
    warnings = [notice for notice in run.notices if notice in run.metrics["warnings"]]
    assert [notice.code for notice in warnings] == ["constant_predictions", "loss_exploded"]
