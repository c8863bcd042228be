"""``tune.*`` from the command line and from Python, and the later commands on a tuned run."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from szdl import train
from szdl.errors import SzdlError
from szdl.evaluation.runs.run import Run
from szdl.jobs.build import build_model
from szdl.jobs.overrides import to_hydra_arguments
from szdl.jobs.tuning import read_search_space
from szdl.specs import from_spec, to_spec
from tests.recipes import QUICK, config_of, model_of

CLASSICAL = "model=tangent_logreg classifier=logistic tune.classifier.params.C=[0.001,1] tune.inner_folds=1"


def make_range(low, high, log=False, integer=False):
    return {"low": low, "high": high, "log": log, "integer": integer}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 2, 1], [1, 2]),
        ("range(2,7,2)", [2, 4, 6]),
        ("choice(a,b)", ["a", "b"]),
        ("interval(0,1)", make_range(0, 1)),
        ("interval(8,64)", make_range(8, 64, integer=True)),
        ("interval(1e-4,1e-2)", make_range(1e-4, 1e-2, log=True)),
        ("tag(log,interval(0.1,1))", make_range(0.1, 1, log=True)),
        ({"low": 1e-4, "high": 1, "log": False}, make_range(1e-4, 1)),
        ({"low": 0.1, "high": 0.3, "step": 0.1}, [0.1, 0.2, 0.3]),
    ],
)
def test_lists_and_ranges_are_read(values, expected):
    assert read_search_space({"model": {}, "tune": {"model": {"x": values}}}) == {"model.x": expected}


def test_a_range_or_bare_list_is_not_taken_for_a_sweep():
    assert to_hydra_arguments(["tune.a=interval(1,2)", "tune.b=1,2"]) == [
        "++tune.a='interval(1,2)'",
        "++tune.b=[1,2]",
    ]


@pytest.mark.parametrize(
    ("tune", "message"),
    [
        ({"model.learning_rat": [1, 2]}, "Did you mean tune.model.learning_rate"),
        ({"learning_rate": [1, 2]}, "Did you mean tune.model.learning_rate"),
        ({"model.learning_rate": [0.1, -1]}, "cannot take the value -1"),
        ({"model.batch_size": "interval(2.5,9)"}, "whole number"),
        ({"model.learning_rate": 0.1}, "nothing to choose"),
        ({"model.learning_rate": {"low": 2, "high": 1}}, "needs two numbers"),
        ({"model.learning_rate": "normal(1,2)"}, "cannot be read"),
        ({"data.segment_seconds": [2, 4]}, "in a sweep"),
        ({"classifier.params.C": [1, 2]}, "has no classifier"),
        ({"model.batch_size": [2, 4], "trials": 0}, "tune.trials=0"),
    ],
)
def test_mistakes_are_refused_before_training(tune, message):
    with pytest.raises(SzdlError, match=message):
        build_model(config_of("model=compact_cnn") | {"tune": tune})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "tuned", "point", "fixed"),
    [
        (
            "model=stft_resnet50",
            "tune.fmax=interval(20,40) tune.model.frozen=[false,true] tune.trainer.max_epochs=[7,3]",
            {"fmax": 30, "model.frozen": 1, "trainer.max_epochs": 1},
            "fmax=30 model.frozen=true trainer.max_epochs=3",
        ),
        (
            "model=compact_cnn",
            "tune.model.optimizer=[null,{_target_:torch.optim.SGD}]",
            {"model.optimizer": 1},
            "model.optimizer={_target_:torch.optim.SGD}",
        ),
    ],
)
def test_a_trial_is_the_model_that_the_same_overrides_give(model, tuned, point, fixed):
    stored = json.loads(json.dumps(to_spec(model_of(f"{model} {tuned}"))))
    assert to_spec(from_spec(stored).build_variant(point)) == to_spec(model_of(f"{model} {fixed}"))


def test_a_tuned_value_that_leaks_marks_the_run():
    config = config_of("model=l1_subspace_knn model.selection.method=kruskal")
    assert build_model(config | {"tune": {"model.selection.subjects": ["train", "all"]}}).leak


@pytest.mark.slow
def test_a_tuned_run_lists_its_trials_and_refits_with_the_search(trained, szdl):
    run = Run(Path(shutil.copytree(trained(CLASSICAL), "run")))
    trials = pl.read_csv("run/tuning.csv")
    assert trials.select("fold", "classifier.params.C").rows() == [(0, 0.001), (0, 1), (1, 0.001), (1, 1)]
    chosen = trials.filter("chosen")["classifier.params.C"].to_list()
    assert [model.fitted.classifier.params["C"] for model in run.fold_models()] == chosen
    report = Path("run/report.html").read_text()
    assert 'id="tuning"' in report and "tuned within each fold" in report
    assert run.model.space == {"classifier.params.C": [0.001, 1]}  # The audit and learning curve fit this.
    assert not run.model.can_predict_permuted

    for fold in (0, 1):
        szdl(f"train {QUICK} {CLASSICAL} cv.fold={fold} output_dir=parts/{fold}")
    szdl("collect parts")
    assert pl.read_csv(next(Path("parts").glob("demo*/tuning.csv"))).equals(trials)


@pytest.mark.slow
def test_a_users_pipeline_is_tuned_from_python(cohort):
    pipeline = make_pipeline(FunctionTransformer(np.std, kw_args={"axis": -1}), LogisticRegression())
    settings = {"cv.folds": 2, "tune.model.logisticregression__C": [0.01, 1], "tune.inner_folds": 1}
    result = train(pipeline, cohort, settings, output_dir="run")
    chosen = pl.read_csv("run/tuning.csv").filter("chosen")["model.logisticregression__C"].to_list()
    assert [model.fitted.estimator[-1].C for model in result.fold_models()] == chosen
