"""``start_from`` recognises subjects under other spellings, guards inner folds, and follows a moved run."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

from szdl._compat.run_formats import resolve_identity
from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.identity import compute_run_identity, digest_run
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.jobs.start_from import start_from_run
from szdl.notices import collect_notices
from szdl.specs import to_spec
from tests.recipes import model_of

TWO_FOLDS = Protocol(folds=2)
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def network():
    return model_of("model=compact_cnn trainer.max_epochs=1")


@pytest.fixture(scope="module")
def earlier(network, cohort, tmp_path_factory):
    return cross_validate(network, cohort, tmp_path_factory.mktemp("earlier"), TWO_FOLDS).folder


def start(network, folder, cohort, protocol=TWO_FOLDS, searching=False, **settings):
    config = {
        "start_from": str(folder),
        "start_overlap": "refuse",
        "seed": 0,
        "model": {"name": "compact_cnn"},
    }
    return start_from_run(network, config | settings, cohort, protocol, searching=searching)


@pytest.mark.parametrize("spelling", ["sub-sim", "SIM_", "lab/sim0"])
def test_another_visit_is_recognised_under_another_spelling(network, earlier, spelling):
    visit = prepare(Demo(subjects=12, seconds=8, seed=1), Preprocessing(segment_seconds=2))
    visit = replace(visit, table=visit.table.with_columns(pl.col("subject").str.replace("sim", spelling)))
    with pytest.raises(SzdlError, match="whom this run would test"):
        start(network, earlier, visit, Protocol(folds=3))
    strangers = replace(visit, study=Study(namesakes="different"))
    assert not any(start(network, earlier, strangers, Protocol(folds=3)).seen.values())


def test_inner_folds_do_not_score_subjects_that_the_weights_have_seen(network, earlier, cohort):
    with_age = cohort.table.with_columns(age=pl.col("subject").str.slice(3))
    jobs = [
        {"cohort": cohort, "protocol": Protocol(folds=2, inner_folds=2)},
        {"cohort": replace(cohort, table=with_age, study=Study(adjust=["age"]))},
        {"cohort": cohort, "searching": True},
        {"cohort": cohort, "tune": {"model": {"learning_rate": [0.1, 0.01]}}},
    ]
    for job in jobs:
        with pytest.raises(SzdlError, match="whom the inner folds"):
            start(network, earlier, **job)
        with collect_notices() as notices:
            model = start(network, earlier, **job, start_overlap="allow")
        assert "start_inner_leak" in {notice.code for notice in notices}
        assert bool(model.leak) == ("tune" in job)


def test_the_earlier_run_is_known_by_its_content(network, earlier, cohort):
    shutil.copytree(earlier, "first")
    model = start(network, "first", cohort)
    run = cross_validate(model, cohort, "second", TWO_FOLDS, fold=0)
    shutil.move("first", "beside")
    assert Path(run.model.run).name == "beside"

    shutil.move("beside", "archive/moved")
    shutil.copytree("second", "first")  # Another run takes the folder.
    with pytest.raises(SzdlError, match="no longer holds the run"):
        run.model.fit(cohort, run.splits[0].train)
    moved = start(network, "archive/moved", cohort)
    assert compute_run_identity(moved, cohort, TWO_FOLDS, 0) == run.record["identity"]

    # Format 3 had the path in the identity.
    old_identity = digest_run(to_spec(model, storing=False), None, cohort, TWO_FOLDS, 0)
    Path("second/run.json").write_text(
        json.dumps(run.record | {"format_version": 3, "identity": old_identity})
    )
    for _ in range(2):
        assert resolve_identity([Path("second")], moved, cohort, TWO_FOLDS, 0) == old_identity
        cross_validate(moved, cohort, "second", TWO_FOLDS, fold=0)
    assert Path(Run("second").model.run).name == "moved"
    assert [notice.code for notice in Run("second").notices].count("start_shares_subjects") == 1
