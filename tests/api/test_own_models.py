import json
import pickle

import numpy as np
import pytest
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from torch import nn

import szdl
from szdl import own_code
from szdl.fingerprint import Fingerprint
from szdl.reporting.report import write_report

QUICK = "cv.folds=2 logger=none trainer.max_epochs=1"
CELL = """
import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
POWER, calls = 1, []
def spread(X):
    return X.std(-1) ** POWER
class Spread(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        calls.append(len(X))
        return self
    def transform(self, X):
        return np.log(spread(X))
"""


def notebook(text):
    names = {"__name__": "__main__"}
    exec(text, names)
    return names


def riemann(last=None):
    return make_pipeline(Covariances("oas"), TangentSpace(), last or LogisticRegression())


@pytest.mark.slow
def test_a_pipeline_gets_the_folds_of_any_other_model_and_runs_only_when_trusted(
    loaded, finished, lab, monkeypatch
):
    run = szdl.train(riemann(), loaded, QUICK)
    for split, other in zip(run.splits, finished.splits, strict=True):
        assert split.test.tolist() == other.test.tolist()
        X = np.asarray(loaded.signals, float)
        expected = (
            clone(riemann()).fit(X[split.train], loaded.labels[split.train]).predict_proba(X[split.test])
        )
        np.testing.assert_allclose(run.predictions.filter(fold=split.fold)["probability"], expected[:, 1])
    own_code._recent_objects.clear()
    trusted = szdl.open_run(run.folder, trusted=True)
    assert trusted.predict(lab.raws()[1])[0].probability > 0.5 and trusted.audit(1).findings
    monkeypatch.setattr("szdl.reporting.figures.render_png", lambda figure: b"")
    monkeypatch.setattr("szdl.reporting.report.draw_cached", lambda *arguments: "")
    assert run.record["model"]["code"]["pickled"] not in write_report(run).read_text()

    monkeypatch.setattr(pickle, "loads", lambda *arguments: pytest.fail("unpickled"))
    record = json.loads((run.folder / "run.json").read_text())
    stranger = szdl.open_run(run.folder)
    assert stranger.headline == run.headline and stranger._repr_html_()
    for action in (lambda: stranger.predict(lab.raws()[1]), lambda: stranger.audit(3)):
        with pytest.raises(szdl.SzdlError, match="trusted=True"):
            action()
    record["model"]["code"]["trusted"] = True
    (run.folder / "run.json").write_text(json.dumps(record))
    with pytest.raises(szdl.SzdlError, match="cannot take"):
        szdl.open_run(run.folder).audit(3)


@pytest.mark.slow
def test_the_same_code_resumes_and_edited_code_does_not(loaded):
    def train(names):
        return szdl.train(make_pipeline(names["Spread"](), LogisticRegression()), loaded, QUICK)

    first, again = notebook(CELL), notebook("\n\n" + CELL)
    run = train(first)
    assert train(again).folder == run.folder and (first["calls"], again["calls"]) == ([24, 24], [])
    edited = train(notebook(CELL.replace("X.std(-1)", "np.diff(X).std(-1)")))
    assert edited.folder != run.folder and not edited.predictions.equals(run.predictions)


@pytest.mark.parametrize(
    ("old", "new"), [("POWER, calls = 1", "POWER, calls = 2"), ("np.log", "np.sqrt"), ("std(-1)", "std(-2)")]
)
def test_every_edit_changes_the_digest(old, new):
    assert (
        len({Fingerprint(notebook(text)["Spread"]()).digest for text in (CELL, CELL.replace(old, new))}) == 2
    )


def test_an_edit_in_an_imported_module_changes_the_digest(tmp_path, monkeypatch):
    import importlib

    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "lab_tools.py").write_text("def width(): return 1")
    names = notebook(
        "import lab_tools\ndef outer(): return lab_tools.width()\n"
        "def inner():\n from lab_tools import width\n return width()"
    )
    before = [Fingerprint(names[name]).digest for name in ("outer", "inner")]
    (tmp_path / "lab_tools.py").write_text("def width(): return 200")
    importlib.reload(names["lab_tools"])
    assert not {Fingerprint(names[name]).digest for name in ("outer", "inner")} & set(before)


@pytest.mark.slow
def test_a_search_is_given_the_subjects_and_margins_replace_probabilities(loaded):
    search = GridSearchCV(riemann(LinearSVC()), {"linearsvc__C": [0.1, 1]}, cv=GroupKFold(3))
    run = szdl.train(search, loaded, QUICK)
    assert run.headline.value > 0.8 and any("no probabilities" in text for text in run.metrics["warnings"])


@pytest.mark.slow
def test_a_regressor_predicts_a_numeric_target(lab):
    ages = [40 + 20 * (label != "control") + index / 10 for index, label in enumerate(lab.labels)]
    cohort = szdl.load(lab.raws(), labels=ages, subjects=lab.names, segment_seconds=2)
    assert (
        szdl.train(make_pipeline(szdl.EEGFeatures("band_power"), Ridge(0.01)), cohort, QUICK).headline.value
        > 0.3
    )


def small(n_channels, width=4):
    return nn.Sequential(
        nn.Conv1d(n_channels, width, 9), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.LazyLinear(1)
    )


@pytest.mark.slow
def test_a_torch_factory_is_trained_saved_and_reopened(loaded, lab):
    run = szdl.train(small, loaded, QUICK, "model.batch_size=8")
    own_code._recent_objects.clear()
    model, split = next(szdl.open_run(run.folder, trusted=True).fold_models()), run.splits[0]
    np.testing.assert_allclose(
        model.predict(loaded, split.test), run.predictions.filter(fold=0)["probability"], atol=1e-6
    )
    assert model.batch_size == 8 and "pickled" not in (run.folder / "config.yaml").read_text()
    with pytest.raises(szdl.SzdlError, match="trusted=True"):
        szdl.open_run(run.folder).predict(lab.raws()[0])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LogisticRegression(), "first step must take"),
        (LogisticRegression, "is a class"),
        (Covariances(), "cannot predict"),
        (riemann(Ridge()), "with a classifier"),
        (lambda depth: nn.Identity(), "needs depth"),
        (lambda: 3, "must return a torch module"),
        (lambda: nn.Linear(7, 2), "cannot take a batch"),
        (lambda: nn.Flatten(), r"must give the shape \(3, 2\)"),
    ],
)
@pytest.mark.slow
def test_a_model_that_cannot_work_is_refused(model, message, loaded):
    with pytest.raises(szdl.SzdlError, match=message):
        szdl.train(model, loaded, QUICK)


@pytest.mark.slow
def test_a_module_that_may_be_trained_already_gets_a_warning(loaded):
    module = nn.Sequential(nn.Conv1d(5, 2, 9), nn.AdaptiveAvgPool1d(1), nn.Flatten())
    run = szdl.train(module, loaded, QUICK, "cv.fold=0")
    assert "module_may_be_trained" in {notice.code for notice in run.notices}


def weights(run, fold):
    return list(run.fold_models())[fold].to_torch_module().network.state_dict()


@pytest.mark.slow
def test_a_network_starts_from_the_fold_that_has_not_seen_its_test_subjects(loaded, lab):
    first = szdl.train(small, loaded, QUICK, output_dir="first")
    still = [QUICK, "start_from=first", "model.learning_rate=1e-12", "seed=0"]
    second = szdl.train(small, loaded, still)
    for fold in (0, 1):
        torch.testing.assert_close(weights(second, fold), weights(first, fold))
    assert not second.metrics["leaks"]

    renamed = szdl.load(
        lab.raws(), labels=lab.labels, subjects=[f"x{n}" for n in range(12)], segment_seconds=2
    )
    with pytest.raises(szdl.SzdlError, match=r"was trained on x\d+.* would test"):
        szdl.train(small, renamed, still, "seed=5")
    allowed = szdl.train(small, renamed, still, "seed=5 start_overlap=allow")
    assert allowed.metrics["leaks"] and "test subjects x" in " ".join(allowed.metrics["warnings"])
    with pytest.raises(szdl.SzdlError, match="do not fit this network"):
        szdl.train("compact_cnn", loaded, still)
    with pytest.raises(szdl.SzdlError, match="is not a neural network"):
        szdl.train("invariant", loaded, QUICK, "start_from=first")
